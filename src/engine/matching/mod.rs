//! Nets listed packets that are not equal but cover the same bytes. Replay and live share it.

mod altered;
mod bundles;
mod equals;
mod incomparable;
mod ranges;
mod shapes;
mod unmatchable;

pub use altered::{EDITING_TIME, Names, Namesakes, has_changed};
pub use bundles::{BundleNetter, Netted, Pace, bundle_anchor, is_datagram, may_begin_alike};
pub use equals::pair_equals;
pub use incomparable::Incomparable;
pub use ranges::{Range, SegmentCounter, net_ranges};
pub use shapes::Shapes;
pub use unmatchable::{LEAST_REWRITTEN, is_debris, is_rewritten};
