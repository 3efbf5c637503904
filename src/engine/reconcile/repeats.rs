//! Identical packets at a cut.
//!
//! In a steady stream of them, one that is in flight at a cut cancels against the next, and that
//! one against the next: its opposite shows only when the stream ends.

use foldhash::HashMap;

use super::group::{Group, Stray};
use super::ledger::Ledger;
use crate::engine::Doubt;
use crate::engine::query::{Answer, MAX_KEYS, Query, Source};
use crate::time::{Nanos, SECOND, Time};

/// A path that reordered packets is taken to do so for this long.
const REORDERING_LASTS: Nanos = 60 * SECOND;
/// Groups through which a packet that comes only now and then is taken to cancel onward.
const SHORT_CHAIN: u32 = 4;

/// A blind time whose packets may still be cancelling onward.
#[derive(Default)]
pub(super) struct Repeats {
    blindness: Option<(Doubt, Time)>,
    groups_since: u32,
}

impl Repeats {
    /// Marks the packets of `group` that may stand for one from a blind time.
    pub fn carry_doubt(&mut self, group: &Group, doubts: [Option<Doubt>; 2], ledger: &mut Ledger) {
        if let Some((why, _)) = self.blindness {
            let own = ledger
                .strays
                .iter_mut()
                .filter(|stray| stray.sighting.time == group.stamp);
            let is_near = group.oddities.repeats && self.groups_since < SHORT_CHAIN;
            for stray in own.filter(|stray| stray.is_repeat || is_near) {
                stray.doubt = stray.doubt.or(Some(why));
            }
        }
        self.groups_since = self.groups_since.saturating_add(1);
        let is_chained = may_split(group, ledger);
        match group.doubt.or(doubts[0]).or(doubts[1]) {
            Some(why) if is_chained && group.seen != [None; 2] => {
                (self.blindness, self.groups_since) = (Some((why, group.end)), 0)
            }
            _ => {
                self.blindness = self
                    .blindness
                    .filter(|&(_, end)| is_chained && group.end - end <= REORDERING_LASTS)
            }
        }
    }
}

fn may_split(group: &Group, ledger: &Ledger) -> bool {
    !group.is_aligned
        || ledger
            .last_reordering
            .is_some_and(|time| group.end - time <= REORDERING_LASTS)
}

/// Where a cut may have split packets, lets those of which the other point saw more wait for the
/// next group. Returns how many of the first point's do.
pub(super) fn postpone<'s>(
    ledger: &mut Ledger,
    group: &Group,
    doubts: [Option<Doubt>; 2],
    sources: [&mut (dyn Source + 's); 2],
) -> usize {
    let is_split = may_split(group, ledger);
    let Ledger {
        groups: later,
        strays,
        ..
    } = ledger;
    let Some(next) = later.front().filter(|_| is_split) else {
        return 0;
    };
    let mut postponed = 0;
    for (opposite, source) in sources.into_iter().enumerate() {
        let is_candidate = |stray: &Stray| {
            stray.sighting.time == group.stamp
                && stray.side != opposite
                && (stray.is_repeat || stray.postponed > 0 || !group.is_aligned)
        };
        let mut spans = later.iter().filter_map(|group| group.sides[opposite].span);
        let Some(mut span) = spans.next() else {
            continue;
        };
        if let Some(last) = spans.filter(|other| other.session == span.session).last() {
            span.count = (last.first.saturating_sub(span.first) as u32).saturating_add(last.count);
        }
        let mut keys: Vec<u64> = strays
            .iter()
            .filter(|stray| is_candidate(stray))
            .map(|stray| stray.sighting.key)
            .collect();
        keys.sort_unstable();
        keys.dedup();
        let mut seen = HashMap::<u64, u32>::default();
        for keys in keys.chunks(MAX_KEYS) {
            if let Some(Answer::Counts(counts)) = source
                .ask(&Query::Counts(span, keys.to_vec()))
                .map(|reply| reply.answer)
            {
                seen.extend(keys.iter().copied().zip(counts));
            }
        }
        // Without a journal, all that is known is how many packets of any kind came later.
        let mut any: u64 = later
            .iter()
            .map(|group| group.sides[opposite].totals.entries)
            .sum();
        for stray in strays.iter_mut().filter(|stray| is_candidate(stray)) {
            let may_have_come = match seen.get_mut(&stray.sighting.key) {
                Some(count) => count.checked_sub(1).map(|fewer| *count = fewer),
                None if stray.is_repeat && !group.is_aligned => {
                    any.checked_sub(1).map(|fewer| any = fewer)
                }
                None => None,
            };
            if may_have_come.is_some() {
                stray.sighting.time = next.stamp;
                stray.postponed = stray.postponed.saturating_add(1);
                stray.doubt = stray.doubt.or(doubts[stray.side]);
                postponed += usize::from(stray.side == 0);
            }
        }
    }
    postponed
}
