//! The two values of a key in the schemes with two cells a key.
//!
//! Keys form blocks, and within its block a key is an x other than 0 and 1. Its upper value is
//! (x^j + 1) and its lower value (x^−j + 1), for odd j below d. Either half alone lists d/2 keys of a
//! block, and both together list d. The paper's lower value, the next odd powers, can sum to zero on
//! three keys.

use super::{pack, unpack};
use crate::iblt::field::{Field, set_with_odd_power_sums, set_with_power_sums};
use crate::iblt::schemes::Rest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Half {
    Upper,
    Lower,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Halves {
    pub field: Field,
    pub d: usize,
}

impl Halves {
    fn block_size(self) -> u64 {
        self.field.max() - 1
    }

    /// The blocks that keys of `bits` bits fill.
    pub fn blocks(self, bits: u32) -> u128 {
        (1u128 << bits).div_ceil(self.block_size().into())
    }

    /// A key's block, and its upper and lower values.
    pub fn split(self, key: u64) -> (u64, [u64; 2]) {
        (
            key / self.block_size(),
            self.values(key % self.block_size() + 2),
        )
    }

    fn values(self, x: u64) -> [u64; 2] {
        [x, self.field.inverse(x)].map(|base| {
            pack(
                self.field,
                self.field
                    .odd_powers(base)
                    .take(self.d / 2)
                    .map(|power| power ^ 1),
            )
        })
    }

    /// The odd power sums in a cell, if its block holds a number of keys of this parity.
    fn sums(self, value: u64, parity: u64) -> Vec<u64> {
        unpack(self.field, value, self.d / 2)
            .into_iter()
            .map(|sum| sum ^ parity)
            .collect()
    }

    /// Takes out up to d/2 keys of a block, given one half of their sum.
    pub fn take_half(self, rest: &mut Rest<'_>, block: u64, half: Half, value: u64) -> Option<()> {
        let fits = |parity| {
            set_with_odd_power_sums(self.field, &self.sums(value, parity))
                .filter(|set| set.len() as u64 % 2 == parity && !set.contains(&1))
        };
        let mut set = (0..2).find_map(fits)?;
        if half == Half::Lower {
            set.iter_mut().for_each(|x| *x = self.field.inverse(*x));
        }
        self.take(rest, block, &set)
    }

    /// Takes out up to d keys of a block, given both halves.
    pub fn take_joint(self, rest: &mut Rest<'_>, block: u64, values: [u64; 2]) -> Option<()> {
        let fits = |parity| {
            let [rising, falling] =
                values.map(|value| self.field.with_even_sums(&self.sums(value, parity)));
            let sums: Vec<u64> = falling
                .into_iter()
                .rev()
                .skip(1)
                .chain([parity])
                .chain(rising)
                .collect();
            let set = set_with_power_sums(self.field, &sums)?;
            let encoded = set
                .iter()
                .map(|&x| self.values(x))
                .fold([0; 2], |sum, it| [sum[0] ^ it[0], sum[1] ^ it[1]]);
            (encoded == values && !set.contains(&1)).then_some(set)
        };
        self.take(rest, block, &(0..2).find_map(fits)?)
    }

    /// Fails on an empty set, so that every success is progress.
    fn take(self, rest: &mut Rest<'_>, block: u64, set: &[u64]) -> Option<()> {
        let first = block
            .checked_mul(self.block_size())
            .filter(|_| !set.is_empty())?;
        set.iter()
            .try_for_each(|x| rest.take(first.checked_add(x - 2)?))
    }
}
