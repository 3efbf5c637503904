//! Takes the wandering of two probes' clock offsets out of their delays.
//!
//! An offset is measured by a round trip, and is off by up to half of whatever holds that up. That
//! may be a busy host, or the very queue that is to be found. But clocks only drift evenly, so a line
//! through the best measurements is nearer the truth than each.

use std::collections::VecDeque;

use crate::time::{CRYSTAL_DRIFT, MILLISECOND, Nanos, SECOND, Time, seconds};

/// How far back the line goes, and how far apart its measurements are.
const MEMORY: Nanos = 300 * SECOND;
const EVERY: Nanos = SECOND / 2;
/// Even the best measurement is off by about this much.
const LEAST_ERROR: Nanos = MILLISECOND / 10;
/// So many of the quickest round trips show how good the best one is.
const QUICKEST: usize = 5;
/// The drift that is expected before any is measured, in nanoseconds a second.
const USUAL_DRIFT: f64 = (SECOND / CRYSTAL_DRIFT / 2) as f64;

/// What is added to a packet's delay for the difference between the points' clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offset {
    /// The measured value.
    pub value: Nanos,
    /// The most that it was off; 0 on one clock.
    pub error: Nanos,
}

/// The recent offsets.
#[derive(Default)]
pub(super) struct Offsets(VecDeque<(Time, Offset)>);

/// An even drift.
pub(super) struct Line {
    /// The latest measurement, from which the rest is counted.
    origin: (Time, Nanos),
    /// The time of the earliest. The clocks may have jumped before it.
    since: Time,
    at_origin: f64,
    /// In nanoseconds a second, as is its standard error.
    drift: f64,
    drift_error: f64,
}

impl Offsets {
    pub fn add(&mut self, time: Time, offset: Offset) {
        if let Some(&(before, earlier)) = self.0.back() {
            let possible =
                (offset.error.saturating_add(earlier.error)).saturating_add(5 * MILLISECOND);
            if offset.value.abs_diff(earlier.value) > possible as u64 {
                // A probe has started again, or its clock has jumped.
                self.0.clear();
            } else if time < before + EVERY || offset == earlier {
                return;
            }
        }
        self.0.push_back((time, offset));
        self.0.retain(|it| time - it.0 <= MEMORY);
    }

    /// By least squares, in which a slow round trip has little weight. `None` on one clock.
    pub fn line(&self) -> Option<Line> {
        let &(now, latest) = self.0.back().filter(|it| it.1.error > 0)?;
        let mut errors: Vec<Nanos> = self.0.iter().map(|it| it.1.error).collect();
        errors.sort_unstable();
        // The quickest round trip was held up too, about as much as the next few differ from it.
        let least = errors[0];
        let unseen = (errors[QUICKEST.min(errors.len()) - 1] - least).max(LEAST_ERROR);
        let sum = |value: &dyn Fn(f64, f64) -> f64| {
            let weighed = |(time, it): &(Time, Offset)| {
                let error = (it.error - least) as f64 + unseen as f64;
                let offset = it.value.saturating_sub(latest.value) as f64;
                value(seconds(*time - now), offset) / error.powi(2)
            };
            self.0.iter().map(weighed).sum::<f64>()
        };
        let weight = sum(&|_, _| 1.0);
        let (mean_time, mean) = (sum(&|time, _| time) / weight, sum(&|_, it| it) / weight);
        let spread = sum(&|time, _| (time - mean_time).powi(2)) + USUAL_DRIFT.powi(-2);
        let drift = sum(&|time, it| (time - mean_time) * (it - mean)) / spread;
        Some(Line {
            origin: (now, latest.value),
            since: self.0.front()?.0,
            at_origin: mean - drift * mean_time,
            drift,
            drift_error: spread.sqrt().recip(),
        })
    }
}

impl Line {
    /// What to add to a delay that was taken with this offset at this time.
    pub fn correction(&self, time: Time, offset: Offset) -> Nanos {
        let on_line = self.at_origin + self.drift * seconds(time - self.origin.0);
        let stray = offset.value.saturating_sub(self.origin.1) as f64 - on_line;
        if time < self.since {
            0
        } else {
            -stray as Nanos
        }
    }

    /// How much corrected delays may still vary within so long a time.
    pub fn noise(&self, within: Nanos) -> Nanos {
        (2.0 * self.drift_error * seconds(within)) as Nanos
    }
}
