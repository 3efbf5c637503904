//! Packets that change on the way.

use std::net::{Ipv6Addr, SocketAddr};

use super::{captures, long, set_clock};
use crate::support::frames::{Frame, Link};
use crate::support::oracle::Outcome;
use crate::support::packet::{DNS_PORT, ICMP, Packet, TCP, UDP};
use crate::support::path::{Path, Trace};
use crate::support::report::Pair;
use crate::support::traffic::Traffic;
use crate::support::{MS, SECOND};
use crate::{assert_finds, replay_exactly, small};

const IP: usize = 14;

fn over_ipv4(packets: usize) -> Traffic {
    Traffic {
        packets,
        v6: 0.0,
        per_second: 1000,
        ..Traffic::default()
    }
}

/// How many packets of each direction arrived, of those that `is_chosen` takes.
fn arrived(trace: &Trace, is_chosen: impl Fn(&Packet) -> bool) -> [u64; 2] {
    [0, 1].map(|direction| {
        let second = trace.points[1 - direction].iter();
        second
            .filter(|it| it.direction == direction && is_chosen(it))
            .count() as u64
    })
}

fn with_option(packet: &Packet, words: u8) -> Frame {
    let mut frame = Link::Ethernet.frame(packet);
    let length = (packet.ip_len() + 4 * usize::from(words)) as u16;
    frame.bytes[IP] += words;
    frame.bytes[IP + 2..IP + 4].copy_from_slice(&length.to_be_bytes());
    frame.bytes[IP + 10..IP + 12].fill(0);
    frame
        .bytes
        .splice(IP + 20..IP + 20, vec![1; 4 * usize::from(words)]);
    frame
}

#[test]
fn ip_options_that_are_added_or_grow_make_packets_altered() {
    let trace = Path::default().trace(over_ipv4(12_000));
    // All packets, a tenth of them, and two.
    for (one_in, words) in [(1, [0, 2]), (1, [1, 5]), (10, [0, 2]), (5000, [0, 1])] {
        let frames = trace.points[1].iter().filter(|it| it.direction == 0);
        let chosen: Vec<_> = frames.step_by(one_in).map(|it| (it.src, it.id)).collect();
        let chosen = std::collections::HashSet::<_>::from_iter(chosen);
        let is_chosen = |it: &Packet| it.direction == 0 && chosen.contains(&(it.src, it.id));
        let pair = captures(&trace, Link::Ethernet, |point, it| {
            vec![with_option(
                it,
                if is_chosen(it) { words[point] } else { 0 },
            )]
        });
        let report = pair.replay(&[]);
        assert_finds(&report, &trace, (one_in, words));
        assert_eq!(report.counts("altered"), arrived(&trace, is_chosen));
        assert!(report.notice("detected", "altered").is_some());
    }
}

#[test]
fn messages_that_a_helper_edits_are_altered() {
    // A few among other traffic, and nothing else.
    for (one_in, offset) in [(7, 0), (1, 0), (1, 90 * SECOND)] {
        let mut trace = Path::default().trace(Traffic {
            tcp: 0.0,
            ..over_ipv4(1500)
        });
        let is_edited = |it: &Packet| it.id.is_multiple_of(one_in);
        trace.rewrite(1, |it| {
            it.payload += usize::from(is_edited(it)) * (3 + usize::from(it.id) % 9)
        });
        trace.translate(true, false);
        set_clock(&mut trace, offset);
        let report = replay_exactly(&trace, (one_in, offset));
        assert_eq!(report.counts("altered"), arrived(&trace, is_edited));
    }
}

#[test]
fn an_edit_of_a_tcp_stream_shifts_the_rest_and_loses_nothing() {
    let mut trace = Path::default().trace(Traffic {
        tcp: 1.0,
        reverse: 0.0,
        ..over_ipv4(1500)
    });
    let edited = trace.points[1][700];
    trace
        .points
        .iter_mut()
        .flatten()
        .for_each(|it| it.flags |= 0x08);
    trace.rewrite(1, |it| match it.id.wrapping_sub(edited.id) as i16 {
        0 if it.src == edited.src => it.payload += 4,
        1.. if it.src == edited.src => it.seq_shift = 4,
        _ => {}
    });
    assert_eq!(replay_exactly(&trace, "edited").counts("altered"), [1, 0]);
}

