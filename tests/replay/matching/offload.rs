//! Packets that a capture shows larger than the wire has them.

use std::collections::HashSet;

use super::{captures, later, set_clock};
use crate::support::frames::Link;
use crate::support::oracle::Outcome;
use crate::support::packet::{Packet, UDP, coalesced};
use crate::support::path::{Path, Trace};
use crate::support::report::Pair;
use crate::support::traffic::Traffic;
use crate::support::{MS, SECOND};
use crate::{assert_finds, replay_exactly};

/// Shifts each connection's sequence numbers downstream.
pub fn randomise(trace: &mut Trace) {
    trace.rewrite(1, |packet| {
        let shift = u32::from(packet.src.port() ^ packet.dst.port()) * 40_503;
        (packet.seq_shift, packet.ack) = (shift, packet.ack.wrapping_add(shift));
    });
}

/// Trains of UDP datagrams of one IP length.
fn datagrams(size: usize, v6: f64) -> Traffic {
    Traffic {
        packets: 6000,
        tcp: 0.0,
        v6,
        flows: 3,
        reverse: 0.2,
        sizes: (size, size),
        train: 12,
        per_second: 50_000,
        idle: (0.02, 30 * MS),
        ..Traffic::default()
    }
}

/// Joins up to `most` datagrams that follow each other in one flow, as GSO and GRO show them.
fn bundled(packets: &[Packet], most: usize) -> Vec<Packet> {
    let mut joined: Vec<(Packet, usize)> = Vec::new();
    for packet in packets {
        let latest = joined
            .iter_mut()
            .rev()
            .take(8)
            .find(|it| (it.0.src, it.0.dst) == (packet.src, packet.dst));
        match latest {
            Some((last, count))
                if *count < most
                    && packet.time - last.time < MS
                    && last.payload == packet.payload * *count =>
            {
                (last.payload, *count) = (last.payload + packet.payload, *count + 1)
            }
            _ => joined.push((*packet, 1)),
        }
    }
    joined.into_iter().map(|(packet, _)| packet).collect()
}

#[test]
fn udp_bundles_are_counted_as_their_datagrams() {
    for (size, most, v6, is_translated) in [
        (1280, [10, 1], 0.0, false),
        (1280, [1, 6], 1.0, false),
        (1400, [12, 1], 0.5, true),
        (1280, [12, 5], 0.0, false),
        // Bundles that are shorter than the MTU.
        (300, [4, 1], 0.0, false),
        (300, [1, 4], 1.0, true),
    ] {
        let case = (size, most, v6, is_translated);
        let mut trace = Path::default().trace(datagrams(size, v6));
        let sent = trace.sent();
        trace.points = [0, 1].map(|point| bundled(&trace.points[point], most[point]));
        trace.translate(is_translated, false);
        set_clock(&mut trace, 3 * SECOND);
        let report = replay_exactly(&trace, case);
        assert_eq!(report.counts("altered"), [0, 0], "{case:?}");
        assert!(report.notice("detected", "udp_offload").is_some());
        // Bundles that both points see alike count as one packet.
        if most.contains(&1) {
            assert_eq!(report.counts("sent"), sent, "{case:?}");
            let of_flows = report
                .list("flows")
                .iter()
                .filter_map(|it| it["sent_packets"].as_u64());
            assert_eq!(of_flows.sum::<u64>(), sent[0] + sent[1], "{case:?}");
        }
    }
}

#[test]
fn bundles_behind_a_nat_cast_no_doubt_on_another_flow() {
    let mut trace = Path {
        loss: 0.0,
        ..Path::default()
    }
    .trace(datagrams(1280, 0.0));
    trace.points[0] = bundled(&trace.points[0], 10);
    let voice = Path {
        loss: 0.05,
        ..Path::default()
    }
    .trace(Traffic {
        seed: 5,
        packets: 1000,
        per_second: 300,
        flows: 1,
        sizes: (200, 200),
        train: 1,
        idle: (0.0, 0),
        ..datagrams(0, 0.0)
    });
    let on_its_port = |mut it: Packet| {
        [&mut it.src, &mut it.dst][it.direction].set_port(9);
        it
    };
    for (point, packets) in voice.points.into_iter().enumerate() {
        trace.add(point, packets.into_iter().map(on_its_port));
    }
    trace.lost = voice.lost.into_iter().map(on_its_port).collect();
    trace.translate(true, false);
    replay_exactly(&trace, "voice beside bundles");
}

