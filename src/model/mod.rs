//! What tapdiff concludes, as plain values. Both drivers make them, and every output reads them.

mod both;
mod cause;
mod doubt;
mod events;
mod findings;
mod list;
mod local;
mod notice;
mod path;
mod place;
mod service;
mod tally;
mod unexpected;

pub use both::{Both, ByDirection, ByPoint, BySide, OneOfTwo};
pub use cause::{Cause, Chart, Diagnosis, Facts, KindLoss};
pub use doubt::Doubt;
pub use events::{CaptureStatus, Event, Verdict};
pub use findings::*;
pub use list::List;
pub use local::{Routing, Way, class};
pub use notice::Notice;
pub use path::{Hop, Path, PathPoint};
pub use place::{Direction, Point, Side};
pub use service::{Service, ServiceLoss};
pub use tally::{Fate, FlowCount, FlowLoss, FlowTraffic, Outcome, Tally};
pub use unexpected::{Kind, UnexpectedFlow};
