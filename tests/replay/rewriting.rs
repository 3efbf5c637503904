//! Packets that change on the way, or that a capture shows differently.

use crate::paths::GIVEN;
use crate::support::oracle::Outcome;
use crate::support::packet::{TCP, coalesced};
use crate::support::path::{Path, Trace};
use crate::support::report::{Pair, flow_name};
use crate::support::traffic::Traffic;
use crate::{assert_finds, lossy, replay_exactly};

#[test]
fn what_routers_rewrite_changes_nothing() {
    let mut trace = Path {
        hops: 9,
        ..Path::default()
    }
    .trace(Traffic::default());
    trace.rewrite(1, |packet| (packet.tos, packet.mss) = (0xbb, 1200));
    assert!(
        replay_exactly(&trace, "marked and clamped")
            .list("warnings")
            .is_empty()
    );
}

#[test]
fn any_nat_is_detected_and_flows_get_both_names() {
    for (clients, servers) in [(true, false), (false, true), (true, true)] {
        let mut trace = lossy();
        trace.translate(clients, servers);
        let report = replay_exactly(&trace, (clients, servers));
        assert!(report.notice("detected", "nat").is_some());
        let flow = &report.list("flows")[0];
        let mut other = flow["translated"].clone();
        other["direction"] = flow["direction"].clone();
        assert!(
            trace
                .points
                .iter()
                .flatten()
                .any(|it| it.flow() == flow_name(&other))
        );
        assert_ne!(flow_name(&other), flow_name(flow));
        assert_finds(&Pair::of(&trace).replay(&GIVEN), &trace, "with networks");
    }
}

#[test]
fn randomised_sequence_numbers_name_their_flag() {
    let mut trace = lossy();
    trace.rewrite(1, |packet| {
        let shift = u32::from(packet.src.port() ^ packet.dst.port()) * 40_503;
        (packet.seq_shift, packet.ack) = (shift, packet.ack.wrapping_add(shift));
    });
    let report = replay_exactly(&trace, "found");
    assert!(
        report
            .notice("warnings", "tcp_seq_rewritten")
            .unwrap()
            .contains("--ignore-tcp-seq")
    );
    assert_finds(
        &Pair::of(&trace).replay(&["--ignore-tcp-seq"]),
        &trace,
        "asked for",
    );
}

fn payload_bytes(trace: &Trace, direction: usize) -> u64 {
    trace
        .lost
        .iter()
        .filter(|it| it.direction == direction)
        .map(|it| it.ip_len() as u64)
        .sum()
}

#[test]
fn offload_at_either_point_is_counted_in_wire_segments() {
    // Sixty segments are more than an IP length can say.
    for (most, is_translated) in [
        ([20, 1], false),
        ([1, 9], false),
        ([60, 7], false),
        ([20, 5], true),
    ] {
        let mut trace = Path::default().trace(Traffic::bulk());
        trace.points = [0, 1].map(|point| coalesced(&trace.points[point], most[point]));
        trace.translate(is_translated, false);
        let report = replay_exactly(&trace, (most, is_translated));
        assert_eq!(
            report.counts("lost_bytes"),
            [0, 1].map(|it| payload_bytes(&trace, it))
        );
        assert!(report.notice("detected", "offload").is_some());
    }
}

#[test]
fn fragments_are_compared_with_the_packets_they_were() {
    for is_translated in [false, true] {
        let mut trace = Path::default().trace(Traffic {
            reverse: 0.0,
            v6: 0.0,
            tcp: 0.3,
            ..Traffic::default()
        });
        let whole = std::mem::take(&mut trace.points[1]);
        for (index, packet) in whole.iter().enumerate() {
            let mut parts = packet.fragments(576);
            if index % 97 == 96
                && parts.len() > 1
                && packet.protocol != TCP
                && index + 100 < whole.len()
            {
                parts.remove(index % parts.len());
                trace.lost.push(*packet);
            }
            trace.points[1].extend(parts);
        }
        trace.translate(is_translated, false);
        let [found, truth] = [
            Pair::of(&trace).replay(&[]).outcome(),
            Outcome::losing(&trace.lost),
        ];
        assert_eq!(
            (found.lost, found.unexpected),
            (truth.lost, [0, 0]),
            "NAT: {is_translated}"
        );
        found.assert_blames_no_more_than(&truth, is_translated);
    }
}
