//! Three or more captures along a path.

use std::collections::{HashMap, HashSet};
use std::process::Command;

use serde_json::Value;

use crate::support::chain::View;
use crate::support::frames::Link;
use crate::support::harness::{project_file, succeed, tapdiff};
use crate::support::oracle::Outcome;
use crate::support::packet::{Packet, TCP};
use crate::support::report::{Report, flow_name};
use crate::support::samples::POINTS;
use crate::support::talks::{Conversation, Journey, Route, Talk, by_chance, mixed};
use crate::support::{MS, SECOND, seeds};

/// Captures in a temporary folder, named by their numbers.
struct Chain {
    folder: tempfile::TempDir,
    names: Vec<String>,
}

impl Chain {
    fn new(journey: &Journey, views: &[View]) -> Chain {
        let folder = tempfile::tempdir().unwrap();
        let names: Vec<_> = (0..views.len()).map(|it| format!("p{it}")).collect();
        for (name, bytes) in names.iter().zip(journey.files(views, 256)) {
            std::fs::write(folder.path().join(name), bytes).unwrap();
        }
        Chain { folder, names }
    }

    fn plain(journey: &Journey) -> Chain {
        Chain::new(journey, &vec![View::default(); journey.points.len()])
    }

    fn command(&self, flags: &[&str]) -> Command {
        let mut command = tapdiff(&["replay"]);
        command
            .args(&self.names)
            .args(flags)
            .current_dir(self.folder.path());
        command
    }

    fn replay(&self, flags: &[&str]) -> Report {
        Report::of(&mut self.command(flags))
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.path().join(name)).unwrap()).into_owned()
    }
}

fn is_heartbeat(packet: &Packet) -> bool {
    packet.src.port() == 123
}

/// Mixed traffic over hops that each lose their share of it. A heartbeat spans it all.
fn carry(seed: u64, shares: &[f64]) -> Journey {
    let talk = Talk::Stream {
        count: 100,
        gap: 200 * MS,
        is_echoed: true,
    };
    let heartbeat = Conversation::new(-SECOND, "10.0.0.1:123", "198.51.100.1:123", talk);
    let route = Route {
        seed,
        hops: shares.len(),
        ..Route::default()
    };
    let mut rng = fastrand::Rng::with_seed(seed);
    route.carry(&[mixed(seed, 30), vec![heartbeat]].concat(), |hop, it| {
        !is_heartbeat(it) && rng.f64() < shares[hop]
    })
}

fn miss(journey: &mut Journey, point: usize, share: f64) {
    let mut chance = by_chance(point as u64, share);
    // Of bytes that were sent twice, the captures cannot always show which copy they missed.
    let name = |it: &Packet| {
        (
            it.src,
            it.dst,
            it.position,
            (it.payload == 0).then_some(it.ack),
        )
    };
    let mut ids = HashMap::<_, HashSet<u16>>::new();
    for it in journey.points.iter().flatten() {
        ids.entry(name(it)).or_default().insert(it.id);
    }
    let is_repeated = |it: &Packet| it.protocol == TCP && ids[&name(it)].len() > 1;
    journey.miss(point, |point, it| {
        !is_heartbeat(it) && chance(point, it) && !is_repeated(it)
    });
}

fn hops(report: &Report) -> Vec<Report> {
    report.list("hops").iter().cloned().map(Report).collect()
}

fn missed(report: &Report) -> Vec<u64> {
    report
        .list("points")
        .iter()
        .map(|it| it["missed_packets"].as_u64().unwrap())
        .collect()
}

#[track_caller]
fn assert_agrees_with_join(report: &Report, journey: &Journey, case: impl std::fmt::Debug) {
    let (lost, _) = journey.joined();
    assert_eq!(hops(report).len(), lost.len());
    for (index, (hop, lost)) in hops(report).iter().zip(&lost).enumerate() {
        let found = Outcome {
            unconfirmed: [0; 2],
            ..hop.outcome()
        };
        found.assert_is(&Outcome::losing(lost), (index, &case));
        assert_eq!(hop.counts("suspect"), [0; 2], "hop {index} in {case:?}");
    }
    report
        .outcome()
        .assert_is(&Outcome::losing(&lost.concat()), case);
}

#[test]
fn seeded_paths_agree_with_an_exact_join_hop_by_hop() {
    for seed in seeds(6) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let last = 2 + seed as usize % 6;
        let shares: Vec<f64> = (0..last)
            .map(|_| [0.0, 0.0, 0.004, 0.02][rng.usize(..4)])
            .collect();
        let mut journey = carry(seed, &shares);
        let view = |point: usize| {
            let is_end = point == 0 || point == last;
            View {
                link: [Link::Ethernet, Link::Sll2, Link::Vxlan, Link::Gre]
                    [rng.usize(..if is_end { 2 } else { 4 })],
                clock_offset: [0, 0, 37 * SECOND, -4000 * SECOND][rng.usize(..4)],
                is_past_nat: point > 0 && rng.usize(..4) == 0,
                is_offloaded: is_end && rng.usize(..3) == 0,
            }
        };
        let views: Vec<View> = (0..=last).map(view).collect();
        (1..last)
            .filter(|_| rng.usize(..3) == 0)
            .for_each(|point| miss(&mut journey, point, 0.02));
        let report = Chain::new(&journey, &views).replay(&["--decap"]);
        assert_agrees_with_join(&report, &journey, (seed, &views));
        assert_eq!(missed(&report), journey.joined().1, "seed {seed}");
        assert_eq!(
            report.notice("warnings", "wrong_order"),
            None,
            "seed {seed}"
        );
    }
}

