//! Untidy traffic: TCP that answers and resends, hosts that talk to others, and captures that start
//! apart or miss packets.

use crate::support::files::Format;
use crate::support::harness::succeed;
use crate::support::oracle::Outcome;
use crate::support::packet::{Packet, RST, SYN, TCP, UDP};
use crate::support::path::Trace;
use crate::support::report::{Pair, Report};
use crate::support::talks::{Conversation, Route, Talk, by_chance, mixed};
use crate::support::{MS, SECOND, START, seeds};
use crate::{assert_finds, replay_exactly};

const SERVER: &str = "198.51.100.1:443";

fn fetch(request: u32, response: u32, rounds: u32, pause: i64) -> Talk {
    Talk::Fetch {
        request,
        response,
        rounds,
        pause,
    }
}

fn stream(count: u32, is_echoed: bool) -> Talk {
    Talk::Stream {
        count,
        gap: 10 * MS,
        is_echoed,
    }
}

/// Crosses from before all other traffic until after it, so that both captures cover the whole.
fn heartbeat() -> Conversation {
    let talk = Talk::Stream {
        count: 200,
        gap: 100 * MS,
        is_echoed: true,
    };
    Conversation::new(-SECOND, "10.0.0.1:123", "198.51.100.1:123", talk)
}

fn is_heartbeat(packet: &Packet) -> bool {
    packet.src.port() == 123
}

fn carry(conversations: &[Conversation], mut drops: impl FnMut(&Packet) -> bool) -> Trace {
    let journey = Route::default().carry(conversations, |_, it| !is_heartbeat(it) && drops(it));
    journey.trace()
}

fn carry_lossily(conversations: &[Conversation], share: f64) -> Trace {
    let mut drops = by_chance(5, share);
    carry(conversations, |it| drops(0, it))
}

fn after(packet: &Packet, time: i64) -> bool {
    packet.time >= START + time
}

fn sum(report: &Report, name: &str) -> u64 {
    report.counts(name).iter().sum()
}

fn reason(report: &Report, name: &str) -> [u64; 2] {
    let found = report
        .list("unconfirmed")
        .iter()
        .find(|it| it["reason"] == name);
    ["packets", "suspect"].map(|field| found.map_or(0, |it| it[field].as_u64().unwrap()))
}

fn text(trace: &Trace) -> String {
    succeed(&mut Pair::of(trace).command(&["up", "down"]))
}

#[track_caller]
fn assert_loses(report: &Report, trace: &Trace) {
    let found = report.outcome();
    assert_eq!(found.flows, Outcome::losing(&trace.lost).flows);
}

#[test]
fn traffic_that_answers_and_resends_is_exact() {
    let trace = carry_lossily(&[mixed(1, 60), vec![heartbeat()]].concat(), 0.02);
    let report = replay_exactly(&trace, "mixed");
    for flow in report.list("flows") {
        let name = crate::support::report::flow_name(flow);
        let sent = trace.points[usize::from(flow["direction"] == "reverse")].iter();
        assert_eq!(
            flow["sent_packets"],
            sent.filter(|it| it.flow() == name).count()
        );
    }
}

#[test]
fn a_neighbour_behind_the_same_nat_address_loses_nothing() {
    let connection = |index: i64, host| {
        Conversation::new(
            index * 50 * MS,
            &format!("{host}:{}", 2000 + index),
            SERVER,
            fetch(200, 9000, 1, 0),
        )
    };
    let own = (0..20).map(|index| connection(index, "10.0.0.1"));
    let neighbours = (20..40).map(|index| connection(index, "10.0.0.2").only_at(1));
    let mut syns = 0;
    let mut trace = carry(
        &own.chain(neighbours)
            .chain([heartbeat()])
            .collect::<Vec<_>>(),
        |it| {
            syns += u32::from(it.flags == SYN);
            it.flags == SYN && syns % 6 == 0
        },
    );
    let elsewhere = trace.points[1]
        .iter()
        .filter(|it| {
            [it.src, it.dst]
                .iter()
                .any(|end| (2020..2040).contains(&end.port()))
        })
        .count();
    trace.translate(true, false);
    let report = Pair::of(&trace).replay(&[]);
    assert_eq!(report.counts("lost"), [trace.lost.len() as u64, 0]);
    assert_eq!(reason(&report, "never_crosses"), [elsewhere as u64, 0]);
}

