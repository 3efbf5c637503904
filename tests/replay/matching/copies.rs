//! Captures that hold a packet more than once.

use std::net::SocketAddr;

use super::{captures, later, long, set_clock};
use crate::support::frames::{Frame, Link};
use crate::support::packet::{Packet, coalesced};
use crate::support::path::{Path, Trace};
use crate::support::report::{Pair, Report};
use crate::support::traffic::Traffic;
use crate::support::{MS, SECOND};
use crate::{assert_finds, small};

fn removed(report: &Report) -> [u64; 2] {
    let skipped = |point| &report.0["captures"][point]["skipped"]["mirror_copy"];
    ["upstream", "downstream"].map(|point| skipped(point).as_u64().unwrap_or(0))
}

fn repeated(link: Link, packet: &Packet, times: i64) -> Vec<Frame> {
    (0..times)
        .map(|it| link.frame(&later(packet, 3 * it)))
        .collect()
}

/// As `-i any` shows it on another interface, with other bytes in the unused end of the address.
fn on_interface(packet: &Packet, index: u8) -> Frame {
    let mut frame = Link::Sll2.frame(packet);
    (frame.bytes[7], frame.bytes[19]) = (index, (packet.time / 1000) as u8);
    frame
}

#[test]
fn exact_copies_are_removed_at_either_point_or_both() {
    let mut trace = long();
    set_clock(&mut trace, 7 * SECOND);
    for folds in [[2, 1], [1, 2], [4, 1], [2, 3], [2, 2]] {
        let pair = captures(&trace, Link::Ethernet, |point, it| {
            repeated(Link::Ethernet, it, folds[point])
        });
        let report = pair.replay(&[]);
        assert_finds(&report, &trace, folds);
        assert_eq!(report.counts("sent"), trace.sent());
        let copies =
            [0, 1].map(|point| (folds[point] as u64 - 1) * trace.points[point].len() as u64);
        assert_eq!(removed(&report), copies);
        assert!(report.notice("detected", "dedup").is_some());
    }
}

#[test]
fn each_direction_may_have_its_own_number_of_copies() {
    let trace = small();
    for folds in [[2, 1], [4, 3]] {
        let pair = captures(&trace, Link::Ethernet, |point, it| {
            repeated(
                Link::Ethernet,
                it,
                if point == 0 { folds[it.direction] } else { 1 },
            )
        });
        assert_finds(&pair.replay(&[]), &trace, folds);
    }
}

#[test]
fn real_repeats_stay_while_their_copies_go() {
    let trace = Path::default().trace(Traffic {
        identical: 0.05,
        per_second: 400,
        packets: 8000,
        ..Traffic::default()
    });
    let mirrored = captures(&trace, Link::Ethernet, |point, it| {
        repeated(Link::Ethernet, it, 2 - point as i64)
    });
    let stacked = captures(&trace, Link::Sll2, |point, it| {
        let interfaces = 1..=3 - 2 * point as u8;
        interfaces
            .map(|index| on_interface(&later(it, index.into()), index))
            .collect()
    });
    for (pair, flags) in [
        (&mirrored, &[][..]),
        (&mirrored, &["--dedup"]),
        (&stacked, &[]),
    ] {
        let report = pair.replay(flags);
        assert_finds(&report, &trace, flags);
        assert_eq!(report.counts("sent"), trace.sent());
    }
}

#[test]
fn bursts_of_identical_packets_are_no_copies() {
    let traffic = Traffic {
        packets: 300,
        per_second: 100,
        tcp: 0.0,
        ..Traffic::default()
    };
    for (burst, loss) in [(2, 0.0), (2, 0.05), (5, 0.02)] {
        let bursts = traffic
            .generate()
            .flat_map(|it| (0..burst).map(move |copy| later(&it, 20 * copy)));
        let mut packets: Vec<_> = bursts.collect();
        packets.sort_by_key(|it| it.time);
        let trace = Path {
            loss,
            ..Path::default()
        }
        .trace_of(&packets);
        let report = Pair::of(&trace).replay(&[]);
        assert_eq!(removed(&report), [0, 0], "{burst} at {loss}");
        assert_eq!(report.counts("sent"), trace.sent());
        assert_eq!(
            report.counts("lost").iter().sum::<u64>(),
            trace.lost.len() as u64
        );
    }
}

#[test]
fn quick_retransmissions_without_an_id_are_no_copies() {
    let traffic = Traffic {
        packets: 3000,
        v6: 1.0,
        tcp: 1.0,
        ..Traffic::default()
    };
    let mut trace = Path {
        loss: 0.15,
        ..Path::default()
    }
    .trace(traffic);
    for lost in trace.lost.clone() {
        trace.points[lost.direction].push(later(&lost, 300));
        trace.points[1 - lost.direction].push(Packet {
            ttl: 63,
            ..later(&lost, 2300)
        });
    }
    (0..2).for_each(|point| trace.add(point, []));
    assert_finds(&Pair::of(&trace).replay(&[]), &trace, "resent");
}