#[test]
fn a_tso_packet_that_is_lost_whole_or_but_for_its_tail_is_its_segments() {
    for kept in [0, 1] {
        let traffic = Traffic {
            packets: 900,
            flows: 1,
            v6: 0.0,
            reverse: 0.0,
            per_second: 200,
            idle: (0.0, 0),
            ..Traffic::bulk()
        };
        let mut packets: Vec<_> = traffic.generate().collect();
        let start = packets[400];
        (1..6).for_each(|it| packets[400 + it].time = later(&start, it as i64).time);
        let mut trace = Path {
            loss: 0.0,
            ..Path::default()
        }
        .trace_of(&packets);
        trace.lost = trace.points[1].drain(400..406 - kept).collect();
        trace.points[0].splice(400..406, coalesced(&packets[400..406], 6));
        assert_eq!(trace.points[0].len(), 895);
        replay_exactly(&trace, kept);
    }
}

#[test]
fn jumbo_frames_are_no_offload() {
    for tcp in [0.0, 1.0] {
        let traffic = Traffic {
            packets: 2000,
            tcp,
            sizes: (100, 9000),
            ..Traffic::default()
        };
        let packets: Vec<_> = traffic
            .generate()
            .map(|it| Packet { mss: 8960, ..it })
            .collect();
        let lossy = Path::default().trace_of(&packets);
        let mut black_hole = Path {
            loss: 0.0,
            ..Path::default()
        }
        .trace_of(&packets);
        let edges = [packets[150].time, packets[1850].time];
        let is_lost = |it: &Packet| it.ip_len() > 1500;
        for point in 0..2 {
            black_hole.points[point].retain(|it| {
                !is_lost(it) || (point == it.direction && (edges[0]..edges[1]).contains(&it.time))
            });
        }
        black_hole.lost = black_hole
            .points
            .iter()
            .flatten()
            .copied()
            .filter(is_lost)
            .collect();
        for trace in [lossy, black_hole] {
            let report = Pair::of(&trace).replay(&["--strict"]);
            assert_finds(&report, &trace, tcp);
            assert_eq!(
                ["offload", "udp_offload"].map(|it| report.notice("detected", it)),
                [None, None]
            );
        }
    }
}

#[test]
fn big_tcp_has_no_jumbo_header_on_the_wire() {
    let mut trace = Path::default().trace(Traffic {
        packets: 6000,
        v6: 1.0,
        reverse: 0.0,
        per_second: 1_000_000,
        ..Traffic::bulk()
    });
    trace.points[0] = coalesced(&trace.points[0], 60);
    let pair = captures(&trace, Link::Ethernet, |_, it| {
        let mut frame = Link::Ethernet.frame(it);
        if it.ip_len() > 65_575 {
            let length = (it.ip_len() as u32 - 40 + 8).to_be_bytes();
            frame.bytes[20] = 0;
            frame
                .bytes
                .splice(54..54, [[6, 0, 0xc2, 4], length].concat());
        }
        vec![frame]
    });
    assert!(trace.points[0].iter().any(|it| it.ip_len() > 65_575));
    assert_finds(&pair.replay(&[]), &trace, "BIG TCP");
}

#[test]
fn randomised_sequence_numbers_and_offload_work_together() {
    for (most, is_translated) in [([20, 1], false), ([1, 9], true), ([20, 5], false)] {
        // Some segments pass as they are, as acknowledgements would.
        let mut trace = Path::default().trace(Traffic {
            train: 7,
            packets: 10_000,
            ..Traffic::bulk()
        });
        trace.points = [0, 1].map(|point| coalesced(&trace.points[point], most[point]));
        randomise(&mut trace);
        trace.translate(is_translated, false);
        set_clock(&mut trace, 20 * SECOND);
        replay_exactly(&trace, (most, is_translated));
    }
}

#[test]
fn what_cannot_be_compared_puts_doubt_on_its_flow_and_time_only() {
    let mut trace = Path::default().trace(Traffic {
        packets: 4000,
        per_second: 200,
        flows: 4,
        tcp: 0.0,
        reverse: 0.0,
        ..Traffic::default()
    });
    // One long packet becomes two that have nothing in common with it.
    let odd = trace.points[0][2000];
    let stranger = |number: u16, payload| Packet {
        protocol: UDP,
        id: odd.id ^ (0x7000 + number),
        position: number.into(),
        payload,
        ..odd
    };
    trace.add(0, [stranger(1, 2500)]);
    trace.add(1, [2, 3].map(|number| later(&stranger(number, 1111), 2000)));
    trace.translate(true, false);
    let report = Pair::of(&trace).replay(&["--packets"]);
    let is_clear = |it: &&Packet| {
        it.dst != odd.dst && it.src != odd.src || (it.time - odd.time).abs() > 3 * SECOND
    };
    let times: HashSet<_> = report
        .list("packets")
        .iter()
        .map(|it| (it["time"].as_f64().unwrap() * 1e3) as i64)
        .collect();
    assert!(
        trace
            .lost
            .iter()
            .filter(is_clear)
            .all(|it| times.contains(&(it.time / MS)))
    );
    report
        .outcome()
        .assert_blames_no_more_than(&Outcome::losing(&trace.lost), "near the odd one");
    assert!(report.notice("unconfirmed", "packet_boundaries").is_some());
}
