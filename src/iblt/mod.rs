//! Invertible Bloom lookup tables.

mod cubic;
mod error;
mod field;
pub(crate) mod hybrid;

pub use error::{ListError, Mismatch};

/// The side of a difference that a key is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    /// Inserted, or present only in the table that was subtracted from.
    Plus,
    /// Deleted, or present only in the table that was subtracted.
    Minus,
}

impl Sign {
    /// What a key of this sign adds to a counter, modulo 4.
    fn count(self) -> u8 {
        match self {
            Sign::Plus => 1,
            Sign::Minus => 3,
        }
    }
}

/// The positions of the set bits, lowest first.
#[inline]
fn set_bits(mut bits: u128) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(position)
    })
}

#[inline]
fn xor_into(sums: &mut [u64], terms: &[u64]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum ^= term;
    }
}

#[inline]
fn all_zero(words: &[u64]) -> bool {
    // A block at a time, so that the loop is vectorised and still stops early.
    words
        .chunks(64)
        .all(|block| block.iter().fold(0, |any, word| any | word) == 0)
}
