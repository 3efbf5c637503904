//! Counts a finished comparison into a segment, one stretch of the capture at a time.
//!
//! The worst flows are known beforehand, so those are followed from their first loss to the end.

use std::io;
use std::iter::Peekable;

use foldhash::HashMap;

use super::flows::FlowKey;
use super::segment::Segment;
use crate::model::{
    Bucket, Cause, Delay, Direction, Findings, FlowLoss, LostPacket, Outcome, Tally,
};
use crate::time::{MILLISECOND, Nanos, Time};

/// A replayed segment's clock stands still, so nothing in it expires.
pub(super) const STILL: Time = Time(0);

/// Lost packets by their cause.
type Causes = HashMap<(Direction, Cause), u64>;
type LostPackets<'a> = Peekable<Box<dyn Iterator<Item = io::Result<LostPacket>> + 'a>>;

/// A position in a comparison's timeline.
pub(super) struct Steps<'a> {
    findings: &'a Findings,
    buckets_per_step: usize,
    taken: usize,
    lost_packets: LostPackets<'a>,
    /// The worst flows, each with the losses that are not counted yet.
    to_come: HashMap<FlowKey, FlowLoss>,
    causes_to_come: Causes,
}

/// What one step adds. Reading it may wait for the disk; applying it does not.
pub(super) struct Step<'a> {
    buckets: &'a [Bucket],
    flows: Vec<FlowLoss>,
    causes: Causes,
    /// In the last step, the source of the counts that have no time of their own.
    closing: Option<&'a Findings>,
}

impl<'a> Steps<'a> {
    /// Steps of whole buckets: as many as fit in `length`, and at least one.
    pub fn new(findings: &'a Findings, max_flows: usize, length: Nanos) -> io::Result<Steps<'a>> {
        let timeline = &findings.timeline;
        let fitting = usize::try_from(length / timeline.step.max(MILLISECOND)).unwrap_or(1);
        let worst = findings.flows.iter().take(max_flows);
        let keyed = worst.map(|loss| loss.map(|loss| ((loss.direction, loss.flow), loss)));
        let lost_packets: Box<dyn Iterator<Item = _>> = Box::new(findings.lost_packets.iter());
        let mut causes_to_come = Causes::default();
        for it in &findings.causes {
            *causes_to_come.entry((it.direction, it.cause)).or_default() += it.packets;
        }
        Ok(Steps {
            causes_to_come,
            findings,
            buckets_per_step: fitting.clamp(1, timeline.buckets.len().max(1)),
            taken: 0,
            lost_packets: lost_packets.peekable(),
            to_come: keyed.collect::<io::Result<_>>()?,
        })
    }

    /// How many steps there are; even an empty timeline has one.
    pub fn count(&self) -> usize {
        self.findings
            .timeline
            .buckets
            .len()
            .div_ceil(self.buckets_per_step)
            .max(1)
    }

    /// How much of the capture the first `steps` steps cover.
    pub fn covered(&self, steps: usize) -> Nanos {
        let timeline = &self.findings.timeline;
        let buckets = (steps * self.buckets_per_step).min(timeline.buckets.len());
        timeline.step.saturating_mul(buckets as Nanos)
    }

    /// Reads the next step.
    pub fn advance(&mut self) -> io::Result<Step<'a>> {
        let timeline = &self.findings.timeline;
        let buckets = timeline
            .buckets
            .chunks(self.buckets_per_step)
            .nth(self.taken);
        self.taken += 1;
        let is_last = self.taken >= self.count();
        let (flows, causes) = if is_last {
            let flows = self.to_come.drain().map(|(_, loss)| loss).collect();
            (flows, std::mem::take(&mut self.causes_to_come))
        } else {
            self.losses_before(timeline.start + self.covered(self.taken))?
        };
        Ok(Step {
            buckets: buckets.unwrap_or_default(),
            flows,
            causes,
            closing: is_last.then_some(self.findings),
        })
    }

    fn losses_before(&mut self, end: Time) -> io::Result<(Vec<FlowLoss>, Causes)> {
        let mut causes = Causes::default();
        let mut losses: HashMap<FlowKey, FlowLoss> = HashMap::default();
        let is_due = |next: &io::Result<LostPacket>| !next.as_ref().is_ok_and(|it| it.time >= end);
        while let Some(packet) = self.lost_packets.next_if(is_due).transpose()? {
            if let Some(key) = packet.cause.map(|cause| (packet.direction, cause))
                && let Some(rest @ 1..) = self.causes_to_come.get_mut(&key)
            {
                *rest -= 1;
                *causes.entry(key).or_default() += 1;
            }
            let key = (packet.direction, packet.flow);
            if let Some(rest) = self.to_come.get_mut(&key).filter(|rest| rest.packets > 0) {
                rest.packets -= 1;
                losses
                    .entry(key)
                    .or_insert(FlowLoss {
                        packets: 0,
                        ..*rest
                    })
                    .packets += 1;
            }
        }
        Ok((losses.into_values().collect(), causes))
    }
}

impl Step<'_> {
    /// Counts the step as one window of each direction, settled at `unix_time`.
    pub fn apply(&self, segment: &mut Segment, unix_time: f64) {
        for (direction, state) in Direction::BOTH.into_iter().zip(&mut segment.directions) {
            let mut tally = Tally::default();
            self.buckets
                .iter()
                .for_each(|bucket| tally += bucket.directions[direction]);
            state.tally += tally;
            state.windows[Outcome::of(&tally) as usize] += 1;
            if let Some(delay) =
                Delay::combine(self.buckets.iter().filter_map(|it| it.delays[direction]))
            {
                state.delays.set(delay, STILL);
            }
        }
        self.flows
            .iter()
            .for_each(|loss| segment.flows.add(loss, STILL));
        for (&(direction, cause), packets) in &self.causes {
            segment.directions[direction as usize].causes[cause as usize] += packets;
        }
        segment.last_window = unix_time;
        if let Some(findings) = self.closing {
            for (point, capture) in segment.points.iter_mut().zip(findings.captures.values()) {
                point.capture.skipped = capture.skipped;
            }
            for unconfirmed in &findings.unconfirmed {
                *segment.unconfirmed.entry(unconfirmed.doubt).or_default() += unconfirmed.packets;
            }
        }
    }
}

/// Marks both captures as running, which files always are.
pub(super) fn begin(segment: &mut Segment) {
    segment
        .points
        .iter_mut()
        .for_each(|point| point.capture.up = true);
}
