//! The sightings of one window, for naming listed packets and for listing again with more room.

use foldhash::HashMap;

use super::{Level, element};
use crate::iblt::hybrid::Entry;
use crate::packet::{Identity, Sighting};

/// Equal chunks are cheap to allocate again, and nothing is copied as the journal grows.
const CHUNK: usize = 512;

/// Sightings in the order that they came.
#[derive(Debug, Default)]
pub struct Journal {
    chunks: Vec<Vec<Sighting>>,
    /// The low half of each key, so that a search reads little memory.
    hints: Vec<u32>,
    level: Level,
}

impl Journal {
    /// Appends those of the sightings that its level holds.
    #[inline]
    pub fn extend(&mut self, sightings: &[Sighting]) {
        let level = self.level;
        if level == Level::FULL {
            return self.append(sightings);
        }
        let held = sightings.iter().filter(|it| level.holds(it.key));
        held.for_each(|it| self.append(std::slice::from_ref(it)));
    }

    /// Which of its window's sightings it holds.
    pub fn level(&self) -> Level {
        self.level
    }

    /// The same with the next rarer sample only, if there is one.
    pub fn thinned(&self) -> Option<Journal> {
        let level = Level::samples().find(|&it| it > self.level)?;
        let mut thinned = Journal {
            level,
            ..Journal::default()
        };
        let mut held = Vec::new();
        self.select(|hint| level.holds(hint.into()), &mut held);
        thinned.append(&held);
        Some(thinned)
    }

    fn append(&mut self, mut sightings: &[Sighting]) {
        let mut len = self.len();
        self.hints.extend(sightings.iter().map(|it| it.key as u32));
        while !sightings.is_empty() {
            let (some, rest) = sightings.split_at(sightings.len().min(CHUNK - len % CHUNK));
            match self.chunks.last_mut() {
                Some(chunk) if chunk.len() < CHUNK => chunk.extend_from_slice(some),
                last => {
                    let mut chunk = Vec::with_capacity(if last.is_some() {
                        CHUNK
                    } else {
                        some.len().next_power_of_two()
                    });
                    chunk.extend_from_slice(some);
                    self.chunks.push(chunk);
                }
            }
            (len, sightings) = (len + some.len(), rest);
        }
    }

    /// How many sightings it holds.
    pub(super) fn len(&self) -> usize {
        self.hints.len()
    }

    /// The sighting that has so many before it.
    pub(super) fn get(&self, place: usize) -> Option<&Sighting> {
        self.chunks.get(place / CHUNK)?.get(place % CHUNK)
    }

    /// Copies the sightings whose key has a wanted low half. No other is read.
    pub fn select(&self, is_wanted: impl Fn(u32) -> bool, selected: &mut Vec<Sighting>) {
        let mut places = [0; CHUNK];
        for (hints, chunk) in self.hints.chunks(CHUNK).zip(&self.chunks) {
            // With no branch on the hints, the cache misses of the copies overlap.
            let mut count = 0;
            for (place, &hint) in hints.iter().enumerate() {
                places[count % CHUNK] = place;
                count += usize::from(is_wanted(hint));
            }
            selected.extend(places[..count].iter().map(|&place| chunk[place]));
        }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(Vec::capacity).sum::<usize>() * size_of::<Sighting>()
            + self.hints.capacity() * size_of::<u32>()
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
