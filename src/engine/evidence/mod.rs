//! Gathers what the [judge](super::judge) goes by.
//!
//! Whether a packet was answered shows long after it passed, and which packets will be leftovers is
//! not known in advance. So each point keeps a small [`Account`] of every conversation, and makes a
//! [`Remark`] of the few packets that an account cannot speak for, such as repeats. A [`Transcript`]
//! of both gives a leftover's testimony. [`Misses`] then tells from all leftovers together when a
//! capture was dropping packets. A replay archives its accounts; a live point keeps a [`Register`].

mod account;
mod conversations;
mod hosts;
mod misses;
mod register;
mod transcript;

pub use account::{Account, Conversation, Remark, Way};
pub use conversations::{Archive, Conversations};
pub use hosts::Hosts;
pub use misses::{Misses, Moment, Share, is_answerable, passed_unseen, silent_per_telling};
pub use register::{Aside, Heard, Mark, Marked, Register};
pub use transcript::{Hearing, Transcript};
