//! The rows that peel.

use super::entry::{Entry, NARROW};
use super::geometry::ROWS;
use super::{Geometry, Mismatch, Sign, counters};
use crate::cpu::{tuned, warm};
use crate::iblt::{all_zero, xor_into};

/// Half of a cell's XOR sum.
pub(super) type Half = [u64; NARROW];

/// Three rows in each of which an entry takes one cell.
#[derive(Clone, Debug)]
pub struct HashedRows {
    pub(super) geometry: Geometry,
    pub(super) counters: Vec<u8>,
    /// The key and the first two payload words of each cell.
    pub(super) narrow: Vec<Half>,
    /// The other three words. Empty until an entry needs them.
    pub(super) wide: Vec<Half>,
}

impl HashedRows {
    /// Empty rows.
    pub fn new(geometry: Geometry) -> HashedRows {
        HashedRows {
            geometry,
            counters: vec![0; counters::bytes_for(geometry.cells())],
            narrow: vec![[0; NARROW]; geometry.cells()],
            wide: Vec::new(),
        }
    }

    /// The rows' shape.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Fetches the rows into the cache, if that pays for so many entries.
    pub fn warm(&self, entries: usize) {
        warm(&self.narrow, ROWS * entries);
        warm(&self.wide, ROWS * entries);
    }

    /// Inserts a batch.
    pub fn insert_all(&mut self, entries: &[Entry]) {
        if self.wide.is_empty() && entries.iter().any(Entry::is_wide) {
            self.widen();
        }
        tuned(
            #[inline(always)]
            || match self.wide.is_empty() {
                true => self.insert_each::<false>(entries),
                false => self.insert_each::<true>(entries),
            },
        );
    }

    #[inline(always)]
    fn insert_each<const IS_WIDE: bool>(&mut self, entries: &[Entry]) {
        // Slices and a copy, which stay in registers while the cells are written.
        let (geometry, counters, narrow, wide) = (
            self.geometry,
            &mut self.counters[..],
            &mut self.narrow[..],
            &mut self.wide[..],
        );
        for entry in entries {
            let halves: [Half; 2] = bytemuck::cast(*entry);
            for cell in geometry.cells_of(entry.key()) {
                xor_into(&mut narrow[cell], &halves[0]);
                counters::increment(counters, cell);
                if IS_WIDE {
                    xor_into(&mut wide[cell], &halves[1]);
                }
            }
        }
    }

    /// The same entries in rows halved `folds` times in all. Rows never unfold.
    pub fn folded(&self, folds: u8) -> HashedRows {
        let mut folded = HashedRows::new(self.geometry.folded(folds.max(self.geometry.folds())));
        folded.absorb(self, Sign::Plus);
        folded
    }

    /// Adds the entries of `other`, folding to the coarser of the two.
    pub fn add(&mut self, other: &HashedRows) -> Result<(), Mismatch> {
        self.merge(other, Sign::Plus)
    }

    /// Takes away the entries of `other`, folding to the coarser of the two.
    pub fn subtract(&mut self, other: &HashedRows) -> Result<(), Mismatch> {
        self.merge(other, Sign::Minus)
    }

    /// The memory that the cells take.
    pub fn bytes(&self) -> usize {
        self.counters.len() + size_of_val(&self.narrow[..]) + size_of_val(&self.wide[..])
    }

    /// XORs `entry` into `cells` and adds `count` to their counters.
    #[inline(always)]
    pub(super) fn update(&mut self, entry: &Entry, cells: [usize; ROWS], count: u8) {
        let (narrow, wide) = entry.words().split_at(NARROW);
        for cell in cells {
            xor_into(&mut self.narrow[cell], narrow);
            counters::add(&mut self.counters, cell, count);
        }
        if entry.is_wide() {
            self.widen();
            for cell in cells {
                xor_into(&mut self.wide[cell], wide);
            }
        }
    }

    /// The XOR of the entries in `cell`.
    #[inline]
    pub(super) fn sum(&self, cell: usize) -> Entry {
        let wide = self.wide.get(cell).copied().unwrap_or_default();
        Entry::from_words(bytemuck::cast([self.narrow[cell], wide]))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.counters.iter().fold(0, |any, byte| any | byte) == 0
            && all_zero(self.narrow.as_flattened())
            && all_zero(self.wide.as_flattened())
    }

    /// How many cells of each row are not zero.
    pub(super) fn occupied(&self) -> [usize; ROWS] {
        let row_cells = self.geometry.row_cells();
        std::array::from_fn(|row| {
            (row * row_cells..(row + 1) * row_cells)
                .filter(|&cell| {
                    counters::get(&self.counters, cell) != 0 || !all_zero(self.sum(cell).words())
                })
                .count()
        })
    }

    #[inline]
    fn widen(&mut self) {
        if self.wide.is_empty() {
            self.wide = vec![[0; NARROW]; self.narrow.len()];
        }
    }

    fn merge(&mut self, other: &HashedRows, sign: Sign) -> Result<(), Mismatch> {
        if !self.geometry.matches(other.geometry) {
            return Err(Mismatch);
        }
        if self.geometry.folds() < other.geometry.folds() {
            *self = self.folded(other.geometry.folds());
        }
        self.absorb(other, sign);
        Ok(())
    }

    /// Adds or subtracts rows that are folded no more often than these.
    fn absorb(&mut self, finer: &HashedRows, sign: Sign) {
        if !finer.wide.is_empty() {
            self.widen();
        }
        let shift = self.geometry.folds() - finer.geometry.folds();
        if shift == 0 {
            xor_into(self.narrow.as_flattened_mut(), finer.narrow.as_flattened());
            xor_into(self.wide.as_flattened_mut(), finer.wide.as_flattened());
            counters::merge(&mut self.counters, &finer.counters, sign);
            return;
        }
        let (row_cells, finer_row_cells) = (self.geometry.row_cells(), finer.geometry.row_cells());
        for row in 0..ROWS {
            let row_end = (row + 1) * finer_row_cells;
            let starts = (row * finer_row_cells..row_end).step_by(1 << shift);
            for (cell, start) in (row * row_cells..).zip(starts) {
                let merged = start..row_end.min(start + (1 << shift));
                for (sums, halves) in [
                    (&mut self.narrow, &finer.narrow),
                    (&mut self.wide, &finer.wide),
                ] {
                    for half in halves.get(merged.clone()).unwrap_or_default() {
                        xor_into(&mut sums[cell], half);
                    }
                }
                let count = merged.fold(0u8, |count, i| {
                    count.wrapping_add(counters::get(&finer.counters, i))
                });
                counters::add(
                    &mut self.counters,
                    cell,
                    count.wrapping_mul(sign.count()) & 3,
                );
            }
        }
    }
}
