//! Follows a clock that wanders, as one does while NTP slews it or a hypervisor holds it back.
//!
//! Two packets that pass in opposite directions at about one time give a round trip, which needs
//! no common clock, and an offset, as an NTP exchange does. The fastest such *exchanges* trace the
//! offset over time.

use crate::engine::learn::Twin;
use crate::model::{ByDirection, Direction};
use crate::time::{MILLISECOND, Nanos, Time};

/// Round trips that differ by this much and a quarter are as good as equal.
const NOISE: Nanos = MILLISECOND / 50;

struct Exchange {
    time: Time,
    round_trip: Nanos,
    offset: Nanos,
}

/// The downstream clock minus the upstream one, over upstream time.
pub(super) struct Wander {
    /// The fastest exchanges, in order. There is at least one.
    track: Vec<Exchange>,
    /// How far each one's offset can be from the truth.
    pub uncertainty: Nanos,
}

impl Wander {
    /// `None` if a steady clock fits. `floors` is the round trip that the fastest packet of each
    /// direction gives under one: a wandering clock makes it too short.
    pub fn find(timed: &ByDirection<Vec<&Twin>>, floors: Nanos) -> Option<Wander> {
        let mut exchanges = exchanges(timed);
        let mut round_trips: Vec<Nanos> = exchanges.iter().map(|it| it.round_trip).collect();
        round_trips.sort_unstable();
        let (least, usual) = (*round_trips.first()?, round_trips[round_trips.len() / 4]);
        let as_good_as =
            |round_trip: Nanos| round_trip.saturating_add(round_trip.max(0) / 4 + NOISE);
        // Under jitter the floors are below every round trip too, but few round trips are alike.
        let is_too_short = usual <= as_good_as(least) && floors < least / 2 - NOISE;
        if floors >= -NOISE && !is_too_short {
            return None;
        }
        exchanges.retain(|it| it.round_trip <= as_good_as(usual));
        Some(Wander {
            track: exchanges,
            uncertainty: usual.max(least.saturating_neg()) / 2,
        })
    }

    pub fn offset_at(&self, time: Time) -> Nanos {
        let after = self.track.partition_point(|it| it.time <= time);
        let from = &self.track[after.saturating_sub(1)];
        let Some(to) = self.track.get(after).filter(|_| after > 0) else {
            return from.offset;
        };
        let part = (time - from.time) as f64 / (to.time - from.time) as f64;
        from.offset
            .saturating_add((to.offset.saturating_sub(from.offset) as f64 * part) as Nanos)
    }

    /// How far apart its extremes are.
    pub fn range(&self) -> Nanos {
        let offsets = || self.track.iter().map(|it| it.offset);
        offsets()
            .max()
            .unwrap_or(0)
            .saturating_sub(offsets().min().unwrap_or(0))
    }
}

/// Each forward twin with the reverse one that is nearest in time, if the choice is mutual.
fn exchanges(timed: &ByDirection<Vec<&Twin>>) -> Vec<Exchange> {
    let nearest = |direction: Direction, time: Time| {
        let twins = &timed[direction];
        let after = twins.partition_point(|it| it.up.time < time);
        let beside = twins[after.saturating_sub(1)..].iter().take(2);
        beside.min_by_key(|it| (it.up.time - time).abs())
    };
    let exchange = |forward: &&Twin| {
        let reverse = nearest(Direction::Reverse, forward.up.time)?;
        let is_mutual = nearest(Direction::Forward, reverse.up.time)?.up.frame == forward.up.frame;
        is_mutual.then(|| Exchange {
            time: forward.up.time,
            round_trip: forward.diff().saturating_sub(reverse.diff()),
            offset: forward.diff().midpoint(reverse.diff()),
        })
    };
    let mut exchanges: Vec<_> = timed[Direction::Forward]
        .iter()
        .filter_map(exchange)
        .collect();
    exchanges.sort_by_key(|it| it.time);
    exchanges
}
