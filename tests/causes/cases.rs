//! What the outputs say of single faults that are made by hand.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::support::files::Format;
use crate::support::frames::{Frame, Link};
use crate::support::harness::succeed;
use crate::support::packet::{ACK, Packet, RST, SYN, TCP, UDP};
use crate::support::path::{Path, Trace};
use crate::support::report::{Pair, Report};
use crate::support::traffic::Traffic;
use crate::support::{MS, SECOND, START};

/// Ten seconds of IPv4 packets of up to 1,400 bytes, both ways.
fn ordinary() -> Vec<Packet> {
    let traffic = Traffic {
        packets: 2000,
        per_second: 200,
        flows: 8,
        v6: 0.0,
        ..Traffic::default()
    };
    traffic.generate().collect()
}

/// A packet from a host of the ordinary traffic to a server of it.
pub fn packet(protocol: u8, ports: [u16; 2], time: i64, payload: usize) -> Packet {
    let like = ordinary().into_iter().find(|it| it.direction == 0).unwrap();
    Packet {
        time: START + time,
        protocol,
        src: SocketAddr::new(like.src.ip(), ports[0]),
        dst: SocketAddr::new(like.dst.ip(), ports[1]),
        id: (time / MS) as u16,
        flags: 0,
        payload,
        ..like
    }
}

/// The ordinary traffic and `more`, of which the forward packets that it `drops` are lost.
pub fn dropping(
    more: impl IntoIterator<Item = Packet>,
    mut drops: impl FnMut(&Packet) -> bool,
) -> Trace {
    let mut packets: Vec<_> = ordinary().into_iter().chain(more).collect();
    packets.sort_by_key(|it| it.time);
    let (lost, passed): (Vec<_>, Vec<_>) = packets
        .into_iter()
        .partition(|it| it.direction == 0 && drops(it));
    let mut trace = Path {
        loss: 0.0,
        ..Path::default()
    }
    .trace_of(&passed);
    trace.add(0, lost.iter().copied());
    Trace { lost, ..trace }
}

#[track_caller]
fn only_cause<'a>(report: &'a Report, cause: &str) -> &'a Value {
    let causes = report.list("causes");
    assert!(
        causes.len() == 1 && causes[0]["cause"] == cause,
        "{causes:?}"
    );
    &causes[0]
}

#[test]
fn every_output_gives_each_packets_cause() {
    let outage = START + 4 * SECOND..START + 5 * SECOND;
    let trace = dropping([], |it| it.ip_len() > 1300 || outage.contains(&it.time));
    let large = trace.lost.iter().filter(|it| it.ip_len() > 1300);
    let (smallest, large) = (
        large.clone().map(Packet::ip_len).min().unwrap(),
        large.count(),
    );
    let pair = Pair::of(&trace);
    let report = pair.replay(&["--packets", "--write-lost", "lost", "--html", "page"]);

    assert_eq!(report.list("packets").len(), trace.lost.len());
    for it in report.list("packets") {
        let is_large = it["length"].as_u64() > Some(1300);
        assert_eq!(it["cause"], if is_large { "too_big" } else { "outage" });
    }
    let cause = |name: &str| {
        report
            .list("causes")
            .iter()
            .find(|it| it["cause"] == name)
            .unwrap()
    };
    let passed = trace.points[1].iter().filter(|it| it.direction == 0);
    let facts = json!({"largest_passed_bytes": passed.map(Packet::ip_len).max(), "smallest_lost_bytes": smallest});
    assert_eq!(cause("too_big")["facts"], facts);
    assert!(
        (0.95..=1.0).contains(
            &cause("outage")["facts"]["duration_seconds"]
                .as_f64()
                .unwrap()
        )
    );

    let read =
        |name| String::from_utf8_lossy(&std::fs::read(pair.path(name)).unwrap()).into_owned();
    assert_eq!(read("lost").matches("cause too_big").count(), large);
    let (text, page) = (
        succeed(&mut pair.command(&["up", "down", "--packets"])),
        read("page"),
    );
    assert_eq!(text.matches("  too_big  ").count(), large);
    for message in ["too_big", "outage"].map(|it| cause(it)["message"].as_str().unwrap()) {
        assert!(
            text.contains(message) && page.contains(message),
            "{message}"
        );
    }
    assert!(page.contains("Loss by packet size") && page.contains(">00:00:04<"));
}

#[test]
fn a_page_without_loss_has_nothing_red_and_no_empty_plot() {
    let pair = Pair::of(&dropping([], |_| false));
    succeed(&mut pair.command(&["up", "down", "--html", "page"]));
    let page = std::fs::read_to_string(pair.path("page")).unwrap();
    let body = page.split_once("<body>").unwrap().1;
    assert_eq!(body.matches("No loss").count(), 2);
    assert!(!body.contains("lossy") && !body.contains("Loss over time"));
}

