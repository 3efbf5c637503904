//! `tapdiff replay` on captures with known drops.

mod bad_files;
mod clocks;
mod declared;
mod edges;
mod filters;
mod formats;
mod hops;
mod judging;
mod links;
mod matching;
mod members;
mod output_files;
mod outputs;
mod paths;
mod protocols;
mod recorded;
mod rewriting;
#[path = "../support/mod.rs"]
pub mod support;

use support::oracle::Outcome;
use support::path::{Path, Trace};
use support::report::{Pair, Report};
use support::traffic::Traffic;

/// Five seconds of mixed traffic that loses one packet in a hundred.
fn lossy() -> Trace {
    Path::default().trace(Traffic::default())
}

/// The same on a small scale, for tests that replay many pairs.
fn small() -> Trace {
    Path {
        loss: 0.03,
        ..Path::default()
    }
    .trace(Traffic {
        packets: 1500,
        per_second: 400,
        ..Traffic::default()
    })
}

#[track_caller]
fn assert_finds(report: &Report, trace: &Trace, case: impl std::fmt::Debug) {
    assert!(!trace.lost.is_empty());
    report
        .outcome()
        .assert_is(&Outcome::losing(&trace.lost), case);
}

/// Replays with no flags, and expects the trace's drops and nothing else.
#[track_caller]
fn replay_exactly(trace: &Trace, case: impl std::fmt::Debug) -> Report {
    let report = Pair::of(trace).replay(&[]);
    assert_finds(&report, trace, case);
    report
}
