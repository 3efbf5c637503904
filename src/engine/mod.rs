//! The meter (packets to windows) and the reconciler (windows to verdicts).
//!
//! Nothing here does I/O or reads a clock: time is an argument.

mod difference;
mod element;
mod history;
mod journal;
mod meter;
mod nets;
mod netting;
mod query;
mod reconcile;
mod settings;
mod sketch;
mod verdict;
mod window;

pub use difference::differing_keys;
pub use element::key_of;
pub use history::History;
pub use meter::{Layout, LiveMeter, Meter, Purpose};
pub use nets::Nets;
pub use netting::{Incomparable, Range, RangeNetter, SegmentCounter};
pub use query::{Answer, MAX_QUERY_BYTES, Query, Reply, Source, max_answer_bytes};
pub use reconcile::{Clocks, Reconciler};
pub use settings::{PointSettings, Settings};
pub use verdict::{
    CaptureStatus, Direction, Doubt, Event, FlowLoss, Notice, Outcome, Point, Tally, Verdict,
};
pub use window::{Ending, Window};
#[cfg(feature = "internals")]
pub use {
    query::{Contents, Span as WindowSpan},
    sketch::Level,
};
