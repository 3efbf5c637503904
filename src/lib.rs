//! Passive packet-loss monitoring with invertible Bloom lookup tables.
//!
//! The library's stable interface is [`iblt`]. Everything else serves the `tapdiff` command.

pub mod iblt;

mod capture;
mod cli;
mod cpu;
mod engine;
mod export;
mod link;
mod live;
mod model;
mod packet;
mod replay;
mod report;
mod stop;
mod time;
mod units;

pub use cli::run;

/// What the tests, benchmarks and fuzz targets reach into. It may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::capture::*;
    pub use crate::engine::*;
    pub use crate::iblt::hybrid::*;
    pub use crate::link::*;
    pub use crate::model::*;
    pub use crate::packet::*;
    pub use crate::time::*;
}
