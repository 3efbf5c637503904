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
mod plan;
mod query;
mod settings;
mod sketch;
mod station;
mod stream;
mod window;

pub use difference::differing_keys;
pub use element::key_of;
pub use matching::Incomparable;
pub use meter::{Batches, Layout, Meter, Purpose};
pub use nets::Nets;
pub use plan::{Placement, Plan, Sorting};
pub use query::{
    Answer, Contents, Follow, Inquiry, Listed, MAX_QUERY_BYTES, News, Order, Poll, Query, Reply,
    Source, Span as WindowSpan, max_answer_bytes,
};
pub use settings::{PointSettings, Settings};
pub use sketch::Level;
pub use station::{Memory, Station};
pub use stream::{Clocks, Reconciler, Task};
pub use window::{
    Blindness, Ending, MAX_COUNT, Marker, Oddities, SetAside, Summary, Totals, Window,
};
