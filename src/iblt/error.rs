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
