//! A point that is several files, which ran at the same time.

use std::fs;

use crate::assert_finds;
use crate::support::files::Format;
use crate::support::oracle::Outcome;
use crate::support::packet::Packet;
use crate::support::path::{Path, Trace};
use crate::support::report::{Pair, Report};
use crate::support::talks::{Route, by_chance, mixed};
use crate::support::traffic::Traffic;
use crate::support::{SECOND, START};

/// Replays with each point's packets in the files that `member` names; with `None`, in none.
fn replay_split(
    trace: &Trace,
    flags: &[&str],
    member: impl Fn(usize, usize, &Packet) -> Option<usize>,
) -> Report {
    let (pair, format) = (Pair::new(Default::default()), Format::default());
    for (point, packets) in trace.points.iter().enumerate() {
        let mut files = std::collections::BTreeMap::<usize, Vec<Packet>>::new();
        for (index, packet) in packets.iter().enumerate() {
            member(point, index, packet).inspect(|&it| files.entry(it).or_default().push(*packet));
        }
        for (name, packets) in files {
            fs::write(
                pair.path(&format!("{point}-{name}")),
                format.pcap(&format.link.frames(&packets)),
            )
            .unwrap();
        }
    }
    Report::of(pair.command(&["0-*", "1-*"]).args(flags))
}

#[test]
fn a_bundle_equal_cost_paths_and_a_file_for_each_direction_are_one_point() {
    let trace = Route::default()
        .carry(&mixed(4, 90), by_chance(1, 0.02))
        .trace();
    let whole = Pair::of(&trace).replay(&["--same-time", "--packets"]);
    assert_finds(&whole, &trace, "whole");
    let splits: [fn(usize, usize, &Packet) -> usize; 4] = [
        |_, _, it| it.direction,
        |point, _, it| usize::from(it.src.port() ^ it.dst.port()) % (2 + 2 * point),
        |point, index, _| point * index % 3,
        // Each member also rotates.
        |_, _, it| it.direction + 2 * ((it.time - START) / SECOND) as usize,
    ];
    for (case, split) in splits.into_iter().enumerate() {
        let report = replay_split(&trace, &["--same-time"], |point, index, it| {
            Some(split(point, index, it))
        });
        assert_finds(&report, &trace, case);
        assert_eq!(report.0["directions"], whole.0["directions"], "{case}");
        assert_eq!(report.0["delay"], whole.0["delay"], "{case}");
    }
}

#[test]
fn a_member_that_starts_late_or_stops_early_loses_nothing() {
    let mut trace = Path::default().trace(Traffic::default());
    let running = START + SECOND..START + 4 * SECOND;
    let member = |point, _, it: &Packet| {
        let member = usize::from(it.src.port() ^ it.dst.port()) % 2;
        (point == 0 || member == 0 || running.contains(&it.time)).then_some(member)
    };
    let found = replay_split(&trace, &[], member).outcome();
    found.assert_blames_no_more_than(&Outcome::losing(&trace.lost), "late");
    trace
        .lost
        .retain(|it| running.contains(&it.time) && running.contains(&(it.time + SECOND / 10)));
    assert!(found.lost >= Outcome::losing(&trace.lost).lost);
}

#[test]
fn a_member_that_is_merely_idle_hides_nothing() {
    let trace = Path::default().trace(Traffic::default());
    let member = |point, _, it: &Packet| {
        Some(point * usize::from(it.time > START + 2 * SECOND && it.id.is_multiple_of(2)))
    };
    assert_finds(&replay_split(&trace, &[], member), &trace, "idle");
}
