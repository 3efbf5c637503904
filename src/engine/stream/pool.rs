//! Counts the loss that no table could list.
//!
//! The totals give it exactly, except for packets that are on different sides of the latest cut at
//! the two points. So the pool holds back as many as could be, and lets them go when later cuts, or
//! a silence, have decided them. They are lost only as far as the sample that did list is judged lost.

use foldhash::HashMap;

use super::court::Ruling;
use crate::model::{BySide, Doubt, Fate, Side};
use crate::packet::Flow;
use crate::time::{Nanos, SECOND, Time};

/// Flows with a share in the pool.
const MAX_FLOWS: usize = 1 << 13;
/// A sample's estimates are stretched to fit the count, but no further than this.
const MAX_STRETCH: f64 = 2.0;

/// Leftovers that were not lost are taken to go on for this long, even where no sample shows them.
const EXCUSE_LASTS: Nanos = 5 * SECOND;

/// How a group's cases were judged.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    cases: BySide<u64>,
    /// Those that are neither lost nor unexpected, and one reason.
    excused: BySide<(u64, Option<Doubt>)>,
    /// The first point's that are lost or suspect.
    missing: u64,
}

impl Sample {
    pub fn of<'a>(rulings: impl Iterator<Item = (Side, &'a Ruling)>) -> Sample {
        let mut sample = Sample::default();
        for (side, fate) in rulings.filter_map(|(side, it)| Some((side, it.fate?))) {
            sample.cases[side] += 1;
            sample.missing +=
                u64::from(side == Side::First && matches!(fate, Fate::Lost | Fate::Suspect(_)));
            if let Some(why) = fate.doubt() {
                let (count, reason) = &mut sample.excused[side];
                (*count, *reason) = (*count + 1, reason.or(Some(why)));
            }
        }
        sample
    }
}

/// Unlisted packets of one side that are not to be called lost or unexpected.
#[derive(Clone, Copy, Default)]
struct Excuse {
    packets: u64,
    /// The latest reason, and its time.
    why: Option<(Doubt, Time)>,
}

/// What the pool lets go.
#[derive(Default)]
pub(super) struct Release {
    pub lost: u64,
    pub lost_bytes: u64,
    pub unexpected: u64,
    /// Those that are unconfirmed.
    pub open: Vec<(Fate, Side, u64)>,
    /// Estimates: flow, packets and bytes. They add up to `lost` at most.
    pub flows: Vec<(Flow, u64, u64)>,
}

/// The first point's unlisted packets minus the second's.
#[derive(Default)]
pub(super) struct Pool {
    packets: i64,
    bytes: i64,
    /// Estimated packets and bytes of each flow.
    shares: HashMap<Flow, (f64, f64)>,
    excuses: BySide<Excuse>,
    /// The part of the first point's latest sample that is lost or suspect.
    missing: f64,
}

impl Pool {
    /// Adds packets that one side has and the other may have.
    pub fn add(&mut self, side: Side, packets: u64, bytes: u64) {
        let sign = if side == Side::First { 1 } else { -1 };
        self.packets = self.packets.saturating_add(sign * packets as i64);
        self.bytes = self.bytes.saturating_add(sign * bytes as i64);
    }

    /// Notes that a sampled packet stands for `packets` more of its flow.
    pub fn estimate(&mut self, flow: Flow, length: u32, packets: u64) {
        if self.shares.len() < MAX_FLOWS || self.shares.contains_key(&flow) {
            let share = self.shares.entry(flow).or_default();
            *share = (
                share.0 + packets as f64,
                share.1 + packets as f64 * f64::from(length),
            );
        }
    }

    /// The first point's packets that are neither lost nor received yet.
    pub fn held(&self) -> u64 {
        self.packets.max(0) as u64
    }

    pub fn is_empty(&self) -> bool {
        self.packets == 0 && self.shares.is_empty()
    }

