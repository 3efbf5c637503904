//! Keeps listed packets until their opposite turns up, or it is too late for that.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::group::{Group, Stray};
use crate::engine::sketch::Level;
use crate::engine::{Range, RangeNetter, SegmentCounter};
use crate::model::Doubt;
use crate::packet::{Identity, Sighting};
use crate::time::Time;

/// The most packets that wait in one lane.
const MAX_STRAYS: usize = 1 << 16;

/// A wire packet that only one point saw.
pub(super) struct Leftover {
    pub sighting: Sighting,
    pub length: u32,
    /// What its stray carried.
    pub doubt: Option<Doubt>,
}

/// One lane's unsettled groups and their listed packets.
#[derive(Default)]
pub(super) struct Ledger {
    pub groups: VecDeque<Group>,
    pub strays: Vec<Stray>,
    /// What remains of packets whose other bytes were seen at both points.
    remnants: Vec<Range>,
    /// The end of the latest group whose packets overtook a marker, or were overtaken by it.
    pub last_reordering: Option<Time>,
}

impl Ledger {
    /// How many more packets can wait. `capacity` may ask for more than the usual bound.
    pub fn room(&self, capacity: usize) -> usize {
        MAX_STRAYS
            .max(8 * capacity)
            .saturating_sub(self.strays.len() + self.remnants.len())
    }

    /// Adds a group, and nets its packets against those that wait.
    pub fn add(&mut self, group: Group, listed: Vec<Stray>) {
        let follows_marker = self.groups.back().is_some_and(|before| before.is_aligned);
        let (stamp, end) = (group.stamp, group.end);
        let sent = group.seen[0].map_or(group.start, |(from, _)| from);
        self.groups.push_back(group);
        if listed.is_empty() {
            return;
        }
        self.strays.extend(listed);
        if self
            .strays
            .iter()
            .all(|stray| stray.side == self.strays[0].side)
        {
            return;
        }
        // The first group in which a packet that this one sent can have arrived.
        let reached = self
            .groups
            .iter()
            .find(|it| it.end >= sent)
            .map_or(stamp, |it| it.stamp);
        // Oldest first, so that of identical packets the one that is about to expire is netted; but
        // one that arrived before this was sent comes last, since it may date from a blind time.
        let mut waiting = HashMap::<(u64, usize), VecDeque<usize>>::default();
        let mut is_netted = vec![false; self.strays.len()];
        let mut crossings = HashMap::<Time, u64>::default();
        for (index, stray) in self.strays.iter().enumerate() {
            let key = stray.sighting.key;
            let choose = |equals: &mut VecDeque<usize>| {
                let early = equals.partition_point(|&it| {
                    stray.side == 0 && self.strays[it].sighting.time < reached
                });
                equals.remove(early).or_else(|| equals.pop_front())
            };
            let Some(opposite) = waiting.get_mut(&(key, 1 - stray.side)).and_then(choose) else {
                waiting
                    .entry((key, stray.side))
                    .or_default()
                    .push_back(index);
                continue;
            };
            (is_netted[index], is_netted[opposite]) = (true, true);
            let earlier = self.strays[opposite].sighting.time;
            if earlier != stamp {
                *crossings.entry(earlier).or_default() += 1;
                *crossings.entry(stamp).or_default() += 1;
            }
        }
        if follows_marker && !crossings.is_empty() {
            self.last_reordering = Some(end);
        }
        self.groups
            .iter_mut()
            .for_each(|group| group.crossed += crossings.get(&group.stamp).unwrap_or(&0));
        let mut is_netted = is_netted.into_iter();
        self.strays.retain(|_| is_netted.next() != Some(true));
    }

    /// Whether any packet of the group with this stamp still waits.
    pub fn holds(&self, stamp: Time) -> bool {
        self.strays.iter().any(|stray| stray.sighting.time == stamp)
            || self
                .remnants
                .iter()
                .any(|range| range.sighting.time == stamp)
    }

