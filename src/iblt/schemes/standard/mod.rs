//! Standard schemes: every set of up to d keys has a cell that holds just one of them.

mod designs;
mod latin;
mod primes;
mod recursive;

use super::{Construction, Family, Rest, Scheme, Shape, check_d, require};
use crate::iblt::BuildError;
use crate::iblt::packed::Widths;

pub(super) fn peel(rest: &mut Rest<'_>) -> Option<()> {
    while let Some(pure) = rest.cells.values().find(|cell| cell.count == 1) {
        rest.take(pure.sum)?;
    }
    Some(())
}

fn check(n: u128, d: usize) -> Result<(), BuildError> {
    require((2..=1 << 64).contains(&n), "n must be from 2 to 2^64")?;
    check_d(d)
}

/// The shape for keys below `n`, each in `k` cells.
fn shape(name: &'static str, n: u128, d: usize, cells: u128, k: u64) -> Shape {
    let bits = (n - 1).ilog2() + 1;
    Shape {
        name,
        family: Family::Standard,
        keys: 0..=(n - 1) as u64,
        d,
        cells,
        widths: Widths {
            count: bits,
            sum: bits,
        },
        most_cells_per_key: k,
        has_constant_weight: true,
    }
}

fn ceil_sqrt(n: u128) -> u64 {
    (n - 1).isqrt() as u64 + 1
}

#[derive(Debug)]
struct Matrix(Vec<Vec<u64>>);

impl Scheme {
    /// Your own mapping: key u goes to the cells in `columns[u]`. That every set of up to `d` keys
    /// peels is your promise; a set that does not is an error at listing, never a wrong answer.
    ///
    /// ```
    /// use tapdiff::iblt::{Iblt, Scheme};
    ///
    /// let mut table = Scheme::from_matrix(vec![vec![0], vec![1], vec![0, 1]], 2)?.table()?;
    /// table.insert(0)?;
    /// table.insert(2)?;
    /// assert_eq!(table.list()?, [0, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_matrix(mut columns: Vec<Vec<u64>>, d: usize) -> Result<Scheme, BuildError> {
        let n = columns.len() as u128;
        check(n, d)?;
        for column in &mut columns {
            column.sort_unstable();
            require(
                !column.is_empty() && column.is_sorted_by(|a, b| a < b),
                "each column must name one cell or more, each once",
            )?;
        }
        let cells = columns
            .iter()
            .flatten()
            .max()
            .map_or(0, |&last| u128::from(last) + 1);
        let k = columns.iter().map(Vec::len).max().unwrap_or(0);
        let has_constant_weight = columns.iter().all(|column| column.len() == k);
        Shape {
            has_constant_weight,
            ..shape("matrix", n, d, cells, k as u64)
        }
        .with(Matrix(columns))
    }
}

impl Construction for Matrix {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        self.0[key as usize].iter().for_each(|&cell| add(cell, key));
    }

    fn given_columns(&self) -> &[Vec<u64>] {
        &self.0
    }
}
