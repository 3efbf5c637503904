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
    /// Adds a sighting, and gives `count` the batch if that fills it.
    #[inline(always)]
    pub fn push(&mut self, sighting: Sighting, count: impl FnOnce(&mut [Sighting])) {
        self.sightings[self.len % ROOM] = sighting;
        self.len += 1;
        if self.len == ROOM {
            count(self.take());
        }
    }

    /// Empties it.
    pub fn take(&mut self) -> &mut [Sighting] {
        &mut self.sightings[..std::mem::take(&mut self.len)]
    }
}