#[test]
fn like_datagrams_from_many_hosts_are_not_one_before_and_after_a_nat() {
    let traffic = Traffic {
        packets: 500,
        per_second: 100,
        flows: 1,
        tcp: 0.0,
        v6: 0.0,
        reverse: 0.0,
        ..Traffic::default()
    };
    let from_each = |it: Packet| {
        (1..=6).map(move |host| Packet {
            src: SocketAddr::new([10, 0, 0, host].into(), 1024),
            ttl: 70 - host,
            ..later(&it, host.into())
        })
    };
    let mut packets: Vec<_> = traffic.generate().flat_map(from_each).collect();
    packets.sort_by_key(|it| it.time);
    let trace = Path::default().trace_of(&packets);
    assert_finds(&Pair::of(&trace).replay(&[]), &trace, "in step");
}

#[test]
fn what_the_path_duplicates_is_unexpected() {
    let path = Path {
        duplicates: 0.02,
        ..Path::default()
    };
    let report = Pair::of(&path.trace(Traffic::default())).replay(&[]);
    assert_eq!(removed(&report), [0, 0]);
    assert!(report.counts("unexpected").iter().sum::<u64>() > 300);
}

/// The upstream capture is `-i any` on a router, which holds each packet for `stay`.
fn on_router(trace: &Trace, stay: i64, translate: impl Fn(&Packet) -> Packet) -> Pair {
    captures(trace, Link::Sll2, |point, it| {
        let outside = translate(it);
        let [first, second] = match (point, it.direction) {
            (1, _) => return vec![on_interface(&outside, 1)],
            (_, 0) => [
                (
                    Packet {
                        ttl: it.ttl + 1,
                        time: it.time - stay,
                        ..*it
                    },
                    2,
                ),
                (outside, 3),
            ],
            _ => [
                (outside, 3),
                (
                    Packet {
                        ttl: it.ttl - 1,
                        time: it.time + stay,
                        ..*it
                    },
                    2,
                ),
            ],
        };
        vec![
            on_interface(&first.0, first.1),
            on_interface(&second.0, second.1),
        ]
    })
}

#[test]
fn a_router_may_queue_a_packet_between_its_two_frames() {
    let trace = long();
    for stay in [MS / 50, 80 * MS] {
        assert_finds(&on_router(&trace, stay, |it| *it).replay(&[]), &trace, stay);
    }
}

#[test]
fn a_packet_before_and_after_a_nat_is_one_packet() {
    let trace = long();
    let masquerade = |packet: &Packet| {
        let mut outside = *packet;
        let client = [&mut outside.src, &mut outside.dst]
            .into_iter()
            .nth(packet.direction)
            .unwrap();
        let public = if client.is_ipv4() {
            "203.0.113.1"
        } else {
            "2001:db8:9::1"
        };
        *client = SocketAddr::new(public.parse().unwrap(), client.port() ^ 0x4321);
        outside
    };
    for flags in [&[][..], &["--dedup"]] {
        let report = on_router(&trace, MS / 50, masquerade).replay(flags);
        let lost = |direction| {
            trace
                .lost
                .iter()
                .filter(|it| it.direction == direction)
                .count() as u64
        };
        assert_eq!(report.counts("lost"), [lost(0), lost(1)]);
        assert_eq!(report.counts("sent"), trace.sent());
        assert_eq!(report.counts("unexpected"), [0, 0]);
    }
}

#[test]
fn a_packet_inside_and_outside_a_tunnel_is_one_packet() {
    let trace = long();
    for is_everywhere in [false, true] {
        let pair = captures(&trace, Link::Ethernet, |point, it| {
            let (bare, wrapped) = match point == it.direction {
                true => (*it, later(it, 9)),
                false => (later(it, 9), *it),
            };
            let bare = (point == 0 || is_everywhere).then(|| Link::Ethernet.frame(&bare));
            bare.into_iter()
                .chain([Link::Vxlan.frame(&wrapped)])
                .collect()
        });
        assert_finds(&pair.replay(&[]), &trace, is_everywhere);
    }
}

#[test]
fn one_interface_may_show_whole_what_the_next_shows_in_segments() {
    let trace = Path::default().trace(Traffic {
        packets: 6000,
        reverse: 0.0,
        ..Traffic::bulk()
    });
    let mut both = trace.clone();
    let whole = coalesced(&trace.points[0], 20).into_iter();
    both.add(
        0,
        whole.map(|it| Packet {
            tos: 1,
            ..later(&it, -5)
        }),
    );
    let pair = captures(&both, Link::Sll2, |_, it| {
        vec![on_interface(it, 1 + it.tos)]
    });
    assert_finds(&pair.replay(&[]), &trace, "whole and cut");
}
