//! Estimates the clocks' offset and drift, and the delay, from a fair sample of twins.

use std::collections::BTreeMap;

use super::wander::Wander;
use crate::engine::learn::{Alignment, Certainty, Knot, Twin, most_certain};
use crate::model::{ByDirection, Clock, Delay, DelayBasis, Direction, Point, Timeline};
use crate::time::{MILLISECOND, Nanos, Time};

/// Two interfaces of one host may stamp one packet out of order by this much.
const SKEW: Nanos = MILLISECOND / 50;
/// A slope outside this range is noise, or a queue.
const DRIFTS: std::ops::Range<f64> = 2e-6..1e-3;
/// No timestamp is taken to be more exact than this.
const FINEST: Nanos = MILLISECOND / 1000;

pub(super) struct Timing {
    pub clock: Clock,
    /// Each timed packet's upstream time and delay.
    samples: ByDirection<Vec<(Time, Nanos)>>,
}

/// Clocks that keep their pace between steps.
struct Steady<'a> {
    alignment: &'a Alignment,
    start: Time,
    drift: f64,
    /// The least lag in each segment.
    floors: ByDirection<BTreeMap<u32, Nanos>>,
}

impl<'a> Steady<'a> {
    fn fit(timed: &ByDirection<Vec<&Twin>>, alignment: &'a Alignment, start: Time) -> Steady<'a> {
        let drifts = Direction::BOTH.map(|direction| drift(alignment.knots(direction), direction));
        let drift = match (drifts, timed.each_ref().map(Vec::is_empty).into_array()) {
            ([Some(one), Some(other)], _) if agree(one, other) => one.midpoint(other),
            ([Some(only), _], [_, true]) | ([_, Some(only)], [true, _]) => only,
            _ => 0.0,
        };
        let mut steady = Steady {
            alignment,
            start,
            drift,
            floors: ByDirection::default(),
        };
        for twin in timed.values().flatten() {
            let (segment, lag) = (steady.segment(twin), steady.lag(twin));
            let floor = steady.floors[twin.up.lane()].entry(segment).or_insert(lag);
            *floor = lag.min(*floor);
        }
        steady
    }

    /// Delay plus the clocks' offset at the start.
    fn lag(&self, twin: &Twin) -> Nanos {
        let drifted = (self.drift * (twin.up.time - self.start) as f64) as Nanos;
        twin.up.lane().sign() * twin.diff().saturating_sub(drifted).max(-Nanos::MAX)
    }

    fn segment(&self, twin: &Twin) -> u32 {
        self.alignment
            .nearest(&twin.up)
            .map_or(0, |knot| knot.segment)
    }

    /// The round trip of the fastest packets, if there is traffic both ways and no clock stepped.
    fn round_trip(&self) -> Option<Nanos> {
        let [forward, reverse] = self
            .floors
            .each_ref()
            .map(|it| it.values().next())
            .into_array();
        (!self.alignment.has_jumps()).then_some(forward?.saturating_add(*reverse?))
    }

    fn clock(&self, max_delay: Nanos) -> Option<Clock> {
        let mut all = self.floors.values().flat_map(BTreeMap::values);
        let is_same = self.drift == 0.0 && all.all(|floor| (-SKEW..=max_delay).contains(floor));
        let first = self.floors.each_ref().map(|it| {
            if is_same {
                it.values().min()
            } else {
                it.values().next()
            }
        });
        let (offset, uncertainty, basis) = match first.into_array() {
            [Some(&forward), Some(&reverse)] => (
                forward.midpoint(-reverse),
                Some(forward.midpoint(reverse)),
                DelayBasis::Symmetric,
            ),
            [Some(&only), None] | [None, Some(&only)] if is_same => {
                (0, Some(only), DelayBasis::SameClock)
            }
            [forward, reverse] => (
                forward.copied().or(reverse.map(|it| -it))?,
                None,
                DelayBasis::AboveFastest,
            ),
        };
        let steps = self
            .floors
            .values()
            .filter_map(|it| it.len().checked_sub(1))
            .min();
        Some(Clock {
            offset,
            // A round trip below zero shows by how much the timestamps are off.
            uncertainty: uncertainty.map(|it| it.saturating_abs().max(FINEST)),
            drift_ppm: self.drift * 1e6,
            wander: 0,
            steps: steps.filter(|_| !is_same).unwrap_or(0),
            basis: if is_same {
                DelayBasis::SameClock
            } else {
                basis
            },
        })
    }

    fn delay(&self, twin: &Twin, clock: &Clock) -> Nanos {
        if clock.basis == DelayBasis::SameClock {
            return self.lag(twin);
        }
        let above_fastest = self
            .lag(twin)
            .saturating_sub(self.floors[twin.up.lane()][&self.segment(twin)]);
        above_fastest.saturating_add(clock.uncertainty.unwrap_or(0))
    }
}

impl Timing {
    /// `None` if no packet could be timed.
    pub fn new(twins: &[Twin], alignment: &Alignment, max_delay: Nanos) -> Option<Timing> {
        let timed = ByDirection::from_fn(|direction| {
            let is_timed = |twin: &&Twin| {
                twin.up.lane() == direction
                    && twin.certainty > Certainty::Guess
                    && alignment.is_timely(&twin.up, &twin.down)
            };
            most_certain(twins.iter().filter(is_timed))
        });
        let firsts = timed.values().filter_map(|it| it.first());
        let start = firsts.min_by_key(|twin| twin.up.frame)?.up.time;
        let steady = Steady::fit(&timed, alignment, start);
        let wander = steady
            .round_trip()
            .and_then(|floors| Wander::find(&timed, floors));
        let clock = match &wander {
            Some(wander) => Clock {
                offset: wander.offset_at(start),
                uncertainty: Some(wander.uncertainty.max(FINEST)),
                drift_ppm: 0.0,
                wander: wander.range(),
                steps: 0,
                basis: DelayBasis::Symmetric,
            },
            None => steady.clock(max_delay)?,
        };
        let delay = |twin: &Twin| match &wander {
            Some(wander) => twin
                .diff()
                .saturating_sub(wander.offset_at(twin.up.time))
                .saturating_mul(twin.up.lane().sign()),
            None => steady.delay(twin, &clock),
        };
        let sample = |twin: &&Twin| (twin.up.time, delay(twin).max(0));
        Some(Timing {
            clock,
            samples: timed
                .each_ref()
                .map(|twins| twins.iter().map(sample).collect()),
        })
    }

