//! What the engine concludes, as plain values.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::packet::{Flow, SkipCounts};
use crate::time::{Nanos, Time};

/// One of the two places where packets are captured. Arrays of two are indexed `as usize`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Point {
    /// Where forward traffic passes first.
    Upstream,
    /// Where forward traffic passes second.
    Downstream,
}

impl Point {
    /// Both points, in index order.
    pub const BOTH: [Point; 2] = [Point::Upstream, Point::Downstream];

    /// The name in reports and labels.
    pub fn name(self) -> &'static str {
        ["upstream", "downstream"][self as usize]
    }

    /// The opposite point.
    pub fn other(self) -> Point {
        Point::BOTH[1 - self as usize]
    }
}

/// Which way a packet travels. Arrays of two are indexed `as usize`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// Upstream, then downstream.
    Forward,
    /// Downstream, then upstream.
    Reverse,
}

impl Direction {
    /// Both directions, in index order.
    pub const BOTH: [Direction; 2] = [Direction::Forward, Direction::Reverse];

    /// The name in reports and labels.
    pub fn name(self) -> &'static str {
        ["forward", "reverse"][self as usize]
    }

    /// The point that this traffic passes first.
    pub fn first_point(self) -> Point {
        Point::BOTH[self as usize]
    }

    /// 1 forward, and -1 in reverse.
    pub fn sign(self) -> i64 {
        [1, -1][self as usize]
    }

    /// Reverse for a negative number, else forward.
    pub fn of_sign(number: i64) -> Direction {
        Direction::BOTH[usize::from(number < 0)]
    }

    /// The other way.
    pub fn opposite(self) -> Direction {
        Direction::BOTH[1 - self as usize]
    }
}

/// What became of the packets of one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Seen at their first point.
    pub sent: u64,
    /// Seen at both points.
    pub received: u64,
    /// Seen at their first point and not at their second.
    pub lost: u64,
    /// IP bytes of the lost packets.
    pub lost_bytes: u64,
    /// The part of `lost` that was counted but not named packet by packet.
    pub unattributed: u64,
    /// Seen only at their second point.
    pub unexpected: u64,
    /// Seen at one point while the other could not have seen them.
    pub unconfirmed: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Tally) {
        self.sent += more.sent;
        self.received += more.received;
        self.lost += more.lost;
        self.lost_bytes += more.lost_bytes;
        self.unattributed += more.unattributed;
        self.unexpected += more.unexpected;
        self.unconfirmed += more.unconfirmed;
    }
}

/// Why packets are unconfirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Doubt {
    /// The other capture had not begun, or had ended.
    OutsideCommonTime,
    /// No packet of one of the hosts was ever seen at both points.
    NeverCrosses,
    /// The captures have no packet in common.
    NothingShared,
    /// A capture dropped packets.
    CaptureDrops,
    /// A capture was down or restarting.
    CaptureDown,
    /// A probe was out of reach for longer than it keeps its windows.
    ProbeGap,
    /// The points cut the traffic into packets in ways that cannot be compared.
    Boundaries,
    /// The difference was too large to list, and its totals do not tell loss from surplus.
    Overflow,
    /// Nearly every packet is missing at one point and new at the other.
    Rewritten,
}

impl Doubt {
    /// The name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Doubt::OutsideCommonTime => "outside_common_time",
            Doubt::NeverCrosses => "never_crosses",
            Doubt::NothingShared => "nothing_shared",
            Doubt::CaptureDrops => "capture_drops",
            Doubt::CaptureDown => "capture_down",
            Doubt::ProbeGap => "probe_gap",
            Doubt::Boundaries => "packet_boundaries",
            Doubt::Overflow => "overflow",
            Doubt::Rewritten => "rewritten",
        }
    }

    /// The reason in words, to follow "unconfirmed: ".
    pub fn explanation(self) -> &'static str {
        match self {
            Doubt::OutsideCommonTime => "the other capture was not running",
            Doubt::NeverCrosses => {
                "their hosts never cross both points (local traffic, or wholly blocked)"
            }
            Doubt::NothingShared => "the captures share no packet",
            Doubt::CaptureDrops => "a capture dropped packets",
            Doubt::CaptureDown => "a capture was down",
            Doubt::ProbeGap => "a probe was out of reach or restarted",
            Doubt::Boundaries => "the points see different packet boundaries",
            Doubt::Overflow => "the difference was too large to list",
            Doubt::Rewritten => "something between the points rewrites the packets",
        }
    }
}

/// How well a window could be settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Both points saw the same packets.
    Clean,
    /// Every packet of the difference was listed.
    Listed,
    /// The difference did not fit the table: totals are counted, flows are estimated.
    Estimated,
    /// A capture could not be trusted.
    Unconfirmed,
}

impl Outcome {
    /// Every outcome, in the order of its discriminant.
    pub const ALL: [Outcome; 4] = [
        Outcome::Clean,
        Outcome::Listed,
        Outcome::Estimated,
        Outcome::Unconfirmed,
    ];

    /// The name in the `outcome` label.
    pub fn name(self) -> &'static str {
        ["clean", "listed", "estimated", "unconfirmed"][self as usize]
    }
}

/// What one flow lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowLoss {
    /// Which way it travels.
    pub direction: Direction,
    /// The flow as the point that saw the lost packets saw it.
    pub flow: Flow,
    /// The same flow at the other point, if a NAT changes it and that form is known.
    pub translated: Option<Flow>,
    /// Lost packets.
    pub packets: u64,
    /// Their IP bytes.
    pub bytes: u64,
    /// False for an estimate.
    pub exact: bool,
}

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

/// Something that the user should know about a measurement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Notice {
    /// A stable name for programs.
    pub code: &'static str,
    /// The matter and its remedy, in one line.
    pub message: String,
}

impl Notice {
    /// A notice from its parts.
    pub fn new(code: &'static str, message: impl Into<String>) -> Notice {
        Notice {
            code,
            message: message.into(),
        }
    }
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
