//! Chooses the flows that get a series of their own, in bounded memory.
//!
//! Far more flows are counted than shown, so a flow that rises among the worst appears with its
//! whole count. When the table fills it keeps the flows that are on show, the worst ones, and those
//! that may be among the worst given what was evicted before (Space-Saving, in batches). That
//! allowance only ranks: a published count never exceeds what the flow was reported to have lost.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use foldhash::HashMap;

use crate::model::{Direction, FlowLoss};
use crate::packet::Flow;
use crate::time::{Nanos, SECOND, Time};

const MINUTE: Nanos = 60 * SECOND;
/// A flow that has lost nothing for this long leaves the scrape.
const QUIET: Nanos = 5 * MINUTE;
/// A series that returns sooner than this goes on counting; a later one starts afresh. The
/// dashboards look this far back for a series' earlier value.
const ABSENCE: Nanos = 10 * MINUTE;
/// Old losses count for less, so that yesterday's worst flows make room for today's.
const HALF_LIFE: Nanos = 5 * MINUTE;
/// Flows counted besides twice those shown. With the default of 50, the map fits 8,192 slots.
const CANDIDATES: usize = 7000;

/// What names a flow's series within a segment.
pub(super) type FlowKey = (Direction, Flow);

/// The values of one flow's series.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct FlowCounts {
    pub lost: u64,
    /// The part of `lost` that is an estimate.
    pub estimated: u64,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    counts: FlowCounts,
    /// Lost packets, halved every [`HALF_LIFE`].
    score: u64,
    /// The most that it can have scored before it entered the table.
    allowance: u64,
    last_loss: Time,
    /// When a scrape last held it, and with what values.
    published: Option<(Time, FlowCounts)>,
    /// Whether the latest scrape held it.
    is_shown: bool,
}

impl Entry {
    fn highest_score(&self) -> u64 {
        self.score.saturating_add(self.allowance)
    }

    /// After a long absence, what was published before would be taken for new loss.
    fn restart_if_long_absent(&mut self, now: Time) {
        let is_over = |&mut (time, _): &mut _| !self.is_shown && now - time > ABSENCE;
        if let Some((_, published)) = self.published.take_if(is_over) {
            self.counts.lost -= published.lost;
            self.counts.estimated -= published.estimated;
        }
    }
}

/// One segment's lossy flows.
pub(super) struct FlowTable {
    max_shown: usize,
    entries: HashMap<FlowKey, Entry>,
    /// The highest score that a flow outside the table can have.
    floor: u64,
    halved: Time,
}

impl FlowTable {
    /// An empty table. Its clock starts at zero.
    pub fn new(max_shown: usize) -> FlowTable {
        FlowTable {
            max_shown,
            entries: HashMap::default(),
            floor: 0,
            halved: Time(0),
        }
    }

    /// Counts what a flow lost.
    pub fn add(&mut self, loss: &FlowLoss, now: Time) {
        if self.max_shown == 0 || loss.packets == 0 {
            return;
        }
        self.age(now);
        if self.entries.len() >= self.max_shown.saturating_mul(2).saturating_add(CANDIDATES) {
            self.evict();
        }
        let new = Entry {
            allowance: self.floor,
            ..Entry::default()
        };
        let entry = self
            .entries
            .entry((loss.direction, loss.flow))
            .or_insert(new);
        if now - entry.last_loss > QUIET + ABSENCE {
            *entry = new;
        }
        let estimated = if loss.exact { 0 } else { loss.packets };
        entry.counts.lost = entry.counts.lost.saturating_add(loss.packets);
        entry.counts.estimated = entry.counts.estimated.saturating_add(estimated);
        entry.score = entry.score.saturating_add(loss.packets);
        entry.last_loss = now;
    }

    /// The flows of a scrape, worst first.
    pub fn publish(&mut self, now: Time) -> Vec<(FlowKey, FlowCounts)> {
        self.age(now);
        let mut active = Vec::new();
        for (key, entry) in &mut self.entries {
            entry.restart_if_long_absent(now);
            let was_shown = std::mem::take(&mut entry.is_shown);
            if now - entry.last_loss <= QUIET && entry.counts.lost > 0 {
                // Among equals those on show stay, since each change costs Prometheus a series.
                active.push((Reverse((entry.score, was_shown)), *key, entry));
            }
        }
        let shown = least(&mut active, self.max_shown, |&(rank, key, _)| (rank, key));
        shown.sort_unstable_by_key(|&(rank, key, _)| (rank, key));
        let publish = |(_, key, entry): &mut (_, FlowKey, &mut Entry)| {
            entry.is_shown = true;
            entry.published = Some((now, entry.counts));
            (*key, entry.counts)
        };
        shown.iter_mut().map(publish).collect()
    }

    fn age(&mut self, now: Time) {
        let halvings = (now - self.halved) / HALF_LIFE;
        if halvings <= 0 {
            return;
        }
        self.halved = self.halved + halvings * HALF_LIFE;
        let shift = halvings.min(63);
        self.floor >>= shift;
        self.entries.retain(|_, entry| {
            entry.score >>= shift;
            entry.allowance >>= shift;
            now - entry.last_loss <= QUIET + ABSENCE
        });
        self.entries.shrink_to_fit();
    }

    /// Frees about half of the table.
    fn evict(&mut self) {
        let (shown, mut others): (Vec<_>, Vec<_>) =
            self.entries.drain().partition(|(_, entry)| entry.is_shown);
        let worst = self.max_shown + CANDIDATES / 8;
        let worst = least(&mut others, worst, |(_, entry)| Reverse(entry.score)).len();
        let hopeful = least(&mut others[worst..], CANDIDATES * 3 / 8, |(_, entry)| {
            Reverse((entry.highest_score(), entry.last_loss))
        });
        let kept = worst + hopeful.len();
        let evicted = others.drain(kept..).map(|(_, entry)| entry.highest_score());
        self.floor = evicted.fold(self.floor, u64::max);
        self.entries.extend(shown.into_iter().chain(others));
    }
}

/// Moves the `count` least items to the front, in any order, and returns them.
fn least<T, K: Ord>(items: &mut [T], count: usize, key: impl FnMut(&T) -> K) -> &mut [T] {
    if count >= items.len() {
        return items;
    }
    items.select_nth_unstable_by_key(count, key).0
}
