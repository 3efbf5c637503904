//! Standard-indel schemes whose cells follow the bits of the key. The last cell takes every key.

use super::{Construction, Family, Rest, Scheme, Shape, largest_key, require};
use crate::iblt::field::Field;
use crate::iblt::packed::{Cell, Widths};
use crate::iblt::{BuildError, Sign, cubic, set_bits};

#[derive(Clone, Copy, Debug)]
enum Lister {
    ExtendedPeeling,
    Parity,
    PowerSums,
}

#[derive(Debug)]
struct BitRows {
    field: Field,
    has_cubes: bool,
    last: u64,
    lister: Lister,
}

impl Scheme {
    /// d = 3 with 2-bit counters, in (r + 2)(r + 1) bits for keys of r bits.
    pub fn two_bit_d3(bits: u32) -> Result<Scheme, BuildError> {
        bit_rows("two-bit-d3", bits, 3, Lister::ExtendedPeeling)
    }

    /// d = 4 with 2-bit counters, in (r + 2)(2r + 1) bits for nonzero keys of r bits.
    pub fn two_bit_d4(bits: u32) -> Result<Scheme, BuildError> {
        bit_rows("two-bit-d4", bits, 4, Lister::ExtendedPeeling)
    }

    /// d = 5 in the cells of [`Scheme::two_bit_d4`], listed by power sums. For signs and payloads
    /// see [`SignedTable`](crate::iblt::SignedTable).
    pub fn power_sums(bits: u32) -> Result<Scheme, BuildError> {
        bit_rows("power-sums", bits, 5, Lister::PowerSums)
    }

    /// d = 3 with 1-bit counters, in (r + 1)² bits for keys of r bits.
    pub fn one_bit(bits: u32) -> Result<Scheme, BuildError> {
        bit_rows("one-bit", bits, 3, Lister::Parity)
    }
}

fn bit_rows(name: &'static str, bits: u32, d: usize, lister: Lister) -> Result<Scheme, BuildError> {
    let (largest, has_cubes) = (largest_key(bits)?, d > 3);
    require(bits >= 2 || !has_cubes, "keys must have 2 bits at least")?;
    let last = u64::from(bits) << u32::from(has_cubes);
    let count = if matches!(lister, Lister::Parity) {
        1
    } else {
        2
    };
    Shape {
        name,
        family: Family::StandardIndel,
        keys: has_cubes.into()..=largest,
        d,
        cells: u128::from(last) + 1,
        widths: Widths { count, sum: bits },
        most_cells_per_key: last + 1,
        has_constant_weight: false,
    }
    .with(BitRows {
        field: Field::new(bits),
        has_cubes,
        last,
        lister,
    })
}

impl Construction for BitRows {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let column = if self.has_cubes {
            cubic::column(self.field, key)
        } else {
            key.into()
        };
        set_bits(column).for_each(|index| add(index as u64, key));
        add(self.last, key);
    }

    fn list(&self, rest: &mut Rest<'_>) -> Option<()> {
        match self.lister {
            Lister::ExtendedPeeling => peel_extended(rest, self.last),
            Lister::Parity => list_by_parity(rest, self.last),
            Lister::PowerSums => {
                let cell = |index| {
                    let Cell { count, sum } = rest.cell(index);
                    cubic::Cell {
                        count: count as u8,
                        key: sum,
                        payload: [],
                    }
                };
                let listed =
                    cubic::list(self.field, &(0..=self.last).map(cell).collect::<Vec<_>>()).ok()?;
                listed
                    .iter()
                    .try_for_each(|item| rest.take((item.sign == Sign::Plus).then_some(item.key)?))
            }
        }
    }
}

/// A cell that lacks one key of the last cell gives that key away. The paper allows any two cells
/// whose counts differ by one, but only the last is sure to hold all the keys of another.
fn peel_extended(rest: &mut Rest<'_>, last: u64) -> Option<()> {
    while !rest.cells.is_empty() {
        let all = rest.cell(last);
        let with_count = |count| {
            rest.cells
                .values()
                .find(|cell| cell.count == count)
                .map(|cell| cell.sum)
        };
        let all_but_one = Some((all.count + 3) % 4).filter(|&count| count >= 2);
        rest.take(with_count(1).or_else(|| Some(with_count(all_but_one?)? ^ all.sum))?)?;
    }
    Some(())
}

/// Lists up to three keys from 1-bit counters.
pub(super) fn list_by_parity(rest: &mut Rest<'_>, last: u64) -> Option<()> {
    let all = rest.cell(last);
    if all.count == 1 {
        let Some(part) = rest.cells.values().find(|&&cell| cell != all) else {
            return rest.take(all.sum);
        };
        rest.take(if part.count == 1 {
            part.sum
        } else {
            part.sum ^ all.sum
        })?;
    }
    let pair = rest.cell(last).sum;
    if pair == 0 {
        return Some(());
    }
    let one = rest.cells.values().find(|cell| cell.count == 1)?.sum;
    rest.take_all([one, one ^ pair])
}