    /// Each timed packet's upstream time and delay.
    pub fn samples(&self) -> ByDirection<&[(Time, Nanos)]> {
        self.samples.each_ref().map(Vec::as_slice)
    }

    pub fn delays(&self) -> ByDirection<Option<Delay>> {
        self.samples.each_ref().map(|samples| quantiles(samples))
    }

    /// Gives each bucket the delay of its packets.
    pub fn spread_over(mut self, timeline: &mut Timeline) {
        let (start, step) = (timeline.start, timeline.step);
        let index = |sample: &(Time, Nanos)| ((sample.0 - start) / step) as usize;
        for direction in Direction::BOTH {
            let samples = &mut self.samples[direction];
            samples.sort_unstable();
            for samples in samples.chunk_by(|a, b| index(a) == index(b)) {
                if let Some(bucket) = timeline.buckets.get_mut(index(&samples[0])) {
                    bucket.delays[direction] = quantiles(samples);
                }
            }
        }
    }
}

fn quantiles(samples: &[(Time, Nanos)]) -> Option<Delay> {
    Delay::combine(samples.iter().map(|sample| Delay::of_one(sample.1)))
}

fn agree(one: f64, other: f64) -> bool {
    (one - other).abs() <= 0.15 * (one + other).abs()
}

/// The slope of the fastest packets in the longest segment, if both its halves show it.
fn drift(knots: &[Knot], direction: Direction) -> Option<f64> {
    let longest = knots
        .chunk_by(|a, b| a.segment == b.segment)
        .max_by_key(|segment| segment.len())?;
    let point = |knot: &Knot| {
        let lag = direction.sign() as f64 * knot.diff().saturating_sub(longest[0].diff()) as f64;
        (
            (knot.times[Point::Upstream] - longest[0].times[Point::Upstream]) as f64,
            lag,
        )
    };
    let points: Vec<_> = longest.iter().map(point).collect();
    let (early, late) = points.split_at(points.len() / 2);
    let slope = floor_slope(&points)?;
    let is_steady = agree(floor_slope(early)?, slope) && agree(floor_slope(late)?, slope);
    let is_visible = slope.abs() * points.last()?.0 > SKEW as f64;
    (is_steady && is_visible && DRIFTS.contains(&slope.abs()))
        .then_some(slope * direction.sign() as f64)
}

/// The slope of the points' lower convex hull halfway along: the line that lies closest under them.
fn floor_slope(points: &[(f64, f64)]) -> Option<f64> {
    let slope = |from: (f64, f64), to: (f64, f64)| (to.1 - from.1) / (to.0 - from.0);
    let mut hull: Vec<(f64, f64)> = Vec::new();
    for &point in points {
        if hull.last().is_some_and(|last| point.0 <= last.0) {
            continue;
        }
        while matches!(hull[..], [.., a, b] if slope(a, b) >= slope(b, point)) {
            hull.pop();
        }
        hull.push(point);
    }
    let middle = hull.first()?.0.midpoint(hull.last()?.0);
    hull.windows(2)
        .find(|edge| edge[1].0 >= middle)
        .map(|edge| slope(edge[0], edge[1]))
}
