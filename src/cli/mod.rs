//! The command line.

use std::process::ExitCode;

/// Runs the `tapdiff` command with the process's arguments.
pub fn run() -> ExitCode {
    todo!()
}
