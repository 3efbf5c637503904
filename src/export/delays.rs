//! The delay gauges: quantiles of the latest measurements.

use std::collections::VecDeque;

use crate::model::Delay;
use crate::time::{Nanos, SECOND, Time};

/// A measurement counts for this long, so that an idle link shows no stale delay.
const KEPT_FOR: Nanos = 30 * SECOND;
const MAX_KEPT: usize = 512;

/// One direction's latest measurements.
#[derive(Default)]
pub(super) struct RecentDelays(VecDeque<(Time, Delay)>);

impl RecentDelays {
    /// Adds the delay of one packet.
    pub fn add(&mut self, delay: Nanos, now: Time) {
        if self.0.len() == MAX_KEPT {
            self.0.pop_front();
        }
        self.0.push_back((now, Delay::of_one(delay)));
    }

    /// Replaces the measurements by quantiles that were worked out elsewhere.
    pub fn set(&mut self, delay: Delay, now: Time) {
        self.0.clear();
        self.0.push_back((now, delay));
    }

    /// `None` if no packet was timed lately.
    pub fn quantiles(&self, now: Time) -> Option<Delay> {
        let recent = self.0.iter().filter(|&&(time, _)| now - time <= KEPT_FOR);
        Delay::combine(recent.map(|&(_, delay)| delay))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_cover_recent_packets_only() {
        let mut delays = RecentDelays::default();
        assert_eq!(delays.quantiles(Time(0)), None);
        (1..=200).rev().for_each(|delay| delays.add(delay, Time(0)));
        assert_eq!(
            delays.quantiles(Time(0)),
            Some(Delay {
                median: 100,
                p99: 198
            })
        );
        delays.add(7, Time(KEPT_FOR));
        assert_eq!(
            delays.quantiles(Time(KEPT_FOR + 1)),
            Some(Delay { median: 7, p99: 7 })
        );
        assert_eq!(delays.quantiles(Time(3 * KEPT_FOR)), None);
    }
}
