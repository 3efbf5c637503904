//! The `iblt` library through its public interface, and the agent's own table.

mod agent;
mod bytes;
mod command;
mod guarantees;
mod model;
mod paper;
mod signed;
mod sizes;
#[path = "../support/mod.rs"]
pub mod support;
mod vectors;
