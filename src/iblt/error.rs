//! What can go wrong with a table.

/// Two tables of different shapes cannot be combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the tables were built with different parameters")]
pub struct Mismatch;

/// Why a table gave no listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ListError {
    /// No set within the scheme's guarantee encodes to this table.
    #[error("the table holds more than the scheme can list")]
    Unlistable,
    /// The keys are known, but more than one choice of signs or payloads fits.
    #[error("more than one choice of signs and payloads fits the table")]
    Ambiguous,
}

/// Why there is no such scheme or table.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// The parameters break the rule that this names.
    #[error("{0}")]
    Parameters(&'static str),
    /// The table cannot be allocated.
    #[error("a table of {bits} bits is too large to allocate")]
    TooLarge {
        /// Its size.
        bits: u128,
    },
}

/// A key outside the scheme's universe. The table is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("key {0} is outside the scheme's universe")]
pub struct KeyError(pub u64);

/// Why bytes are no table of the scheme that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The first byte is no version that this release reads.
    #[error("not a table, or one of a later release: its version is {0}")]
    Version(u8),
    /// They were written from a table with another scheme, other parameters or other payloads.
    #[error("the bytes are of a table with different parameters")]
    OtherScheme,
    /// They were cut short, or something follows them.
    #[error("the table takes {expected} bytes, but there are {found}")]
    Length {
        /// What every table of the scheme takes.
        expected: u128,
        /// What was given.
        found: usize,
    },
    /// They were changed after they were written.
    #[error("the table's bytes are damaged")]
    Damaged,
}
