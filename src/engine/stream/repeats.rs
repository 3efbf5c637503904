//! Identical packets at a cut.
//!
//! In a steady stream of them, one that is in flight at a cut cancels against the next, and that
//! one against the next: its opposite shows only when the stream ends. So a listed packet whose
//! equal came soon after waits on, and one whose equal came just before may date from a blind time.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::group::{Group, Stray};
use super::ledger::Ledger;
use crate::engine::query::{Answer, MAX_KEYS, Query, Source, Span};
use crate::engine::sketch::Level;
use crate::model::Doubt;
use crate::time::{Nanos, SECOND, Time};

/// A path that reordered packets is taken to do so for this long.
const REORDERING_LASTS: Nanos = 60 * SECOND;
/// How long a packet that comes only now and then is taken to cancel onward.
const SHORT_CHAIN: Nanos = 4 * SECOND;
const MAX_RECENT: usize = 1024;

/// What one lane remembers of its settled groups.
#[derive(Default)]
pub(super) struct Repeats {
    /// Why, and until when, packets went unlisted that may still be cancelling onward.
    gap: Option<(Doubt, Time)>,
    recent: VecDeque<(Time, [Option<Span>; 2])>,
}

impl Repeats {
    /// Whether identical packets that were never listed may still be cancelling onward.
    pub fn doubt(&self) -> Option<Doubt> {
        self.gap.map(|(why, _)| why)
    }

    /// Marks the packets of `group` that may stand for one from a gap.
    pub fn carry_doubt<'s>(
        &self,
        group: &Group,
        ledger: &mut Ledger,
        sources: [&mut (dyn Source + 's); 2],
    ) {
        let Some((why, end)) = self.gap else { return };
        // For when there is no journal to ask.
        let is_near =
            group.has_repeats() && why != Doubt::Overflow && group.start - end <= SHORT_CHAIN;
        let strays = ledger.strays.iter_mut();
        let mut own: Vec<_> = strays
            .filter(|it| it.sighting.time == group.stamp)
            .collect();
        // An equal at either point will do: it took this packet's opposite, or its place.
        for (side, source) in sources.into_iter().enumerate() {
            let before = counts(
                source,
                self.recent.iter().filter_map(|(_, spans)| spans[side]),
                &own,
            );
            for stray in &mut own {
                if before
                    .get(&stray.sighting.key)
                    .map_or(stray.is_repeat || is_near, |&count| count > 0)
                {
                    stray.doubt = stray.doubt.or(Some(why));
                }
            }
        }
    }

    /// Notes a group as it is settled. `reach` is the longest that a packet can be in flight.
    pub fn note(&mut self, group: &Group, doubt: Option<Doubt>, ledger: &Ledger, reach: Nanos) {
        let is_unlisted =
            group.level != Some(Level::FULL) && group.has_repeats() && reorders(group, ledger);
        let doubt = doubt
            .or(is_unlisted.then(|| self.doubt().unwrap_or(Doubt::Overflow)))
            .filter(|_| group.seen != [None; 2]);
        let gap = doubt.map(|why| (why, group.end)).or(self.gap);
        self.gap =
            gap.filter(|&(_, end)| may_split(group, ledger) && group.end - end <= REORDERING_LASTS);
        self.recent
            .push_back((group.end, group.sides.map(|side| side.span)));
        while self.recent.len() > MAX_RECENT
            || self
                .recent
                .front()
                .is_some_and(|&(end, _)| group.end - end > reach)
        {
            self.recent.pop_front();
        }
    }
}

fn reorders(group: &Group, ledger: &Ledger) -> bool {
    ledger
        .last_reordering
        .is_some_and(|time| group.end - time <= REORDERING_LASTS)
}

/// Whether packets may be on different sides of the group's end at the two points.
pub(super) fn may_split(group: &Group, ledger: &Ledger) -> bool {
    !group.is_aligned || reorders(group, ledger)
}

/// The group's listed packets that `opposite` did not see.
fn facing<'a>(strays: &'a mut [Stray], group: &Group, opposite: usize) -> Vec<&'a mut Stray> {
    strays
        .iter_mut()
        .filter(|stray| stray.sighting.time == group.stamp && stray.side != opposite)
        .collect()
}

/// How often a point saw each key in consecutive spans; nothing if it has no journal of them.
fn counts<'s>(
    source: &mut (dyn Source + 's),
    mut spans: impl Iterator<Item = Span>,
    strays: &[&mut Stray],
) -> HashMap<u64, u32> {
    let mut keys: Vec<u64> = strays.iter().map(|stray| stray.sighting.key).collect();
    keys.sort_unstable();
    keys.dedup();
    let Some(mut span) = spans.next() else {
        return keys.into_iter().map(|key| (key, 0)).collect();
    };
    if let Some(last) = spans.filter(|other| other.session == span.session).last() {
        span.count = (last.first.saturating_sub(span.first) as u32).saturating_add(last.count);
    }
    let mut seen = HashMap::default();
    for keys in keys.chunks(MAX_KEYS) {
        if let Some(Answer::Counts(counts)) = source
            .ask(&Query::Counts(span, keys.to_vec()))
            .map(|reply| reply.answer)
        {
            seen.extend(keys.iter().copied().zip(counts));
        }
    }
    seen
}

/// Where a cut may have split packets, lets those of which the other point saw more wait for the
/// next group. Returns how many of the first point's do.
pub(super) fn postpone<'s>(
    ledger: &mut Ledger,
    group: &Group,
    doubts: [Option<Doubt>; 2],
    sources: [&mut (dyn Source + 's); 2],
) -> usize {
    let Some(next) = ledger.groups.front().filter(|_| may_split(group, ledger)) else {
        return 0;
    };
    let mut postponed = 0;
    for (opposite, source) in sources.into_iter().enumerate() {
        let later = || ledger.groups.iter().map(|group| group.sides[opposite]);
        let own = facing(&mut ledger.strays, group, opposite);
        let mut seen = counts(source, later().filter_map(|side| side.span), &own);
        // Without a journal, all that is known is how many packets of any kind came later.
        let mut any: u64 = later().map(|side| side.totals.entries).sum();
        for stray in own {
            let may_have_come = match seen.get_mut(&stray.sighting.key) {
                Some(count) => count.checked_sub(1).map(|fewer| *count = fewer),
                None if stray.is_repeat && !group.is_aligned => {
                    any.checked_sub(1).map(|fewer| any = fewer)
                }
                None => None,
            };
            if may_have_come.is_some() {
                stray.sighting.time = next.stamp;
                stray.doubt = stray.doubt.or(doubts[stray.side]);
                postponed += usize::from(stray.side == 0);
            }
        }
    }
    postponed
}
