//! What a live run reports as it goes.

use serde::{Deserialize, Serialize};

use super::{Direction, Doubt, FlowLoss, Notice, Outcome, Point, Tally};
use crate::packet::SkipCounts;
use crate::time::{Nanos, Time};

/// One settled window of one direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// Which traffic it covers.
    pub direction: Direction,
    /// When the window began, on the caller's clock.
    pub start: Time,
    /// When it ended.
    pub end: Time,
    /// How well it could be settled.
    pub outcome: Outcome,
    /// Why, if `tally.unconfirmed` is not zero or the outcome is unconfirmed.
    pub doubt: Option<Doubt>,
    /// The counts.
    pub tally: Tally,
    /// The flows that lost something, worst first.
    pub flows: Vec<FlowLoss>,
    /// The one-way delay of one packet of the window, if one was timed.
    pub delay: Option<Nanos>,
}

/// The state of one live capture. Counts run from the start of the capture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CaptureStatus {
    /// Whether it is capturing now.
    pub up: bool,
    /// Packets that the capture itself dropped.
    pub dropped: u64,
    /// Frames that are not monitored.
    pub skipped: SkipCounts,
    /// Whether it sees mirror copies that `--dedup` would remove.
    pub sees_mirror_copies: bool,
}

/// What a reconciler reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A window was settled.
    Verdict(Verdict),
    /// News of a capture. Counts run from the start of the reconciler and never go down;
    /// `up` is also false while a probe is out of reach.
    Status(Point, CaptureStatus),
    /// A warning; one cause is not repeated.
    Warning(Notice),
}
