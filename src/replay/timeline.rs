//! Totals over time, in a bounded number of buckets that widen as the capture goes on.

use std::collections::VecDeque;
use std::ops::{AddAssign, Range};

use crate::model::{Bucket, ByDirection, Direction, Tally, Timeline};
use crate::packet::Sighting;
use crate::time::{MILLISECOND, Nanos, Time};

const MAX_BUCKETS: i64 = 8192;

pub(super) struct Buckets<T = ByDirection<Tally>> {
    step: Nanos,
    /// The first bucket's start, in steps.
    first: i64,
    tallies: VecDeque<T>,
    /// The bucket used last, and its times; most packets fall in the same one.
    latest: (usize, Range<Time>),
}

impl<T> Default for Buckets<T> {
    fn default() -> Self {
        Buckets {
            step: MILLISECOND,
            first: 0,
            tallies: VecDeque::new(),
            latest: (0, Time(0)..Time(0)),
        }
    }
}

impl<T: Copy + Default + AddAssign> Buckets<T> {
    /// The tallies of the bucket that holds `time`.
    #[inline]
    pub fn at(&mut self, time: Time) -> &mut T {
        if !self.latest.1.contains(&time) {
            self.find(time);
        }
        &mut self.tallies[self.latest.0]
    }

    /// Has `count` add each run of sightings to the bucket that holds it.
    #[inline]
    pub fn add(&mut self, mut sightings: &[Sighting], count: impl Fn(&mut T, &[Sighting])) {
        while let Some((first, rest)) = sightings.split_first() {
            self.at(first.time);
            let with_it = rest
                .iter()
                .take_while(|it| self.latest.1.contains(&it.time))
                .count();
            count(&mut self.tallies[self.latest.0], &sightings[..=with_it]);
            sightings = &rest[with_it..];
        }
    }

    #[inline(never)]
    fn find(&mut self, time: Time) {
        if self.tallies.is_empty() {
            self.first = time.0.div_euclid(self.step);
        }
        let number = loop {
            let number = time.0.div_euclid(self.step);
            if (self.first + self.tallies.len() as i64).max(number + 1) - self.first.min(number)
                <= MAX_BUCKETS
            {
                break number;
            }
            self.widen();
        };
        while self.first > number {
            self.tallies.push_front(Default::default());
            self.first -= 1;
        }
        let index = (number - self.first) as usize;
        self.tallies
            .resize(self.tallies.len().max(index + 1), Default::default());
        let start = Time(number.saturating_mul(self.step));
        self.latest = (index, start..start + self.step);
    }

    fn widen(&mut self) {
        let narrow = std::mem::take(&mut self.tallies);
        for (place, tallies) in (self.first.rem_euclid(2) as usize..).zip(narrow) {
            self.tallies.resize(place / 2 + 1, Default::default());
            self.tallies[place / 2] += tallies;
        }
        self.first = self.first.div_euclid(2);
        self.step *= 2;
    }

    /// Each bucket's times and tallies, in order.
    pub fn iter(&self) -> impl Iterator<Item = (Range<Time>, &T)> {
        let starts = (self.first..).map(|number| Time(number.saturating_mul(self.step)));
        starts
            .map(|start| start..start + self.step)
            .zip(&self.tallies)
    }
}

impl Buckets {
    /// Counts sightings as received.
    pub fn receive(&mut self, sightings: &[Sighting], direction: Direction) {
        self.add(sightings, |tallies, run| {
            tallies[direction].received += run.len() as u64
        });
    }

    /// The buckets count received packets as the upstream point saw them, which fragments and
    /// offload may make more or fewer than `received`. The difference is spread evenly.
    pub fn finish(mut self, received: ByDirection<u64>) -> Timeline {
        for (direction, &total) in received.iter() {
            let counted: u64 = self.tallies.iter().map(|it| it[direction].received).sum();
            let (mut so_far, mut given) = (0, 0);
            for tally in self.tallies.iter_mut().map(|it| &mut it[direction]) {
                so_far += u128::from(tally.received);
                let due = (so_far * u128::from(total))
                    .checked_div(counted.into())
                    .map_or(total, |due| due as u64);
                tally.received = due - std::mem::replace(&mut given, due);
                tally.sent += tally.received;
            }
        }
        Timeline {
            start: Time(self.first.saturating_mul(self.step)),
            step: self.step,
            buckets: self
                .tallies
                .into_iter()
                .map(|directions| Bucket {
                    directions,
                    delays: Default::default(),
                })
                .collect(),
        }
    }
}
