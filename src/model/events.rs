//! What a live run reports as it goes.

use super::{
    Diagnosis, Direction, Doubt, FlowCount, FlowLoss, LostPacket, Notice, Outcome, Point, Tally,
};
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
    /// The part of `tally.unconfirmed` that belongs elsewhere, whatever `doubt` says of the rest.
    pub elsewhere: u64,
    /// The flows that lost something, worst first.
    pub flows: Vec<FlowLoss>,
    /// The flows of the unexpected packets that were named, largest first.
    pub unexpected_flows: Vec<FlowCount>,
    /// The same for suspect packets.
    pub suspect_flows: Vec<FlowCount>,
    /// The lost packets that were named. They have no frame number, and the window's start stands
    /// in for a time that is not known.
    pub lost_packets: Vec<LostPacket>,
    /// The one-way delay of one packet of the window, if one was timed.
    pub delay: Option<Nanos>,
}

impl Verdict {
    /// A window without packets.
    pub fn empty(direction: Direction, start: Time, end: Time) -> Verdict {
        Verdict {
            direction,
            start,
            end,
            outcome: Outcome::Clean,
            doubt: None,
            tally: Tally::default(),
            elsewhere: 0,
            flows: Vec::new(),
            unexpected_flows: Vec::new(),
            suspect_flows: Vec::new(),
            lost_packets: Vec::new(),
            delay: None,
        }
    }
}

/// The state of one live capture. Counts run from the start of the capture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CaptureStatus {
    /// Whether it is capturing now.
    pub up: bool,
    /// Packets that the capture itself dropped.
    pub dropped: u64,
    /// Frames that are not monitored.
    pub skipped: SkipCounts,
    /// Whether it sees mirror copies that `--dedup` would remove.
    pub sees_mirror_copies: bool,
    /// How late its network card may tell of a drop.
    pub drop_lag: Nanos,
    /// For how long it may have missed packets. The reconciler adds this up.
    pub blind: Nanos,
}

/// What a reconciler reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A window was settled.
    Verdict(Verdict),
    /// Some of the lost packets were given a cause. Its times are the wall clock's.
    Cause(Box<Diagnosis>),
    /// News of a capture. Counts run from the start of the reconciler and never go down;
    /// `up` is also false while a probe is out of reach.
    Status(Point, CaptureStatus),
    /// A warning; one cause is not repeated.
    Warning(Notice),
    /// Something about the path was learned, and is allowed for.
    Detected(Notice),
}
