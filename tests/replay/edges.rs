//! What only one capture could see.

use crate::support::harness::succeed;
use crate::support::oracle::Outcome;
use crate::support::packet::Packet;
use crate::support::path::Path;
use crate::support::report::Pair;
use crate::support::traffic::Traffic;
use crate::support::{MS, SECOND, START};
use crate::{lossy, replay_exactly};

#[test]
fn time_that_one_file_lacks_is_unconfirmed() {
    for point in 0..2 {
        let mut trace = lossy();
        let common = START + SECOND..START + 4 * SECOND;
        let seen = trace.points[point].len();
        trace.points[point].retain(|it| common.contains(&it.time));
        trace.lost.retain(|it| common.contains(&it.time));
        let report = Pair::of(&trace).replay(&[]);
        report
            .outcome()
            .assert_blames_no_more_than(&Outcome::losing(&trace.lost), point);
        let inner = trace
            .lost
            .iter()
            .filter(|it| (common.start + 10 * MS..common.end - 10 * MS).contains(&it.time));
        assert!(report.counts("lost").iter().sum::<u64>() >= inner.count() as u64);
        let cut = (seen - trace.points[point].len()) as u64;
        assert!(
            report
                .counts("unconfirmed")
                .iter()
                .sum::<u64>()
                .abs_diff(cut)
                < cut / 50
        );
        assert!(
            report
                .notice("unconfirmed", "outside_common_time")
                .is_some()
        );
    }
}

#[test]
fn a_host_that_never_crosses_is_unconfirmed_and_in_plain_sight() {
    let mut trace = lossy();
    let forward = trace.points[0]
        .iter()
        .filter(|it| it.direction == 0 && it.src.is_ipv4());
    let blocked: Vec<_> = forward
        .skip(500)
        .take(300)
        .map(|it| Packet {
            src: "10.7.7.7:700".parse().unwrap(),
            ..*it
        })
        .collect();
    trace.add(0, blocked);
    let pair = Pair::of(&trace);
    let expected = Outcome {
        unconfirmed: [300, 0],
        ..Outcome::losing(&trace.lost)
    };
    pair.replay(&[]).outcome().assert_is(&expected, "blocked");
    assert!(succeed(&mut pair.command(&["up", "down"])).contains("10.7.7.7:700"));
    assert_eq!(
        pair.replay(&["--strict"]).counts("lost")[0],
        expected.lost[0] + 300
    );
}

#[test]
fn an_outage_in_the_middle_is_loss() {
    let packets: Vec<Packet> = Traffic {
        per_second: 1000,
        ..Traffic::default()
    }
    .generate()
    .collect();
    let (cut, passed): (Vec<_>, Vec<_>) = packets
        .iter()
        .partition(|it| (6..14).contains(&((it.time - START) / SECOND)));
    let mut trace = Path::default().trace_of(&passed);
    (0..2).for_each(|point| {
        trace.add(
            point,
            cut.iter().copied().filter(|it| it.direction == point),
        )
    });
    trace.lost.extend(cut);
    replay_exactly(&trace, "outage");
}

#[test]
fn unrelated_files_get_a_diagnosis() {
    let mut trace = lossy();
    trace.points[1] = Traffic {
        seed: 9,
        ..Traffic::default()
    }
    .generate()
    .collect();
    let report = Pair::of(&trace).replay(&[]);
    assert_eq!(
        [report.counts("lost"), report.counts("unexpected")],
        [[0, 0]; 2]
    );
    assert!(report.notice("warnings", "nothing_shared").is_some());
}