    /// The coarsest level among the groups that were busy before `until`; `None` if one is unlisted.
    pub fn coarsest_level(&self, until: Time) -> Option<Level> {
        let mut near = self.groups.iter().filter(|group| group.busy().0 <= until);
        near.try_fold(Level::FULL, |coarsest, group| {
            Some(coarsest.max(group.level?))
        })
    }

    /// Takes out the packets of one group as they were listed.
    pub fn take_strays(&mut self, stamp: Time) -> Vec<Stray> {
        self.strays
            .extract_if(.., |stray| stray.sighting.time == stamp)
            .collect()
    }

    /// Takes out the packets of one group as wire packets, after netting them by byte range.
    pub fn take_leftovers(&mut self, identity: &Identity, stamp: Time) -> Vec<Leftover> {
        let mut leftovers = Vec::new();
        let mut counter = SegmentCounter::default();
        for range in self.take_ranges(identity, stamp) {
            counter.count(&range, |length| {
                leftovers.push(Leftover {
                    sighting: range.sighting,
                    length,
                    doubt: None,
                })
            });
        }
        for Stray {
            sighting,
            followers,
            doubt,
            ..
        } in self.take_strays(stamp)
        {
            let wire_packets = std::iter::once(sighting).chain(followers);
            leftovers.extend(wire_packets.map(|sighting| Leftover {
                sighting,
                length: sighting.ip_len,
                doubt,
            }));
        }
        leftovers
    }

    /// Nets all that waits by range, and takes out what remains of one group.
    fn take_ranges(&mut self, identity: &Identity, stamp: Time) -> Vec<Range> {
        let has_fragments = self
            .strays
            .iter()
            .any(|stray| stray.sighting.is(Sighting::FRAGMENT))
            || !self.remnants.is_empty();
        let is_divisible = |stray: &Stray| has_fragments || identity.is_range(&stray.sighting);
        let has_side = |side| {
            self.strays
                .iter()
                .any(|stray| stray.side == side && is_divisible(stray))
        };
        if self.remnants.is_empty() && !(has_side(0) && has_side(1)) {
            return Vec::new();
        }
        // A stray's place in the list becomes its frame number, to find it again.
        const REMNANT: u64 = u64::MAX;
        let mut ranges = std::mem::take(&mut self.remnants);
        for (index, stray) in self
            .strays
            .iter()
            .enumerate()
            .filter(|(_, stray)| is_divisible(stray))
        {
            for part in std::iter::once(&stray.sighting).chain(&stray.followers) {
                ranges.extend(Range::of(
                    identity,
                    Sighting {
                        frame: index as u64,
                        time: stray.sighting.time,
                        ..*part
                    },
                ));
            }
        }
        ranges.sort_by_key(Range::order);
        let (mut netter, mut touched, mut left) =
            (RangeNetter::default(), HashSet::default(), Vec::new());
        let mut note = |one: &Sighting, other: &Sighting| {
            touched.extend([one.frame, other.frame]);
            true
        };
        ranges
            .into_iter()
            .for_each(|range| netter.push(range, &mut note, &mut |range| left.push(range)));
        netter.finish(&mut |range| left.push(range));

        // A later packet that nothing touched stays whole, for its equal may still come.
        let stays = |index: u64, sighting: &Sighting| {
            index != REMNANT && sighting.time != stamp && !touched.contains(&index)
        };
        left.retain(|range| !stays(range.sighting.frame, &range.sighting));
        let mut indexes = 0..;
        self.strays.retain(|stray| {
            indexes
                .next()
                .is_some_and(|index| !is_divisible(stray) || stays(index, &stray.sighting))
        });
        let (due, mut later): (Vec<Range>, Vec<Range>) = left
            .into_iter()
            .partition(|range| range.sighting.time == stamp);
        later
            .iter_mut()
            .for_each(|range| range.sighting.frame = REMNANT);
        self.remnants = later;
        due
    }
}
