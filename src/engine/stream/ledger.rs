//! Keeps leftovers until their opposite turns up, or it is too late for that.

use std::collections::VecDeque;
use std::convert::Infallible;

use foldhash::HashMap;

use super::group::Group;
use super::leftover::Leftover;
use crate::engine::matching::{Range, SegmentCounter, net_ranges};
use crate::engine::sketch::Level;
use crate::model::{BySide, Doubt, Side};
use crate::packet::{Identity, Sighting};
use crate::time::Time;

/// The most packets that wait in one lane.
const MAX_WAITING: usize = 40_000;

/// One lane's unsettled groups and their leftovers.
#[derive(Default)]
pub(super) struct Ledger {
    pub groups: VecDeque<Group>,
    /// In the order of their frame numbers.
    pub waiting: Vec<Leftover>,
    next_frame: u64,
    /// The keys that were netted lately: the newest group then, and any doubt of their packets.
    netted: HashMap<u64, (u64, Option<Doubt>)>,
}

impl Ledger {
    /// How many packets can wait. `capacity` may ask for more than the usual bound.
    pub fn size(capacity: usize) -> usize {
        MAX_WAITING.max(8 * capacity)
    }

    /// Adds a group, nets its packets against those that wait, and shows `netted` each that was. True
    /// if one of them was on the other side of the cut before it.
    pub fn add(
        &mut self,
        group: Group,
        listed: Vec<Leftover>,
        netted: impl FnMut(Leftover),
    ) -> bool {
        let number = group.number;
        let oldest = self.groups.front().map_or(number, |it| it.number);
        self.groups.push_back(group);
        self.netted.retain(|_, (latest, _)| *latest + 1 >= oldest);
        if listed.is_empty() {
            return false;
        }
        let was_crossed = self.net_whole(number, listed, netted);
        // An equal that was netted may have taken this one's opposite, and left it its own doubt.
        for it in self.waiting.iter_mut().filter(|it| it.parts.is_none()) {
            if let Some(&(_, doubt)) = self.netted.get(&it.sighting.key) {
                it.sighting.flags |= Sighting::HAS_EQUAL;
                it.doubt = it.doubt.or(doubt);
            }
        }
        was_crossed
    }

    fn net_whole(
        &mut self,
        number: u64,
        mut listed: Vec<Leftover>,
        mut netted: impl FnMut(Leftover),
    ) -> bool {
        listed.sort_by_key(|it| it.seen);
        for leftover in &mut listed {
            leftover.sighting.frame = self.next_frame;
            (leftover.followers.iter_mut()).for_each(|it| it.frame = self.next_frame);
            self.next_frame += 1;
        }
        self.waiting.extend(listed);
        if !self.has_both_sides(|_| true) {
            return false;
        }
        let mut equals = HashMap::<u64, BySide<VecDeque<usize>>>::default();
        let mut is_netted = vec![false; self.waiting.len()];
        let mut crossings = HashMap::<u64, u64>::default();
        let whole = self
            .waiting
            .iter()
            .enumerate()
            .filter(|(_, it)| it.parts.is_none());
        for (index, leftover) in whole {
            let equals = equals.entry(leftover.sighting.key).or_default();
            // Oldest first, so that of identical packets the one that is about to be due is netted; but
            // one that arrived before this was sent comes last, since it may date from a blind time.
            let opposites = &mut equals[leftover.side.other()];
            let is_too_early = |&it: &usize| {
                leftover.side == Side::First && self.waiting[it].seen.1 < leftover.seen.0
            };
            let timely = opposites.partition_point(is_too_early);
            let Some(opposite) = opposites.remove(timely).or_else(|| opposites.pop_front()) else {
                equals[leftover.side].push_back(index);
                continue;
            };
            (is_netted[index], is_netted[opposite]) = (true, true);
            let earlier = self.waiting[opposite].group;
            for group in [earlier, number].into_iter().filter(|_| earlier != number) {
                *crossings.entry(group).or_default() += 1;
            }
        }
        for group in &mut self.groups {
            group.crossed += crossings.get(&group.number).unwrap_or(&0);
        }
        let mut is_netted = is_netted.into_iter();
        for it in (self.waiting).extract_if(.., |_| is_netted.next() == Some(true)) {
            if self.netted.len() < MAX_WAITING {
                let (latest, doubt) = self.netted.entry(it.sighting.key).or_default();
                (*latest, *doubt) = (number, doubt.or(it.doubt));
            }
            netted(it);
        }
        !crossings.is_empty()
    }

