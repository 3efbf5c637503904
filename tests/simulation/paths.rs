//! Every kind of path, with sound captures.

use tapdiff::internals::{Settings, Version};

use crate::support::oracle::Outcome;
use crate::support::path::Path;
use crate::support::traffic::Traffic;
use crate::support::world::World;
use crate::support::{MS, SECOND, known, random_case, seeds};

#[test]
fn random_paths_agree_with_an_exact_join() {
    let (mut runs, mut inexact) = (0, Vec::new());
    // In the last two, a marker pairs with the wrong copy of itself.
    for seed in seeds(150).chain(known(&[557, 2843])) {
        let (traffic, path) = random_case(seed);
        let trace = path.trace(traffic);
        let mut world = World::of_seed(seed);
        // Room for every packet of the longest pair of windows.
        world.settings.capacity = 1 << 15;
        let results = world.run(&trace);
        let truth = Outcome::of_join(&trace);
        let case = (seed, traffic, path, &results.doubts);
        // Identical packets in quick succession are what a mirror port makes.
        let is_fair = |it: &String| traffic.identical > 0.5 && it.contains("--dedup");
        if results.doubts.is_empty() && results.warnings.iter().all(is_fair) {
            results.outcome.assert_is(&truth, case);
            assert_eq!(results.sent(), trace.sent(), "seed {seed}");
        } else {
            results.outcome.assert_blames_no_more_than(&truth, case);
            inexact.push((seed, results.doubts, results.warnings));
        }
        runs += 1;
    }
    // A path that duplicates packets can look like a capture that copies or misses them.
    assert!(inexact.len() <= runs / 200, "{inexact:?}");
}

#[test]
fn more_loss_than_the_table_holds_keeps_the_totals_exact() {
    // These end with more packets in flight than the group's own sample shows.
    for seed in seeds(60).chain(known(&[100, 249, 716, 1172])) {
        let (traffic, path) = random_case(seed);
        let path = Path {
            duplicates: 0.0,
            ..path
        };
        let trace = path.trace(Traffic {
            per_second: 8000,
            packets: 30_000,
            idle: (0.0, 0),
            ..traffic
        });
        let mut world = World::of_seed(seed);
        world.settings.capacity = 128;
        let (results, truth) = (world.run(&trace), Outcome::of_join(&trace));
        let case = (seed, traffic, path, &results.doubts);
        results.outcome.assert_blames_no_more_than(&truth, case);
        assert_eq!(results.sent(), trace.sent(), "{case:?}");
        // Identical packets that overtake each other may stay unconfirmed, but never pass as received.
        let is_decidable = traffic.identical == 0.0 || !path.reorders;
        for (tally, lost) in results.tallies.iter().zip(truth.lost) {
            let open = if is_decidable { 0 } else { tally.unconfirmed };
            assert!(
                tally.lost + open >= lost,
                "{tally:?} for {lost} in {case:?}"
            );
        }
    }
}

#[test]
fn guarantee_rows_name_the_packets_on_which_peeling_stalls() {
    let traffic = Traffic {
        per_second: 40,
        packets: 24_000,
        reverse: 0.0,
        ..Traffic::default()
    };
    let packets: Vec<_> = traffic.generate().collect();
    // Five in a row every two seconds: all that the table is made for, 300 times.
    let mut trace = Path {
        loss: 0.0,
        ..Path::default()
    }
    .trace_of(&packets);
    let is_lost = |place: usize| (40..45).contains(&(place % 80));
    let mut places = 0..;
    trace.points[1].retain(|_| !places.next().is_some_and(is_lost));
    let truth = Outcome::of_join(&trace);
    let mut world = World::of_probes();
    world.settings.capacity = 5;
    let results = world.run(&trace);
    results.outcome.assert_is(&truth, "with guarantee rows");
    assert_eq!(results.total().unattributed, 0);

    world.lacks_guarantee = true;
    assert!(world.run(&trace).total().unattributed > 0);
}

#[test]
fn an_outage_gives_estimates_that_are_marked_and_near() {
    let traffic = Traffic {
        per_second: 100_000,
        packets: 300_000,
        flows: 3,
        reverse: 0.0,
        ..Traffic::default()
    };
    let trace = Path {
        loss: 1.0,
        spared: 50_000,
        ..Path::default()
    }
    .trace(traffic);
    let (results, truth) = (World::default().run(&trace), Outcome::losing(&trace.lost));
    assert_eq!(results.outcome.lost, truth.lost);
    assert_eq!(
        results.tallies[0].lost_bytes,
        truth.flows.values().map(|it| it.1).sum::<u64>()
    );
    assert!(results.tallies[0].unattributed > 100_000);
    for (flow, (packets, _)) in &truth.flows {
        let estimate = results.estimates.flows[flow].0;
        assert!(
            estimate.abs_diff(*packets) < packets / 5,
            "{flow}: {estimate} for {packets}"
        );
    }
}

#[test]
fn loss_is_known_within_interval_and_max_delay_and_two_seconds() {
    for (per_second, loss) in [(2, 0.3), (5000, 0.01), (5000, 0.6), (5000, 1.0)] {
        let traffic = Traffic {
            per_second,
            packets: per_second as usize * 10,
            ..Traffic::default()
        };
        let results = World::default().run(
            &Path {
                loss,
                spared: 0,
                ..Path::default()
            }
            .trace(traffic),
        );
        assert!(
            (1..=4 * SECOND).contains(&results.slowest_news),
            "{} at {per_second}, {loss}",
            results.slowest_news
        );
    }
}

#[test]
fn packets_in_flight_cost_no_table_space() {
    let traffic = Traffic {
        per_second: 100_000,
        packets: 250_000,
        ..Traffic::default()
    };
    let trace = Path {
        loss: 0.0001,
        delay: 200 * MS,
        ..Path::default()
    }
    .trace(traffic);
    let mut world = World::of_probes();
    world.settings.capacity = 64;
    let results = world.run(&trace);
    results
        .outcome
        .assert_is(&Outcome::losing(&trace.lost), "20,000 in flight");
    assert!(
        results.delays.len() >= 3
            && results
                .delays
                .iter()
                .all(|delay| delay.abs_diff(200 * MS) < 20_000_000),
        "{:?}",
        results.delays
    );
}

#[test]
fn bandwidth_follows_loss() {
    for (per_second, loss) in [(5, 0.0), (20_000, 0.0), (20_000, 0.0005), (20_000, 0.05)] {
        let traffic = Traffic {
            per_second,
            packets: per_second as usize * 20,
            ..Traffic::default()
        };
        let results = World::of_probes().run(
            &Path {
                loss,
                ..Path::default()
            }
            .trace(traffic),
        );
        let allowed = match loss {
            0.0 => 2000.0,
            _ => 16_000.0 + 300.0 * loss * per_second as f64,
        };
        let bytes = results.bandwidth(0..20);
        assert!(bytes as f64 <= allowed, "{bytes} at {per_second}, {loss}");
    }
}

#[test]
fn traffic_that_goes_the_wrong_way_is_named() {
    let trace = Path {
        loss: 0.0,
        ..Path::default()
    }
    .trace(Traffic {
        flows: 1,
        v6: 0.0,
        packets: 60_000,
        ..Traffic::default()
    });
    let results = World {
        settings: Settings::default(),
        version: Version::One,
        ..World::default()
    }
    .run(&trace);
    results
        .outcome
        .assert_is(&Outcome::default(), "no --upstream-net");
    assert!(
        results
            .warnings
            .iter()
            .any(|it| it.contains("198.51.100.") && it.contains("--upstream-net")),
        "{:?}",
        results.warnings
    );
}
