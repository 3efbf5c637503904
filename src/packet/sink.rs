//! Where an observer puts its sightings.

use super::Sighting;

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
