//! Invertible Bloom lookup tables that are guaranteed to list every set of up to `d` keys.
//!
//! The constructions are those of Bar-Lev, Mizrahi, Etzion, Rottenstreich and Yaakobi, "Coding for
//! IBLTs with Listing Guarantees". A [`Scheme`] describes one and knows its size; its [`Table`] holds
//! keys. Two parties with nearly the same set find the difference from one table each:
//!
//! ```
//! use tapdiff::iblt::{Iblt, Scheme, Table};
//!
//! // Both agree on a scheme: keys of 64 bits, of which up to 4 differ.
//! let scheme = Scheme::bch(64, 4)?;
//!
//! // They send the table of their keys, which takes 41 bytes however many there are.
//! let mut theirs = scheme.table()?;
//! for key in (1..=10_000).filter(|key| ![17, 4242].contains(key)) {
//!     theirs.insert(key)?;
//! }
//! let message: Vec<u8> = theirs.to_bytes();
//! assert_eq!(message.len(), 41);
//!
//! // We subtract it from ours.
//! let mut ours = scheme.table()?;
//! for key in 1..=10_000 {
//!     ours.insert(key)?;
//! }
//! ours.subtract(&Table::from_bytes(&scheme, &message)?)?;
//! assert_eq!(ours.list()?, [17, 4242]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`SignedTable`] also tells which side has each key, and carries a payload with it.

mod bytes;
mod cubic;
mod error;
mod field;
pub(crate) mod hybrid;
mod packed;
mod schemes;
mod signed;
mod table;

pub use cubic::Signed;
pub use error::{BuildError, DecodeError, KeyError, ListError, Mismatch};
pub use schemes::{Family, Scheme};
pub use signed::SignedTable;
pub use table::Table;

/// What every table can do. Tables hold sets: a key that is present must not be inserted again.
pub trait Iblt {
    /// What goes in: a key, with its payload if the table has them.
    type Item;
    /// What comes out.
    type Listed;

    /// Adds an item.
    fn insert(&mut self, item: Self::Item) -> Result<(), KeyError>;

    /// Takes an item away.
    fn delete(&mut self, item: Self::Item) -> Result<(), KeyError>;

    /// Deletes every item of `other`. Unless `other` holds a subset, the result lists only in a
    /// [`SignedTable`], with 1-bit counters, or in the general family.
    fn subtract(&mut self, other: &Self) -> Result<(), Mismatch>;

    /// The items in order of key, checked by encoding them again.
    ///
    /// A table that holds more than its guarantee usually fails, but may equal the table of a
    /// smaller set, which is then the answer.
    fn list(&self) -> Result<Vec<Self::Listed>, ListError>;

    /// The size of the cells, which are stored packed.
    fn size_bits(&self) -> u128;
}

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