    /// Takes note of a group's cases, of which each stands for `scale` packets. Returns about how many
    /// missing packets the totals do not show, since as many surplus ones offset them.
    pub fn weigh(&mut self, sample: Sample, scale: u64, now: Time) -> u64 {
        let unlisted = scale.saturating_sub(1);
        for (side, &(count, why)) in sample.excused.iter() {
            let excuse = &mut self.excuses[side];
            excuse.why =
                (why.map(|why| (why, now))).or(excuse.why.filter(|it| now - it.1 <= EXCUSE_LASTS));
            // More than the sample stands for, but once in ten thousand times.
            let most = count + 4 * count.isqrt() + 9;
            excuse.packets = match excuse.why {
                Some(_) if scale == 0 => u64::MAX,
                Some(_) => excuse.packets.saturating_add(most * unlisted),
                None => 0,
            };
        }
        if unlisted > 0 {
            let cases = sample.cases[Side::First];
            self.missing = if cases == 0 {
                1.0
            } else {
                sample.missing as f64 / cases as f64
            };
        }
        sample.missing.min(sample.cases[Side::Second]) * unlisted
    }

    /// Lets go all but `margins`: the packets of each side whose opposite may still come. With a
    /// `doubt`, all go, and are unconfirmed.
    pub fn release(&mut self, margins: BySide<u64>, doubt: Option<Doubt>) -> Release {
        let side = if self.packets < 0 {
            Side::Second
        } else {
            Side::First
        };
        let before = self.packets.unsigned_abs();
        let packets = before.saturating_sub(if doubt.is_some() { 0 } else { margins[side] });
        let part = |bytes: i64, packets: u64| {
            (i128::from(bytes) * i128::from(packets) / i128::from(before.max(1))) as i64
        };
        let mut release = Release::default();
        let excuse = &mut self.excuses[side];
        let (open, why) = match doubt {
            Some(why) => (packets, why),
            None => (
                packets.min(excuse.packets),
                excuse.why.map_or(Doubt::Overflow, |it| it.0),
            ),
        };
        excuse.packets = excuse.packets.saturating_sub(open);
        match side {
            Side::First => {
                let suspect = (open as f64 * self.missing).round() as u64;
                // What may be lost is in doubt only because it was not listed.
                let suspect_why = doubt.unwrap_or(Doubt::Overflow);
                release.open = vec![
                    (Fate::Suspect(suspect_why), side, suspect),
                    (Fate::Unconfirmed(why), side, open - suspect),
                ];
                release.lost = packets - open;
                release.lost_bytes = part(self.bytes, release.lost).max(0) as u64;
                release.flows = self.share_out(release.lost, before);
            }
            Side::Second => {
                release.open = vec![(Fate::Unconfirmed(why), side, open)];
                release.unexpected = packets - open;
            }
        }
        self.bytes -= part(self.bytes, packets);
        self.packets -= self.packets.signum() * packets as i64;
        if self.packets == 0 {
            (self.bytes, self.shares) = Default::default();
            self.excuses.values_mut().for_each(|it| it.packets = 0);
        }
        release
    }

    fn share_out(&mut self, packets: u64, of: u64) -> Vec<(Flow, u64, u64)> {
        let estimated: f64 = self.shares.values().map(|share| share.0).sum();
        if packets == 0 || estimated <= 0.0 {
            return Vec::new();
        }
        let stretch = (of as f64 / estimated).min(MAX_STRETCH);
        let part = packets as f64 / of as f64;
        let mut shares: Vec<_> = self.shares.iter_mut().collect();
        shares.sort_by(|a, b| b.1.0.total_cmp(&a.1.0).then(a.0.cmp(b.0)));
        let mut left = packets;
        let mut flows = Vec::new();
        for (&flow, (share, bytes)) in shares {
            let given = ((*share * stretch * part).round() as u64).min(left);
            let length = *bytes / *share;
            left -= given;
            *share -= given as f64 / stretch;
            *bytes = *share * length;
            if given > 0 {
                flows.push((flow, given, (given as f64 * length) as u64));
            }
        }
        self.shares.retain(|_, share| share.0 > 0.0);
        flows
    }
}
