//! Protocols other than TCP and UDP, and IPv6 extension headers.

use crate::support::files::Format;
use crate::support::frames::Link;
use crate::support::oracle::Outcome;
use crate::support::packet::Packet;
use crate::support::path::Path;
use crate::support::report::Pair;
use crate::support::traffic::Traffic;

/// Replays UDP traffic whose IP packets `change` turns into something else, and checks the totals.
/// Returns the worst flow.
fn worst_flow(v6: f64, change: impl Fn(&Packet, &mut Vec<u8>)) -> serde_json::Value {
    let traffic = Traffic {
        packets: 3000,
        tcp: 0.0,
        v6,
        sizes: (100, 150),
        ..Traffic::default()
    };
    let trace = Path::default().trace(traffic);
    let format = Format {
        link: Link::Raw,
        ..Format::default()
    };
    let file = |packets: &Vec<Packet>| {
        let mut frames = Link::Raw.frames(packets);
        packets
            .iter()
            .zip(&mut frames)
            .for_each(|(packet, frame)| change(packet, &mut frame.bytes));
        format.pcap(&frames)
    };
    let report = Pair::new(trace.points.each_ref().map(file)).replay(&[]);
    let lost = Outcome::losing(&trace.lost).lost;
    assert_eq!(
        [report.counts("lost"), report.counts("unexpected")],
        [lost, [0, 0]]
    );
    report.list("flows")[0].clone()
}

#[test]
fn icmp_sctp_and_esp_are_compared() {
    for (v6, number, name, first_byte, has_ports) in [
        (0.0, 1, "icmp", 8, false),
        (1.0, 58, "icmpv6", 128, false),
        (0.0, 132, "sctp", 9, true),
        (1.0, 50, "esp", 0, false),
    ] {
        let flow = worst_flow(v6, |packet, ip| {
            let (protocol, transport) = if packet.src.is_ipv4() {
                (9, 20)
            } else {
                (6, 40)
            };
            (ip[protocol], ip[transport]) = (number, first_byte);
            ip[transport + 6..][..2].fill(0);
        });
        assert_eq!(
            (flow["protocol"].as_str(), flow["src_port"].is_u64()),
            (Some(name), has_ports)
        );
    }
}

#[test]
fn ports_are_found_behind_extension_headers_that_routers_change() {
    let flow = worst_flow(1.0, |packet, ip| {
        let hop_by_hop = [43, 0, 0x3e, 4, packet.ttl, 0, 0, 0];
        let routing = [60, 0, 253, packet.ttl, 0, 0, 0, 0];
        let options = [ip[6], 0, 1, 4, 0, 0, 0, 0];
        (ip[5], ip[6]) = (ip[5] + 24, 0);
        ip.splice(40..40, [hop_by_hop, routing, options].concat());
    });
    assert_eq!(flow["protocol"], "udp");
    assert!(flow["src_port"] == 5004 || flow["dst_port"] == 5004);
}