#[test]
fn what_a_later_point_saw_is_not_lost_earlier() {
    let mut journey = carry(1, &[0.0, 0.0, 0.0, 0.02]);
    // The middle captures miss the same packets, so only the longest pairs can tell.
    for point in [1, 2] {
        journey.miss(point, |_, it| !is_heartbeat(it) && it.id % 40 == 0);
    }
    let chain = Chain::plain(&journey);
    let counts = journey.joined().1;
    assert!(counts[1] > 30);
    for flags in [&[][..], &["--strict"], &["--same-time"]] {
        let report = chain.replay(flags);
        assert_agrees_with_join(&report, &journey, flags);
        assert_eq!(missed(&report), counts);
        let warning = report.notice("warnings", "capture_missed").unwrap();
        assert!(
            warning.contains(&format!("p1 missed {} packets", counts[1])),
            "{warning}"
        );
    }
}

/// Nothing gives away a capture that misses one-way traffic, so the nearer pairs call it lost.
#[test]
fn the_furthest_witness_outweighs_the_nearer_ones() {
    let talk = Talk::Stream {
        count: 2000,
        gap: MS,
        is_echoed: false,
    };
    let stream = Conversation::new(0, "10.0.0.1:4000", "198.51.100.1:5004", talk);
    let route = Route {
        hops: 4,
        ..Route::default()
    };
    let mut journey = route.carry(&[stream], |_, _| false);
    for point in [1, 2, 3] {
        journey.miss(point, |_, it| it.id % 50 == 7);
    }
    let report = Chain::plain(&journey).replay(&["--same-time"]);
    assert_agrees_with_join(&report, &journey, "one way");
    assert_eq!(missed(&report), [0, 40, 40, 40, 0]);
}

#[test]
fn loss_that_a_miss_may_have_moved_is_said_to_be_uncertain() {
    let mut journey = carry(2, &[0.0, 0.08]);
    miss(&mut journey, 1, 0.1);
    let chain = Chain::plain(&journey);
    let report = chain.replay(&[]);
    assert_agrees_with_join(&report, &journey, "moved");
    assert!(hops(&report)[0].counts("lost")[0] > 0);
    assert!(
        report
            .notice("warnings", "hop_uncertain")
            .unwrap()
            .starts_with("p0 to p1: its forward")
    );
    assert!(succeed(&mut chain.command(&[])).contains("perhaps on the next hop"));

    let mut journey = carry(2, &[0.08, 0.08]);
    miss(&mut journey, 1, 0.02);
    assert_eq!(
        Chain::plain(&journey)
            .replay(&[])
            .notice("warnings", "hop_uncertain"),
        None
    );
}

#[test]
fn a_middle_capture_that_starts_late_blames_no_hop() {
    let mut journey = carry(3, &[0.0, 0.0]);
    let start = journey.points[1][journey.points[1].len() / 3].time;
    journey.miss(1, |_, it| it.time < start);
    let chain = Chain::plain(&journey);
    for flags in [&[][..], &["--same-time"]] {
        assert_agrees_with_join(&chain.replay(flags), &journey, flags);
    }
}

#[test]
fn a_hop_with_no_sign_of_direction_takes_it_from_its_neighbours() {
    let mut journey = carry(4, &[0.0, 0.02, 0.0]);
    // A switch that keeps the TTL, between captures whose timestamps are too coarse to tell.
    for (point, packets) in journey.points.iter_mut().enumerate() {
        for it in packets {
            it.ttl += u8::from((it.direction == 0) == (point >= 2));
            it.time -= it.time % (100 * MS);
        }
    }
    assert_agrees_with_join(&Chain::plain(&journey).replay(&[]), &journey, "switch");
}

#[test]
fn captures_in_the_wrong_order_are_warned_of() {
    let mut chain = Chain::plain(&carry(5, &[0.0, 0.01, 0.0]));
    chain.names.swap(1, 2);
    let report = chain.replay(&[]);
    let warning = report.notice("warnings", "wrong_order").unwrap();
    assert!(warning.ends_with("p0, p1, p2, p3"), "{warning}");
    chain.names = ["p3", "p2", "p1", "p0"].map(str::to_owned).into();
    assert_eq!(chain.replay(&[]).notice("warnings", "wrong_order"), None);
}

#[test]
fn parts_of_a_rotated_set_are_not_taken_for_a_path_in_silence() {
    let mut journey = carry(6, &[0.0, 0.0]);
    let half = journey.points[0].len() / 2;
    journey.points[1] = journey.points[0].split_off(half);
    assert!(
        Chain::plain(&journey)
            .replay(&[])
            .notice("warnings", "not_a_path")
            .is_some()
    );
}

