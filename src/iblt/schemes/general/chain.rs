//! Two cells a key for any even d: block i lies between cells i and i + 1.

use super::halves::{Half, Halves};
use super::{Construction, Rest, Scheme, largest_key, require, shape};
use crate::iblt::BuildError;
use crate::iblt::field::Field;

#[derive(Debug)]
struct Chain(Halves);

impl Scheme {
    /// Even d from 4 up to `bits`, with two cells a key: the paper's Construction 2, repaired.
    pub fn two_cells(bits: u32, d: usize) -> Result<Scheme, BuildError> {
        largest_key(bits)?;
        require(
            d.is_multiple_of(2) && (4..=bits as usize).contains(&d),
            "d must be even, and from 4 to the key width",
        )?;
        let halves = Halves {
            field: Field::new(2 * bits / d as u32),
            d,
        };
        shape("two-cells", bits, d, halves.blocks(bits) + 1, 2)?.with(Chain(halves))
    }
}

impl Chain {
    /// Lists on the guess that no block but `first` has more than d/2 keys.
    fn list_from_the_end(&self, rest: &mut Rest<'_>, first: u64) -> Option<()> {
        while let Some((&last, cell)) = rest
            .cells
            .last_key_value()
            .filter(|&(&last, _)| last > first + 1)
        {
            self.0.take_half(rest, last - 1, Half::Lower, cell.sum)?;
        }
        let values = [first, first + 1].map(|index| rest.cell(index).sum);
        self.0.take_joint(rest, first, values)
    }
}

impl Construction for Chain {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let (block, [upper, lower]) = self.0.split(key);
        add(block, upper);
        add(block + 1, lower);
    }

    fn list(&self, rest: &mut Rest<'_>) -> Option<()> {
        while let Some((&first, &cell)) = rest.cells.first_key_value() {
            if !rest.attempt(|copy| self.list_from_the_end(copy, first)) {
                self.0.take_half(rest, first, Half::Upper, cell.sum)?;
            }
        }
        Some(())
    }
}
