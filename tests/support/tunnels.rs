//! The outer IPv4 packet of a tunnel.

use super::frames::Link;
use super::packet::{Packet, UDP};

const GRE: u8 = 47;

/// From the outer IP header up to `packet`, whose Ethernet header is `ethernet`.
pub fn header(tunnel: Link, packet: &Packet, ethernet: &[u8]) -> Vec<u8> {
    let kind = &ethernet[12..];
    let (version, protocol) = if packet.src.is_ipv4() {
        (1, 4)
    } else {
        (2, 41)
    };
    let length = |header: usize| ((header + packet.ip_len()) as u16).to_be_bytes();
    let ip = |protocol: u8, inside: &[&[u8]]| {
        let inside = inside.concat();
        let id = (packet.time as u16).to_be_bytes();
        let rest = [0, 0, 60, protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2];
        [
            &[0x45, 0][..],
            &length(20 + inside.len()),
            &id,
            &rest,
            &inside,
        ]
        .concat()
    };
    let udp = |port: u16, inside: &[&[u8]]| {
        let inside = inside.concat();
        ip(
            UDP,
            &[
                &[0xc0, 0],
                &port.to_be_bytes(),
                &length(8 + inside.len()),
                &[0, 0],
                &inside,
            ],
        )
    };
    match tunnel {
        Link::Erspan1 => ip(GRE, &[&[0, 0, 0x88, 0xbe], ethernet]),
        Link::Erspan2 => ip(GRE, &[&[0x10, 0, 0x88, 0xbe], &[0x10; 12], ethernet]),
        Link::Erspan3 => ip(
            GRE,
            &[
                &[0x10, 0, 0x22, 0xeb],
                &[0x20; 14],
                &[0, 1],
                &[0; 8],
                ethernet,
            ],
        ),
        Link::Tzsp => udp(37008, &[&[1, 0, 0, 1, 1], ethernet]),
        Link::Vxlan => udp(4789, &[&[8, 0, 0, 0, 0, 0, 1, 0], ethernet]),
        Link::VxlanGpe => udp(4790, &[&[12, 0, 0, version, 0, 0, 1, 0]]),
        Link::Geneve => udp(6081, &[&[2, 0, 0x65, 0x58], &[0; 12], ethernet]),
        Link::Gre => ip(GRE, &[&[0x20, 0], kind, &[0, 0, 0, 5]]),
        Link::Gtp => udp(
            2152,
            &[&[0x34, 0xff], &length(8), &[0; 7], &[0x85, 1, 0, 9, 0]],
        ),
        Link::Gue => udp(6080, &[&[0, protocol, 0, 0]]),
        Link::L2tp => udp(1701, &[&[0, 3, 0, 0, 0, 0, 0, 7], ethernet]),
        Link::Ah => ip(51, &[&[protocol, 4, 0, 0, 0, 0, 16, 0], &[1; 16]]),
        Link::IpInIp => ip(protocol, &[]),
        link => panic!("{link:?} is no tunnel"),
    }
}
