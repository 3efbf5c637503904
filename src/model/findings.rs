//! The result of comparing two files.

use super::{
    ByDirection, ByPoint, Cause, Diagnosis, Direction, Doubt, FlowLoss, List, Notice, Path, Point,
    ServiceLoss, Tally, UnexpectedFlow,
};
use crate::packet::{Flow, SkipCounts};
use crate::time::{Nanos, Time};

/// Everything that a replay found. Times are on the upstream capture's clock unless stated.
pub struct Findings {
    /// The two captures.
    pub captures: ByPoint<CaptureSummary>,
    /// The totals.
    pub directions: ByDirection<Tally>,
    /// False if traffic goes both ways and nothing tells them apart: all then counts as forward.
    pub knows_directions: bool,
    /// The one-way delay, where packets could be timed.
    pub delays: ByDirection<Option<Delay>>,
    /// How the clocks relate; `None` if no packet could be timed.
    pub clock: Option<Clock>,
    /// The unconfirmed packets by reason, with the likeliest loss first.
    pub unconfirmed: Vec<Unconfirmed>,
    /// The totals over time.
    pub timeline: Timeline,
    /// What was detected and allowed for: NAT, offload, direction, clocks.
    pub detected: Vec<Notice>,
    /// What limits the result.
    pub warnings: Vec<Notice>,
    /// Why packets were lost: forward, then reverse, each largest first. They add up to the loss.
    pub causes: Vec<Diagnosis>,
    /// The services of the flows that lost most, worst first; at most 1,000.
    pub services: Vec<ServiceLoss>,
    /// The flows inside lost tunnel packets, worst first; at most 1,000.
    pub inner_flows: Vec<InnerLoss>,
    /// The unexpected packets by flow and kind, largest first; at most 1,000.
    pub unexpected_flows: Vec<UnexpectedFlow>,
    /// The hops between these two captures, if there were captures between them.
    pub path: Option<Path>,
    /// How many flows lost something.
    pub lossy_flows: u64,
    /// Every flow that lost something, worst first.
    pub flows: List<FlowLoss>,
    /// Every lost packet in order of time, if they were to be kept.
    pub lost_packets: List<LostPacket>,
    /// Each capture's frames that hold lost packets, in order, if they were to be
    /// kept. An offloaded frame comes once for each lost segment.
    pub lost_frames: ByPoint<List<LostFrame>>,
}

/// What one capture held.
#[derive(Clone, Debug, Default)]
pub struct CaptureSummary {
    /// As the user named it. May hold any characters.
    pub name: String,
    /// Frames read.
    pub frames: u64,
    /// Frames that are not monitored.
    pub skipped: SkipCounts,
    /// The first and last frame's time, on its own clock.
    pub span: Option<(Time, Time)>,
}

/// One direction's one-way delay, from a sample of packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay {
    /// The median.
    pub median: Nanos,
    /// The 99th percentile.
    pub p99: Nanos,
}

impl Delay {
    /// The median of the medians, and the 99th percentile of the 99th percentiles.
    pub fn combine(delays: impl Iterator<Item = Delay>) -> Option<Delay> {
        let percentile = |mut values: Vec<Nanos>, percent: usize| {
            let rank = (values.len() * percent).div_ceil(100).checked_sub(1)?;
            Some(*values.select_nth_unstable(rank).1)
        };
        let (medians, tails) = delays.map(|delay| (delay.median, delay.p99)).unzip();
        Some(Delay {
            median: percentile(medians, 50)?,
            p99: percentile(tails, 99)?,
        })
    }

    /// That of one packet.
    pub fn of_one(delay: Nanos) -> Delay {
        Delay {
            median: delay,
            p99: delay,
        }
    }
}

/// What the delays are measured against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DelayBasis {
    /// The timestamps fit clocks that agree, and are taken as they are.
    SameClock,
    /// The clocks differ; the fastest packets are assumed to take equally long each way.
    Symmetric,
    /// The clocks differ and traffic goes one way: delay counts from the fastest packet.
    AboveFastest,
}

