//! Relates the two captures' times, from twins.
//!
//! Twins that kept their order are *knots*. They are found by frame number, which no clock can
//! upset. A packet is late if it took `--max-delay` longer than the fastest knots around it. A jump
//! between knots may be a clock step, so it begins a new segment and makes nothing late.

use super::sample::{Certainty, Twin, in_order, most_certain};
use crate::model::{ByDirection, ByPoint, Direction, Point, Side};
use crate::packet::Sighting;
use crate::time::{MAX_DRIFT, Nanos, Time};

/// Knots on either side that may speak for a packet, since some are reordered around it.
const NEIGHBOURS: usize = 3;

/// A twin that kept its order.
#[derive(Clone, Copy, Debug)]
pub struct Knot {
    /// Its frame numbers.
    pub frames: ByPoint<u64>,
    /// Its timestamps.
    pub times: ByPoint<Time>,
    /// Downstream minus upstream time for the fastest packets nearby.
    pub floor: Nanos,
    /// How many jumps came before it.
    pub segment: u32,
}

impl Knot {
    /// The downstream timestamp minus the upstream one.
    pub fn diff(&self) -> Nanos {
        self.times[Point::Downstream] - self.times[Point::Upstream]
    }
}

/// When a packet passed a point that did not see it, on that point's clock.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    /// At the earliest.
    pub earliest: Time,
    /// At the latest, unless it was unusually slow.
    pub latest: Time,
    /// Whether no clock stepped before it, so that its time compares with the capture's start.
    pub may_be_first: bool,
    /// The same for the end.
    pub may_be_last: bool,
}

/// How the two points' times relate.
#[derive(Clone, Debug, Default)]
pub struct Alignment {
    /// In order.
    knots: ByDirection<Vec<Knot>>,
    /// How much slower than the fastest a packet may well be.
    margins: ByDirection<Nanos>,
    max_delay: Nanos,
}

impl Alignment {
    /// `twins` are in upstream order, with their directions in their lanes. `overlap` says whether
    /// the captures cover much the same time by their own clocks.
    pub fn new(twins: &[Twin], overlap: bool, max_delay: Nanos) -> Alignment {
        let mut alignment = Alignment {
            max_delay,
            ..Alignment::default()
        };
        let is_guess = |twin: &&Twin| twin.certainty == Certainty::Guess;
        // A repeated packet's first copy may be lost, so agreeing clocks are the better guess.
        let guesses_help = !overlap && twins.iter().all(|twin| is_guess(&twin));
        for direction in Direction::BOTH {
            let own = twins
                .iter()
                .filter(|twin| twin.up.lane() == direction && (guesses_help || !is_guess(twin)));
            let own = most_certain(own);
            alignment.knots[direction] = knots(&in_order(&own), direction, max_delay);
            let slowest = alignment.slowest(&own, direction).unwrap_or(max_delay);
            alignment.margins[direction] = (2 * slowest).min(max_delay);
        }
        alignment
    }

    /// The greatest lateness of those of a direction's twins that are timely.
    fn slowest(&self, twins: &[&Twin], direction: Direction) -> Option<Nanos> {
        let mut knots = self.knots(direction).iter().peekable();
        let mut slowest = None;
        for twin in twins {
            // A knot is no later than its own floor says, which spares most searches.
            let own =
                knots.next_if(|knot| knot.frames == ByPoint::new(twin.up.frame, twin.down.frame));
            let at_most = own.map_or(Nanos::MAX, |knot| {
                twin.diff().saturating_sub(knot.floor).saturating_abs()
            });
            if Some(at_most) > slowest {
                let lateness = self.lateness(&twin.up, &twin.down);
                slowest = slowest.max((lateness <= self.max_delay).then_some(lateness));
            }
        }
        slowest
    }

    /// A direction's knots, in order.
    pub fn knots(&self, direction: Direction) -> &[Knot] {
        &self.knots[direction]
    }

    /// A direction's knots, or the other's if it has none.
    fn usable(&self, direction: Direction) -> &[Knot] {
        match self.knots(direction) {
            [] => self.knots(direction.opposite()),
            own => own,
        }
    }

    /// Downstream minus upstream time at the start.
    pub fn first_diff(&self, direction: Direction) -> Nanos {
        self.usable(direction).first().map_or(0, Knot::diff)
    }

    /// The knot of its lane that is nearest to a sighting.
    pub fn nearest(&self, sighting: &Sighting) -> Option<&Knot> {
        let point = sighting.point();
        let beside = around(self.usable(sighting.lane()), sighting, 1).iter();
        beside.min_by_key(|knot| (knot.times[point] - sighting.time).abs())
    }

