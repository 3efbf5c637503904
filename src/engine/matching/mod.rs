//! Nets listed packets that are not equal but cover the same bytes. Replay and live share it.

mod equals;
mod incomparable;
mod ranges;
mod unmatchable;

pub use equals::{Timed, pair_equals};
pub use incomparable::Incomparable;
pub use ranges::{Range, RangeNetter, SegmentCounter, net_ranges};
pub use unmatchable::{LEAST_REWRITTEN, is_debris, is_rewritten};