#[test]
fn what_the_receiver_acknowledged_was_missed_by_the_capture() {
    let upload = Conversation::new(0, "10.0.0.1:2000", SERVER, fetch(1_500_000, 100, 1, 0));
    let mut count = 0;
    let mut trace = carry(&[upload], |it| {
        count += u32::from(it.payload > 0);
        it.payload > 0 && [50, 300, 900].contains(&count)
    });
    let mut missed = trace.points[1].drain(1200..1260).collect::<Vec<_>>();
    missed.extend(trace.points[1].drain(300..350));
    let report = Pair::of(&trace).replay(&[]);
    assert_loses(&report, &trace);
    let data = missed.iter().filter(|it| it.direction == 0).count() as u64;
    assert_eq!(reason(&report, "capture_missed"), [data, 0]);
    assert!(report.notice("warnings", "capture_missed").is_some());
    assert_eq!(
        Pair::of(&trace).replay(&["--strict"]).counts("lost"),
        [3 + data, 0]
    );
}

#[test]
fn answers_show_that_lookups_and_pings_arrived() {
    let lookups = (0..60).map(|index| {
        Conversation::new(
            index * 30 * MS,
            &format!("10.0.0.1:{}", 2000 + index),
            "198.51.100.1:53",
            Talk::Lookup,
        )
    });
    let ping = Conversation::new(
        0,
        "10.0.0.1:0",
        "198.51.100.1:0",
        Talk::Ping {
            count: 60,
            gap: 30 * MS,
        },
    );
    let mut trace = carry(
        &lookups.chain([ping, heartbeat()]).collect::<Vec<_>>(),
        |it| it.src.port() == 2007 && !after(it, 400 * MS),
    );
    let (before, mut count) = (trace.points[1].len(), 0);
    trace.points[1].retain(|it| {
        let is_request = it.direction == 0 && !is_heartbeat(it);
        count += u32::from(is_request);
        !is_request || count % 7 != 0
    });
    let report = Pair::of(&trace).replay(&[]);
    assert_eq!(report.counts("lost"), [1, 0]);
    assert_eq!(
        reason(&report, "capture_missed"),
        [(before - trace.points[1].len()) as u64, 0]
    );
}

#[test]
fn a_lost_segment_stays_lost_when_a_capture_misses_its_second_copy() {
    for point in 0..2 {
        let upload = Conversation::new(0, "10.0.0.1:2000", SERVER, fetch(200_000, 100, 1, 0));
        let mut count = 0;
        let mut trace = carry(&[upload], |it| {
            count += u32::from(it.payload > 0);
            it.payload > 0 && count == 50
        });
        let lost = trace.lost[0];
        trace.points[point]
            .retain(|it| (it.position, it.direction) != (lost.position, 0) || it.id == lost.id);
        assert_loses(&Pair::of(&trace).replay(&[]), &trace);
    }
}

#[test]
fn a_capture_that_misses_packets_one_way_is_doubted_the_other_way() {
    let mut trace = carry(
        &[Conversation::new(
            0,
            "10.0.0.1:2000",
            SERVER,
            stream(100, true),
        )],
        |_| false,
    );
    let mut index = 0;
    trace.points[0].retain(|_| {
        index += 1;
        index % 13 != 0
    });
    let report = Pair::of(&trace).replay(&[]);
    assert_eq!(
        [
            sum(&report, "lost"),
            report.counts("unexpected")[0],
            report.counts("suspect")[1]
        ],
        [0, 8, 7]
    );
}

