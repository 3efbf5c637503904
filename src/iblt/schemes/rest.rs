//! What a lister works on.

use std::collections::BTreeMap;

use super::Scheme;
use crate::iblt::packed::Cell;

/// The nonzero cells of a table, less the keys that have been taken out so far.
///
/// Taking a key out encodes it again, so a listing is right exactly when no cell is left.
#[derive(Clone)]
pub(in crate::iblt) struct Rest<'a> {
    scheme: &'a Scheme,
    pub cells: BTreeMap<u64, Cell>,
    taken: Vec<u64>,
}

impl<'a> Rest<'a> {
    /// `None` if `d` keys cannot fill so many cells.
    pub fn of(scheme: &'a Scheme, occupied: impl Iterator<Item = (u64, Cell)>) -> Option<Rest<'a>> {
        let most = scheme
            .d()
            .saturating_mul(scheme.most_cells_per_key() as usize);
        let cells: BTreeMap<_, _> = occupied.take(most.saturating_add(1)).collect();
        (cells.len() <= most).then_some(Rest {
            scheme,
            cells,
            taken: Vec::new(),
        })
    }

    /// Runs the scheme's lister, and checks its answer.
    pub fn list(mut self) -> Option<Vec<u64>> {
        let scheme = self.scheme;
        scheme.construction.list(&mut self)?;
        self.taken.sort_unstable();
        let mut keys = Vec::new();
        for copies in self.taken.chunk_by(u64::eq) {
            // Where counters have one bit at most, a key that was taken out twice was never there.
            if copies.len() > 1 && scheme.widths().count > 1 {
                return None;
            }
            keys.extend(copies.first().filter(|_| copies.len() % 2 == 1));
        }
        self.cells.is_empty().then_some(keys)
    }

    pub fn cell(&self, index: u64) -> Cell {
        self.cells.get(&index).copied().unwrap_or_default()
    }

    /// How many more keys may be taken out.
    pub fn budget(&self) -> usize {
        self.scheme.d() - self.taken.len()
    }

    /// Deletes a key. `None` if it is outside the universe, or one too many.
    pub fn take(&mut self, key: u64) -> Option<()> {
        self.budget().checked_sub(1)?;
        self.taken.push(key);
        let widths = self.scheme.widths();
        let mut delete = |index, sum| {
            let cell = self.cells.entry(index).or_default();
            *cell = widths.add(
                *cell,
                Cell {
                    count: u64::MAX,
                    sum,
                },
            );
            if *cell == Cell::default() {
                self.cells.remove(&index);
            }
        };
        self.scheme.column(key, &mut delete).ok()
    }

    pub fn take_all(&mut self, keys: impl IntoIterator<Item = u64>) -> Option<()> {
        keys.into_iter().try_for_each(|key| self.take(key))
    }

    /// Runs `guess` on a copy, which is kept if it comes out empty.
    pub fn attempt(&mut self, guess: impl FnOnce(&mut Rest<'a>) -> Option<()>) -> bool {
        let mut copy = self.clone();
        let has_worked = guess(&mut copy).is_some() && copy.cells.is_empty();
        if has_worked {
            *self = copy;
        }
        has_worked
    }
}
