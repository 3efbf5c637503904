//! What a live window tells of its packets, and how the samples of many are kept small and joined.

use std::borrow::Cow;

use super::case::scrambled;
use super::clocks::Line;
use super::{Load, Offset, Packet, Sample};
use crate::model::Direction;
use crate::packet::Sighting;
use crate::time::{Nanos, Time};

/// Packets that were chosen without regard to their kind.
#[derive(Clone, Debug, Default)]
pub struct Draw {
    /// Those that were chosen.
    pub packets: Vec<Packet>,
    /// The chance that each had.
    pub share: f64,
}

impl Draw {
    /// So many of its packets, chosen by chance, and alike each time.
    fn thinned(&self, count: usize) -> Draw {
        let mut packets = self.packets.clone();
        if count >= packets.len() {
            return self.clone();
        }
        packets.select_nth_unstable_by_key(count, |it| scrambled(it.time.0 as u64 ^ it.key));
        packets.truncate(count);
        packets.shrink_to_fit();
        Draw {
            share: self.share * count as f64 / self.packets.len() as f64,
            packets,
        }
    }
}

/// One settled window of one direction.
#[derive(Clone, Debug)]
pub struct Period {
    /// The direction.
    pub direction: Direction,
    /// When it began at its first point.
    pub start: Time,
    /// When it ended.
    pub end: Time,
    /// How many packets its verdict counts as lost. After an overflow, those are earlier windows'.
    pub counted: u64,
    /// How many of its own were lost; after an overflow, about how many.
    pub lost: u64,
    /// How many passed.
    pub passed: u64,
    /// Its traffic, in one step or more.
    pub load: Vec<Load>,
    /// The delay of one of them.
    pub delay: Option<Nanos>,
    /// That with which its delays were taken.
    pub offset: Offset,
    /// The lost packets of which enough is known.
    pub losses: Draw,
    /// Some of those that passed, if they were fetched.
    pub sample: Option<Draw>,
    /// The keys and times of the packets that only the second point saw. They may be late ones.
    pub arrivals: Vec<(u64, Time)>,
    /// How many more of those there were, whose keys are not known.
    pub unnamed_arrivals: u64,
    /// The resets and ICMP errors that only the first point saw.
    pub rejections: Vec<Sighting>,
}

impl Period {
    /// Its sample, if that and its losses speak for it. Between two clocks its delays are put on
    /// their `line`.
    pub(super) fn telling_sample(&self, line: Option<&Line>) -> Option<Cow<'_, Draw>> {
        let mut sample = Cow::Borrowed(self.sample.as_ref().filter(|_| self.losses.share > 0.0)?);
        if let Some(line) = line {
            let correction = line.correction(self.end, self.offset);
            let packets = sample.to_mut().packets.iter_mut();
            for delay in packets.filter_map(|it| it.delay.as_mut()) {
                *delay = delay.saturating_add(correction);
            }
        }
        Some(sample)
    }

    /// Joins the steps of its load, so that they are no more than `room`.
    pub(super) fn coarsen(&mut self, room: usize) {
        if self.load.len() > room {
            let some = self.load.chunks(self.load.len().div_ceil(room.max(1)));
            self.load = (some.filter_map(|it| it.iter().copied().reduce(Load::and))).collect();
        }
    }
}

/// Each packet with its part of `total`.
pub(super) fn shared_out(
    packets: Vec<&Packet>,
    total: u64,
) -> impl Iterator<Item = (&Packet, u64)> {
    let all = packets.len() as u128;
    let due = move |count: usize| (u128::from(total) * count as u128 / all) as u64;
    (packets.into_iter().enumerate()).map(move |(place, it)| (it, due(place + 1) - due(place)))
}

/// Thins the densest draws until all fit, so that they end up alike. Each keeps a packet.
pub(super) fn make_room(mut draws: Vec<&mut Draw>, room: usize) {
    let mut held: usize = draws.iter().map(|it| it.packets.len()).sum();
    while held > room {
        let divisible = draws.iter_mut().filter(|it| it.packets.len() > 1);
        let Some(densest) = divisible.max_by(|a, b| a.share.total_cmp(&b.share)) else {
            return;
        };
        held -= densest.packets.len() / 2;
        **densest = densest.thinned(densest.packets.len().div_ceil(2));
    }
}

/// One fair sample from several, each of so many packets: all are thinned to the sparsest.
pub(super) fn pooled<'a>(draws: impl Iterator<Item = (&'a Draw, u64)> + Clone) -> Sample {
    let shares = draws.clone().map(|(draw, _)| draw.share);
    let share = shares.fold(1.0, f64::min);
    let total = draws.clone().map(|(_, total)| total).sum();
    // Rounding is carried from one to the next, so that small ones are not all rounded away.
    let mut due = 0.5;
    let kept = draws.flat_map(|(draw, _)| {
        due = due % 1.0 + draw.packets.len() as f64 * share / draw.share;
        draw.thinned(due as usize).packets
    });
    Sample::new(kept.collect(), total)
}