#[test]
fn a_lost_and_an_unrelated_packet_are_not_one_because_all_ids_are_alike() {
    let traffic = Traffic {
        flows: 1,
        tcp: 0.0,
        reverse: 0.0,
        ..over_ipv4(2000)
    };
    let packets: Vec<_> = traffic
        .generate()
        .map(|it| Packet { id: 1, ..it })
        .collect();
    let mut trace = Path::default().trace_of(&packets);
    let stranger = |it: &Packet| Packet {
        time: it.time + 2 * MS,
        position: !it.position,
        ..*it
    };
    trace.add(1, trace.lost.iter().map(stranger).collect::<Vec<_>>());
    let report = Pair::of(&trace).replay(&["--strict"]);
    let count = trace.lost.len() as u64;
    assert_eq!(
        ["lost", "unexpected", "altered"].map(|it| report.counts(it)[0]),
        [count, count, 0]
    );
}

#[test]
fn nat64_is_seen_through_beside_native_ipv6() {
    let mut trace = long();
    let is_translated = |it: &Packet| it.src.is_ipv4();
    let altered = [0, 1].map(|it| arrived(&trace, is_translated)[it]);
    trace.rewrite(0, |it| {
        for (end, is_client) in [
            (&mut it.src, it.direction == 0),
            (&mut it.dst, it.direction == 1),
        ] {
            if let SocketAddr::V4(v4) = *end {
                let prefix: u128 = if is_client {
                    0x2001_0db8_0046 << 80
                } else {
                    0x0064_ff9b << 96
                };
                *end = SocketAddr::new(
                    Ipv6Addr::from_bits(prefix | u128::from(v4.ip().to_bits())).into(),
                    v4.port(),
                );
            }
        }
    });
    let report = replay_exactly(&trace, "NAT64");
    assert_eq!(report.counts("altered"), altered);
    assert!(
        report
            .notice("detected", "nat")
            .unwrap()
            .starts_with("NAT64")
    );
}

#[test]
fn pings_are_known_across_nat64() {
    let traffic = Traffic {
        flows: 1,
        tcp: 0.0,
        reverse: 0.0,
        sizes: (84, 84),
        ..over_ipv4(600)
    };
    let ping = |it: Packet| Packet {
        protocol: ICMP,
        flags: 8,
        ack: it.id.into(),
        ..it
    };
    let trace = Path::default().trace_of(&traffic.generate().map(ping).collect::<Vec<_>>());
    let pair = captures(&trace, Link::Ethernet, |point, it| {
        let [src, dst] = ["[2001:db8::1]:0", "[64:ff9b::1]:0"].map(|it| it.parse().unwrap());
        let mut frame = Link::Ethernet.frame(&Packet {
            src,
            dst,
            flags: 128,
            ..*it
        });
        frame.bytes[IP + 6] = 58;
        vec![if point == 0 {
            frame
        } else {
            Link::Ethernet.frame(it)
        }]
    });
    let report = pair.replay(&[]);
    assert_eq!(report.counts("lost"), [trace.lost.len() as u64, 0]);
    assert_eq!(report.counts("unexpected"), [0, 0]);
}

/// The frame with this checksum: right, or only of the pseudo-header as offload leaves it.
fn summed(packet: &Packet, is_left_to_card: bool) -> Frame {
    let mut frame = Link::Ethernet.frame(packet);
    let at = IP + 20 + if packet.protocol == TCP { 16 } else { 6 };
    frame.bytes[at..at + 2].fill(0);
    let end = if is_left_to_card {
        IP + 20
    } else {
        frame.bytes.len()
    };
    let words = frame.bytes[IP + 12..end].chunks(2);
    let sum: usize = words
        .map(|it| usize::from(it[0]) << 8 | usize::from(*it.get(1).unwrap_or(&0)))
        .sum();
    let sum = ((sum + usize::from(packet.protocol) + packet.ip_len() - 21) % 0xffff + 1) as u16;
    frame.bytes[at..at + 2]
        .copy_from_slice(&if is_left_to_card { sum } else { !sum }.to_be_bytes());
    frame
}

