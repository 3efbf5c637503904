//! What the benchmarks share.

#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::time::Duration;

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use self::support::harness::Running;
use self::support::path::Path;
use self::support::traffic::Traffic;

/// IPv4 UDP one way, in frames of 128 bytes: 10,000 flows at a million packets a second.
pub fn base_traffic() -> Traffic {
    Traffic {
        packets: 4_000_000,
        per_second: 1_000_000,
        flows: 10_000,
        tcp: 0.0,
        v6: 0.0,
        reverse: 0.0,
        sizes: (114, 114),
        ..Traffic::default()
    }
}

/// Half TCP and half IPv6, in both directions.
pub fn mixed(traffic: Traffic) -> Traffic {
    Traffic {
        tcp: 0.5,
        v6: 0.5,
        reverse: 0.5,
        ..traffic
    }
}

/// 2 ms of delay.
pub fn losing(loss: f64) -> Path {
    Path {
        loss,
        spared: 5000,
        ..Path::default()
    }
}

/// Whether the command line asks for this case: `cargo bench --bench replay -- base`.
pub fn is_wanted(case: &str) -> bool {
    let names: Vec<String> = std::env::args()
        .skip(1)
        .filter(|it| !it.starts_with('-'))
        .collect();
    names.is_empty() || names.iter().any(|name| case.contains(name))
}

/// The processor time that a process has used, in user space and in the kernel.
pub fn processor_seconds(process: &Running) -> f64 {
    let clock = clock_getcpuclockid(Pid::from_raw(process.0.id() as i32)).unwrap();
    Duration::from(clock.now().unwrap()).as_secs_f64()
}
