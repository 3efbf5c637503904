//! Sources of frames: capture files and live interfaces.

mod file;
mod interface;

pub use file::*;
pub use interface::*;
