//! The meter (packets to windows) and the reconciler (windows to verdicts).
//!
//! Nothing here does I/O or reads a clock: time is an argument.

mod pending;
mod settings;
mod verdict;

pub use pending::*;
pub use settings::{DEFAULT_CAPACITY, PointSettings, Settings};
pub use verdict::{
    CaptureStatus, Direction, Doubt, Event, FlowLoss, Notice, Outcome, Point, Tally, Verdict,
};
