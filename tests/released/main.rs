//! What version 0.1.0 offered, and every later one must: flags, JSON, metrics, routes, exit
//! statuses and stored files. `files/` holds what that version wrote or read; never regenerate it.

mod commands;
mod json;
mod live;
mod metrics;
#[path = "../support/mod.rs"]
pub mod support;

use std::path::PathBuf;
use std::process::Command;

use support::harness::{project_file, tapdiff};

fn file(name: &str) -> PathBuf {
    project_file("tests/released/files").join(name)
}

fn read(name: &str) -> String {
    std::fs::read_to_string(file(name)).unwrap()
}

/// Compares the stored pair: a NAT, four lost packets, local traffic and a cut-off last frame.
fn replay(flags: &[&str]) -> Command {
    let mut command = tapdiff(&["replay", "up.pcap", "down.pcap"]);
    command.args(flags).current_dir(file(""));
    command
}