#[test]
fn every_output_says_where() {
    let journey = carry(7, &[0.01, 0.0, 0.02]);
    let mut views = [View::default(); 4];
    views[2] = View {
        is_past_nat: true,
        clock_offset: 37 * SECOND,
        ..views[2]
    };
    let chain = Chain::new(&journey, &views);
    let names = ["client", "<fw> in", "fw out", "server"];
    let flags = ["--names", &names.join(","), "--packets"];
    let files = [
        "--write-lost",
        "lost",
        "--html",
        "html",
        "--openmetrics",
        "series",
    ];
    let report = chain.replay(&[&flags[..], &files].concat());

    let last_seen = |hop: usize, it: &Packet| (names[hop + it.direction].to_owned(), it.flow());
    let lost = journey
        .lost
        .iter()
        .enumerate()
        .flat_map(|(hop, lost)| lost.iter().map(move |it| (hop, it)));
    let mut lost: Vec<_> = lost.collect();
    lost.sort_by_key(|(_, it)| it.time);
    let listed = |it: &Value| (it["last_seen"].as_str().unwrap().to_owned(), flow_name(it));
    let mut listed: Vec<_> = report.list("packets").iter().map(listed).collect();
    let mut expected: Vec<_> = lost.iter().map(|(hop, it)| last_seen(*hop, it)).collect();
    assert_eq!(
        (listed.first(), listed.last()),
        (expected.first(), expected.last())
    );
    listed.sort();
    expected.sort();
    assert_eq!(listed, expected);

    let page = chain.read("html");
    assert_eq!(page.matches(r#"<div class="hop lossy">"#).count(), 2);
    assert!(
        page.contains("Hop 1: client to &lt;fw&gt; in") && page.contains("Hop 3: fw out to server")
    );
    assert!(!page.contains("Hop 2") && !page.contains("<fw>"));

    let (saved, series) = (chain.read("lost"), chain.read("series"));
    for (name, _) in &expected {
        let count = expected.iter().filter(|it| it.0 == *name).count();
        assert_eq!(
            saved.matches(&format!("last seen at {name},")).count(),
            count
        );
    }
    for (hop, lost) in journey.lost.iter().enumerate() {
        let (from, to) = (names[hop], names[hop + 1]);
        assert_eq!(
            [
                &report.0["hops"][hop]["upstream"],
                &report.0["hops"][hop]["downstream"]
            ],
            [from, to]
        );
        let series = series.lines().rfind(|it| {
            it.starts_with("tapdiff_lost_packets_total{")
                && it.contains(&format!("{from} to {to}\""))
                && it.contains("forward")
        });
        let count = lost.iter().filter(|it| it.direction == 0).count();
        assert!(
            series.unwrap().contains(&format!("}} {count} ")),
            "{series:?}"
        );
    }

    let text = succeed(&mut chain.command(&flags));
    let drawn: Vec<_> = text.lines().filter(|it| names.contains(it)).collect();
    assert_eq!(drawn, names);
    let between = &text[text.find("<fw> in\n").unwrap()..text.find("fw out\n").unwrap()];
    assert!(
        ["none lost", "NAT", "37"]
            .iter()
            .all(|it| between.contains(it)),
        "{between}"
    );
}

#[test]
fn bad_paths_are_refused_with_their_cause() {
    let mut chain = Chain::plain(&carry(8, &[0.0, 0.0]));
    let refusal = |chain: &Chain, flags: &[&str]| {
        let output = chain.command(flags).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(refusal(&chain, &["--names", "a,b"]).contains("2 names for 3 captures"));
    assert!(refusal(&chain, &["--names", "a,b,a"]).contains("twice"));
    assert!(refusal(&chain, &["--html", "p1"]).contains("it is an input"));
    chain.names = vec!["p0".to_owned(); 17];
    assert!(refusal(&chain, &[]).contains("at most 16"));
    chain.names.pop();
    assert_eq!(hops(&chain.replay(&[])).len(), 15);
}

#[test]
fn the_sample_path_gives_its_answer_and_the_readme_shows_it() {
    let mut command = tapdiff(&["replay", "--names", &POINTS.join(",")]);
    command
        .args(POINTS.map(|it| format!("{it}.pcap")))
        .current_dir(project_file("captures/path"));
    let read = |name| std::fs::read_to_string(project_file(name)).unwrap();
    let text = succeed(&mut command);
    let opening = &text[..text.find("\nserver\n").unwrap()];
    assert!(read("README.md").contains(opening), "{opening}");

    let answers: Vec<Outcome> = serde_json::from_str(&read("captures/path/answer.json")).unwrap();
    let flows: Vec<_> = hops(&Report::of(&mut command))
        .iter()
        .map(|it| it.outcome().flows)
        .collect();
    assert!(
        flows.iter().eq(answers.iter().map(|it| &it.flows)),
        "{flows:?}"
    );
}
