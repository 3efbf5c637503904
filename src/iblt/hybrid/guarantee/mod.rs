//! The rows that always list a handful: the column (x, x³, 1) of each key x in GF(2^64).

#[cfg(target_arch = "x86_64")]
mod gfni;
mod kernel;
mod lookup;
#[cfg(test)]
mod tests;

use self::kernel::Kernel;
use super::entry::{Entry, NARROW, WIDE};
use super::{Sign, counters};
use crate::iblt::cubic::{self, Cell};
use crate::iblt::field::Field;
use crate::iblt::{all_zero, set_bits, xor_into};

pub(super) const CELLS: usize = 129;
/// The cell that takes every entry.
const LAST: usize = CELLS - 1;

/// One word of the XOR sum of every cell.
pub(super) type Plane = [u64; CELLS];

/// 129 cells that list any five entries, and six or seven whenever the answer is unique.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GuaranteeRows {
    pub(super) counters: [u8; counters::bytes_for(CELLS)],
    /// Three planes until an entry needs all six.
    pub(super) planes: Vec<Plane>,
}

impl Default for GuaranteeRows {
    fn default() -> GuaranteeRows {
        GuaranteeRows {
            counters: [0; _],
            planes: vec![[0; CELLS]; NARROW],
        }
    }
}

impl GuaranteeRows {
    /// Inserts a batch. Batches of 64 or more are the cheapest per entry.
    pub fn insert_all(&mut self, entries: &[Entry]) {
        let kernel = Kernel::best();
        if entries.len() < kernel.least_batch {
            entries.iter().for_each(|entry| self.insert(entry));
        } else {
            self.insert_with(kernel, entries);
        }
    }

    /// Adds the entries of `other`.
    pub fn add(&mut self, other: &GuaranteeRows) {
        self.merge(other, Sign::Plus);
    }

    /// Takes away the entries of `other`.
    pub fn subtract(&mut self, other: &GuaranteeRows) {
        self.merge(other, Sign::Minus);
    }

    /// The memory that the cells take.
    pub fn bytes(&self) -> usize {
        self.counters.len() + size_of_val(&self.planes[..])
    }

    /// Takes out entries that were listed elsewhere.
    pub(super) fn remove(&mut self, listed: &[(Entry, Sign)]) {
        let mut batch = Vec::with_capacity(listed.len());
        // Inserting between two negations deletes.
        for side in [Sign::Minus, Sign::Plus] {
            batch.clear();
            batch.extend(
                listed
                    .iter()
                    .filter(|(_, sign)| *sign == side)
                    .map(|(entry, _)| *entry),
            );
            self.insert_all(&batch);
            counters::negate(&mut self.counters);
        }
    }

    /// The up to seven entries that account for every cell.
    pub(super) fn list(&self, seed: u64) -> Option<Vec<(Entry, Sign)>> {
        let cells: Vec<_> = (0..CELLS).map(|index| self.cell(index)).collect();
        let listed = cubic::list(Field::WIDEST, &cells)
            .ok()?
            .into_iter()
            .map(|found| {
                let [a, b, c, d, e] = found.payload;
                let entry = Entry::from_words([found.key, a, b, c, d, e]);
                entry.passes_check(seed).then_some((entry, found.sign))
            });
        listed.collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.counters == [0; _] && all_zero(self.planes.as_flattened())
    }

    /// How many cells are not zero.
    pub(super) fn occupied(&self) -> usize {
        let zero = Cell {
            count: 0,
            key: 0,
            payload: [0; _],
        };
        (0..CELLS).filter(|&index| self.cell(index) != zero).count()
    }

    fn cell(&self, index: usize) -> Cell<{ WIDE - 1 }> {
        let [key, payload @ ..]: [u64; WIDE] =
            std::array::from_fn(|word| self.planes.get(word).map_or(0, |plane| plane[index]));
        Cell {
            count: counters::get(&self.counters, index),
            key,
            payload,
        }
    }

    fn insert_with(&mut self, kernel: Kernel, entries: &[Entry]) {
        if self.planes.len() == NARROW && entries.iter().any(Entry::is_wide) {
            self.widen();
        }
        let counts = kernel.insert(&mut self.planes, entries);
        counters::add_each(&mut self.counters, &counts);
        counters::add(&mut self.counters, LAST, entries.len() as u8 & 3);
    }

    /// The definition, one cell at a time.
    fn insert(&mut self, entry: &Entry) {
        if entry.is_wide() {
            self.widen();
        }
        for cell in set_bits(cubic::column(Field::WIDEST, entry.key())).chain([LAST]) {
            counters::add(&mut self.counters, cell, 1);
            for (plane, word) in self.planes.iter_mut().zip(entry.words()) {
                plane[cell] ^= word;
            }
        }
    }

    fn widen(&mut self) {
        self.planes.resize(WIDE, [0; CELLS]);
    }

    fn merge(&mut self, other: &GuaranteeRows, sign: Sign) {
        if other.planes.len() == WIDE {
            self.widen();
        }
        xor_into(self.planes.as_flattened_mut(), other.planes.as_flattened());
        counters::merge(&mut self.counters, &other.counters, sign);
    }
}
