//! Identical packets, which the tables count but cannot tell apart.
//!
//! Between two cuts, a packet's surplus at the first point is what was lost, plus its copies in
//! flight at the second cut, less those in flight at the first. In a steady stream each copy in
//! flight cancels against the next, so that the surplus shows long after its cause, or long before.
//!
//! So a surplus is judged only between two cuts that are *clean* for its packet: no copy can be on
//! different sides of them at the two points. Until the next clean cut it waits. If the one before
//! lies beyond a *gap*, a time that was blind or did not list, it has the gap's doubt.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::group::{Group, covering};
use super::ledger::Ledger;
use super::leftover::Leftover;
use super::points::Points;
use crate::engine::query::{Answer, MAX_KEYS, Query, Span};
use crate::model::{BySide, Direction, Doubt, Side};
use crate::packet::Sighting;
use crate::time::{Nanos, SECOND, Time};

/// For this long a path that reordered packets is taken to do so, a gap casts its doubt, and a
/// surplus waits.
const MEMORY: Nanos = 60 * SECOND;
/// A path is taken to keep order once it has at so many cuts amid traffic.
const ORDERLY_CUTS: u32 = 8;
/// Where no journal tells, any packet this soon after a gap is taken to have an equal.
const AFTERMATH: Nanos = 4 * SECOND;
const MAX_RECENT: usize = 1024;

/// What one lane knows of its cuts.
pub(super) struct Equals {
    lane: Direction,
    orderly_cuts: u32,
    /// When packets last overtook a marker, or were overtaken by it.
    reordered: Time,
    /// The latest gap's reason and end, until a clean cut has followed it.
    gap: Option<(Doubt, Time)>,
    /// The settled groups that have packets within reach: when they were last busy, and their spans.
    recent: VecDeque<(Time, BySide<Option<Span>>)>,
}

/// How often a point saw each key. It lacks them all if the point has no journals to tell.
type Counts = HashMap<u64, u32>;

impl Equals {
    pub fn new(lane: Direction) -> Equals {
        Equals {
            lane,
            orderly_cuts: 0,
            reordered: Time::MIN,
            gap: None,
            recent: VecDeque::new(),
        }
    }

    /// Notes a cut that was taken for aligned, and whether packets turned out to cross it.
    pub fn note_aligned_cut(&mut self, before: &Group, after: &Group, was_crossed: bool) {
        if was_crossed {
            self.reordered = after.end;
        } else if before.has_packets() && after.has_packets() {
            self.orderly_cuts = self.orderly_cuts.saturating_add(1);
        }
    }

    /// Whether the group's end is clean for every packet.
    pub fn is_clean(&self, group: &Group) -> bool {
        group.is_aligned && self.orderly_cuts >= ORDERLY_CUTS && group.end - self.reordered > MEMORY
    }

    /// The reason of the gap that no clean cut has followed yet.
    pub fn gap(&self) -> Option<Doubt> {
        self.gap.map(|(why, _)| why)
    }

    /// Marks the leftovers up to group `last` of which their own point saw an equal nearby. Any other
    /// has nothing to cancel against but its own opposite, so every cut is clean for it.
    pub fn mark(&self, ledger: &mut Ledger, last: u64, points: &mut Points<'_, '_, '_>) {
        let has_many_repeats = ledger.groups.iter().any(Group::has_many_repeats);
        let is_likely = |it: &Leftover| {
            let follows_gap = self
                .gap
                .is_some_and(|(why, end)| why != Doubt::Overflow && it.seen.0 - end <= AFTERMATH);
            !it.sighting.is(Sighting::STREAM) && (has_many_repeats || follows_gap)
        };
        for side in Side::BOTH {
            let spans = self.recent.iter().filter_map(|it| it.1[side]);
            let spans = spans.chain(ledger.groups.iter().filter_map(|it| it.sides[side].span));
            // A later surplus is heard early, and is no sign of a miss if it is a duplicate.
            let is_wanted = |it: &Leftover| it.group <= last || side == Side::Second;
            let is_open = |it: &Leftover| it.side == side && is_wanted(it) && !it.has_equal();
            let open = ledger.waiting.iter().filter(|it| is_open(it));
            let counts = self.count(side, spans, open, points);
            for it in ledger.waiting.iter_mut().filter(|it| is_open(it)) {
                let has_equal = counts
                    .get(&it.sighting.key)
                    .map_or(is_likely(it), |&count| count > 1);
                it.sighting.flags |= u8::from(has_equal) * Sighting::HAS_EQUAL;
            }
        }
    }

