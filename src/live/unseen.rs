//! Counts the packets that both captures dropped, which no table holds.
//!
//! A packet that one capture dropped is a leftover at the other point, and is unconfirmed already.
//! So that none goes unmentioned, the count is topped up to what the worse capture dropped.

use crate::model::{ByDirection, ByPoint, Direction, Doubt, Outcome, Point, Tally, Verdict};
use crate::time::{Nanos, SECOND, Time};

/// The leftovers of a drop are in windows that begin within this time.
const AFTERMATH: Nanos = 2 * SECOND;
/// Drops that go on are counted this often.
const LONGEST_SPELL: Nanos = 10 * SECOND;

/// The drops of one spell that are not counted yet.
#[derive(Default)]
pub(super) struct Unseen {
    /// When the first and the last were heard of.
    spell: Option<(Time, Time)>,
    dropped: ByPoint<u64>,
    leftovers: u64,
}

impl Unseen {
    pub fn add_drops(&mut self, point: Point, packets: u64, now: Time) {
        if packets > 0 {
            self.dropped[point] = self.dropped[point].saturating_add(packets);
            self.spell = Some((self.spell.map_or(now, |(first, _)| first), now));
        }
    }

    /// Takes note of a window, and says whether the spell is now due to be counted.
    pub fn is_due_after(&mut self, verdict: &Verdict) -> bool {
        let Some((first, last)) = self.spell else {
            return false;
        };
        if verdict.doubt == Some(Doubt::CaptureDrops) {
            self.leftovers += verdict.tally.unconfirmed - verdict.elsewhere;
        }
        verdict.start > (last + AFTERMATH).min(first + LONGEST_SPELL)
    }

    /// Ends the spell. Nobody knows the packets' directions, so they are shared out as `totals` are.
    pub fn take(&mut self, totals: &ByDirection<Tally>) -> Vec<Verdict> {
        let Unseen {
            spell: Some((start, end)),
            dropped,
            leftovers,
        } = std::mem::take(self)
        else {
            return Vec::new();
        };
        let worse = dropped[Point::Upstream].max(dropped[Point::Downstream]);
        let unseen = worse.saturating_sub(leftovers);
        let sent = totals.map(|it| u128::from(it.sent));
        let reverse = (u128::from(unseen) * sent[Direction::Reverse])
            .checked_div(sent.values().sum())
            .unwrap_or(0) as u64;
        let verdict = |(direction, &unconfirmed): (Direction, &u64)| Verdict {
            outcome: Outcome::Unconfirmed,
            doubt: Some(Doubt::CaptureDrops),
            tally: Tally {
                unconfirmed,
                ..Tally::default()
            },
            ..Verdict::empty(direction, start, end)
        };
        let shares = ByDirection::new(unseen - reverse, reverse);
        shares.iter().filter(|it| *it.1 > 0).map(verdict).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_that_left_no_leftover_are_shared_among_the_directions() {
        let mut unseen = Unseen::default();
        unseen.add_drops(Point::Upstream, 1000, Time(0));
        unseen.add_drops(Point::Downstream, 900, Time(SECOND));
        let mut window = Verdict::empty(Direction::Forward, Time(0), Time(SECOND));
        (window.doubt, window.tally.unconfirmed) = (Some(Doubt::CaptureDrops), 200);
        assert!(!unseen.is_due_after(&window));
        let later = Verdict::empty(Direction::Forward, Time(4 * SECOND), Time(5 * SECOND));
        assert!(unseen.is_due_after(&later));

        let totals = ByDirection::new(30, 10).map(|sent| Tally {
            sent,
            ..Tally::default()
        });
        let verdicts = unseen.take(&totals);
        let counts: Vec<_> = verdicts.iter().map(|it| it.tally.unconfirmed).collect();
        assert_eq!(counts, [600, 200]);
        assert!(!unseen.is_due_after(&later) && unseen.take(&totals).is_empty());
    }
}
