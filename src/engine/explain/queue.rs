//! Finds a ceiling at which the delay stands when packets are lost.
//!
//! A lost packet has no delay of its own. But the passed packets on either side of it met the same
//! queue, so the unit here is the *gap* between two of them, which either has a loss or has none.

use super::Packet;
use super::chance::{Counts, quantile};
use super::inquiry::{Contrast, FEWEST, Inquiry, Times, runs};
use crate::time::{MILLISECOND, Nanos, Time, seconds};

/// Hosts add this much to a packet's time when they are busy.
pub(super) const LEAST_RISE: Nanos = MILLISECOND / 4;
/// The sampled packets that give a rate to about a fifth.
const FEWEST_FOR_RATE: usize = 25;

/// A queue that was full.
pub(super) struct Ceiling {
    /// The delay then.
    pub delay: Nanos,
    /// The delay of an empty queue.
    pub floor: Nanos,
    /// When it was nearly full.
    pub times: Times,
    /// What left it meanwhile, if enough was seen.
    pub bytes_per_second: Option<f64>,
}

/// The passed packets that were timed, in order.
pub(super) struct Delays<'a>(Vec<&'a Packet>);

impl<'a> Delays<'a> {
    pub fn of(packets: impl Iterator<Item = &'a Packet>) -> Delays<'a> {
        Delays(packets.filter(|it| it.delay.is_some()).collect())
    }

    /// The delay in the gap that so many packets come before.
    fn in_gap(&self, before: usize) -> Option<Nanos> {
        let delay = |place: usize| self.0.get(place)?.delay;
        before.checked_sub(1).and_then(delay).max(delay(before))
    }

    /// The delay that a packet sent at this time would have had.
    pub fn at(&self, time: Time) -> Option<Nanos> {
        self.in_gap(self.0.partition_point(|it| it.time <= time))
    }

    fn quantile(&self, share: f64) -> Option<Nanos> {
        quantile(self.0.iter().filter_map(|it| it.delay), share)
    }
}

pub(super) fn ceiling(inquiry: &Inquiry<'_>) -> Option<Ceiling> {
    let delays = Delays::of(inquiry.passed.iter().copied());
    let (floor, top) = (delays.quantile(0.002)?, delays.quantile(0.99)?);
    let gaps: Vec<Nanos> = (0..=delays.0.len())
        .filter_map(|it| delays.in_gap(it))
        .collect();
    let lossy: Vec<Nanos> = runs(&inquiry.lost, &delays.0)
        .map(|(before, _)| gaps[before])
        .collect();

    let contrast = |level: Nanos| {
        let above = |gaps: &[Nanos]| gaps.iter().filter(|it| **it >= level).count();
        let split = |lost: usize, all: usize| Counts {
            lost,
            passed: all - lost,
        };
        let kind = split(above(&lossy), above(&gaps));
        Contrast {
            kind,
            others: split(lossy.len(), gaps.len()).without(kind),
        }
    };
    let share = |it: Counts| it.lost as f64 / it.all().max(1) as f64;
    // Other loss may be mixed in, and a queue that counts packets has no sharp ceiling.
    let ceilings = [0.6, 0.9]
        .into_iter()
        .filter_map(|it| quantile(lossy.iter().copied(), it));
    let ceilings = ceilings.filter(|it| it - floor >= LEAST_RISE.max((top - floor) / 2));
    let levels = ceilings
        .flat_map(|it| [0.5, 0.8].map(|part| floor + ((it - floor) as f64 * part) as Nanos));
    let sound: Vec<_> = levels
        .map(|level| (level, contrast(level)))
        .filter(|(_, it)| it.kind.lost >= FEWEST && share(it.kind) >= 4.0 * share(it.others))
        .filter(|(_, it)| (it.chance() * 4.0).is_rare())
        .collect();
    let (sharpest, best) = *sound
        .iter()
        .min_by(|a, b| a.1.chance().order(&b.1.chance()))?;
    // A few drops a little below the ceiling are the queue's too.
    let is_nearly_all = 5 * best.others.lost <= lossy.len();
    let level = sound
        .iter()
        .map(|it| it.0)
        .min()
        .filter(|_| is_nearly_all)
        .unwrap_or(sharpest);

    let time_of = |place: Option<usize>, or: Time| {
        place
            .and_then(|it| delays.0.get(it))
            .map_or(or, |it| it.time)
    };
    let high = (0..gaps.len()).filter(|it| gaps[*it] >= level);
    Some(Ceiling {
        delay: quantile(lossy.iter().copied().filter(|it| *it >= level), 0.5)?,
        floor,
        times: high
            .map(|it| time_of(it.checked_sub(1), Time::MIN)..=time_of(Some(it), Time::MAX))
            .collect(),
        bytes_per_second: draining(inquiry, floor + (level - floor) / 2, floor),
    })
}

/// The rate at which packets left while the delay was above `level`, so that the link was busy.
fn draining(inquiry: &Inquiry<'_>, level: Nanos, floor: Nanos) -> Option<f64> {
    let passed = &inquiry.case.passed;
    let left = |it: &Packet| it.time + it.delay.unwrap_or(0);
    let is_queued = |it: &Packet| it.delay.is_none_or(|delay| delay >= level);
    // A whole sample shows that the next packet came before this one had left.
    let goes_on = |a: &Packet, b: &Packet| {
        let is_unbroken = !passed.is_whole() || a.delay.is_none() || b.time <= left(a) - floor;
        is_queued(a) && is_queued(b) && is_unbroken
    };
    let (mut bytes, mut busy, mut packets) = (0.0, 0, 0);
    for spell in passed
        .packets
        .chunk_by(goes_on)
        .filter(|it| it.len() >= FEWEST)
    {
        let timed = |it: &Packet| it.delay.is_some();
        if let (Some(first), Some(last)) =
            (spell.iter().position(timed), spell.iter().rposition(timed))
        {
            bytes += spell[first + 1..=last]
                .iter()
                .map(|it| f64::from(it.size))
                .sum::<f64>();
            busy = (left(&spell[last]) - left(&spell[first])).saturating_add(busy);
            packets += last - first;
        }
    }
    let is_enough = packets
        >= if passed.is_whole() {
            FEWEST
        } else {
            FEWEST_FOR_RATE
        };
    (is_enough && busy > 0).then(|| bytes * passed.weight / seconds(busy))
}
