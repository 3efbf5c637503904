//! Standard schemes for one small d each.

use super::{Construction, Scheme, Shape, ceil_sqrt, check, require, shape};
use crate::iblt::field::Field;
use crate::iblt::schemes::largest_key;
use crate::iblt::{BuildError, cubic};

/// After three cells for the lowest two bits, one group of cells for each digit.
#[derive(Debug)]
struct Ternary(Vec<u64>);

/// A cell for the key's column, and one for its row, in a square of this side.
#[derive(Debug)]
struct Grid(u64);

/// Bose's triples on three times this many points, less those that join a point's three copies.
#[derive(Debug)]
struct Triples(u64);

/// Two cells for each bit of (x, x³): one for each of its values.
#[derive(Debug)]
struct BitPairs(Field);

impl Scheme {
    /// d = 3 in ⌈3 log₃ n⌉ cells.
    pub fn ternary(n: u128) -> Result<Scheme, BuildError> {
        check(n, 3)?;
        // The margin keeps a power of three from rounding up; the capacity test is exact.
        let mut cells = ((3.0 * (n as f64).log(3.0) - 1e-9).ceil() as u64).max(3);
        while radices(cells)
            .iter()
            .fold(4, |capacity, &radix| capacity * u128::from(radix))
            < n
        {
            cells += 1;
        }
        let radices = radices(cells);
        Shape {
            has_constant_weight: false,
            ..shape("ternary", n, 3, cells.into(), 3 + radices.len() as u64)
        }
        .with(Ternary(radices))
    }

    /// d = 3 with two cells a key, in ⌈2√n⌉ cells.
    pub fn grid(n: u128) -> Result<Scheme, BuildError> {
        check(n, 3)?;
        let side = ceil_sqrt(n);
        shape("grid", n, 3, u128::from(side) + n.div_ceil(side.into()), 2).with(Grid(side))
    }

    /// d = 5 with three cells a key, in 3(2⌈√(n/6)⌉ + 1) cells.
    pub fn triples(n: u128) -> Result<Scheme, BuildError> {
        check(n, 5)?;
        let points = 2 * ceil_sqrt(n.div_ceil(6)) + 1;
        shape("triples", n, 5, 3 * u128::from(points), 3).with(Triples(points))
    }

    /// d = 4 in 4r cells, for nonzero keys of r bits.
    pub fn bit_pairs(bits: u32) -> Result<Scheme, BuildError> {
        let largest = largest_key(bits)?;
        require(bits >= 2, "keys must have 2 bits at least")?;
        Shape {
            keys: 1..=largest,
            ..shape(
                "bit-pairs",
                1 << bits,
                4,
                4 * u128::from(bits),
                2 * u64::from(bits),
            )
        }
        .with(BitPairs(Field::new(bits)))
    }
}

fn radices(cells: u64) -> Vec<u64> {
    let mut left = cells - 3;
    std::iter::from_fn(|| {
        let radix = if left == 3 || left > 4 { 3 } else { 2 };
        left = left.checked_sub(radix)?;
        Some(radix)
    })
    .collect()
}

impl Construction for Ternary {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        (0..3)
            .filter(|&cell| key % 4 == cell || key % 4 == 3)
            .for_each(|cell| add(cell, key));
        let (mut digits, mut start) = (key / 4, 3);
        for &radix in &self.0 {
            add(start + digits % radix, key);
            (digits, start) = (digits / radix, start + radix);
        }
    }
}

impl Construction for Grid {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        add(key % self.0, key);
        add(self.0 + key / self.0, key);
    }
}

impl Construction for Triples {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let (q, copy, pair) = (self.0, key % 3, u128::from(key / 3));
        let y = (1 + 8 * pair).isqrt().div_ceil(2);
        let (x, y) = ((pair - y * (y - 1) / 2) as u64, y as u64);
        // Half of x + y, modulo the odd q.
        let z = (x + y + (x + y) % 2 * q) / 2 % q;
        for cell in [copy * q + x, copy * q + y, (copy + 1) % 3 * q + z] {
            add(cell, key);
        }
    }
}

impl Construction for BitPairs {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let bits = cubic::column(self.0, key);
        (0..2 * u64::from(self.0.bits())).for_each(|j| add(2 * j + (bits >> j & 1) as u64, key));
    }
}
