//! The meter (packets to windows) and the reconciler (windows to verdicts).
//!
//! Nothing here does I/O or reads a clock: time is an argument.

mod difference;
mod element;
pub mod evidence;
pub mod explain;
mod history;
mod journal;
pub mod judge;
pub mod learn;
pub mod matching;
mod meter;
mod nets;
mod query;
mod settings;
mod sketch;
mod stream;
mod window;

pub use difference::differing_keys;
pub use element::key_of;
pub use history::History;
pub use matching::{Incomparable, Range, RangeNetter, SegmentCounter};
pub use meter::{Batches, Layout, LiveMeter, Meter, Purpose};
pub use nets::Nets;
pub use query::{
    Answer, Contents, MAX_QUERY_BYTES, News, Query, Reply, Source, Span as WindowSpan,
    max_answer_bytes,
};
pub use settings::{PointSettings, Settings};
pub use sketch::Level;
pub use stream::{Clocks, Reconciler};
pub use window::{Blindness, Ending, Marker, Oddities, Summary, Totals, Window};