    /// When the upstream point saw this packet, or would have.
    pub fn upstream_time(&self, sighting: &Sighting) -> Time {
        match sighting.point() {
            Point::Upstream => sighting.time,
            Point::Downstream => sighting.time - self.nearest(sighting).map_or(0, Knot::diff),
        }
    }

    /// The sighting with its [upstream time](Self::upstream_time).
    pub fn on_upstream_clock(&self, sighting: &Sighting) -> Sighting {
        Sighting {
            time: self.upstream_time(sighting),
            ..*sighting
        }
    }

    /// Whether two equal packets can be one passage.
    pub fn is_timely(&self, up: &Sighting, down: &Sighting) -> bool {
        self.lateness(up, down) <= self.max_delay
    }

    /// How far a passage is from the fastest ones, at the least.
    pub fn lateness(&self, up: &Sighting, down: &Sighting) -> Nanos {
        let diff = down.time - up.time;
        let opposite = self.knots(up.lane().opposite());
        // The other direction may have caught a step that this one has no knots after.
        let stepped = opposite
            .last()
            .filter(|last| last.segment > 0)
            .map_or(&[][..], |_| opposite);
        let near = |knots| {
            [up, down]
                .into_iter()
                .flat_map(move |it| around(knots, it, NEIGHBOURS))
        };
        let distance = |knot: &Knot| diff.saturating_sub(knot.floor).saturating_abs();
        let knots = near(self.usable(up.lane())).chain(near(stepped));
        knots.map(distance).min().unwrap_or(diff.abs())
    }

    /// When a packet that travels in `direction` passed the other point, or would have.
    pub fn passage(&self, sighting: &Sighting, direction: Direction) -> Passage {
        let margin = self.margins[direction];
        let (floor, segment) = self
            .nearest(sighting)
            .map_or((0, 0), |knot| (knot.floor, knot.segment));
        let last_segment = self
            .usable(sighting.lane())
            .last()
            .map_or(0, |knot| knot.segment);
        let fastest = match sighting.point() {
            Point::Upstream => sighting.time + floor,
            Point::Downstream => sighting.time - floor,
        };
        let (earliest, latest) = match direction.side_of(sighting.point()) {
            Side::First => (fastest, fastest + margin),
            Side::Second => (fastest - margin, fastest),
        };
        Passage {
            earliest,
            latest,
            may_be_first: segment == 0,
            may_be_last: segment == last_segment,
        }
    }

    /// How much slower than the fastest a packet of either direction may well be.
    pub fn widest_margin(&self) -> Nanos {
        self.margins.values().copied().fold(0, Nanos::max)
    }

    /// How long a packet may take between the points.
    pub fn max_delay(&self) -> Nanos {
        self.max_delay
    }

    /// Whether a queue has grown longer than `--max-delay`.
    pub fn has_late_knots(&self, direction: Direction) -> bool {
        self.knots(direction)
            .iter()
            .any(|knot| knot.diff().abs_diff(knot.floor) > self.max_delay as u64)
    }

    /// Whether a clock may have stepped.
    pub fn has_jumps(&self) -> bool {
        self.knots
            .values()
            .filter_map(|knots| knots.last())
            .any(|last| last.segment > 0)
    }
}

fn around<'a>(knots: &'a [Knot], sighting: &Sighting, each_side: usize) -> &'a [Knot] {
    let after = knots.partition_point(|knot| knot.frames[sighting.point()] < sighting.frame);
    &knots[after.saturating_sub(each_side)..knots.len().min(after + each_side)]
}

fn knots(twins: &[&Twin], direction: Direction, max_delay: Nanos) -> Vec<Knot> {
    let mut knots: Vec<Knot> = Vec::with_capacity(twins.len());
    for twin in twins {
        let has_jumped = |last: &Knot| last.diff().abs_diff(twin.diff()) > max_delay as u64 / 4;
        knots.push(Knot {
            frames: ByPoint::new(twin.up.frame, twin.down.frame),
            times: ByPoint::new(twin.up.time, twin.down.time),
            floor: twin.lag(direction),
            segment: knots
                .last()
                .map_or(0, |last| last.segment + u32::from(has_jumped(last))),
        });
    }
    // Once each way, so that the floor rises from a fast knot no quicker than a clock drifts.
    for _ in 0..2 {
        for index in 1..knots.len() {
            let (from, knot) = (knots[index - 1], &mut knots[index]);
            if from.segment == knot.segment {
                let drift =
                    (knot.times[Point::Upstream] - from.times[Point::Upstream]).abs() / MAX_DRIFT;
                knot.floor = knot.floor.min(from.floor.saturating_add(drift));
            }
        }
        knots.reverse();
    }
    knots
        .iter_mut()
        .for_each(|knot| knot.floor *= direction.sign());
    knots
}