    fn has_both_sides(&self, is_meant: impl Fn(&Leftover) -> bool) -> bool {
        let has = |side| {
            self.waiting
                .iter()
                .any(|it| it.side == side && is_meant(it))
        };
        Side::BOTH.into_iter().all(has)
    }

    /// The number of the oldest group that has a leftover.
    pub fn oldest_with_leftovers(&self) -> Option<u64> {
        self.waiting.iter().map(|it| it.group).min()
    }

    /// The coarsest level among the groups that were busy before `until`; `None` if one is unlisted.
    pub fn coarsest_level(&self, until: Time) -> Option<Level> {
        let mut near = self.groups.iter().filter(|group| group.busy().0 <= until);
        near.try_fold(Level::FULL, |coarsest, group| {
            Some(coarsest.max(group.level?))
        })
    }

    /// Takes out those of one group's leftovers that are whole and `is_wanted`.
    pub fn take(&mut self, group: u64, is_wanted: impl Fn(&Leftover) -> bool) -> Vec<Leftover> {
        let is_taken = |it: &mut Leftover| it.group == group && it.parts.is_none() && is_wanted(it);
        self.waiting.extract_if(.., is_taken).collect()
    }

    /// Takes out the leftovers of one group as wire packets, after netting them by byte range.
    pub fn take_wire_packets(&mut self, identity: &Identity, group: u64) -> Vec<Leftover> {
        if self.waiting.iter().all(|it| it.group != group) {
            return Vec::new();
        }
        self.net_by_range(identity, group);
        let due: Vec<_> = self
            .waiting
            .extract_if(.., |it| it.group == group)
            .collect();
        let (mut packets, mut ranges) = (Vec::new(), Vec::new());
        for leftover in &due {
            match &leftover.parts {
                Some(parts) => ranges.extend(parts),
                None => {
                    let all = std::iter::once(&leftover.sighting).chain(&leftover.followers);
                    packets.extend(all.map(|it| leftover.piece(*it)));
                }
            }
        }
        ranges.sort_by_key(Range::order);
        let (mut counter, mut cut) = (SegmentCounter::default(), Vec::new());
        (ranges.into_iter()).for_each(|it| counter.push(it, &mut |packet| cut.push(packet)));
        for packet in cut.into_iter().chain(counter.finish()) {
            let place = due.binary_search_by_key(&packet.frame, |it| it.sighting.frame);
            packets.extend(place.map(|it| due[it].piece(packet)));
        }
        packets
    }

    /// Nets the bytes of all that waits. A later packet that nothing touches stays whole, for its
    /// equal may still come.
    fn net_by_range(&mut self, identity: &Identity, group: u64) {
        let is_fragment = |it: &Leftover| it.sighting.is(Sighting::FRAGMENT);
        let has_fragments = self.waiting.iter().any(is_fragment);
        let is_divisible =
            |it: &Leftover| has_fragments || it.parts.is_some() || identity.is_range(&it.sighting);
        if !self.has_both_sides(is_divisible) {
            return;
        }
        let mut ranges = Vec::new();
        for it in self.waiting.iter().filter(|it| is_divisible(it)) {
            let all = std::iter::once(&it.sighting).chain(&it.followers);
            match &it.parts {
                Some(parts) => ranges.extend(parts),
                None => ranges.extend(all.flat_map(|&part| Range::of(identity, part))),
            }
        }
        ranges.sort_by_key(Range::order);
        let (mut touched, mut left) = (Vec::new(), HashMap::<u64, Vec<Range>>::default());
        let Ok(()) = net_ranges::<Infallible>(
            ranges.into_iter().map(Ok),
            |up, down| {
                touched.extend([up.frame, down.frame]);
                true
            },
            |range| {
                left.entry(range.sighting.frame).or_default().push(range);
                Ok(())
            },
        );
        touched.sort_unstable();
        self.waiting.retain_mut(|it| {
            let frame = it.sighting.frame;
            let is_cut =
                it.group == group || it.parts.is_some() || touched.binary_search(&frame).is_ok();
            if !is_divisible(it) || !is_cut {
                return true;
            }
            it.parts = left.remove(&frame);
            it.parts.is_some()
        });
    }
}
