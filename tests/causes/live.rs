//! What `watch` and `collect` say of a limit on the rate, where too much passes to be sampled whole.

use std::ops::Range;

use tapdiff::internals::{Cause, Diagnosis};

use crate::cases::{dropping, packet};
use crate::support::packet::{Packet, UDP};
use crate::support::path::Trace;
use crate::support::world::World;
use crate::support::{MS, SECOND, START};

const PAYLOAD: usize = 1200;

/// A stream of 1.5 times the rate during `times`, through a policer.
fn policed(bytes_per_second: f64, times: Range<i64>) -> Trace {
    let like = packet(UDP, [40_000, 5004], 0, PAYLOAD);
    let gap = (like.ip_len() as f64 * 1e9 / (1.5 * bytes_per_second)) as i64;
    let mut rng = fastrand::Rng::with_seed(1);
    let stream = (times.step_by(gap as usize).zip(0..)).map(|(time, number)| Packet {
        time: START + time + rng.i64(0..3 * gap),
        id: number as u16,
        position: number,
        ..like
    });
    let burst = 20.0 * like.ip_len() as f64;
    let (mut tokens, mut filled) = (burst, START);
    dropping(stream.collect::<Vec<_>>(), |it| {
        tokens = burst.min(tokens + (it.time - filled) as f64 / 1e9 * bytes_per_second);
        filled = it.time;
        let drops = tokens < it.ip_len() as f64;
        tokens -= if drops { 0.0 } else { it.ip_len() as f64 };
        drops
    })
}

fn named(causes: &[Diagnosis], cause: Cause) -> usize {
    let own = causes.iter().filter(|it| it.cause == cause);
    own.map(|it| it.packets as usize).sum()
}

/// Probes whose answers are held up by chance, so that each measurement of their clocks differs.
fn busy_probes(lag: i64) -> World {
    World {
        lag,
        ..World::of_probes()
    }
}

#[test]
fn a_policer_is_named_with_its_rate_however_briefly_it_strikes() {
    for (rate, lasts) in [(3e5, 6 * SECOND), (2e6, 300 * MS), (2e7, 40 * MS)] {
        let trace = policed(rate, 4 * SECOND..4 * SECOND + lasts);
        for world in [World::default(), World::of_probes()] {
            let causes = world.run(&trace).causes;
            let policer = named(&causes, Cause::Policer);
            assert!(20 * policer >= 19 * trace.lost.len(), "{rate}: {causes:?}");
            for told in causes.iter().filter_map(|it| it.facts.rate_bps) {
                assert!((told as f64 / 8.0 / rate - 1.0).abs() < 0.02, "{causes:?}");
            }
        }
    }
}

#[test]
fn the_error_of_a_clock_is_no_queue() {
    let trace = policed(8e6, 4 * SECOND..6 * SECOND);
    for lag in 1..=16 {
        let causes = busy_probes(lag * MS).run(&trace).causes;
        let fitting = named(&causes, Cause::Policer) + named(&causes, Cause::Unexplained);
        assert_eq!(fitting, trace.lost.len(), "{lag} ms: {causes:?}");
    }
}

#[test]
fn a_slow_policer_is_named_on_a_busy_host() {
    let trace = policed(3e5, 2 * SECOND..9 * SECOND);
    for lag in 1..=4 {
        let causes = busy_probes(lag * MS).run(&trace).causes;
        let policer = named(&causes, Cause::Policer);
        assert!(
            20 * policer >= 19 * trace.lost.len(),
            "{lag} ms: {causes:?}"
        );
    }
}
