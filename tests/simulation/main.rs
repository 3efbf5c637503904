//! The live engine on virtual time, against an exact join. `TAPDIFF_SEEDS` runs more cases.

mod faults;
mod paths;
mod rewriting;
#[path = "../support/mod.rs"]
pub mod support;
mod vectors;
mod world;
