//! Warnings, and what was detected.

use serde::Serialize;

/// Something that the user should know about a measurement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Notice {
    /// A stable name for programs.
    pub code: &'static str,
    /// The matter and its remedy, in one line.
    pub message: String,
}

impl Notice {
    /// A notice from its parts.
    pub fn new(code: &'static str, message: impl Into<String>) -> Notice {
        Notice {
            code,
            message: message.into(),
        }
    }
}
