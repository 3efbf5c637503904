//! The standard `process_` series. The prometheus crate's own count CPU time in whole seconds,
//! which is too coarse for an agent that is mostly idle.

use std::time::SystemTime;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::catalog::{self, Sample};

/// The present time in seconds since 1970.
pub(super) fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0.0, |since| since.as_secs_f64())
}

/// Those of the series that this system can give.
pub(super) fn samples(start_time: f64) -> impl Iterator<Item = Sample> {
    [
        (&catalog::PROCESS_START, Some(start_time)),
        (&catalog::PROCESS_CPU, cpu_seconds()),
        (&catalog::PROCESS_MEMORY, resident_bytes()),
    ]
    .into_iter()
    .filter_map(|(family, value)| Some(family.sample(&[], value?)))
}

fn cpu_seconds() -> Option<f64> {
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    Some((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: f64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.0)
}
