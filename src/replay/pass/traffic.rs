//! What one direction's first point saw, as far as the causes of its loss need it.
//!
//! The sample that both points share will not do: it has one of any identical packets, and no packet
//! that the other point cuts differently. So this one takes frames without regard to their contents.

use std::ops::AddAssign;

use crate::engine::explain::Dice;
use crate::packet::Sighting;
use crate::replay::timeline::Buckets;

/// Up to so many packets are all kept, since the gaps between them tell much.
const MOST_OF_ALL: usize = 1 << 15;
/// A sample of more holds between half this and this.
const MOST_OF_SOME: usize = 1 << 14;

/// The IP bytes of one step of time.
#[derive(Clone, Copy, Default)]
pub(in crate::replay) struct Bytes {
    pub passed: u64,
    pub lost: u64,
}

impl AddAssign for Bytes {
    fn add_assign(&mut self, more: Bytes) {
        self.passed += more.passed;
        self.lost += more.lost;
    }
}

/// A fair sample of the packets, and the bytes of all. Times are on the point's own clock.
pub(in crate::replay) struct Traffic {
    pub sample: Vec<Sighting>,
    /// Every packet counts as passed at first.
    pub bytes: Buckets<Bytes>,
    /// The part of the packets that is kept.
    share: f64,
    /// The packets to pass over before the next one is kept.
    to_skip: usize,
    dice: Dice,
}

impl Default for Traffic {
    fn default() -> Traffic {
        Traffic {
            sample: Vec::new(),
            bytes: Buckets::default(),
            share: 1.0,
            to_skip: 0,
            dice: Dice::default(),
        }
    }
}

impl Traffic {
    #[inline]
    pub fn add(&mut self, mut sightings: &[Sighting]) {
        self.bytes.add(sightings, |bytes, sightings| {
            bytes.passed += sightings.iter().map(|it| u64::from(it.ip_len)).sum::<u64>();
        });
        while let Some([kept, rest @ ..]) = sightings.get(self.to_skip..) {
            self.keep(kept);
            sightings = rest;
        }
        self.to_skip -= sightings.len();
    }

    /// Whether the sample holds every packet.
    pub fn is_whole(&self) -> bool {
        self.share == 1.0
    }

    #[inline(never)]
    fn keep(&mut self, sighting: &Sighting) {
        while self.sample.len()
            >= if self.is_whole() {
                MOST_OF_ALL
            } else {
                MOST_OF_SOME
            }
        {
            self.share /= 2.0;
            self.sample.retain(|_| self.dice.roll() <= 0.5);
            self.sample.shrink_to(MOST_OF_SOME);
        }
        self.sample.push(*sighting);
        self.to_skip = self.dice.failures(self.share);
    }
}
