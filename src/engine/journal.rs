//! The sightings of one window, for naming listed packets and for listing again with more room.

use foldhash::HashMap;

use super::element;
use crate::iblt::hybrid::Entry;
use crate::packet::{Identity, Sighting};

/// Equal chunks are cheap to allocate again, and nothing is copied as the journal grows.
const CHUNK: usize = 512;

/// Sightings in the order that they came.
#[derive(Debug, Default)]
pub struct Journal {
    chunks: Vec<Vec<Sighting>>,
    len: usize,
}

impl Journal {
    /// Appends a sighting, and gives the copy.
    #[inline(always)]
    pub fn push(&mut self, sighting: &Sighting) -> Option<&mut Sighting> {
        if self.len.is_multiple_of(CHUNK) {
            self.add_chunk();
        }
        self.len += 1;
        let chunk = self.chunks.last_mut()?;
        chunk.extend_from_slice(std::slice::from_ref(sighting));
        chunk.last_mut()
    }

    #[cold]
    fn add_chunk(&mut self) {
        self.chunks
            .push(Vec::with_capacity(if self.len == 0 { 1 } else { CHUNK }));
    }

    /// How many sightings it holds.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(Vec::capacity).sum::<usize>() * size_of::<Sighting>()
    }

    /// The sightings, oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Sighting> + Clone {
        self.chunks.iter().flatten()
    }
}

/// The table entries of some sightings, with identical ones numbered exactly.
pub fn numbered_entries<'a>(
    identity: &Identity,
    sightings: impl Iterator<Item = &'a Sighting>,
) -> Vec<Entry> {
    let mut copies = HashMap::<u64, u32>::default();
    let number = |sighting: &Sighting| {
        let entry = element::entry(identity, sighting);
        match *copies
            .entry(sighting.key)
            .and_modify(|copy| *copy += 1)
            .or_default()
        {
            0 => entry,
            copy => element::numbered(identity.seed, &entry, copy),
        }
    };
    sightings
        .filter(|sighting| !sighting.follows())
        .map(number)
        .collect()
}
