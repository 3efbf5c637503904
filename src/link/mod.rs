//! The link between a probe and its collectors. `docs/protocol.md` specifies it.

mod channel;
mod client;
mod key;
mod message;
mod server;
#[cfg(test)]
mod tests;
mod wire;

pub use channel::LinkError;
pub use client::Client;
pub use key::Key;
pub use message::*;
pub use server::{Served, serve};
pub use wire::Version;
