//! The paper's rows (x, x³, 1), and how to list a signed difference from them.
//!
//! Over GF(2^r) there are 2r + 1 cells. Key x goes to cell j if bit j of x is set, to cell r + j if
//! bit j of x³ is, and always to the last. These columns are those of an extended BCH code, so any
//! five are independent.
//!
//! Peeling is unsound once keys have signs: +1, +2, −4 looks like the single key 7. Instead the key
//! sums yield the power sums S₁ to S₁₃, which name up to seven keys, and a linear system then gives
//! their signs and payloads. Six or seven columns can be dependent; then no lister could tell.

use super::field::{Field, set_with_odd_power_sums};
use super::{ListError, Sign};

/// The most keys that [`list`] finds.
pub(crate) const MOST_KEYS: usize = 7;

/// One cell, with `P` words of payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cell<const P: usize> {
    /// Insertions less deletions, modulo 4.
    pub count: u8,
    pub key: u64,
    pub payload: [u64; P],
}

/// A key of a signed difference, with what was stored beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signed<const P: usize> {
    /// The key.
    pub key: u64,
    /// The payload that came with the key.
    pub payload: [u64; P],
    /// Whether the key was inserted or deleted.
    pub sign: Sign,
}

/// Bit i tells whether `key` goes to cell i. The last cell, which takes every key, has no bit.
#[inline]
pub(crate) fn column(field: Field, key: u64) -> u128 {
    u128::from(key) | u128::from(field.cube(key)) << field.bits()
}

/// The keys, in increasing order, that encode to exactly these 2r + 1 cells.
pub(crate) fn list<const P: usize>(
    field: Field,
    cells: &[Cell<P>],
) -> Result<Vec<Signed<P>>, ListError> {
    let keys = keys(field, cells).ok_or(ListError::Unlistable)?;
    let columns: Vec<u128> = keys.iter().map(|&key| column(field, key)).collect();
    let mut system = System::default();
    for (index, cell) in cells.iter().enumerate() {
        let is_member = |&i: &usize| index == cells.len() - 1 || columns[i] >> index & 1 == 1;
        let (members, key_sum) = (0..keys.len())
            .filter(is_member)
            .fold((0u8, 0), |(members, sum), i| {
                (members | 1 << i, sum ^ keys[i])
            });
        // Each deleted key counts 3 where an inserted one counts 1.
        let excess = cell.count.wrapping_sub(members.count_ones() as u8) & 3;
        let equation = Equation {
            members,
            negative: excess == 2,
            payload: cell.payload,
        };
        if key_sum != cell.key || excess & 1 == 1 || !system.add(equation) {
            return Err(ListError::Unlistable);
        }
    }
    system.solve(&keys).ok_or(ListError::Ambiguous)
}

/// The only set of up to seven keys that these key sums can come from.
fn keys<const P: usize>(field: Field, cells: &[Cell<P>]) -> Option<Vec<u64>> {
    let (last, rows) = cells.split_last()?;
    let (linear, cubic) = rows.split_at(field.bits() as usize);
    // Row j sums x over the keys whose y has bit j, and y^(2^i) is the sum of α^(j·2^i) over those
    // bits. So weighting row j by α^(j·2^i) sums x·y^(2^i), where y is x or x³.
    let weighted = |rows: &[Cell<P>], weight: u64, term: &dyn Fn(u64) -> u64| {
        rows.iter()
            .rev()
            .fold(0, |sum, cell| field.mul(sum, weight) ^ term(cell.key))
    };
    let eighth_power = |x| field.square(field.square(field.square(x)));
    let alpha = 2;
    let alpha2 = field.square(alpha);
    let alpha4 = field.square(alpha2);
    let sums: [u64; MOST_KEYS] = [
        last.key,
        weighted(linear, alpha2, &|x| x),
        weighted(linear, alpha4, &|x| x),
        weighted(cubic, alpha2, &|x| x),
        weighted(linear, field.square(alpha4), &|x| x),
        weighted(cubic, alpha, &eighth_power),
        weighted(cubic, alpha4, &|x| x),
    ];
    let mut keys = set_with_odd_power_sums(field, &sums)?;
    // Key 0 shows in the last counter alone.
    if keys.len() % 2 != usize::from(last.count & 1) {
        keys.push(0);
    }
    keys.sort_unstable();
    (keys.len() <= MOST_KEYS).then_some(keys)
}

/// The XOR of the signs and of the payloads of some keys, given as a bit mask.
#[derive(Clone, Copy)]
struct Equation<const P: usize> {
    members: u8,
    negative: bool,
    payload: [u64; P],
}

impl<const P: usize> Equation<P> {
    fn add(&mut self, other: &Self) {
        self.members ^= other.members;
        self.negative ^= other.negative;
        for (word, other) in self.payload.iter_mut().zip(other.payload) {
            *word ^= other;
        }
    }
}

/// Equations over GF(2) in echelon form: the lowest member of equation i is key i.
#[derive(Default)]
struct System<const P: usize>([Option<Equation<P>>; MOST_KEYS]);

impl<const P: usize> System<P> {
    /// Whether `equation` agrees with the earlier ones.
    fn add(&mut self, mut equation: Equation<P>) -> bool {
        while equation.members != 0 {
            match &mut self.0[equation.members.trailing_zeros() as usize] {
                Some(pivot) => equation.add(pivot),
                vacant => {
                    *vacant = Some(equation);
                    return true;
                }
            }
        }
        !equation.negative && equation.payload == [0; P]
    }

    /// Each key's sign and payload, unless the equations leave a choice.
    fn solve(mut self, keys: &[u64]) -> Option<Vec<Signed<P>>> {
        let mut listed = Vec::with_capacity(keys.len());
        for (i, &key) in keys.iter().enumerate().rev() {
            let solved = self.0[i]?;
            for earlier in self.0[..i].iter_mut().flatten() {
                if earlier.members >> i & 1 == 1 {
                    earlier.add(&solved);
                }
            }
            let sign = if solved.negative {
                Sign::Minus
            } else {
                Sign::Plus
            };
            listed.push(Signed {
                key,
                payload: solved.payload,
                sign,
            });
        }
        listed.reverse();
        Some(listed)
    }
}
