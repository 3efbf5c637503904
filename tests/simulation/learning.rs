//! Deployments without any measurement flag.

use tapdiff::internals::{Address, Doubt, Flow, Outcome as Settled, Way};

use crate::support::frames::Link;
use crate::support::oracle::Outcome;
use crate::support::packet::{ACK, Packet, SYN, TCP, coalesced};
use crate::support::path::{Path, Trace};
use crate::support::results::Results;
use crate::support::talks::{Conversation, Route, Talk, by_chance};
use crate::support::traffic::Traffic;
use crate::support::world::{Site, World};
use crate::support::{MS, SECOND, START};

/// From the first packet that crosses until the results are exact.
const LEARNING: i64 = 5 * SECOND;
const SECONDS: u32 = 12;

fn watch(site: Site) -> World {
    World::default().unaided(site)
}

fn probes(site: Site) -> World {
    World::of_probes().unaided(site)
}

fn stream(per_second: u32, seconds: u32, is_echoed: bool) -> Talk {
    Talk::Stream {
        count: per_second * seconds,
        gap: SECOND / i64::from(per_second),
        is_echoed,
    }
}

fn fetch(response: u32, rounds: u32) -> Talk {
    Talk::Fetch {
        request: 300,
        response,
        rounds,
        pause: 200 * MS,
    }
}

/// Streams and downloads of both address families, some of which begin late.
fn office() -> Vec<Conversation> {
    vec![
        Conversation::new(
            0,
            "10.0.0.1:4000",
            "198.51.100.1:5004",
            stream(100, SECONDS, true),
        ),
        Conversation::new(
            0,
            "[2001:db8:1::2]:4001",
            "[2001:db8:2::1]:5004",
            stream(50, SECONDS, true),
        ),
        Conversation::new(
            0,
            "10.0.0.2:4002",
            "198.51.100.2:443",
            fetch(9000, 4 * SECONDS),
        ),
        Conversation::new(
            7 * SECOND,
            "10.0.0.1:4003",
            "198.51.100.2:443",
            fetch(30_000, 10),
        ),
        Conversation::new(
            7 * SECOND,
            "10.0.0.2:4004",
            "198.51.100.1:5004",
            stream(50, 4, false),
        ),
    ]
}

/// The path loses nothing before `from`, and then one packet in fifty.
fn carry_from(from: i64, conversations: &[Conversation]) -> Trace {
    let mut drops = by_chance(7, 0.02);
    let drops = |hop, packet: &Packet| packet.time >= START + from && drops(hop, packet);
    Route::default().carry(conversations, drops).trace()
}

fn carry(conversations: &[Conversation]) -> Trace {
    carry_from(LEARNING, conversations)
}

#[track_caller]
fn assert_exact(world: &World, trace: &Trace) -> Results {
    let (results, truth) = (world.run(trace), Outcome::losing(&trace.lost));
    let case = (
        world.site,
        world.clocks,
        &results.doubts,
        &results.learned,
        results.tallies,
    );
    assert!(!trace.lost.is_empty());
    assert_eq!(results.outcome.flows, truth.flows, "{case:?}");
    assert_eq!(
        (results.outcome.lost, results.outcome.unexpected),
        (truth.lost, [0; 2]),
        "{case:?}"
    );
    results
}

#[track_caller]
fn assert_learns(world: &World, trace: &Trace, what: &str) {
    let results = assert_exact(world, trace);
    assert!(
        matches!(&results.learned[..], [only] if only.contains(what)),
        "{:?}",
        results.learned
    );
    assert_eq!(results.warnings, [""; 0]);
}

#[test]
fn directions_are_learned_at_every_kind_of_site() {
    let routed = carry(&office());
    let mut switched = routed.clone();
    (0..2).for_each(|point| switched.rewrite(point, |packet| packet.ttl = 64));
    for (site, trace) in [
        (Site::Router, &routed),
        (Site::Router, &switched),
        (Site::Ends, &routed),
        (Site::Ends, &switched),
        (Site::RouterTaps, &routed),
        (Site::SwitchTaps, &switched),
        (Site::Feed, &routed),
        (Site::Feed, &switched),
    ] {
        assert_learns(&watch(site), trace, "unchanged");
        assert_learns(&probes(site), trace, "unchanged");
    }
}

