//! Bounded samples that hold the same packets at both points, and the twins found in them.

use foldhash::HashMap;

use crate::engine::key_of;
use crate::model::{ByPoint, Direction, Point};
use crate::packet::{Identity, Sighting};
use crate::time::Nanos;

/// The first of some sightings that could not be told apart.
#[derive(Clone, Copy, Debug)]
pub struct Sampled {
    /// The first.
    pub sighting: Sighting,
    /// How many there were; 0 if that is not known.
    pub copies: u64,
}

/// Keeps the sightings of lowest rank. Ranks are hashes, so both points keep the same packets.
pub struct Sampler {
    room: usize,
    highest: u64,
    kept: Vec<(u64, Sampled)>,
    /// Where each rank is kept. Apart from the sightings it is small enough for the cache.
    places: HashMap<u64, u32>,
}

impl Sampler {
    /// Keeps fewer than `room` sightings.
    pub fn new(room: usize) -> Sampler {
        Sampler {
            room,
            highest: u64::MAX,
            kept: Vec::new(),
            places: HashMap::default(),
        }
    }

    /// Whether a sighting of this rank would be kept.
    #[inline]
    pub fn wants(&self, rank: u64) -> bool {
        rank <= self.highest
    }

    /// Keeps a sighting that it [wants](Self::wants).
    #[inline(never)]
    pub fn add(&mut self, rank: u64, sighting: Sighting) {
        let place = *self.places.entry(rank).or_insert(self.kept.len() as u32);
        match self.kept.get_mut(place as usize) {
            Some((_, sampled)) => sampled.copies += 1,
            None => self.kept.push((
                rank,
                Sampled {
                    sighting,
                    copies: 1,
                },
            )),
        }
        if self.kept.len() >= self.room {
            self.highest /= 2;
            self.kept.retain(|(rank, _)| *rank <= self.highest);
            self.places.clear();
            self.places
                .extend(self.kept.iter().map(|(rank, _)| *rank).zip(0..));
        }
    }

    /// Both points' samples, down to the ranks that both kept.
    pub fn common(samplers: [Sampler; 2]) -> Vec<Sampled> {
        let highest = samplers[0].highest.min(samplers[1].highest);
        let all = samplers.into_iter().flat_map(|sampler| sampler.kept);
        all.filter(|(rank, _)| *rank <= highest)
            .map(|(_, sampled)| sampled)
            .collect()
    }
}

/// One packet at both points.
#[derive(Clone, Copy, Debug)]
pub struct Twin {
    /// Upstream.
    pub up: Sighting,
    /// Downstream.
    pub down: Sighting,
    /// Whether the two are one passage.
    pub certainty: Certainty,
}

/// Whether a twin's two sightings are one passage, and not merely equal packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    /// The first copy at each point.
    Guess,
    /// The same, of equally many.
    Likely,
    /// The only one at each point.
    Certain,
}

impl Twin {
    /// The downstream timestamp minus the upstream one.
    pub fn diff(&self) -> Nanos {
        self.down.time - self.up.time
    }

    /// The second point's timestamp minus the first's: delay plus the clocks' offset.
    pub fn lag(&self, direction: Direction) -> Nanos {
        direction.sign() * self.diff()
    }
}

/// A sample joined under one identity.
#[derive(Default)]
pub struct Join {
    /// In the upstream capture's order.
    pub twins: Vec<Twin>,
    /// What only one point has.
    pub singles: Vec<Sampled>,
}

impl Join {
    /// A sighting may be in `sample` more than once, from different samplers.
    pub fn new<'a>(identity: &Identity, sample: impl Iterator<Item = &'a Sampled>) -> Join {
        let place = |it: &Sampled| {
            (
                key_of(identity, &it.sighting),
                it.sighting.point(),
                it.sighting.frame,
            )
        };
        let mut keyed: Vec<_> = sample.map(|it| (place(it), it)).collect();
        // Of two accounts of one sighting, the one that knows of fewer copies tells more apart.
        keyed.sort_unstable_by_key(|&(place, it)| (place, it.copies.wrapping_sub(1)));
        keyed.dedup_by_key(|(place, _)| *place);
        let (mut join, mut pairs) = (Join::default(), Vec::new());
        for same in keyed.chunk_by(|a, b| a.0.0 == b.0.0) {
            let (up, down) =
                same.split_at(same.partition_point(|(place, _)| place.1 == Point::Upstream));
            let (Some((_, first_up)), Some((_, first_down))) = (up.first(), down.first()) else {
                join.singles.extend(same.iter().map(|(_, it)| **it));
                continue;
            };
            let copies = [up, down].map(|side| match side[0].1.copies {
                1 => side.len() as u64,
                copies => copies,
            });
            let certainty = match copies {
                [1, 1] => Certainty::Certain,
                [up, down] if up == down && up > 0 => Certainty::Likely,
                _ => Certainty::Guess,
            };
            let order = (
                first_up.sighting.frame,
                first_down.sighting.frame,
                first_up.sighting.seq,
            );
            pairs.push((order, *first_up, *first_down, certainty));
        }
        // A twin is large, so it is made only once its place is known.
        pairs.sort_unstable_by_key(|&(order, ..)| order);
        let twin = |(_, up, down, certainty): (_, &Sampled, &Sampled, _)| Twin {
            up: up.sighting,
            down: down.sighting,
            certainty,
        };
        join.twins = pairs.into_iter().map(twin).collect();
        join
    }

    /// The sample again, to be joined under another identity.
    pub fn sample(&self) -> impl Iterator<Item = Sampled> {
        let both = |twin: &Twin| {
            let copies = u64::from(twin.certainty == Certainty::Certain);
            [twin.up, twin.down].map(|sighting| Sampled { sighting, copies })
        };
        self.twins
            .iter()
            .flat_map(both)
            .chain(self.singles.iter().copied())
    }

    /// How many singles each point has.
    pub fn single_counts(&self) -> ByPoint<usize> {
        ByPoint::from_fn(|point| self.singles_at(point).count())
    }

    /// What only `point` has.
    pub fn singles_at(&self, point: Point) -> impl Iterator<Item = &Sighting> + Clone {
        let singles = self.singles.iter().map(|it| &it.sighting);
        singles.filter(move |it| it.point() == point)
    }
}

/// The most certain of some twins.
pub fn most_certain<'a>(twins: impl Iterator<Item = &'a Twin> + Clone) -> Vec<&'a Twin> {
    let best = twins.clone().map(|twin| twin.certainty).max();
    twins.filter(|twin| Some(twin.certainty) == best).collect()
}

/// The largest subset of twins, given in upstream order, that also arrive in that order.
pub fn in_order<'a>(twins: &[&'a Twin]) -> Vec<&'a Twin> {
    // The last twin of the best chain of each length, and each twin's predecessor in its chain.
    let mut ends: Vec<usize> = Vec::new();
    let mut before = Vec::with_capacity(twins.len());
    for (index, twin) in twins.iter().enumerate() {
        let precedes = |&end: &usize| twins[end].down.frame <= twin.down.frame;
        let length = if ends.last().is_some_and(precedes) {
            ends.len()
        } else {
            ends.partition_point(precedes)
        };
        before.push(length.checked_sub(1).map(|shorter| ends[shorter]));
        match ends.get_mut(length) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let chain = std::iter::successors(ends.last().copied(), |&index| before[index]);
    let mut chain: Vec<_> = chain.map(|index| twins[index]).collect();
    chain.reverse();
    chain
}
