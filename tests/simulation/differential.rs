//! The same untidy paths, given to a replay and to the live engine.

use std::collections::HashSet;

use crate::support::packet::{Packet, TCP};
use crate::support::path::Trace;
use crate::support::report::Pair;
use crate::support::talks::{Conversation, Route, Talk, by_chance, mixed};
use crate::support::world::{Site, World};
use crate::support::{MS, SECOND, START, seeds};

/// TCP that acknowledges and resends, lookups, pings and streams, of which some pass one point only.
fn untidy(seed: u64, loss: f64) -> Trace {
    let rng = &mut fastrand::Rng::with_seed(seed);
    let mut conversations = mixed(seed, 48);
    let gets_answers = |it: &&mut Conversation| {
        !matches!(
            it.talk,
            Talk::Stream {
                is_echoed: false,
                ..
            }
        )
    };
    for local in conversations.iter_mut().filter(gets_answers).step_by(5) {
        *local = local.clone().only_at(rng.usize(..2));
    }
    // A replay knows from the start which hosts will cross, so each does before the rest begins.
    let talk = Talk::Stream {
        count: 200,
        gap: 100 * MS,
        is_echoed: true,
    };
    for host in 1..=4 {
        let [v4, v6] = [
            [
                format!("10.0.0.{host}:123"),
                format!("198.51.100.{host}:123"),
            ],
            [
                format!("[2001:db8:1::{host}]:123"),
                format!("[2001:db8:2::{host}]:123"),
            ],
        ];
        conversations.extend([v4, v6].map(|[client, server]| {
            Conversation::new(-SECOND + host * MS, &client, &server, talk)
        }));
    }
    let mut drops = by_chance(seed, loss);
    let drops = |hop, packet: &Packet| packet.src.port() != 123 && drops(hop, packet);
    Route::default().carry(&conversations, drops).trace()
}

fn world(seed: u64) -> World {
    match seed % 2 {
        0 => World::default().unaided(Site::Router),
        _ => World::of_probes().unaided(Site::Ends),
    }
}

#[test]
fn replay_and_live_give_every_packet_the_same_fate() {
    for seed in seeds(24) {
        let trace = untidy(seed, [0.0, 0.005, 0.03][seed as usize % 3]);
        let (replayed, live) = (Pair::of(&trace).replay(&[]), world(seed).run(&trace));
        live.outcome
            .assert_is(&replayed.outcome(), (seed, &live.doubts));
        let counts = [
            live.sent(),
            live.tallies.map(|it| it.received),
            live.tallies.map(|it| it.suspect),
        ];
        assert_eq!(
            counts,
            ["sent", "received", "suspect"].map(|it| replayed.counts(it)),
            "seed {seed}"
        );
        assert_eq!(live.total().lost, trace.lost.len() as u64, "seed {seed}");
    }
}

#[test]
fn neither_takes_a_capture_that_misses_packets_for_loss() {
    for seed in seeds(24) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut trace = untidy(seed, [0.0, 0.005, 0.03][rng.usize(..3)]);
        let (sloppy, misses) = (rng.usize(..2), [0.01, 0.05][rng.usize(..2)]);
        // Live, misses show only if their signs come within `--max-delay`, so traffic must be dense.
        trace.points[sloppy].retain(|it| rng.f64() >= misses || it.time < START);
        // What no capture holds cannot be found.
        let seen: HashSet<_> = trace.points.iter().flatten().collect();
        let truth: Vec<_> = trace.lost.iter().filter(|it| seen.contains(it)).collect();
        let resent = truth
            .iter()
            .filter(|it| it.protocol == TCP && it.payload > 0)
            .count() as u64;

        let (replayed, live) = (Pair::of(&trace).replay(&[]), world(seed).run(&trace));
        let of_replay = ["lost", "suspect"].map(|it| replayed.counts(it).iter().sum());
        for [lost, suspect] in [of_replay, [live.total().lost, live.total().suspect]] {
            let (truth, case) = (truth.len() as u64, (seed, misses, of_replay, live.tallies));
            assert!(
                (resent * 3 / 4..=truth).contains(&lost),
                "{lost} of {truth} in {case:?}"
            );
            assert!(
                lost + suspect >= truth,
                "{lost} and {suspect} of {truth} in {case:?}"
            );
        }
    }
}
