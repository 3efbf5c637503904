//! Multicast and broadcast, which is measured where it crosses.

use super::{captures, long};
use crate::support::frames::Link;
use crate::support::packet::Packet;
use crate::support::path::{Path, Trace};
use crate::support::report::{Pair, Report};
use crate::support::traffic::Traffic;
use crate::{assert_finds, replay_exactly, small};

fn sent(src: &str, dst: &str, packets: usize, per_second: i64) -> Vec<Packet> {
    let (src, dst) = (src.parse().unwrap(), dst.parse().unwrap());
    let traffic = Traffic {
        seed: 9,
        packets,
        per_second,
        flows: 1,
        tcp: 0.0,
        reverse: 0.0,
        ..Traffic::default()
    };
    traffic
        .generate()
        .map(|it| Packet { src, dst, ..it })
        .collect()
}

fn join(mut trace: Trace, more: Trace) -> Trace {
    for (point, packets) in more.points.into_iter().enumerate() {
        trace.add(point, packets);
    }
    trace.lost.extend(more.lost);
    trace
}

fn skipped(report: &Report, reason: &str) -> [u64; 2] {
    ["upstream", "downstream"].map(|it| {
        report.0["captures"][it]["skipped"][reason]
            .as_u64()
            .unwrap_or(0)
    })
}

#[test]
fn a_stream_that_crosses_is_measured_alone_or_among_other_traffic() {
    for (src, group) in [
        ("10.0.0.9:5000", "239.1.2.3:5000"),
        ("[2001:db8:1::9]:5000", "[ff3e::8000:1]:5000"),
        ("10.0.0.9:6454", "255.255.255.255:6454"),
    ] {
        let stream = Path {
            loss: 0.03,
            ..Path::default()
        }
        .trace_of(&sent(src, group, 900, 400));
        for trace in [join(long(), stream.clone()), stream] {
            let report = replay_exactly(&trace, group);
            assert!(report.notice("detected", "multicast").is_some());
        }
    }
}

#[test]
fn local_chatter_stays_skipped() {
    let mut trace = small();
    trace.add(0, sent("10.0.0.1:5353", "224.0.0.251:5353", 30, 10));
    trace.add(0, sent("10.0.0.1:1900", "239.255.255.250:1900", 20, 10));
    trace.add(1, sent("198.51.100.1:5353", "224.0.0.251:5353", 40, 10));
    trace.add(1, sent("198.51.100.1:137", "255.255.255.255:137", 10, 3));
    let report = replay_exactly(&trace, "chatter");
    assert_eq!(
        [skipped(&report, "multicast"), skipped(&report, "broadcast")],
        [[50, 40], [0, 10]]
    );
    assert!(report.notice("detected", "multicast").is_none());
    assert!(report.list("warnings").is_empty());
}

#[test]
fn a_stream_that_only_one_point_sees_is_no_all_clear() {
    let mut trace = small();
    trace.add(0, sent("10.0.0.9:5000", "239.1.2.3:5000", 900, 400));
    let report = replay_exactly(&trace, "apart");
    assert!(
        report
            .notice("warnings", "multicast_apart")
            .unwrap()
            .contains("239.1.2.3")
    );
}

#[test]
fn broadcast_offers_that_never_arrive_are_suspect() {
    let path = Path {
        loss: 0.0,
        hops: 0,
        ..Path::default()
    };
    let discovers = sent("0.0.0.0:68", "255.255.255.255:67", 4, 2);
    let offers = discovers.iter().map(|it| Packet {
        direction: 1,
        src: "198.51.100.1:67".parse().unwrap(),
        dst: "255.255.255.255:68".parse().unwrap(),
        ..super::later(it, 4000)
    });
    let mut trace = join(path.trace(Traffic::default()), path.trace_of(&discovers));
    trace.add(1, offers);
    let report = Pair::of(&trace).replay(&[]);
    assert_eq!(report.counts("lost")[1] + report.counts("suspect")[1], 4);
}

#[test]
fn unicast_in_a_broadcast_frame_is_unicast() {
    // The second may be a subnet's broadcast address, until the other point shows otherwise.
    for (src, dst) in [
        ("10.0.1.1:1234", "10.0.3.3:4321"),
        ("10.0.1.1:1234", "10.0.1.3:4321"),
    ] {
        let trace = Path {
            loss: 0.05,
            ..Path::default()
        }
        .trace_of(&sent(src, dst, 500, 100));
        let pair = captures(&trace, Link::Ethernet, |point, it| {
            let mut frame = Link::Ethernet.frame(it);
            frame.bytes[..6].fill([0xff, 2][point]);
            vec![frame]
        });
        assert_finds(&pair.replay(&[]), &trace, dst);
    }
}
