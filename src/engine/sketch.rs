//! A live window's tables: one of every packet, and small ones of ever rarer samples.
//!
//! When the difference is too large for the full table, the finest sample that lists gives
//! estimates. Samples are chosen by key, so both points choose the same packets.

use crate::iblt::hybrid::{Entry, Geometry, GuaranteeRows, HashedRows};

/// For each sample: it takes one packet in 2^n, and has room for this fraction of the capacity.
const SAMPLES: [(u32, usize); 4] = [(4, 4), (7, 8), (10, 8), (14, 16)];
const SMALLEST_SAMPLE: usize = 64;

/// Which packets a table holds: all at level 0, fewer at each level above.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(pub u8);

impl Level {
    /// Every packet.
    pub const FULL: Level = Level(0);

    /// The largest sample.
    pub const FINEST: Level = Level(1);

    /// The sampled levels, finest first.
    pub fn samples() -> impl Iterator<Item = Level> {
        (1..=SAMPLES.len() as u8).map(Level)
    }

    fn sample_index(self) -> Option<usize> {
        usize::from(self.0).min(SAMPLES.len()).checked_sub(1)
    }

    /// How many packets one entry stands for.
    pub fn scale(self) -> u64 {
        self.sample_index().map_or(1, |index| 1 << SAMPLES[index].0)
    }

    /// Whether the packet with this key is in the level.
    #[inline]
    pub fn holds(self, key: u64) -> bool {
        key & (self.scale() - 1) == 0
    }

    /// The shape of this level's table.
    pub fn geometry(self, capacity: usize) -> Geometry {
        let room = self.sample_index().map_or(capacity, |index| {
            (capacity / SAMPLES[index].1).max(SMALLEST_SAMPLE)
        });
        Geometry::for_capacity(room)
    }
}

/// The tables of one window.
#[derive(Debug)]
pub struct Sketch {
    /// Every packet.
    pub hashed: HashedRows,
    /// Only a live window has them. A replay keeps every journal, and builds them if peeling stalls.
    pub guarantee: Option<GuaranteeRows>,
    samples: Vec<HashedRows>,
}

impl Sketch {
    /// Empty tables; `samples_for` is the capacity of a live window.
    pub fn new(geometry: Geometry, samples_for: Option<usize>) -> Sketch {
        let sample =
            |level: Level| samples_for.map(|capacity| HashedRows::new(level.geometry(capacity)));
        Sketch {
            hashed: HashedRows::new(geometry),
            guarantee: samples_for.map(|_| GuaranteeRows::default()),
            samples: Level::samples().filter_map(sample).collect(),
        }
    }

    /// Adds entries. `sampled` are those of the finest sample, each with its packet's key.
    pub fn insert_all(&mut self, entries: &[Entry], sampled: &[(u64, Entry)]) {
        self.hashed.warm(entries.len());
        self.hashed.insert_all(entries);
        if let Some(rows) = &mut self.guarantee {
            rows.insert_all(entries);
        }
        let mut chosen = Vec::new();
        for (level, rows) in Level::samples().zip(&mut self.samples) {
            chosen.clear();
            chosen.extend(
                sampled
                    .iter()
                    .filter(|(key, _)| level.holds(*key))
                    .map(|&(_, entry)| entry),
            );
            rows.insert_all(&chosen);
        }
    }

    /// One level's hashed rows.
    pub fn rows(&self, level: Level) -> Option<&HashedRows> {
        level
            .sample_index()
            .map_or(Some(&self.hashed), |index| self.samples.get(index))
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.hashed.bytes()
            + self.guarantee.as_ref().map_or(0, GuaranteeRows::bytes)
            + self.samples.iter().map(HashedRows::bytes).sum::<usize>()
    }

    /// Halves every table that can spare it; false if none can.
    pub fn halve(&mut self) -> bool {
        let mut halved = false;
        for rows in self.samples.iter_mut().chain([&mut self.hashed]) {
            if rows.geometry().capacity() > SMALLEST_SAMPLE {
                *rows = rows.folded(rows.geometry().folds() + 1);
                halved = true;
            }
        }
        halved
    }
}