#[test]
fn short_flows_are_one_row_and_forged_resets_are_named() {
    let syn = |number: u16| Packet {
        flags: SYN,
        ..packet(
            TCP,
            [50_000 + number, 25],
            i64::from(number + 1) * 400 * MS,
            0,
        )
    };
    let mut trace = dropping((0..20).map(syn), |it| it.dst.port() == 25);
    let reset = |it: Packet| Packet {
        time: it.time + MS,
        direction: 1,
        src: it.dst,
        dst: it.src,
        flags: RST | ACK,
        ..it
    };
    trace.add(0, (0..20).map(syn).map(reset));
    let pair = Pair::of(&trace);
    let (report, server) = (pair.replay(&[]), syn(0).dst.ip());
    let facts = json!({"protocol": "tcp", "address": server, "port": 25, "resets": 20});
    assert_eq!(only_cause(&report, "blocked")["facts"], facts);
    let unexpected = report.list("unexpected_flows");
    assert!(
        unexpected.len() == 20
            && unexpected
                .iter()
                .all(|it| it["kind"] == "reset" && it["src_port"] == 25)
    );
    let text = succeed(&mut pair.command(&["up", "down"]));
    assert!(
        text.contains(&format!(
            "100%  forward    tcp {server}:25, in 20 of 20 flows"
        )),
        "{text}"
    );
    assert!(
        !text.contains("Worst flows") && text.contains(": reset, made between"),
        "{text}"
    );
}

#[test]
fn a_service_counts_the_flows_that_lost_nothing_too() {
    let query = |number: u16| {
        packet(
            UDP,
            [50_000 + number / 2, 5353],
            i64::from(number + 1) * 100 * MS,
            40,
        )
    };
    let trace = dropping((0..80).map(query), |it| {
        it.dst.port() == 5353 && it.id % 1100 == 0
    });
    let service = json!([{
        "direction": "forward", "protocol": "udp", "address": query(0).dst.ip(), "port": 5353,
        "flows": 40, "lossy_flows": 7, "sent_packets": 80, "compared_packets": 80, "lost_packets": 7,
    }]);
    assert_eq!(Pair::of(&trace).replay(&[]).0["services"], service);
}

/// An ICMP "fragmentation needed" from a router, of which the capture keeps so much of the quote.
fn too_big_error(about: &Packet, mtu: u16, quoted: usize) -> Frame {
    let error = Packet {
        time: about.time + MS,
        direction: 1,
        protocol: 1,
        src: "10.0.0.254:0".parse().unwrap(),
        dst: about.src,
        flags: 3,
        ack: mtu.into(),
        payload: 28,
        ..*about
    };
    let mut frame = Link::Ethernet.frame(&error);
    let icmp = frame.bytes.len() - 36;
    frame.bytes[icmp + 1] = 4;
    frame.bytes.truncate(icmp + 8);
    about.write(&mut frame.bytes);
    frame.bytes.truncate(icmp + 8 + quoted);
    Frame {
        missing: 28 - quoted,
        ..frame
    }
}

#[test]
fn one_icmp_error_explains_one_packet_even_if_its_quote_is_cut_off() {
    let large = packet(UDP, [50_000, 4500], 3 * SECOND, 1450);
    let trace = dropping([large], |it| *it == large);
    for quoted in [28, 20, 12] {
        let mut frames = trace.points.each_ref().map(|it| Link::Ethernet.frames(it));
        frames[0].push(too_big_error(&large, 1420, quoted));
        frames[0].sort_by_key(|it| it.time);
        let report = Pair::new(frames.map(|it| Format::default().pcap(&it))).replay(&[]);
        let facts = &only_cause(&report, "too_big")["facts"];
        assert_eq!(
            [&facts["mtu_bytes"], &facts["icmp_from"]],
            [&json!(1420), &json!("10.0.0.254")]
        );
    }
}

#[test]
fn a_router_that_fragments_and_drops_some_is_no_mtu_limit() {
    let large = |number: i64| packet(UDP, [50_000, 4500], number * 30 * MS, 1450);
    let mut trace = dropping((1..300).map(large), |it| {
        it.payload == 1450 && it.id % 570 == 0
    });
    trace.points[1] = trace.points[1]
        .iter()
        .flat_map(|it| it.fragments(1420))
        .collect();
    only_cause(&Pair::of(&trace).replay(&[]), "fragments");
}

#[test]
fn bit_errors_are_random_loss() {
    let mut rng = fastrand::Rng::with_seed(1);
    let trace = dropping([], |it| rng.usize(..5000) < it.ip_len());
    let report = Pair::of(&trace).replay(&["--same-time"]);
    assert!(
        only_cause(&report, "random")["message"]
            .as_str()
            .unwrap()
            .contains("bit errors")
    );
}