#[test]
fn a_plain_router_or_pair_of_hosts_is_exact_from_the_first_packet() {
    let trace = carry_from(0, &office());
    for world in [watch(Site::Router), probes(Site::Ends)] {
        let results = assert_exact(&world, &trace);
        assert_eq!(
            (results.sent(), results.total().unconfirmed),
            (trace.sent(), 0)
        );
    }
}

/// Its repeat lets the connection go just as it is judged, before any of that is seen to cross.
#[test]
fn a_lost_syn_ack_is_not_taken_for_an_asymmetric_route() {
    let connect = |it: u16| {
        let client = format!("10.0.0.3:{}", 5000 + it);
        let start = SECOND + i64::from(it) * 470 * MS;
        Conversation::new(start, &client, "198.51.100.2:443", fetch(30_000, 3))
    };
    let conversations = [office(), (0..20).map(connect).collect()].concat();
    let mut ports = std::collections::HashSet::new();
    let drops = |_, it: &Packet| it.flags == SYN | ACK && ports.insert(it.dst.port());
    let trace = Route::default().carry(&conversations, drops).trace();
    for mut world in [watch(Site::Router), probes(Site::Ends)] {
        world.max_delay = 200 * MS;
        assert_exact(&world, &trace);
    }
}

#[test]
fn what_a_middlebox_or_a_capture_does_is_learned() {
    type Change = fn(&mut Trace);
    let doubled: Change = |trace| {
        let copy = |it: &Packet| Packet {
            time: it.time + 20_000,
            ..*it
        };
        trace.add(0, trace.points[0].iter().map(copy).collect::<Vec<_>>());
    };
    let changes: [(&str, Change); 4] = [
        ("NAT", |trace| trace.translate(true, false)),
        ("sequence numbers", |trace| {
            trace.rewrite(1, |it| it.seq_shift = 12_345)
        }),
        ("IP IDs", |trace| {
            trace.rewrite(1, |it| it.id = it.id.wrapping_mul(25_173) ^ 0x5a5a)
        }),
        ("copies", doubled),
    ];
    for (what, change) in changes {
        let mut trace = carry(&office());
        change(&mut trace);
        for world in [
            watch(Site::Router),
            watch(Site::RouterTaps),
            probes(Site::Ends),
        ] {
            assert_learns(&world, &trace, what);
        }
    }
    for world in [watch(Site::Ends), probes(Site::Ends)] {
        let links = |point, _: &Packet| [Link::Ethernet, Link::Vxlan][point];
        assert_learns(&World { links, ..world }, &carry(&office()), "tunnel");
    }
}

#[test]
fn a_path_that_changes_is_learned_again_without_false_loss() {
    const CHANGE: i64 = START + 10 * SECOND;
    let conversations = [
        Conversation::new(
            0,
            "10.0.0.1:4000",
            "198.51.100.1:5004",
            stream(100, 22, false),
        ),
        Conversation::new(
            0,
            "10.0.0.2:4001",
            "198.51.100.2:5004",
            stream(100, 22, true),
        ),
    ];
    let plain = carry_from(10 * SECOND + LEARNING, &conversations);
    let mut translated = plain.clone();
    translated.translate(true, false);
    for (packet, before) in translated.points[1].iter_mut().zip(&plain.points[1]) {
        // A packet has its new form if it passes the middlebox after the change.
        if packet.time < CHANGE {
            *packet = *before;
        }
    }
    let tunnelled = |point, it: &Packet| {
        if point == 1 && it.time >= CHANGE {
            Link::Gre
        } else {
            Link::Ethernet
        }
    };
    for world in [watch(Site::Router), probes(Site::Ends)] {
        let in_tunnel = World {
            links: tunnelled,
            ..world.clone()
        };
        for (world, trace, what) in [(&world, &translated, "NAT"), (&in_tunnel, &plain, "tunnel")] {
            let learned = assert_exact(world, trace).learned;
            assert!(
                matches!(&learned[..], [_, again] if again.contains(what)),
                "{learned:?}"
            );
        }
    }
}

