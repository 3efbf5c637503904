//! Loss, delay and direction.

use crate::support::oracle::Outcome;
use crate::support::packet::{Packet, RST, TCP, UDP};
use crate::support::path::Path;
use crate::support::report::{Pair, Report};
use crate::support::traffic::Traffic;
use crate::support::{MS, UPSTREAM_NETS, random_case, seeds};
use crate::{assert_finds, lossy, replay_exactly};

pub const GIVEN: [&str; 5] = [
    "--strict",
    "--upstream-net",
    UPSTREAM_NETS[0],
    "--upstream-net",
    UPSTREAM_NETS[1],
];

#[test]
fn any_path_agrees_with_an_exact_join() {
    // In the last few, identical packets cancel against the wrong copies in the first pass.
    for seed in seeds(60).chain([327, 505, 922]) {
        let (traffic, path) = random_case(seed);
        let trace = path.trace(traffic);
        if trace.points.iter().any(Vec::is_empty) {
            continue;
        }
        let report = Pair::of(&trace).replay(&GIVEN);
        report
            .outcome()
            .assert_is(&Outcome::of_join(&trace), (traffic, path));
        assert_eq!(report.counts("sent"), trace.sent(), "seed {seed}");
    }
}

#[test]
fn with_no_flags_no_path_is_blamed_for_more_than_it_lost() {
    for seed in seeds(60) {
        let (traffic, path) = random_case(seed);
        let trace = path.trace(traffic);
        if trace.points.iter().all(|it| !it.is_empty()) {
            let outcome = Pair::of(&trace).replay(&[]).outcome();
            outcome.assert_blames_no_more_than(&Outcome::of_join(&trace), (traffic, path));
        }
    }
}

#[test]
fn every_packet_is_named_however_small_the_table() {
    let trace = Path {
        loss: 0.4,
        ..Path::default()
    }
    .trace(Traffic::default());
    let report = Pair::of(&trace).replay(&["--capacity", "16", "--packets"]);
    assert_finds(&report, &trace, "capacity 16");
    assert_eq!(report.counts("unattributed"), [0, 0]);
    let mut listed: Vec<Packet> = (report.list("packets").iter())
        .map(|it| {
            trace.points[usize::from(it["direction"] == "reverse")]
                [it["frame"].as_u64().unwrap() as usize - 1]
        })
        .collect();
    listed.sort_by_key(|packet| packet.time);
    assert!(listed == trace.lost);
}

#[test]
fn swapping_the_files_only_swaps_the_directions() {
    for hops in [1, 0] {
        let trace = Path {
            hops,
            ..Path::default()
        }
        .trace(Traffic::default());
        let straight = replay_exactly(&trace, hops);
        let swapped = Report::of(&mut Pair::of(&trace).command(&["down", "up"]));
        assert_eq!(
            straight.0["directions"]["forward"],
            swapped.0["directions"]["reverse"]
        );
        assert_eq!(
            straight.0["directions"]["reverse"],
            swapped.0["directions"]["forward"]
        );
    }
}

#[test]
fn a_forged_reset_is_unexpected() {
    let mut trace = lossy();
    let replies = trace.points[0]
        .iter()
        .filter(|it| (it.direction, it.protocol) == (1, TCP));
    let resets: Vec<_> = replies
        .skip(2000)
        .step_by(100)
        .take(7)
        .map(|it| Packet {
            flags: RST,
            ttl: 64,
            payload: 0,
            ..*it
        })
        .collect();
    trace.add(0, resets);
    let expected = Outcome {
        unexpected: [0, 7],
        ..Outcome::losing(&trace.lost)
    };
    Pair::of(&trace)
        .replay(&[])
        .outcome()
        .assert_is(&expected, "resets");
}

#[test]
fn a_packet_later_than_the_limit_is_lost() {
    let mut trace = Path {
        loss: 0.0,
        ..Path::default()
    }
    .trace(Traffic::default());
    let index = 5000
        + trace.points[1][5000..]
            .iter()
            .position(|it| it.direction == 0)
            .unwrap();
    let packet = trace.points[1].remove(index);
    trace.add(
        1,
        [Packet {
            time: packet.time + 1500 * MS,
            ..packet
        }],
    );
    let pair = Pair::of(&trace);
    assert_eq!(pair.replay(&[]).counts("lost"), [1, 0]);
    assert_eq!(pair.replay(&["--max-delay", "2s"]).counts("lost"), [0, 0]);
}

#[test]
fn a_filter_narrows_both_points() {
    let mut trace = lossy();
    let report = Pair::of(&trace).replay(&["--filter", "udp"]);
    trace.lost.retain(|packet| packet.protocol == UDP);
    assert_finds(&report, &trace, "udp");
}