#[test]
fn a_burst_of_misses_casts_no_doubt_on_other_times() {
    let mut trace = carry(
        &[Conversation::new(
            0,
            "10.0.0.1:2000",
            SERVER,
            stream(1000, true),
        )],
        |it| it.direction == 0 && after(it, 5 * SECOND) && it.ack % 100 == 50,
    );
    trace.points[1].drain(400..440);
    let report = Pair::of(&trace).replay(&[]);
    assert_loses(&report, &trace);
    assert_eq!(report.counts("suspect"), [20, 0]);
}

#[test]
fn a_capture_of_one_direction_casts_no_doubt_and_no_blame() {
    let fetches = (0..10).map(|index| {
        Conversation::new(
            index * 90 * MS,
            &format!("10.0.0.1:{}", 2000 + index),
            SERVER,
            fetch(300, 30_000, 3, 300 * MS),
        )
    });
    let voice = Conversation::new(0, "10.0.0.1:3000", SERVER, stream(200, false));
    let mut trace = carry(
        &fetches.chain([voice, heartbeat()]).collect::<Vec<_>>(),
        |it| it.protocol == UDP && it.ack % 40 == 20,
    );
    for (point, direction) in [(0, 1), (1, 0), (1, 1)] {
        let mut trace = trace.clone();
        trace.points[point].retain(|it| it.protocol != TCP || it.direction != direction);
        let report = Pair::of(&trace).replay(&[]);
        assert_loses(&report, &trace);
        assert_eq!(sum(&report, "suspect"), 0);
    }
    trace.points[1].retain(|it| it.protocol != TCP);
    assert_loses(&Pair::of(&trace).replay(&[]), &trace);
}

/// The only conversation in both captures, which loses what `drops` says.
fn filtered(talk: Talk, drops: impl FnMut(&Packet) -> bool) -> Trace {
    let mut trace = carry(
        &[Conversation::new(0, "10.0.0.1:2000", SERVER, talk)],
        drops,
    );
    trace.rewrite(1, |it| it.time += 300 * MS);
    trace
}

#[test]
fn a_filtered_capture_is_taken_to_run_while_a_sender_repeats_itself_in_vain() {
    let black_hole = filtered(fetch(300, 5000, 2, 0), |it| it.ip_len() > 1400);
    let idle_timeout = filtered(fetch(40, 40, 2, 1000 * SECOND), |it| {
        after(it, 900 * SECOND)
    });
    let late_start = filtered(fetch(40, 9000, 3, MS), |it| !after(it, SECOND));
    for trace in [black_hole, idle_timeout, late_start] {
        let report = replay_exactly(&trace, trace.lost.len());
        assert!(
            report
                .notice("detected", "assumed_running")
                .unwrap()
                .contains("assumed")
        );
    }
}

#[test]
fn answered_packets_show_that_a_capture_had_stopped() {
    let mut trace = filtered(fetch(40, 40, 6, SECOND), |it| after(it, 4500 * MS));
    trace.points[1].retain(|it| !after(it, 2 * SECOND));
    let report = Pair::of(&trace).replay(&[]);
    assert_eq!(
        [sum(&report, "lost"), sum(&report, "suspect")],
        [0, trace.lost.len() as u64]
    );
    assert!(report.notice("detected", "assumed_running").is_none());
}

#[test]
fn silence_is_loss_only_if_the_file_or_the_user_says_that_the_capture_ran() {
    let trace = filtered(stream(100, false), |it| it.ack >= 50);
    let pair = Pair::of(&trace);
    let report = pair.replay(&[]);
    assert_eq!(
        [report.counts("lost"), report.counts("suspect")],
        [[0, 0], [50, 0]]
    );
    assert!(
        text(&trace)
            .lines()
            .take(5)
            .any(|line| line.contains("--same-time"))
    );
    assert_finds(&pair.replay(&["--same-time"]), &trace, "--same-time");

    let format = Format::default();
    let stated = |end| {
        let file = |point: usize| {
            [
                format.pcapng(&format.link.frames(&trace.points[point])),
                format.ng_span(START - SECOND, START + end),
            ]
            .concat()
        };
        Pair::new([0, 1].map(file)).replay(&[]).counts("lost")
    };
    assert_eq!(stated(5 * SECOND), [50, 0]);
    assert_eq!(stated(1097 * MS), [30, 0]);
}