#[test]
fn networks_that_leave_an_address_family_out_decide_only_their_own() {
    let mut world = watch(Site::RouterTaps);
    world.settings.upstream_nets = vec!["10.0.0.0/8".parse().unwrap()];
    assert_exact(&world, &carry(&office()));
}

/// Hosts beside the path, which talk with those on it.
fn beside(point: usize, start: i64, port: u16, talk: Talk) -> Conversation {
    let (client, server) = match point {
        0 => ("10.0.0.1", "10.0.9.9"),
        _ => ("198.51.100.200", "198.51.100.1"),
    };
    Conversation::new(
        start,
        &format!("{client}:{port}"),
        &format!("{server}:22"),
        talk,
    )
    .only_at(point)
}

#[test]
fn traffic_that_does_not_cross_fills_no_table_and_dilutes_no_rate() {
    let crossing = carry(&office());
    // The second flood begins amid the loss, and between hosts that were not seen before.
    let late = Conversation::new(
        7 * SECOND,
        "10.0.7.7:4100",
        "10.0.8.8:22",
        stream(8000, 3, true),
    );
    let floods = [
        beside(0, 0, 4100, stream(8000, 4, true)),
        beside(1, 0, 4101, stream(200, SECONDS, true)),
        late.only_at(0),
    ];
    let elsewhere = Route {
        seed: 4,
        ..Route::default()
    }
    .carry(&floods, |_, _| false)
    .points;
    let mut trace = crossing.clone();
    (0..2).for_each(|point| trace.add(point, elsewhere[point].iter().copied()));
    for mut world in [watch(Site::Router), probes(Site::Ends)] {
        world.settings.capacity = 512;
        let results = assert_exact(&world, &trace);
        let total = results.total();
        assert_eq!(total.compared(), crossing.sent().iter().sum::<u64>());
        assert_eq!(
            (total.unconfirmed, total.suspect),
            (elsewhere.concat().len() as u64, 0)
        );
        assert!(
            results
                .verdicts
                .iter()
                .all(|it| it.outcome <= Settled::Listed)
        );
    }
}

#[test]
fn a_healthy_link_costs_two_kilobytes_a_second_whatever_else_its_hosts_do() {
    let mut conversations = vec![
        Conversation::new(
            0,
            "10.0.0.1:4000",
            "198.51.100.1:5004",
            stream(2000, 70, true),
        ),
        beside(0, 0, 4100, stream(100, 70, false)),
    ];
    // Each host opens a connection to a third every half second.
    let connection = |index: u16| {
        beside(
            usize::from(index % 2),
            i64::from(index) * 250 * MS,
            5000 + index,
            fetch(20_000, 2),
        )
    };
    conversations.extend((0..280).map(connection));
    let trace = Route::default().carry(&conversations, |_, _| false).trace();
    let results = probes(Site::Ends).run(&trace);
    assert_eq!((results.total().lost, results.total().unexpected), (0, 0));
    assert!(
        results.bandwidth(10..70) <= 2000,
        "{:?}",
        results.link_bytes
    );
}

#[test]
fn a_wholly_blocked_host_is_lost_by_the_routes_and_suspect_without_them() {
    let blocked = Conversation::new(
        LEARNING,
        "10.0.0.1:4100",
        "198.51.100.77:5004",
        stream(500, 6, false),
    );
    let local = beside(0, LEARNING, 4101, stream(50, 6, false));
    let drops = |_, packet: &Packet| packet.src.port() == 4100;
    let trace = Route::default()
        .carry(&[office(), vec![blocked, local]].concat(), drops)
        .trace();
    let routes = |flow: &Flow| {
        if flow.dst == Address::v4(0x0a00_0909) {
            Way::Elsewhere
        } else {
            Way::Across
        }
    };
    let results = assert_exact(
        &World {
            routes: Some(routes),
            ..watch(Site::Router)
        },
        &trace,
    );
    assert_eq!(results.total().suspect, 0);

    let results = probes(Site::Ends).run(&trace);
    assert_eq!((results.total().lost, results.total().suspect), (0, 3300));
    let named = results
        .verdicts
        .iter()
        .filter(|it| it.start.0 > 9 * SECOND)
        .flat_map(|it| &it.suspect_flows);
    assert!(
        named
            .into_iter()
            .any(|it| it.flow.to_string().contains("198.51.100.77"))
    );
}

