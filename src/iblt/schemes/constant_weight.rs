//! d = 3 with 1-bit counters, where key u takes the u-th smallest choice of w cells.

use super::indel::list_by_parity;
use super::{Construction, Family, Rest, Scheme, Shape, largest_key, least, require};
use crate::iblt::BuildError;
use crate::iblt::packed::{Cell, Widths};

#[derive(Debug)]
struct ConstantWeight {
    weight: u32,
    /// The cells to choose from.
    choices: u128,
    has_total: bool,
}

impl Scheme {
    /// d = 3 with 1-bit counters and exactly `k` cells a key, from 1 to 64. Lists by a short search.
    pub fn constant_weight(bits: u32, k: u32) -> Result<Scheme, BuildError> {
        build("constant-weight", bits, k, false)
    }

    /// As [`Scheme::constant_weight`], with the paper's last cell that takes every key: `k` + 1
    /// cells a key, and no search.
    pub fn constant_weight_with_total(bits: u32, k: u32) -> Result<Scheme, BuildError> {
        build("constant-weight-total", bits, k, true)
    }
}

fn build(
    name: &'static str,
    bits: u32,
    weight: u32,
    has_total: bool,
) -> Result<Scheme, BuildError> {
    let largest = largest_key(bits)?;
    require((1..=64).contains(&weight), "k must be from 1 to 64")?;
    let choices = least(1..=1 << 65, |cells| {
        binomial(cells, weight) > largest.into()
    });
    Shape {
        name,
        family: Family::StandardIndel,
        keys: 0..=largest,
        d: 3,
        cells: choices + u128::from(has_total),
        widths: Widths {
            count: 1,
            sum: bits,
        },
        most_cells_per_key: u64::from(weight) + u64::from(has_total),
        has_constant_weight: true,
    }
    .with(ConstantWeight {
        weight,
        choices,
        has_total,
    })
}

/// Exact below 2^120, and large beyond.
fn binomial(n: u128, k: u32) -> u128 {
    let Some(others) = n.checked_sub(k.into()) else {
        return 0;
    };
    (1..=others.min(k.into()))
        .try_fold(1, |product: u128, i| {
            Some(product.checked_mul(n + 1 - i)? / i)
        })
        .unwrap_or(u128::MAX)
}

impl ConstantWeight {
    /// The key that takes exactly these cells, which ascend.
    fn key_of(&self, cells: &[u64]) -> Option<u64> {
        let rank = (1..).zip(cells).fold(0, |rank: u128, (k, &cell)| {
            rank.saturating_add(binomial(cell.into(), k))
        });
        rank.try_into()
            .ok()
            .filter(|_| cells.len() == self.weight as usize)
    }

    fn search(&self, rest: &mut Rest<'_>) -> Option<()> {
        // An even cell holds two keys, and the cells unlike it are then those of the third.
        let third = |pair: &Cell| {
            let unlike = rest.cells.iter().filter(|(_, cell)| *cell != pair);
            self.key_of(&unlike.map(|(&index, _)| index).collect::<Vec<_>>())
        };
        let mut candidates: Vec<u64> = rest
            .cells
            .values()
            .filter_map(|cell| {
                if cell.count == 1 {
                    Some(cell.sum)
                } else {
                    third(cell)
                }
            })
            .collect();
        candidates.sort_unstable();
        candidates.dedup();
        // Three keys make seven sums at most.
        let is_found = rest.cells.is_empty()
            || candidates.len() <= 7
                && candidates.into_iter().any(|key| {
                    rest.attempt(|copy| copy.take(key).and_then(|()| self.search(copy)))
                });
        is_found.then_some(())
    }
}

impl Construction for ConstantWeight {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let (mut rank, mut above) = (u128::from(key), self.choices);
        for k in (1..=self.weight).rev() {
            above = least(0..=above, |cell| binomial(cell, k) > rank) - 1;
            rank -= binomial(above, k);
            add(above as u64, key);
        }
        if self.has_total {
            add(self.choices as u64, key);
        }
    }

    fn list(&self, rest: &mut Rest<'_>) -> Option<()> {
        if self.has_total {
            list_by_parity(rest, self.choices as u64)
        } else {
            self.search(rest)
        }
    }
}
