//! Capture files.

/// One point's capture, which can be read any number of times.
pub struct Input;