#[test]
fn a_forged_reset_is_no_answer() {
    let mut trace = filtered(fetch(40, 40, 2, 300 * SECOND), |it| after(it, 200 * SECOND));
    let request = trace.lost[0];
    trace.points[0].retain(|it| it.time <= request.time);
    let reply = *trace.points[0]
        .iter()
        .rfind(|it| it.direction == 1)
        .unwrap();
    trace.add(
        0,
        [Packet {
            time: request.time + MS,
            flags: RST | reply.flags,
            ack: request.position + 40,
            payload: 0,
            id: 0,
            ..reply
        }],
    );
    assert_eq!(Pair::of(&trace).replay(&[]).counts("suspect"), [1, 0]);
    assert!(text(&trace).contains("met by a reset"));
    let report = Pair::of(&trace).replay(&["--same-time"]);
    assert_eq!(
        [report.counts("lost"), report.counts("unexpected")],
        [[1, 0], [0, 1]]
    );
}

#[test]
fn local_traffic_neither_dilutes_the_rate_nor_hides_a_blocked_host() {
    let trace = carry(
        &[
            Conversation::new(0, "10.0.0.1:2000", SERVER, stream(100, true)),
            Conversation::new(MS, "10.0.0.1:2001", "10.0.0.9:22", fetch(100, 9000, 40, MS))
                .only_at(0),
            Conversation::new(MS, "10.0.0.1:514", "10.0.0.9:514", stream(80, false)).only_at(0),
            Conversation::new(MS, "10.0.0.7:2002", SERVER, fetch(100, 100, 1, 0)),
        ],
        |it| it.src.port() == 2002 || (it.direction == 1 && it.ack % 10 == 5),
    );
    let output = succeed(&mut Pair::of(&trace).command(&["up", "down", "--same-time"]));
    let lines: Vec<_> = output.lines().collect();
    assert_eq!(lines[0], "forward: 0 lost of 100 compared (0%), 87 suspect");
    assert_eq!(lines[1], "reverse: 10 lost of 100 compared (10.00%)");
    let place = |part| {
        output
            .find(part)
            .unwrap_or_else(|| panic!("no {part} in {output}"))
    };
    assert!(place("87 packets may be lost") < place("--strict"));
    assert!(
        place("10.0.0.7:2002 > 198.51.100.1:443, seen only upstream, repeated and unanswered")
            < place("10.0.0.1:514")
    );
    assert!(!output.contains(":22") && place("Not compared:") > place("10.0.0.1:514"));
}

#[test]
fn declared_drops_excuse_only_so_many_packets_and_only_at_their_time() {
    let trace = carry(
        &[Conversation::new(
            0,
            "10.0.0.1:2000",
            SERVER,
            stream(1000, false),
        )],
        |it| it.ack % 10 == 5,
    );
    let format = Format::default();
    let [up, down] = trace.points.each_ref().map(|it| format.link.frames(it));
    for drops in [9, 10, 40, 100, 500] {
        let report = Pair::new([
            format.pcapng(&up),
            [format.pcapng(&down), format.ng_drops(drops)].concat(),
        ])
        .replay(&[]);
        let excused = u64::from(drops).min(100);
        assert_eq!(
            [report.counts("lost")[0], report.counts("suspect")[0]],
            [100 - excused, excused]
        );
        assert!(
            report
                .list("flows")
                .iter()
                .all(|flow| flow["exact"] == false)
        );
    }
    let mut file = format.pcapng(&down[..297]);
    file.extend(format.ng_packet_after_drops(0, &down[300], 3));
    file.extend(
        down[301..]
            .iter()
            .flat_map(|frame| format.ng_packet(0, frame)),
    );
    let report = Pair::new([format.pcapng(&up), file]).replay(&[]);
    assert_loses(&report, &trace);
    assert_eq!(reason(&report, "capture_drops"), [3, 3]);
    assert_eq!(report.list("flows")[0]["exact"], true);
}