#[test]
fn a_checksum_that_goes_bad_is_altered_and_one_left_blank_is_not() {
    let trace = Path::default().trace(Traffic {
        sizes: (60, 200),
        ..over_ipv4(1500)
    });
    let is_damaged = |it: &Packet| it.id.is_multiple_of(50);
    let pair = captures(&trace, Link::Ethernet, |point, it| {
        let mut frame = summed(it, point == it.direction);
        if point != it.direction && is_damaged(it) {
            let at = IP + 20 + if it.protocol == TCP { 16 } else { 6 };
            frame.bytes[at] ^= 0x10;
        }
        vec![frame]
    });
    let report = pair.replay(&[]);
    assert_finds(&report, &trace, "damaged");
    assert_eq!(report.counts("altered"), arrived(&trace, is_damaged));
    assert!(report.notice("warnings", "bad_checksums").is_some());

    for is_blank_at in [[true, false], [false, true], [true, true]] {
        let pair = captures(&trace, Link::Ethernet, |point, it| {
            vec![summed(it, is_blank_at[point])]
        });
        let report = pair.replay(&[]);
        assert_eq!(
            (report.counts("altered"), report.list("warnings")),
            ([0, 0], &[][..])
        );
    }
}

#[test]
fn randomised_sequence_numbers_are_found_at_any_clock_offset() {
    // With payloads, and with headers only.
    for (offset, is_cut) in [
        (1700 * MS, false),
        (-3600 * SECOND, false),
        (50 * SECOND, true),
    ] {
        let mut trace = Path::default().trace(Traffic {
            tcp: 1.0,
            flows: 3,
            ..over_ipv4(1500)
        });
        super::offload::randomise(&mut trace);
        set_clock(&mut trace, offset);
        let pair = captures(&trace, Link::Ethernet, |_, it| {
            let mut frame = Link::Ethernet.frame(it);
            let kept = if is_cut { 66 } else { frame.bytes.len() };
            frame.missing += frame.bytes.drain(kept..).count();
            vec![frame]
        });
        assert_finds(&pair.replay(&[]), &trace, offset);
    }
}

#[test]
fn a_few_chance_matches_show_no_nat_and_no_clock() {
    for moves in [true, false] {
        let [one, other] = [1, 2].map(|seed| {
            Traffic {
                seed,
                ..over_ipv4(300)
            }
            .generate()
            .collect::<Vec<_>>()
        });
        let habit = |it: &Packet| Packet {
            protocol: UDP,
            dst: SocketAddr::new(it.dst.ip(), DNS_PORT),
            flags: 1,
            payload: 40,
            ..*it
        };
        let habits: Vec<_> = one.iter().step_by(70).map(habit).collect();
        let mut trace = Trace {
            points: [one, other],
            lost: Vec::new(),
        };
        trace.add(0, habits.clone());
        let src = "192.0.2.94:5000".parse().unwrap();
        trace.add(
            1,
            habits
                .iter()
                .map(|&it| if moves { Packet { src, ..it } } else { it }),
        );
        set_clock(&mut trace, 1600 * SECOND);
        let report = Pair::of(&trace).replay(&[]);
        assert_eq!(
            ["nat", "clock"].map(|it| report.notice("detected", it)),
            [None, None]
        );
        assert_eq!(report.counts("lost"), [0, 0]);
    }
}

#[test]
fn a_lost_and_a_missed_acknowledgement_show_no_renumbering() {
    let traffic = Traffic {
        tcp: 1.0,
        flows: 60,
        reverse: 0.0,
        ..over_ipv4(3000)
    };
    let packets: Vec<_> = traffic
        .generate()
        .map(|it| Packet { payload: 0, ..it })
        .collect();
    let mut trace = Path {
        loss: 0.02,
        ..Path::default()
    }
    .trace_of(&packets);
    let mut rng = fastrand::Rng::with_seed(1);
    trace.points[0].retain(|_| rng.f64() > 0.02);
    let report = Pair::of(&trace).replay(&["--strict"]);
    report
        .outcome()
        .assert_is(&Outcome::of_join(&trace), "bare");
}

#[test]
fn an_unchanged_path_alters_nothing() {
    let trace = small();
    let report = replay_exactly(&trace, "plain");
    assert_eq!(report.counts("altered"), [0, 0]);
    assert_eq!(report.outcome(), Outcome::of_join(&trace));
    let codes: Vec<_> = report
        .list("detected")
        .iter()
        .map(|it| &it["code"])
        .collect();
    assert_eq!(codes, ["direction", "clock"]);
}
