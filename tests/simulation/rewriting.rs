//! Paths that change packets or their boundaries.

use tapdiff::internals::Version;

use crate::support::oracle::Outcome;
use crate::support::packet::{Packet, coalesced};
use crate::support::path::Path;
use crate::support::traffic::Traffic;
use crate::support::world::World;
use crate::support::{MS, seeds};

fn world(nat: bool) -> World {
    let mut world = World::of_probes();
    world.settings.nat = nat;
    world
}

#[test]
fn across_a_nat_flows_keep_their_addresses() {
    for (clients, servers, delay) in [
        (true, false, MS),
        (false, true, 30 * MS),
        (true, true, 200 * MS),
    ] {
        let mut trace = Path {
            delay,
            ..Path::default()
        }
        .trace(Traffic::default());
        trace.translate(clients, servers);
        let results = world(true).run(&trace);
        results
            .outcome
            .assert_is(&Outcome::losing(&trace.lost), (clients, servers));
        assert_eq!(results.sent(), trace.sent());
    }
}

#[test]
fn rewriting_that_protocol_1_cannot_learn_is_named_and_not_called_loss() {
    let clean = Path {
        loss: 0.0,
        ..Path::default()
    }
    .trace(Traffic {
        tcp: 1.0,
        v6: 0.0,
        ..Traffic::default()
    });
    let (mut translated, mut renumbered) = (clean.clone(), clean);
    translated.translate(true, false);
    renumbered.rewrite(1, |packet| packet.seq_shift = 12_345);
    for (trace, flag) in [(&translated, "--nat"), (&renumbered, "--ignore-tcp-seq")] {
        let results = world(false).speaking(Version::One).run(trace);
        assert_eq!(results.outcome.lost, [0; 2], "{flag}");
        assert!(
            results.warnings.iter().any(|it| it.contains(flag)),
            "{:?}",
            results.warnings
        );
    }
    let mut allowing = world(false);
    allowing.settings.ignore_tcp_seq = true;
    allowing
        .run(&renumbered)
        .outcome
        .assert_is(&Outcome::default(), "with the flag");
}

#[test]
fn offload_is_counted_in_wire_segments() {
    for seed in seeds(16) {
        let (nat, joined) = (
            seed & 1 == 1,
            [[50, 1], [1, 7], [50, 7], [3, 50]][seed as usize / 2 % 4],
        );
        let mut trace = Path {
            seed,
            ..Path::default()
        }
        .trace(Traffic {
            seed,
            ..Traffic::bulk()
        });
        trace.translate(nat, false);
        let sent = trace.sent();
        trace.points = [0, 1].map(|point| coalesced(&trace.points[point], joined[point]));
        let results = world(nat).run(&trace);
        results
            .outcome
            .assert_is(&Outcome::losing(&trace.lost), (seed, &results.doubts));
        assert_eq!(results.sent(), sent);
    }
}

#[test]
fn a_packet_is_lost_if_one_of_its_fragments_is() {
    for nat in [false, true] {
        let mut trace = Path::default().trace(Traffic {
            v6: 0.0,
            tcp: 0.0,
            reverse: 0.0,
            sizes: (1300, 1500),
            ..Traffic::default()
        });
        let mut damaged = Vec::new();
        let fragments = trace.points[1]
            .iter()
            .enumerate()
            .flat_map(|(index, packet)| {
                let mut fragments = packet.fragments(576);
                if index % 97 == 50 {
                    fragments.remove(index % 3);
                    damaged.push(*packet);
                }
                fragments
            });
        trace.points[1] = fragments.collect::<Vec<Packet>>();
        trace.lost.extend(damaged);
        trace.translate(nat, false);
        let results = world(nat).run(&trace);
        results
            .outcome
            .assert_is(&Outcome::losing(&trace.lost), (nat, &results.doubts));
    }
}
