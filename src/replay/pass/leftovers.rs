//! The sightings that subtraction did not cancel.

use std::io;

use bytemuck::{Pod, Zeroable};

use crate::engine::learn::{Sampled, Sampler};
use crate::model::ByPoint;
use crate::packet::{Sighting, hash};
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::time::Time;

/// What a hash map of 2^12 slots holds.
const SAMPLE: usize = 3500;

/// A sighting, and about when the upstream point would have seen it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct Leftover {
    pub sighting: Sighting,
    pub when: Time,
}

impl Record for Leftover {
    type Order = (u64, Time);
    fn order(&self) -> (u64, Time) {
        (self.sighting.key, self.when)
    }
}

pub(super) struct Leftovers {
    /// `None` once the pass only samples.
    leftovers: Option<Sorter<Leftover>>,
    pub count: u64,
    /// For each of the [`ranks`].
    samplers: [ByPoint<Sampler>; 2],
}

impl Leftovers {
    pub fn new() -> Leftovers {
        Leftovers {
            leftovers: Some(Sorter::default()),
            count: 0,
            samplers: [(); 2].map(|()| ByPoint::from_fn(|_| Sampler::new(SAMPLE))),
        }
    }

    #[inline]
    pub fn push(&mut self, sighting: &Sighting, when: Time) -> io::Result<()> {
        self.count += 1;
        for (samplers, rank) in self.samplers.iter_mut().zip(ranks(sighting)) {
            let sampler = &mut samplers[sighting.point()];
            if sampler.wants(rank) && !sighting.follows() {
                sampler.add(rank, *sighting);
            }
        }
        self.leftovers.as_mut().map_or(Ok(()), |leftovers| {
            leftovers.push(Leftover {
                sighting: *sighting,
                when,
            })
        })
    }

    pub fn keep_only_samples(&mut self) {
        self.leftovers = None;
    }

    pub fn finish(self) -> io::Result<(Option<Sorted<Leftover>>, Vec<Sampled>)> {
        let sample = self
            .samplers
            .into_iter()
            .flat_map(|it| Sampler::common(it.into_array()))
            .collect();
        Ok((self.leftovers.map(Sorter::finish).transpose()?, sample))
    }
}

/// Whatever rewrites or recuts a packet leaves one of these alone, so both its forms are sampled.
#[inline]
fn ranks(sighting: &Sighting) -> [u64; 2] {
    let by_place = match sighting.is_tcp() {
        true => hash(1, sighting.seq.into(), sighting.ack.into()),
        false => hash(1, sighting.content, 0),
    };
    [
        by_place,
        hash(2, sighting.payload_hash(), sighting.id.into()),
    ]
}