/// How the downstream clock relates to the upstream clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Clock {
    /// Downstream minus upstream, at the start.
    pub offset: Nanos,
    /// How far the true offset can be from that; unknown with one-way traffic.
    pub uncertainty: Option<Nanos>,
    /// How much faster the downstream clock runs, in parts per million.
    pub drift_ppm: f64,
    /// How far apart the offset's extremes are, if it wanders; else 0.
    pub wander: Nanos,
    /// How often one of the clocks stepped.
    pub steps: usize,
    /// What this means for the delays.
    pub basis: DelayBasis,
}

/// The packets that are unconfirmed for one reason.
#[derive(Clone, Debug)]
pub struct Unconfirmed {
    /// The reason.
    pub doubt: Doubt,
    /// How many.
    pub packets: u64,
    /// Their largest flows, largest first; at most ten.
    pub flows: Vec<UnconfirmedFlow>,
    /// How many of them may well be lost.
    pub suspect: u64,
    /// The flows of those, likeliest first; at most ten.
    pub suspect_flows: Vec<UnconfirmedFlow>,
}

impl Unconfirmed {
    /// No packets yet.
    pub fn none(doubt: Doubt) -> Unconfirmed {
        Unconfirmed {
            doubt,
            packets: 0,
            flows: Vec::new(),
            suspect: 0,
            suspect_flows: Vec::new(),
        }
    }
}

/// One flow's unconfirmed packets.
#[derive(Clone, Copy, Debug)]
pub struct UnconfirmedFlow {
    /// The direction that they are counted in.
    pub direction: Direction,
    /// The only point that saw them.
    pub seen_at: Point,
    /// The flow.
    pub flow: Flow,
    /// How many.
    pub packets: u64,
    /// How many of them may well be lost.
    pub suspect: u64,
    /// The suspect ones that called for an answer, and got none.
    pub unanswered: u64,
    /// Whether their sender repeated itself.
    pub is_repeated: bool,
    /// Whether a reset came back that the other point did not see.
    pub was_reset: bool,
}

impl UnconfirmedFlow {
    /// Greater for a flow that is likelier to have lost its suspect packets.
    pub fn likelihood(&self) -> impl Ord + use<> {
        (self.is_repeated, self.unanswered, self.suspect)
    }
}

/// The totals in equal steps of time; they add up to [`Findings::directions`].
#[derive(Clone, Debug, Default)]
pub struct Timeline {
    /// When the first bucket begins.
    pub start: Time,
    /// Each bucket's length: a millisecond times a power of two.
    pub step: Nanos,
    /// At most 8,192 buckets; none if nothing was monitored.
    pub buckets: Vec<Bucket>,
}

/// One step of the timeline.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    /// The packets first seen in it.
    pub directions: ByDirection<Tally>,
    /// Their delay, where some were timed.
    pub delays: ByDirection<Option<Delay>>,
}

/// One lost packet, or one lost wire segment of an offloaded packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LostPacket {
    /// Which way it travelled; it is in the capture of that direction's first point.
    pub direction: Direction,
    /// Its frame number there.
    pub frame: u64,
    /// Its timestamp there.
    pub captured: Time,
    /// The same moment on the upstream clock.
    pub time: Time,
    /// Its flow.
    pub flow: Flow,
    /// The flow inside it, if it is a tunnel packet.
    pub inner: Option<Flow>,
    /// Its IP length.
    pub length: u32,
    /// Its likely cause. Live, that is not known yet.
    pub cause: Option<Cause>,
}

/// What one flow lost inside a tunnel that both points see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InnerLoss {
    /// Which way it travels.
    pub direction: Direction,
    /// The tunnel's own flow.
    pub tunnel: Flow,
    /// The flow inside.
    pub flow: Flow,
    /// Lost packets.
    pub packets: u64,
}

/// A frame that holds a lost packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LostFrame {
    /// Its number in its capture.
    pub number: u64,
    /// The packet's likely cause.
    pub cause: Cause,
}
