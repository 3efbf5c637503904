//! Tunnels at one point, in one direction, or at both.

use std::collections::BTreeMap;

use super::{captures, long, set_clock};
use crate::support::SECOND;
use crate::support::frames::{Frame, Link};
use crate::support::oracle::Outcome;
use crate::support::packet::{Packet, coalesced};
use crate::support::path::Path;
use crate::support::report::{Pair, flow_name};
use crate::support::traffic::Traffic;
use crate::{assert_finds, small};

#[test]
fn a_tunnel_at_one_point_is_unwrapped_unaided() {
    let mut trace = small();
    set_clock(&mut trace, -40 * SECOND);
    for (index, tunnel) in Link::TUNNELS.into_iter().enumerate() {
        let mut links = [Link::Ethernet; 2];
        links[index % 2] = tunnel;
        let report = Pair::on_links(&trace, links).replay(&[]);
        assert_finds(&report, &trace, tunnel);
        assert!(report.notice("detected", "tunnel").is_some());
    }
}

#[test]
fn two_different_tunnels_are_both_unwrapped() {
    let trace = long();
    let report = Pair::on_links(&trace, [Link::Gtp, Link::Vxlan]).replay(&[]);
    assert_finds(&report, &trace, "GTP-U and VXLAN");
}

#[test]
fn requests_may_be_tunnelled_while_replies_return_directly() {
    let trace = long();
    let pair = captures(&trace, Link::Ethernet, |point, it| {
        let is_wrapped = (point, it.direction) == (1, 0);
        vec![
            if is_wrapped {
                Link::IpInIp
            } else {
                Link::Ethernet
            }
            .frame(it),
        ]
    });
    assert_finds(&pair.replay(&[]), &trace, "direct server return");
}

#[test]
fn a_tunnel_is_found_however_late_and_rare_and_on_any_port() {
    let trace = long();
    let (late, rare) = (trace.points[0][9000].time, trace.lost.last().unwrap().src);
    for port in [4789u16, 14_789] {
        let pair = captures(&trace, Link::Ethernet, |point, it| {
            if point == 0 || it.time < late || it.src != rare {
                return vec![Link::Ethernet.frame(it)];
            }
            let mut frame = Link::Vxlan.frame(it);
            frame.bytes[36..38].copy_from_slice(&port.to_be_bytes());
            vec![frame]
        });
        assert_finds(&pair.replay(&[]), &trace, port);
    }
}

#[test]
fn offload_inside_a_tunnel_that_both_points_see_is_counted_in_segments() {
    let mut trace = Path::default().trace(Traffic {
        packets: 6000,
        ..Traffic::bulk()
    });
    trace.points[0] = coalesced(&trace.points[0], 20);
    let report = Pair::on_links(&trace, [Link::Vxlan; 2]).replay(&["--mtu", "1500"]);
    assert_finds(&report, &trace, "offloaded VXLAN");
}

#[test]
fn a_tunnel_that_both_points_see_names_its_own_flow_and_the_inner_one() {
    let trace = Path::default().trace(Traffic {
        packets: 2000,
        reverse: 0.0,
        ..Traffic::default()
    });
    let truth = Outcome::losing(&trace.lost);
    for tunnel in [Link::Vxlan, Link::Gre, Link::Gtp] {
        let pair = captures(&trace, Link::Ethernet, |_, it| {
            // The outer ID is made from the time, and must be the same at both points.
            let frame = tunnel.frame(&Packet {
                time: it.id.into(),
                ttl: 64,
                ..*it
            });
            vec![Frame {
                time: it.time,
                ..frame
            }]
        });
        let report = pair.replay(&["--packets"]);
        assert_eq!(
            report.counts("lost").iter().sum::<u64>(),
            trace.lost.len() as u64
        );
        assert!(report.notice("detected", "tunnel").is_none());
        assert!(
            report
                .list("flows")
                .iter()
                .all(|it| !truth.flows.contains_key(&flow_name(it)))
        );
        let way = |name: &str| name.split_once(' ').unwrap().1.to_owned();
        let expected: BTreeMap<_, _> = truth
            .flows
            .iter()
            .map(|(name, it)| (way(name), it.0))
            .collect();
        let mut by_flow = BTreeMap::new();
        for it in report.list("inner_flows") {
            *by_flow.entry(way(&flow_name(it))).or_default() +=
                it["lost_packets"].as_u64().unwrap();
        }
        assert_eq!(by_flow, expected, "{tunnel:?}");
        let mut by_packet = BTreeMap::new();
        for it in report.list("packets") {
            *by_packet.entry(way(&flow_name(&it["inner"]))).or_default() += 1;
        }
        assert_eq!(by_packet, expected, "{tunnel:?}");
    }
}
