//! Listing: peel the hashed rows, finish a stall on the guarantee rows, and check that nothing is left.

use super::geometry::ROWS;
use super::{Entry, GuaranteeRows, HashedRows, Sign, counters};
use crate::iblt::cubic::MOST_KEYS;

/// A table that could not be listed in full.
#[derive(Debug, thiserror::Error)]
#[error("at least {at_least} entries differ, and {cells_left} cells could not be listed")]
pub struct Incomplete {
    /// The hashed cells that peeling left or, if it left none, the guarantee cells that disagree.
    pub cells_left: usize,
    /// The entries that the whole table holds at least, those that peeled included.
    pub at_least: usize,
}

impl HashedRows {
    /// Every entry with its sign, in no particular order, or none.
    ///
    /// Succeeds only if the answer accounts for every bit of these rows and of `guarantee`. Work is
    /// bounded by the number of cells, whatever they hold. Without guarantee rows, and folded to one
    /// cell a row, only the check bits stand between three entries and a false one (1 in 2^16).
    pub fn list(
        mut self,
        seed: u64,
        guarantee: Option<GuaranteeRows>,
    ) -> Result<Vec<(Entry, Sign)>, Incomplete> {
        let mut listed = self.peel(seed);
        let occupied = if self.is_empty() {
            [0; ROWS]
        } else {
            self.occupied()
        };
        let fullest_row = occupied.into_iter().max().unwrap_or(0);
        let mut incomplete = Incomplete {
            cells_left: occupied.iter().sum(),
            // A cell with one entry would have peeled.
            at_least: listed.len() + 2 * fullest_row,
        };
        let Some(mut guarantee) = guarantee.filter(|_| fullest_row <= MOST_KEYS) else {
            return if fullest_row == 0 {
                Ok(listed)
            } else {
                Err(incomplete)
            };
        };
        guarantee.remove(&listed);
        if fullest_row == 0 {
            if guarantee.is_empty() {
                return Ok(listed);
            }
            incomplete.cells_left = guarantee.occupied();
            incomplete.at_least += 2;
        }
        let Some(rest) = guarantee.list(seed) else {
            return Err(incomplete);
        };
        for (entry, sign) in &rest {
            self.update(entry, self.geometry.cells_of(entry.key()), 4 - sign.count());
        }
        listed.extend(rest);
        cancel_opposites(&mut listed);
        let repeats = listed.windows(2).any(|pair| pair[0].0 == pair[1].0);
        if self.is_empty() && !repeats {
            Ok(listed)
        } else {
            Err(incomplete)
        }
    }

    /// Takes out entries that are alone in a cell until none is.
    ///
    /// A false entry that passes for pure leaves its opposite behind, which peels in its turn. The
    /// two are cancelled here.
    fn peel(&mut self, seed: u64) -> Vec<(Entry, Sign)> {
        let mut listed = Vec::new();
        let mut candidates: Vec<usize> = counters::odd(&self.counters).collect();
        // A true peel empties its cell for good, so touching that cell again betrays a false one.
        let mut emptied = vec![false; self.geometry.cells()];
        let mut suspect = false;
        // That also bounds honest work. Garbage can peel in circles.
        let most_peels = 2 * self.geometry.cells();
        while let Some(cell) = candidates.pop().filter(|_| listed.len() < most_peels) {
            let count = counters::get(&self.counters, cell);
            let cells = self.geometry.cells_of(self.narrow[cell][0]);
            if count & 1 == 0 || !cells.contains(&cell) {
                continue;
            }
            let entry = self.sum(cell);
            if !entry.passes_check(seed) {
                continue;
            }
            self.update(&entry, cells, 4 - count);
            listed.push((entry, if count == 1 { Sign::Plus } else { Sign::Minus }));
            suspect |= cells.iter().any(|&cell| emptied[cell]);
            emptied[cell] = true;
            candidates.extend(
                cells
                    .into_iter()
                    .filter(|&cell| counters::get(&self.counters, cell) & 1 == 1),
            );
        }
        if suspect {
            cancel_opposites(&mut listed);
        }
        listed
    }
}

/// Sorts `listed`, and drops each pair of an entry and its opposite.
fn cancel_opposites(listed: &mut Vec<(Entry, Sign)>) {
    listed.sort_unstable_by(|a, b| a.0.words().cmp(b.0.words()));
    let mut kept: Vec<(Entry, Sign)> = Vec::with_capacity(listed.len());
    for &(entry, sign) in listed.iter() {
        if kept
            .pop_if(|last| last.0 == entry && last.1 != sign)
            .is_none()
        {
            kept.push((entry, sign));
        }
    }
    *listed = kept;
}
