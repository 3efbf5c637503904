//! Estimates the clocks' offset and drift, and the delay, from a fair sample of twins.

use std::collections::BTreeMap;

use crate::engine::learn::{Alignment, Certainty, Knot, Twin, most_certain};
use crate::model::{Clock, Delay, DelayBasis, Direction, Timeline};
use crate::time::{MILLISECOND, Nanos, Time};

/// Two interfaces of one host may stamp one packet out of order by this much.
const SKEW: Nanos = MILLISECOND / 50;
/// A slope outside this range is noise, or a queue.
const DRIFTS: std::ops::Range<f64> = 2e-6..1e-3;

/// Arrays of two are by direction.
pub(super) struct Timing {
    pub clock: Clock,
    /// Each timed packet's upstream time and delay.
    samples: [Vec<(Time, Nanos)>; 2],
}

impl Timing {
    /// `None` if no packet could be timed.
    pub fn new(twins: &[Twin], alignment: &Alignment, max_delay: Nanos) -> Option<Timing> {
        let timed = Direction::BOTH.map(|direction| {
            let is_timed = |twin: &&Twin| {
                twin.up.lane() == direction
                    && twin.certainty > Certainty::Guess
                    && alignment.is_timely(&twin.up, &twin.down)
            };
            most_certain(twins.iter().filter(is_timed))
        });
        let start = timed
            .iter()
            .filter_map(|it| it.first())
            .min_by_key(|twin| twin.up.frame)?
            .up
            .time;
        let drift = Direction::BOTH.map(|direction| drift(alignment.knots(direction), direction));
        let drift = match (drift, timed.each_ref().map(Vec::is_empty)) {
            ([Some(one), Some(other)], _) if agree(one, other) => one.midpoint(other),
            ([Some(only), _], [_, true]) | ([_, Some(only)], [true, _]) => only,
            _ => 0.0,
        };
        let lag = |twin: &Twin| {
            let drifted = (drift * (twin.up.time - start) as f64) as Nanos;
            twin.up.lane().sign() * twin.diff().saturating_sub(drifted).max(-Nanos::MAX)
        };
        let segment = |twin: &Twin| alignment.nearest(&twin.up).map_or(0, |knot| knot.segment);
        // The least lag in each segment.
        let floors = timed.each_ref().map(|twins| {
            let mut floors = BTreeMap::new();
            for twin in twins {
                floors
                    .entry(segment(twin))
                    .and_modify(|floor| *floor = lag(twin).min(*floor))
                    .or_insert(lag(twin));
            }
            floors
        });
        let fits = floors
            .iter()
            .flat_map(BTreeMap::values)
            .all(|floor| (-SKEW..=max_delay).contains(floor));
        let is_same = fits && drift == 0.0;
        let first = floors.each_ref().map(|floors| {
            if is_same {
                floors.values().min()
            } else {
                floors.values().next()
            }
        });
        let (offset, uncertainty, basis) = match first {
            [Some(&forward), Some(&reverse)] => (
                forward.midpoint(-reverse),
                Some(forward.midpoint(reverse).max(0)),
                DelayBasis::Symmetric,
            ),
            [Some(&only), None] | [None, Some(&only)] if is_same => {
                (0, Some(only.max(0)), DelayBasis::SameClock)
            }
            [forward, reverse] => (
                forward.copied().or(reverse.map(|it| -it))?,
                None,
                DelayBasis::AboveFastest,
            ),
        };
        let steps = floors
            .iter()
            .filter_map(|floors| floors.len().checked_sub(1))
            .min();
        let delay = |twin: &&Twin| match is_same {
            true => lag(twin).max(0),
            false => (lag(twin).saturating_sub(floors[twin.up.lane() as usize][&segment(twin)]))
                .saturating_add(uncertainty.unwrap_or(0)),
        };
        Some(Timing {
            clock: Clock {
                offset,
                uncertainty,
                drift_ppm: drift * 1e6,
                steps: steps.filter(|_| !is_same).unwrap_or(0),
                basis: if is_same {
                    DelayBasis::SameClock
                } else {
                    basis
                },
            },
            samples: timed.each_ref().map(|twins| {
                twins
                    .iter()
                    .map(|twin| (twin.up.time, delay(twin)))
                    .collect()
            }),
        })
    }

    pub fn delays(&self) -> [Option<Delay>; 2] {
        self.samples.each_ref().map(|samples| quantiles(samples))
    }

    /// Gives each bucket the delay of its packets.
    pub fn spread_over(mut self, timeline: &mut Timeline) {
        let (start, step) = (timeline.start, timeline.step);
        let index = |sample: &(Time, Nanos)| ((sample.0 - start) / step) as usize;
        for (direction, samples) in Direction::BOTH.into_iter().zip(&mut self.samples) {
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
    let mut delays: Vec<Nanos> = samples.iter().map(|sample| sample.1).collect();
    delays.sort_unstable();
    let at = |percent: usize| {
        delays
            .get((delays.len() * percent).div_ceil(100).checked_sub(1)?)
            .copied()
    };
    Some(Delay {
        median: at(50)?,
        p99: at(99)?,
    })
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
        ((knot.times[0] - longest[0].times[0]) as f64, lag)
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
