//! What the path did to the packets that passed, from those that were sampled at both points.

use foldhash::HashMap;

use crate::engine::explain::Packet;
use crate::engine::learn::Twin;
use crate::model::{ByDirection, ByPoint, DelayBasis, Side};
use crate::packet::Sighting;
use crate::replay::timing::Timing;
use crate::time::{Nanos, Time};

#[derive(Default)]
pub(super) struct Passages {
    /// Each with its frame number at its first point.
    twins: ByDirection<Vec<(u64, Packet)>>,
    /// How far each point's clock is ahead of the upstream one, at the start.
    offsets: ByPoint<Nanos>,
}

impl Passages {
    pub fn new(twins: &[Twin], timing: Option<&Timing>) -> Passages {
        let mut passages = Passages::default();
        let mut delays = ByDirection::<HashMap<Time, Nanos>>::default();
        if let Some(timing) = timing {
            delays = timing.samples().map(|it| it.iter().copied().collect());
            if timing.clock.basis != DelayBasis::SameClock {
                passages.offsets = ByPoint::new(0, timing.clock.offset);
            }
        }
        for twin in twins {
            let direction = twin.up.lane();
            let sightings = ByPoint::new(&twin.up, &twin.down).along(direction);
            let (first, delay) = (sightings[Side::First], delays[direction].get(&twin.up.time));
            let packet = Packet::new(first, passages.time_of(first))
                .arriving_as(sightings[Side::Second], delay.copied());
            passages.twins[direction].push((first.frame, packet));
        }
        passages
    }

    /// How far each point's clock is ahead of the one that causes are told by.
    pub fn offsets(&self) -> ByPoint<Nanos> {
        self.offsets
    }

    /// A sighting's time on the upstream clock, with its distance to its neighbours kept.
    pub fn time_of(&self, sighting: &Sighting) -> Time {
        sighting.time - self.offsets[sighting.point()]
    }

    /// Adds what the second point saw to a sample of one lane's passed packets. A packet that was
    /// not sampled there is taken to have fared like its neighbours.
    pub fn complete(&self, mut sample: Vec<Sighting>) -> Vec<Packet> {
        let Some(twins) = sample.first().map(|it| &self.twins[it.lane()]) else {
            return Vec::new();
        };
        let sizes = |is_v4: bool, was_cut: bool| {
            let packets = twins.iter().map(|it| &it.1);
            let like =
                packets.filter(move |it| (it.flow.src.is_v4(), it.was_cut) == (is_v4, was_cut));
            like.map(|it| it.size)
        };
        let cut_from = [false, true].map(|is_v4| {
            let largest_whole = sizes(is_v4, false).max();
            sizes(is_v4, true)
                .filter(|it| Some(*it) > largest_whole)
                .min()
        });
        let hops = twins.get(twins.len() / 2).map_or(0, |it| it.1.hops);
        sample.sort_by_key(|it| it.frame);
        let mut packets: Vec<_> = sample
            .iter()
            .map(|it| Packet {
                hops,
                was_cut: cut_from[usize::from(it.flow.src.is_v4())]
                    .is_some_and(|size| it.ip_len >= size),
                ..Packet::new(it, self.time_of(it))
            })
            .collect();
        for (frame, twin) in twins {
            let after = sample.partition_point(|it| it.frame < *frame);
            let beside = after.saturating_sub(1)..sample.len().min(after + 1);
            let Some(nearest) = beside.min_by_key(|it| sample[*it].frame.abs_diff(*frame)) else {
                continue;
            };
            let packet = &mut packets[nearest];
            if (packet.time, packet.size) == (twin.time, twin.size)
                && sample[nearest].frame == *frame
            {
                *packet = *twin;
            } else {
                packet.delay = packet.delay.or(twin.delay);
            }
        }
        packets
    }
}
