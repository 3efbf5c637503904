//! Sources of frames: capture files and live interfaces.

mod file;
mod filter;
mod interface;

pub use file::*;
pub use filter::Filter;
pub use interface::*;
