//! Sightings that wait to be counted together, sorted into their lanes.

use crate::model::{ByDirection, Direction};
use crate::packet::Sighting;

/// Small enough to stay in the first cache.
const ROOM: usize = 64;

/// Reading frames and counting sightings are each faster in a loop of their own.
pub struct Batches {
    /// The forward lane's room, then the reverse lane's.
    sightings: Box<[Sighting; 2 * ROOM]>,
    lengths: ByDirection<usize>,
    /// Their places, in the order in which they came.
    order: [u8; 2 * ROOM],
}

impl Default for Batches {
    fn default() -> Batches {
        Batches {
            sightings: Box::new([Sighting::default(); 2 * ROOM]),
            lengths: ByDirection::default(),
            order: [0; 2 * ROOM],
        }
    }
}

impl Batches {
    /// The most sightings that wait.
    pub const MOST: usize = 2 * ROOM;

    /// Adds a sighting. True if that fills its lane: both must then be counted and cleared.
    #[must_use]
    #[inline(always)]
    pub fn push(&mut self, lane: Direction, sighting: Sighting) -> bool {
        let place = lane as usize * ROOM + self.lengths[lane] % ROOM;
        self.sightings[place] = sighting;
        self.order[self.len() % (2 * ROOM)] = place as u8;
        self.lengths[lane] += 1;
        self.lengths[lane] == ROOM
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.lengths.values().sum()
    }

    /// One lane's sightings.
    pub fn lane(&mut self, lane: Direction) -> &mut [Sighting] {
        &mut self.sightings[lane as usize * ROOM..][..self.lengths[lane]]
    }

    /// Both lanes' sightings, in the order in which they came.
    #[inline(always)]
    pub fn in_order(&self) -> impl Iterator<Item = &Sighting> + Clone {
        let places = self.order[..self.len()].iter();
        places.map(|&place| &self.sightings[usize::from(place) % (2 * ROOM)])
    }

    /// Empties both lanes.
    pub fn clear(&mut self) {
        self.lengths = ByDirection::default();
    }
}
