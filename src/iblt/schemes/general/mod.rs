//! General schemes: a cell is an XOR of values from a BCH code, with no counter.

mod chain;
mod graph;
mod halves;

use super::{Construction, Family, Rest, Scheme, Shape, check_d, largest_key, require};
use crate::iblt::BuildError;
use crate::iblt::field::{Field, set_with_odd_power_sums};
use crate::iblt::packed::Widths;

/// Cell j receives x^(2j + 1).
#[derive(Debug)]
struct Bch {
    field: Field,
    d: usize,
}

/// Each cell is a whole BCH sketch, in a smaller field, for its own block of keys.
#[derive(Debug)]
struct OneCell(Bch);

impl Scheme {
    /// Any d in d cells of r bits, for nonzero keys of r bits: within d log d bits of the least possible.
    pub fn bch(bits: u32, d: usize) -> Result<Scheme, BuildError> {
        check_d(d)?;
        let keys = 1..=largest_key(bits)?;
        Shape {
            keys,
            ..shape("bch", bits, d, d as u128, d as u64)?
        }
        .with(Bch {
            field: Field::new(bits),
            d,
        })
    }

    /// Any d up to `bits`, with one cell a key.
    pub fn one_cell(bits: u32, d: usize) -> Result<Scheme, BuildError> {
        largest_key(bits)?;
        require(
            (1..=bits as usize).contains(&d),
            "d must be from 1 to the key width",
        )?;
        let field = Field::new(bits / d as u32);
        shape(
            "one-cell",
            bits,
            d,
            (1u128 << bits).div_ceil(field.max().into()),
            1,
        )?
        .with(OneCell(Bch { field, d }))
    }
}

fn shape(
    name: &'static str,
    bits: u32,
    d: usize,
    cells: u128,
    k: u64,
) -> Result<Shape, BuildError> {
    Ok(Shape {
        name,
        family: Family::General,
        keys: 0..=largest_key(bits)?,
        d,
        cells,
        widths: Widths {
            count: 0,
            sum: bits,
        },
        most_cells_per_key: k,
        has_constant_weight: true,
    })
}

/// Field elements side by side, the first lowest.
fn pack(field: Field, elements: impl Iterator<Item = u64>) -> u64 {
    (0..)
        .zip(elements)
        .fold(0, |word, (j, element)| word | element << (j * field.bits()))
}

fn unpack(field: Field, word: u64, count: usize) -> Vec<u64> {
    (0..count as u32)
        .map(|j| word >> (j * field.bits()) & field.max())
        .collect()
}

impl Construction for Bch {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        (0..self.d as u64)
            .zip(self.field.odd_powers(key))
            .for_each(|(cell, power)| add(cell, power));
    }

    fn list(&self, rest: &mut Rest<'_>) -> Option<()> {
        let sums: Vec<u64> = (0..self.d as u64).map(|cell| rest.cell(cell).sum).collect();
        rest.take_all(set_with_odd_power_sums(self.field, &sums)?)
    }
}

impl Construction for OneCell {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let Bch { field, d } = self.0;
        add(
            key / field.max(),
            pack(field, field.odd_powers(key % field.max() + 1).take(d)),
        );
    }

    fn list(&self, rest: &mut Rest<'_>) -> Option<()> {
        let Bch { field, d } = self.0;
        for (block, cell) in rest.cells.clone() {
            for x in set_with_odd_power_sums(field, &unpack(field, cell.sum, d))? {
                rest.take((block * field.max()).checked_add(x - 1)?)?;
            }
        }
        Some(())
    }
}
