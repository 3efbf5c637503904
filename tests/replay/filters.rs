//! `--filter` selects the same packets at both points, whatever form they have there.

use crate::small;
use crate::support::frames::Link;
use crate::support::harness::fail;
use crate::support::oracle::Outcome;
use crate::support::packet::{Packet, TCP, UDP, coalesced};
use crate::support::path::{Path, Trace};
use crate::support::report::Pair;
use crate::support::traffic::Traffic;

/// Expects the loss among the packets that `selects`, and that all the others of them arrived.
#[track_caller]
fn assert_selects(pair: &Pair, trace: &Trace, flags: &[&str], selects: impl Fn(&Packet) -> bool) {
    let lost: Vec<_> = trace.lost.iter().copied().filter(&selects).collect();
    let report = pair.replay(flags);
    assert!(!lost.is_empty(), "{flags:?}");
    report.outcome().assert_is(&Outcome::losing(&lost), flags);
    let sent = |direction: usize| {
        let sent = trace.points[direction]
            .iter()
            .filter(|it| it.direction == direction);
        sent.filter(|it| selects(it)).count() as u64
    };
    assert_eq!(report.counts("sent"), [sent(0), sent(1)], "{flags:?}");
}

#[test]
fn tags_and_link_types_make_no_difference() {
    let trace = small();
    type Selects = fn(&Packet) -> bool;
    let cases: [(_, Selects); 5] = [
        ("udp", |it| it.protocol == UDP),
        ("less 600", |it| 14 + it.ip_len() <= 600),
        ("ip and not multicast and not broadcast", |it| {
            it.src.is_ipv4()
        }),
        ("tcp and not ether proto 0x88cc", |it| it.protocol == TCP),
        ("ether proto \\ip", |it| it.src.is_ipv4()),
    ];
    for link in [Link::QinQ, Link::Pseudowire, Link::Radiotap, Link::Erspan2] {
        let pair = Pair::on_links(&trace, [Link::Ethernet, link]);
        for (filter, selects) in cases {
            assert_selects(&pair, &trace, &["--filter", filter], selects);
        }
    }
}

#[test]
fn tags_and_mac_addresses_can_be_named() {
    let trace = small();
    let pair = Pair::on_links(&trace, [Link::Ethernet, Link::QinQ]);
    for filter in [
        "udp or (vlan 7 and vlan 9 and udp)",
        "ether[0] & 1 = 0 and udp",
    ] {
        assert_selects(&pair, &trace, &["--filter", filter], |it| {
            it.protocol == UDP
        });
    }
}

#[test]
fn a_port_selects_the_later_fragments_too_in_any_order() {
    for is_reversed in [false, true] {
        let mut trace = small();
        let port = trace
            .lost
            .iter()
            .find(|it| it.protocol == UDP && it.direction == 0)
            .unwrap()
            .dst
            .port();
        let fragments = |packet: &Packet| {
            let splits = packet.protocol == UDP && packet.direction == 0 && packet.src.is_ipv4();
            let mut parts = packet.fragments(if splits { 300 } else { usize::MAX });
            if is_reversed {
                parts.reverse();
            }
            parts
        };
        let whole = trace.points[1].len();
        trace.points[1] = trace.points[1].iter().flat_map(fragments).collect();
        assert!(trace.points[1].len() > whole + 50);
        assert_selects(
            &Pair::of(&trace),
            &trace,
            &["--filter", &format!("udp port {port}")],
            |it| it.protocol == UDP && [it.src.port(), it.dst.port()].contains(&port),
        );
    }
}

#[test]
fn a_length_is_that_of_the_segment_on_the_wire() {
    let trace = Path::default().trace(Traffic::bulk());
    let mut offloaded = trace.clone();
    offloaded.points[0] = coalesced(&trace.points[0], 20);
    assert_selects(
        &Pair::of(&offloaded),
        &trace,
        &["--filter", "less 1514 and greater 1000"],
        |it| (1000..=1514).contains(&(14 + it.ip_len())),
    );
}

#[test]
fn it_applies_to_the_packet_inside_a_tunnel() {
    let trace = small();
    for link in [Link::Vxlan, Link::Ah] {
        let pair = Pair::on_links(&trace, [Link::Ethernet, link]);
        assert_selects(&pair, &trace, &["--decap", "--filter", "tcp"], |it| {
            it.protocol == TCP
        });
    }
}

#[test]
fn directions_and_interfaces_are_those_that_the_capture_recorded() {
    let trace = small();
    for link in [Link::Sll, Link::Pktap, Link::Pflog, Link::Juniper] {
        let pair = Pair::on_links(&trace, [Link::Sll2, link]);
        assert_selects(&pair, &trace, &["--filter", "inbound"], |it| {
            it.direction == 0
        });
        assert_selects(&pair, &trace, &["--filter", "outbound"], |it| {
            it.direction == 1
        });
    }
    let cooked = Pair::on_links(&trace, [Link::Sll2; 2]);
    assert_selects(
        &cooked,
        &trace,
        &["--filter", "ifindex 2 and not ifindex 3"],
        |_| true,
    );
    for (filter, lack) in [("inbound", "came in or went out"), ("ifindex 2", "index")] {
        let message = fail(&mut Pair::of(&trace).command(&["up", "down", "--filter", filter]));
        assert!(message.contains(lack), "{message}");
    }
}

#[test]
fn a_filter_on_what_the_path_changes_is_pointed_out() {
    let mut trace = small();
    let on_ttl = Pair::of(&trace).replay(&["--filter", "ip[8] > 1"]);
    assert!(
        on_ttl
            .notice("warnings", "filter_on_changing_field")
            .is_some()
    );
    trace.translate(true, false);
    let inside = trace.points[0]
        .iter()
        .find(|it| it.direction == 0 && it.src.is_ipv4())
        .unwrap()
        .src
        .ip();
    let on_address = Pair::of(&trace).replay(&["--filter", &format!("host {inside}")]);
    assert_eq!(on_address.counts("lost"), [0, 0]);
    assert!(
        on_address
            .notice("warnings", "no_packets")
            .unwrap()
            .contains("NAT")
    );
}
