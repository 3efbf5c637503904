//! Clocks that differ.

use crate::support::path::Path;
use crate::support::report::{DIRECTIONS, Pair};
use crate::support::traffic::Traffic;
use crate::support::{MS, SECOND, START};
use crate::{assert_finds, lossy, replay_exactly};

const DAY: i64 = 86_400 * SECOND;

#[test]
fn any_offset_is_found_and_leaves_the_delay() {
    for offset in [0, 5 * MS, -5 * MS, 37 * SECOND, -DAY] {
        let mut trace = lossy();
        trace.rewrite(1, |packet| packet.time += offset);
        let report = replay_exactly(&trace, offset);
        let found = report.0["clock"]["offset_seconds"].as_f64().unwrap();
        assert!(
            (found - offset as f64 / 1e9).abs() < 1e-4,
            "{found} for {offset}"
        );
        for direction in DIRECTIONS {
            let delay = |name: &str| report.0["delay"][direction][name].as_f64().unwrap();
            assert!(
                (0.002..0.0021).contains(&delay("median_seconds")),
                "{}",
                report.0["delay"]
            );
            assert!((delay("median_seconds")..0.0022).contains(&delay("p99_seconds")));
        }
    }
}

#[test]
fn drift_is_followed_far_beyond_the_delay_limit() {
    let mut trace = Path::default().trace(Traffic {
        per_second: 1,
        ..Traffic::default()
    });
    trace.rewrite(1, |packet| packet.time += (packet.time - START) / 10_000);
    let drift = replay_exactly(&trace, "100 ppm").0["clock"]["drift_ppm"]
        .as_f64()
        .unwrap();
    assert!((drift - 100.0).abs() < 1.0, "{drift}");
}

#[test]
fn a_step_of_either_clock_is_no_loss() {
    for (point, step) in [
        (1, 5 * SECOND),
        (1, -3 * SECOND),
        (0, 3600 * SECOND),
        (0, -DAY),
    ] {
        let mut trace = Path::default().trace(Traffic {
            per_second: 1000,
            ..Traffic::default()
        });
        trace.rewrite(point, |packet| {
            packet.time += if packet.time > START + 12 * SECOND {
                step
            } else {
                0
            }
        });
        assert_eq!(replay_exactly(&trace, (point, step)).0["clock"]["steps"], 1);
    }
}

#[test]
fn one_way_traffic_needs_no_common_clock() {
    let mut trace = Path::default().trace(Traffic {
        reverse: 0.0,
        ..Traffic::default()
    });
    trace.rewrite(1, |packet| packet.time -= 37 * SECOND);
    assert_finds(&Pair::of(&trace).replay(&[]), &trace, "one way");
}
