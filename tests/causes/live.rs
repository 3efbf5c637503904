//! What `watch` and `collect` say of a limit on the rate, where too much passes to be sampled whole.

use std::collections::HashMap;
use std::ops::Range;

use tapdiff::internals::{Cause, Diagnosis};

use crate::cases::{dropping, packet};
use crate::support::packet::{Packet, UDP};
use crate::support::path::Trace;
use crate::support::world::World;
use crate::support::{MS, SECOND, START};

const PAYLOAD: usize = 1200;

/// 1.5 times this rate during `times`.
fn overload(bytes_per_second: f64, times: Range<i64>) -> Vec<Packet> {
    let like = packet(UDP, [40_000, 5004], 0, PAYLOAD);
    let gap = (like.ip_len() as f64 * 1e9 / (1.5 * bytes_per_second)) as i64;
    let mut rng = fastrand::Rng::with_seed(1);
    let packet = |(time, number): (i64, u32)| Packet {
        time: START + time + rng.i64(0..3 * gap),
        id: number as u16,
        position: number,
        ..like
    };
    times.step_by(gap as usize).zip(0..).map(packet).collect()
}

fn policed(bytes_per_second: f64, times: Range<i64>) -> Trace {
    let burst = 20.0 * PAYLOAD as f64;
    let (mut tokens, mut filled) = (burst, START);
    dropping(overload(bytes_per_second, times), |it| {
        tokens = burst.min(tokens + (it.time - filled) as f64 / 1e9 * bytes_per_second);
        filled = it.time;
        let drops = tokens < it.ip_len() as f64;
        tokens -= if drops { 0.0 } else { it.ip_len() as f64 };
        drops
    })
}

fn queued(bytes_per_second: f64, times: Range<i64>, longest_wait: i64) -> Trace {
    let (mut free_at, mut waits) = (0, HashMap::new());
    let name = |it: &Packet| (it.src, it.dst, it.id, it.position);
    let mut trace = dropping(overload(bytes_per_second, times), |it| {
        let leaves = it.time.max(free_at) + (it.ip_len() as f64 * 1e9 / bytes_per_second) as i64;
        let drops = leaves - it.time > longest_wait;
        if !drops {
            free_at = leaves;
            waits.insert(name(it), leaves - it.time);
        }
        drops
    });
    for it in &mut trace.points[1] {
        it.time += waits.get(&name(it)).unwrap_or(&0);
    }
    trace.points[1].sort_by_key(|it| it.time);
    trace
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

#[test]
fn a_queue_that_also_holds_up_the_probe_link_is_a_queue() {
    let (times, wait) = (3 * SECOND..20 * SECOND, 8 * MS);
    let trace = queued(2e6, times.clone(), wait);
    let mut world = World::of_probes();
    world.faults[1].queued = (times, wait);
    let causes = world.run(&trace).causes;
    assert_eq!(named(&causes, Cause::Policer), 0, "{causes:?}");
    let queue = named(&causes, Cause::Queue);
    assert!(20 * queue >= 19 * trace.lost.len(), "{causes:?}");
}