#[test]
fn two_way_traffic_of_unknown_direction_is_not_blamed() {
    let route = Route {
        delay: 5000,
        jitter: 0,
        ..Route::default()
    };
    let talk = Talk::Stream {
        count: 300,
        gap: 10_370_000,
        is_echoed: true,
    };
    let journey = route.carry(
        &[Conversation::new(0, "10.0.0.1:2000", SERVER, talk)],
        |_, it| it.direction == 1 && it.ack % 100 == 50,
    );
    for offset in [-3 * MS, 3 * MS] {
        let mut trace = journey.trace();
        trace.rewrite(0, |it| (it.ttl, it.time) = (64, it.time / MS * MS + offset));
        trace.rewrite(1, |it| it.ttl = 64);
        let report = Pair::of(&trace).replay(&[]);
        assert_eq!([sum(&report, "lost"), sum(&report, "unexpected")], [0, 0]);
        assert_eq!(reason(&report, "unknown_direction"), [3, 3]);
        assert!(text(&trace).starts_with("both directions:"));
        assert_finds(
            &Pair::of(&trace).replay(&["--upstream-net", "10.0.0.0/8"]),
            &trace,
            offset,
        );
    }
}

#[test]
fn a_firewalls_receive_and_transmit_stages_are_all_forward() {
    let trace = carry_lossily(&[mixed(2, 24), vec![heartbeat()]].concat(), 0.02);
    for hops in [0, 1] {
        let mut stages = Trace::default();
        for (point, packets) in trace.points.iter().enumerate() {
            for stage in 0..2 {
                let own = packets
                    .iter()
                    .filter(|it| usize::from(it.direction != point) == stage);
                stages.add(
                    stage,
                    own.map(|&it| Packet {
                        ttl: 64 - hops * stage as u8,
                        ..it
                    }),
                );
            }
        }
        assert_eq!(
            Pair::of(&stages).replay(&[]).counts("lost"),
            [trace.lost.len() as u64, 0]
        );
    }
}

#[test]
fn a_wrong_upstream_net_is_warned_of_and_blames_nobody() {
    let mut trace = carry_lossily(&[mixed(3, 48), vec![heartbeat()]].concat(), 0.02);
    let pair = Pair::of(&trace);
    let swapped = pair.replay(&[
        "--upstream-net",
        "198.51.100.0/24",
        "--upstream-net",
        "2001:db8:2::/48",
    ]);
    assert!(swapped.notice("warnings", "wrong_direction").is_some());
    assert_eq!(
        [sum(&swapped, "lost"), sum(&swapped, "suspect")],
        [0, trace.lost.len() as u64]
    );

    let without_v6 = pair.replay(&["--upstream-net", "10.0.0.0/8"]);
    assert!(
        without_v6
            .notice("warnings", "wrong_direction")
            .unwrap()
            .contains("2001:db8:1::")
    );
    trace
        .lost
        .retain(|it| it.src.is_ipv4() || it.direction == 1);
    assert_loses(&without_v6, &trace);
    assert!(
        pair.replay(&crate::paths::GIVEN[1..])
            .list("warnings")
            .is_empty()
    );
}

