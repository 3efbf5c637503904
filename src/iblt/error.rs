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
