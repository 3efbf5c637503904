//! Nets the leftovers that are equal: those that crossed a cut, and identical ones.

use std::io;

use foldhash::{HashMap, HashSet};

use crate::engine::learn::Alignment;
use crate::engine::matching::pair_equals;
use crate::model::{Direction, Point};
use crate::packet::Sighting;
use crate::replay::pass::Leftover;
use crate::replay::sorter::Sorted;

/// Identical packets that are matched at once. Of more, the newest wait for the next round.
const MAX_GROUP: usize = 1 << 15;
/// What a hash set of 2^18 slots holds.
const MAX_UNSURE_KEYS: usize = 229_000;

/// Gives `left` every sighting that has no timely equal at the other point. Returns the keys of
/// which both points have such sightings.
pub(super) fn net(
    leftovers: &Sorted<Leftover>,
    alignment: &Alignment,
    left: &mut impl FnMut(Sighting) -> io::Result<()>,
) -> io::Result<HashSet<u64>> {
    let (mut unsure_keys, mut previous) = (HashSet::default(), None);
    let left = &mut |sighting: Sighting| {
        let place = (sighting.key, sighting.point());
        if previous.replace(place) == Some((place.0, place.1.other()))
            && unsure_keys.len() < MAX_UNSURE_KEYS
        {
            unsure_keys.insert(sighting.key);
        }
        left(sighting)
    };
    let mut group: Vec<Sighting> = Vec::new();
    for leftover in leftovers.iter() {
        let sighting = leftover?.sighting;
        if group.first().is_some_and(|first| first.key != sighting.key) {
            net_group(&mut group, alignment, false);
            group.drain(..).try_for_each(&mut *left)?;
        } else if group.len() >= MAX_GROUP && !sighting.follows() {
            net_group(&mut group, alignment, true);
            let waiting = group.len().min(MAX_GROUP / 2);
            group
                .drain(..group.len() - waiting)
                .try_for_each(&mut *left)?;
        }
        group.push(sighting);
    }
    net_group(&mut group, alignment, false);
    group.into_iter().try_for_each(left)?;
    Ok(unsure_keys)
}

/// Removes the pairs from a group of one key. `goes_on` says that more of it will come.
#[inline]
fn net_group(group: &mut Vec<Sighting>, alignment: &Alignment, goes_on: bool) {
    if group.iter().all(|it| it.point() == group[0].point()) {
        return;
    }
    group
        .iter_mut()
        .for_each(|it| it.flags |= Sighting::HAS_EQUAL);
    let mut is_matched = vec![false; group.len()];
    // Behind a NAT an echo equals its request, so each lane has its own turn first.
    for lane in [Some(Direction::Forward), Some(Direction::Reverse), None] {
        let sides = Point::BOTH.map(|point| {
            let is_candidate = |&index: &usize| {
                let it = &group[index];
                !is_matched[index]
                    && !it.follows()
                    && it.point() == point
                    && lane.is_none_or(|lane| it.lane() == lane)
            };
            let candidates = (0..group.len()).filter(is_candidate);
            let mut timed: Vec<_> = candidates
                .map(|index| (alignment.upstream_time(&group[index]), index))
                .collect();
            timed.sort_unstable();
            timed
        });
        let is_timely = |up: usize, down: usize| alignment.is_timely(&group[up], &group[down]);
        pair_equals(&sides, is_timely, goes_on)
            .into_iter()
            .flatten()
            .for_each(|index| is_matched[index] = true);
    }
    remove(group, &is_matched);
}

/// A datagram's later fragments go with its first, whose time they have.
fn remove(group: &mut Vec<Sighting>, is_matched: &[bool]) {
    let mut matched_datagrams = HashMap::<_, usize>::default();
    for (it, _) in group
        .iter()
        .zip(is_matched)
        .filter(|(it, matched)| **matched && it.is(Sighting::FRAGMENT))
    {
        *matched_datagrams.entry((it.point(), it.time)).or_default() += 1;
    }
    let mut followers = HashMap::<_, usize>::default();
    let mut is_matched = is_matched.iter();
    group.retain(|it| {
        let is_matched = is_matched.next() == Some(&true);
        if !it.follows() {
            return !is_matched;
        }
        let count = followers
            .entry((it.point(), it.time, it.offset))
            .or_default();
        *count += 1;
        *count
            > matched_datagrams
                .get(&(it.point(), it.time))
                .copied()
                .unwrap_or(0)
    });
}