    /// Applies the rule to a group that has just left the ledger, though its leftovers have not.
    /// `blind` says why a point may have missed packets within `reach` of it. Returns how many of the
    /// first point's leftovers wait on.
    pub fn settle(
        &mut self,
        group: &Group,
        blind: Option<Doubt>,
        reach: Nanos,
        ledger: &mut Ledger,
        points: &mut Points<'_, '_, '_>,
    ) -> u64 {
        let (from, until) = group.busy();
        let forgotten = self.recent.iter().take_while(|it| from - it.0 > reach);
        self.recent.drain(..forgotten.count());
        // Nothing is in flight after a silence.
        self.gap
            .take_if(|gap| self.recent.is_empty() || from - gap.1 > MEMORY);

        let is_own = |it: &&mut Leftover| it.group == group.number && it.has_equal();
        let mut own: Vec<_> = ledger.waiting.iter_mut().filter(is_own).collect();
        self.cast_doubt(&mut own, blind, points);
        let later: Vec<_> = (ledger
            .groups
            .iter()
            .take_while(|it| it.start <= until + reach))
        .collect();
        let waiting = match self.is_clean(group) {
            true => 0,
            false => self.postpone(group, &later, &mut own, points),
        };

        let is_unlisted = !group.is_listed() && group.has_repeats();
        let why = blind.or(is_unlisted.then(|| self.gap().unwrap_or(Doubt::Overflow)));
        self.gap = match why.filter(|_| group.has_packets()) {
            // A blind time may lie just after a clean cut.
            Some(why) if blind.is_some() || !self.is_clean(group) => Some((why, until)),
            _ => self.gap.filter(|_| !self.is_clean(group)),
        };
        if group.has_packets() {
            self.recent
                .drain(..self.recent.len().saturating_sub(MAX_RECENT));
            self.recent
                .push_back((until, group.sides.map(|it| it.span)));
        }
        waiting
    }

    fn cast_doubt(
        &self,
        own: &mut [&mut Leftover],
        blind: Option<Doubt>,
        points: &mut Points<'_, '_, '_>,
    ) {
        own.iter_mut().for_each(|it| it.doubt = it.doubt.or(blind));
        let Some(why) = self.gap() else { return };
        // An equal at either point will do: it took this packet's opposite, or its place.
        for side in Side::BOTH {
            let spans = self.recent.iter().filter_map(|it| it.1[side]);
            let undoubted = own.iter().map(|it| &**it).filter(|it| it.doubt.is_none());
            let before = self.count(side, spans, undoubted, points);
            for it in own
                .iter_mut()
                .filter(|it| before.get(&it.sighting.key) != Some(&0))
            {
                it.doubt = it.doubt.or(Some(why));
            }
        }
    }

    /// Lets as many copies wait as the other point saw after the cut.
    fn postpone(
        &self,
        group: &Group,
        later: &[&Group],
        own: &mut [&mut Leftover],
        points: &mut Points<'_, '_, '_>,
    ) -> u64 {
        let Some(next) = later.first() else { return 0 };
        let mut waiting = BySide::<u64>::default();
        for side in Side::BOTH {
            let after = || later.iter().map(|it| &it.sides[side.other()]);
            let facing = own.iter().map(|it| &**it).filter(|it| it.side == side);
            let mut counts = self.count(
                side.other(),
                after().filter_map(|it| it.span),
                facing,
                points,
            );
            // Without a journal, all that is known is how many packets of any kind came later.
            let any = after().map(|it| it.totals.entries).sum::<u64>();
            let mut any = if group.is_aligned && !group.has_many_repeats() {
                0
            } else {
                any.min(u32::MAX.into()) as u32
            };
            // The latest are the likeliest to be in flight.
            for it in own.iter_mut().rev().filter(|it| it.side == side) {
                let count = counts.get_mut(&it.sighting.key).unwrap_or(&mut any);
                let Some(fewer) = count.checked_sub(1) else {
                    continue;
                };
                *count = fewer;
                if group.end - it.seen.1 > MEMORY {
                    it.doubt = it.doubt.or(Some(Doubt::Identical));
                } else {
                    it.group = next.number;
                    waiting[side] += 1;
                }
            }
        }
        waiting[Side::First]
    }

    fn count<'l>(
        &self,
        side: Side,
        spans: impl Iterator<Item = Span>,
        leftovers: impl Iterator<Item = &'l Leftover>,
        points: &mut Points<'_, '_, '_>,
    ) -> Counts {
        let mut keys: Vec<u64> = leftovers.map(|it| it.sighting.key).collect();
        keys.sort_unstable();
        keys.dedup();
        let mut counts: Counts = keys.iter().map(|&key| (key, 0)).collect();
        let spans: Vec<Span> = spans.collect();
        let views = spans.chunk_by(|one, other| one.session == other.session);
        for span in views.filter_map(|it| covering(it.iter().copied())) {
            for keys in keys.chunks(MAX_KEYS) {
                let query = Query::Counts(span, keys.to_vec());
                let Ok(Answer::Counts(some)) = points.ask(self.lane.point_at(side), &query) else {
                    return Counts::default();
                };
                for (key, more) in keys.iter().zip(some) {
                    counts
                        .entry(*key)
                        .and_modify(|it| *it = it.saturating_add(more));
                }
            }
        }
        counts
    }
}