#[test]
fn a_wandering_clock_is_followed() {
    let route = Route {
        delay: MS / 10,
        jitter: 0,
        ..Route::default()
    };
    let talk = Talk::Stream {
        count: 40,
        gap: 2 * SECOND,
        is_echoed: true,
    };
    let mut trace = route
        .carry(
            &[Conversation::new(0, "10.0.0.1:2000", SERVER, talk)],
            |_, _| false,
        )
        .trace();
    trace.rewrite(1, |it| {
        it.time += 24 * MS + (50 * SECOND - (it.time - START - 50 * SECOND).abs()) / 20_000
    });
    let report = Pair::of(&trace).replay(&[]).0;
    let near = |value: &serde_json::Value, truth: f64| {
        assert!(
            (value.as_f64().unwrap() - truth).abs() < 5e-6,
            "{value} for {truth}"
        )
    };
    near(&report["clock"]["offset_seconds"], 0.024);
    near(&report["clock"]["uncertainty_seconds"], 1e-4);
    near(&report["clock"]["wander_seconds"], 0.0025);
    near(&report["delay"]["forward"]["p99_seconds"], 1e-4);
    near(&report["delay"]["reverse"]["median_seconds"], 1e-4);
}

#[test]
fn evidence_outlives_more_conversations_than_are_held_at_once() {
    let upload = Conversation::new(0, "10.0.0.1:2000", SERVER, fetch(3000, 100, 3, SECOND));
    let mut count = 0;
    let mut trace = carry(&[upload, heartbeat()], |it| {
        count += u32::from(it.payload == 104);
        it.payload == 104 && count == 2
    });
    let missed = trace.points[1]
        .iter()
        .rposition(|it| it.payload == 1448)
        .unwrap();
    trace.points[1].remove(missed);
    // Between the lost segment and its second copy.
    let (template, from) = (trace.points[0][0], trace.lost[0].time + 10 * MS);
    let crowd = (0..60_000).map(|index: u16| Packet {
        time: from + i64::from(index) * 2000,
        src: (template.src.ip(), 3000 + index).into(),
        ..template
    });
    trace.add(0, crowd.clone());
    trace.add(
        1,
        crowd.map(|it| Packet {
            time: it.time + 2 * MS,
            ttl: 63,
            ..it
        }),
    );
    let report = Pair::of(&trace).replay(&[]);
    assert_loses(&report, &trace);
    assert_eq!(reason(&report, "capture_missed"), [1, 0]);
}

#[test]
fn untidy_captures_blame_no_more_than_was_lost_and_hide_little() {
    for seed in seeds(40) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut conversations = mixed(seed, 48);
        for local in conversations
            .iter_mut()
            .filter(|it| {
                !matches!(
                    it.talk,
                    Talk::Stream {
                        is_echoed: false,
                        ..
                    }
                )
            })
            .step_by(5)
        {
            *local = local.clone().only_at(rng.usize(..2));
        }
        conversations.push(heartbeat());
        let (loss, misses) = (
            [0.0, 0.005, 0.03][rng.usize(..3)],
            [0.0, 0.0, 0.01, 0.05][rng.usize(..4)],
        );
        let mut drops = by_chance(seed, loss);
        let mut trace = carry(&conversations, |it| drops(0, it));
        let (sloppy, begin) = (rng.usize(..2), [-2 * SECOND, 300 * MS][rng.usize(..2)]);
        trace.points[sloppy].retain(|it| after(it, begin) && rng.f64() >= misses);
        // What no capture holds cannot be found.
        let seen: std::collections::HashSet<_> = trace.points.iter().flatten().collect();
        let truth = trace.lost.iter().filter(|it| seen.contains(it));
        let inside = truth.clone().filter(|it| after(it, begin + 10 * MS));
        let resent = inside
            .clone()
            .filter(|it| it.protocol == TCP && it.payload > 0);
        let report = Pair::of(&trace).replay(&[]);
        let (lost, suspect, case) = (
            sum(&report, "lost"),
            sum(&report, "suspect"),
            (seed, loss, misses, begin),
        );
        assert!(lost <= truth.count() as u64, "{lost} lost in {case:?}");
        assert!(
            lost + suspect >= inside.clone().count() as u64,
            "{lost} and {suspect} in {case:?}"
        );
        let provable = if misses == 0.0 {
            inside.count()
        } else {
            resent.count() * 3 / 4
        };
        assert!(lost >= provable as u64, "{lost} of {provable} in {case:?}");
    }
}
