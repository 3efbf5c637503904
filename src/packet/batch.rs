//! Sightings that wait to be counted together.

use super::Sighting;

/// Small enough to stay in the first cache.
const ROOM: usize = 64;

/// Reading frames and counting sightings are each faster in a loop of their own.
pub struct Batch {
    sightings: Box<[Sighting; ROOM]>,
    len: usize,
}

impl Default for Batch {
    fn default() -> Batch {
        Batch {
            sightings: Box::new([Sighting::default(); ROOM]),
            len: 0,
        }
    }
}

impl Batch {
    /// Adds a sighting. True if that fills the batch, which must then be taken.
    #[must_use]
    #[inline(always)]
    pub fn push(&mut self, sighting: Sighting) -> bool {
        self.sightings[self.len % ROOM] = sighting;
        self.len += 1;
        self.len == ROOM
    }

    /// Empties it.
    pub fn take(&mut self) -> &mut [Sighting] {
        &mut self.sightings[..std::mem::take(&mut self.len)]
    }
}

/// Where sightings go. Unlike a closure, an implementation can insist on being inlined.
pub trait Sink {
    /// Takes the next sighting.
    fn accept(&mut self, sighting: Sighting);
}

impl<F: FnMut(Sighting)> Sink for F {
    fn accept(&mut self, sighting: Sighting) {
        self(sighting);
    }
}
