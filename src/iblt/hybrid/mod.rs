//! The table that the agent keeps: a standard-indel IBLT with two kinds of row.
//!
//! [`HashedRows`] list thousands of entries by peeling, which now and then stalls on a handful.
//! [`GuaranteeRows`] list any five, and six or seven whenever the answer is unique, so they finish
//! such a stall. Every cell is an XOR sum and a counter modulo 4.
//!
//! Tables hold sets. An entry that is in a difference twice makes it unlistable, three copies look
//! like one of the other sign, and four vanish: callers number their repeats and check their totals.

mod counters;
mod entry;
mod geometry;
mod guarantee;
mod hashed;
mod listing;
mod wire;

pub use super::{Mismatch, Sign};
pub use entry::{Entry, TAG_BITS};
pub use geometry::Geometry;
pub use guarantee::GuaranteeRows;
pub use hashed::HashedRows;
pub use listing::Incomplete;

/// Hashed rows and guarantee rows that hold the same entries.
#[derive(Clone, Debug)]
pub struct Table {
    /// The rows that list the bulk of a difference.
    pub hashed: HashedRows,
    /// The rows that finish a stall, and check the whole listing.
    pub guarantee: GuaranteeRows,
}

impl Table {
    /// An empty table.
    pub fn new(geometry: Geometry) -> Table {
        Table {
            hashed: HashedRows::new(geometry),
            guarantee: GuaranteeRows::default(),
        }
    }

    /// Inserts a batch. Batches of 64 or more are the cheapest per entry.
    pub fn insert_all(&mut self, entries: &[Entry]) {
        self.hashed.insert_all(entries);
        self.guarantee.insert_all(entries);
    }

    /// Takes away the entries of `other`, folding to the coarser of the two.
    pub fn subtract(&mut self, other: &Table) -> Result<(), Mismatch> {
        self.hashed.subtract(&other.hashed)?;
        self.guarantee.subtract(&other.guarantee);
        Ok(())
    }

    /// The memory that the cells take.
    #[cfg(feature = "internals")]
    pub fn bytes(&self) -> usize {
        self.hashed.bytes() + self.guarantee.bytes()
    }

    /// Every entry with its sign, in no particular order, or none. See [`HashedRows::list`].
    pub fn list(self, seed: u64) -> Result<Vec<(Entry, Sign)>, Incomplete> {
        self.hashed.list(seed, Some(self.guarantee))
    }
}
