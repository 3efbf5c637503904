//! Slow and plain arithmetic and enumeration, which share no code with the library.

use std::ops::RangeInclusive;

use tapdiff::iblt::{Iblt, Scheme, Table};

/// GF(2^bits), for 2 to 9 bits or 64.
#[derive(Clone, Copy)]
pub struct Gf(pub u32);

impl Gf {
    pub fn mul(self, a: u64, b: u64) -> u64 {
        let modulus: u128 = match self.0 {
            64 => 1 << 64 | 0x1B,
            bits => [0x7, 0xB, 0x13, 0x25, 0x43, 0x83, 0x11D, 0x211][bits as usize - 2],
        };
        let step = |product: u128, bit: u32| {
            let doubled = product << 1;
            doubled ^ (modulus * (doubled >> self.0)) ^ (u128::from(a) * u128::from(b >> bit & 1))
        };
        (0..self.0).rev().fold(0, step) as u64
    }

    pub fn power(self, x: u64, exponent: u32) -> u64 {
        (0..exponent).fold(1, |product, _| self.mul(product, x))
    }

    /// The sum of x^j over `set`, for each of the `exponents`.
    pub fn power_sums(self, set: &[u64], exponents: &[u32]) -> Vec<u64> {
        let sum = |&j: &u32| set.iter().fold(0, |sum, &x| sum ^ self.power(x, j));
        exponents.iter().map(sum).collect()
    }
}

/// Calls `visit` with every increasing list of up to `most` of the `keys`, the empty one included.
pub fn every_set(keys: RangeInclusive<u64>, most: usize, visit: &mut dyn FnMut(&[u64])) {
    fn extend(set: &mut Vec<u64>, keys: [u64; 2], most: usize, visit: &mut dyn FnMut(&[u64])) {
        visit(set);
        for key in (keys[0]..=keys[1]).filter(|_| most > 0) {
            set.push(key);
            extend(set, [key + 1, keys[1]], most - 1, visit);
            set.pop();
        }
    }
    extend(&mut Vec::new(), keys.into_inner().into(), most, visit);
}

pub fn table_of(scheme: &Scheme, keys: &[u64]) -> Table {
    let mut table = scheme.table().unwrap();
    keys.iter().for_each(|&key| table.insert(key).unwrap());
    table
}

/// Every cell's counter and sum.
pub fn cells_of(scheme: &Scheme, keys: &[u64]) -> Vec<(u64, u64)> {
    let mut cells = vec![(0, 0); scheme.cells() as usize];
    for (index, count, sum) in table_of(scheme, keys).occupied_cells() {
        cells[index as usize] = (count, sum);
    }
    cells
}

/// The cells that `key` touches.
pub fn column_of(scheme: &Scheme, key: u64) -> Vec<u64> {
    table_of(scheme, &[key])
        .occupied_cells()
        .map(|it| it.0)
        .collect()
}
