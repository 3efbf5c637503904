//! Captures, probes and collectors that fail.

use tapdiff::internals::{Doubt, Version};

use crate::support::oracle::Outcome;
use crate::support::packet::Packet;
use crate::support::path::{Path, Trace};
use crate::support::traffic::Traffic;
use crate::support::world::World;
use crate::support::{MS, SECOND, START, known, random_case, seeds};

fn long_trace() -> Trace {
    Path {
        delay: 200 * MS,
        ..Path::default()
    }
    .trace(Traffic {
        per_second: 1000,
        packets: 70_000,
        ..Traffic::default()
    })
}

#[test]
fn a_collector_that_is_frozen_or_cut_off_catches_up() {
    let trace = long_trace();
    let mut worlds = [(); 3].map(|()| World::of_probes());
    worlds[0].frozen = 5 * SECOND..58 * SECOND;
    worlds[1].faults[0].unreachable = 5 * SECOND..58 * SECOND;
    worlds[2].faults[0].unreachable = 5 * SECOND..30 * SECOND;
    worlds[2].faults[1].unreachable = 20 * SECOND..55 * SECOND;
    for world in worlds {
        let results = world.run(&trace);
        results
            .outcome
            .assert_is(&Outcome::losing(&trace.lost), &world);
        assert_eq!(results.sent(), trace.sent());
    }
}

#[test]
fn each_gap_is_unconfirmed_with_its_reason_and_the_rest_is_exact() {
    let trace = long_trace();
    let gap = 20 * SECOND..35 * SECOND;
    let mut worlds = [(); 5].map(|()| World {
        history: 8 * SECOND,
        ..World::of_probes()
    });
    worlds[0].frozen = gap.clone();
    worlds[1].faults[1].unreachable = gap.clone();
    worlds[2].faults[0].restarting = gap.clone();
    worlds[3].faults[1].restarting = gap.clone();
    worlds[4].faults[1].dropping = gap.clone();
    let reasons = [
        Doubt::ProbeGap,
        Doubt::ProbeGap,
        Doubt::CaptureDown,
        Doubt::CaptureDown,
        Doubt::CaptureDrops,
    ];
    let is_clear = |time: i64| time < gap.start - 4 * SECOND || time > gap.end + 3 * SECOND;
    let certain = Outcome::losing(trace.lost.iter().filter(|it| is_clear(it.time - START)));
    for (world, reason) in worlds.iter().zip(reasons) {
        let results = world.run(&trace);
        results
            .outcome
            .assert_blames_no_more_than(&Outcome::losing(&trace.lost), world);
        certain.assert_blames_no_more_than(&results.outcome, world);
        assert!(
            results.doubts.contains(&reason),
            "{:?} in {world:?}",
            results.doubts
        );
    }
}

#[test]
fn no_mix_of_faults_gives_false_loss_or_a_double_count() {
    // The last few have a clock that jumps unheard, or identical packets around a blind time.
    for seed in seeds(120).chain(known(&[
        308, 460, 472, 541, 716, 760, 823, 1282, 1365, 1498, 1691, 1939, 2439, 2843, 3248, 3574,
        3605, 3976, 5780, 5958,
    ])) {
        let (traffic, path) = random_case(seed);
        let traffic = Traffic {
            per_second: traffic.per_second.min(500),
            packets: traffic.per_second.min(500) as usize * 30,
            ..traffic
        };
        let trace = path.trace(traffic);
        let rng = &mut fastrand::Rng::with_seed(seed + 1000);
        let stretch = |rng: &mut fastrand::Rng| {
            let (start, length) = (
                rng.i64(-4 * SECOND..30 * SECOND),
                [0, 0, 100 * MS, 2 * SECOND, 12 * SECOND][rng.usize(..5)],
            );
            start..start + length
        };
        let mut world = World {
            history: rng.i64(3..20) * SECOND,
            round_trip: rng.i64(0..400) * MS,
            frozen: stretch(rng),
            version: if seed % 4 == 3 {
                Version::One
            } else {
                Version::Two
            },
            ..World::of_probes()
        };
        for faults in &mut world.faults {
            (faults.unreachable, faults.restarting, faults.dropping) =
                (stretch(rng), stretch(rng), stretch(rng));
            faults.jump = (
                rng.i64(0..30 * SECOND),
                [0, 0, 300 * MS, 3 * SECOND, 3600 * SECOND][rng.usize(..5)],
            );
            // A probe's clock is monotonic. A jump shows only against an earlier reply of the same run.
            if !faults.restarting.is_empty() || faults.unreachable.start.min(world.frozen.start) < 0
            {
                faults.jump.1 = 0;
            }
        }
        let (results, case) = (world.run(&trace), (seed, traffic, path, &world));
        results
            .outcome
            .assert_blames_no_more_than(&Outcome::of_join(&trace), case);
        assert!(
            (0..2).all(|direction| results.sent()[direction] <= trace.sent()[direction]),
            "{:?} of {:?} in {case:?}",
            results.sent(),
            trace.sent()
        );
        // An identical packet may stay in doubt for long after a blind time. No other does.
        if traffic.identical == 0.0 {
            let is_clear = |it: &&Packet| is_clear_of_faults(&world, it.time - START);
            let certain = trace.lost.iter().filter(is_clear).count() as u64;
            let exposed = trace.points.iter().flatten().filter(|it| !is_clear(it));
            // Where most is lost, a conversation is long in showing a new probe that it crosses.
            let slack = if path.loss > 0.5 { certain / 5 } else { 0 };
            let total = results.total();
            assert!(
                total.lost + slack >= certain
                    && total.unconfirmed <= exposed.count() as u64 + slack,
                "{total:?} for {certain} in {case:?}"
            );
        }
    }
}

/// Whether no fault comes within a few windows of this time.
fn is_clear_of_faults(world: &World, time: i64) -> bool {
    let of_points = world.faults.iter().flat_map(|it| {
        let jump = it.jump.0..it.jump.0 + it.jump.1.signum();
        [&it.unreachable, &it.restarting, &it.dropping, &jump].map(Clone::clone)
    });
    let mut faults = of_points.chain([world.frozen.clone()]);
    faults.all(|it| it.is_empty() || !(it.start - 4 * SECOND..it.end + 4 * SECOND).contains(&time))
}
