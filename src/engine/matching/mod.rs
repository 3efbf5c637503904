//! Nets listed packets that are not equal but cover the same bytes. Replay and live share it.

mod incomparable;
mod ranges;

pub use incomparable::Incomparable;
pub use ranges::{Range, RangeNetter, SegmentCounter};