#[test]
fn traffic_that_was_set_aside_is_measured_once_it_crosses() {
    for is_echoed in [false, true] {
        let on_path = |start, seconds| {
            Conversation::new(
                start,
                "10.0.0.5:4100",
                "198.51.100.5:5004",
                stream(200, seconds, is_echoed),
            )
        };
        let heartbeat =
            Conversation::new(0, "10.0.0.1:123", "198.51.100.1:123", stream(10, 24, true));
        let rerouted = [heartbeat, on_path(0, 8).only_at(0), on_path(8 * SECOND, 16)];
        let trace = carry_from(16 * SECOND, &rerouted);
        for world in [watch(Site::Router), probes(Site::Ends)] {
            assert_exact(&world, &trace);
        }
    }
}

#[test]
fn a_wrong_guess_at_the_segment_size_is_never_loss() {
    // Segments of 1,368 bytes, where a point that sees them offloaded guesses 1,448.
    let bulk = Traffic {
        sizes: (1420, 1420),
        per_second: 20_000,
        packets: 120_000,
        reverse: 0.0,
        flows: 2,
        ..Traffic::bulk()
    };
    let packets: Vec<_> = bulk
        .generate()
        .filter(|it| (it.protocol, it.flags) == (TCP, ACK))
        .collect();
    for (loss, joined) in [(0.0, [40, 1]), (0.001, [40, 1]), (0.001, [40, 7])] {
        let mut trace = Path {
            loss,
            spared: 40_000,
            ..Path::default()
        }
        .trace_of(&packets);
        trace.points = [0, 1].map(|point| coalesced(&trace.points[point], joined[point]));
        let payload = |bytes: u64, packets: u64, header: u64| bytes - packets * header;
        let truth: u64 = trace.lost.iter().map(|it| it.payload as u64).sum();
        for mut world in [
            World::default(),
            World::of_probes(),
            World::of_probes().speaking(tapdiff::internals::Version::One),
        ] {
            world.settings.capacity = 512;
            let results = world.run(&trace);
            let flows = results.estimates.flows.iter();
            let found: u64 = flows
                .map(|(name, it)| payload(it.1, it.0, if name.contains('[') { 72 } else { 52 }))
                .sum();
            let case = (
                loss,
                joined,
                world.clocks,
                world.version,
                results.tallies,
                &results.doubts,
            );
            assert_eq!(results.total().unexpected, 0, "{case:?}");
            match world.version {
                tapdiff::internals::Version::One => assert!(
                    found <= truth && results.doubts.contains(&Doubt::Boundaries),
                    "{case:?}"
                ),
                _ => assert_eq!(
                    (found, results.total().lost),
                    (truth, trace.lost.len() as u64),
                    "{case:?}"
                ),
            }
        }
    }
}

#[test]
fn a_delay_beyond_the_limit_is_said() {
    let trace = Path {
        loss: 0.3,
        delay: 2500 * MS,
        ..Path::default()
    }
    .trace(Traffic {
        per_second: 800,
        packets: 10_000,
        ..Traffic::default()
    });
    let results = World::default().run(&trace);
    assert!(
        results
            .warnings
            .iter()
            .any(|it| it.contains("take longer than --max-delay")),
        "{:?}",
        results.warnings
    );
    assert!(results.delays.iter().all(|&it| it / (10 * MS) == 250) && !results.delays.is_empty());
}
