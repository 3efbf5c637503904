//! Link layers and tunnels around a packet.

use super::packet::Packet;
use super::{tunnels, wifi};

#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub time: i64,
    pub bytes: Vec<u8>,
    /// What is on the wire beyond `bytes`.
    pub missing: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    /// With a frame check sequence.
    Padded,
    QinQ,
    Sgt,
    VnTag,
    MacInMac,
    Mpls,
    /// With no control word, and MAC addresses that begin as an IP header does.
    Pseudowire,
    Pppoe,
    Ppp,
    Sll,
    Sll2,
    Raw,
    Loopback,
    Nflog,
    Pktap,
    Pflog,
    Enc,
    Juniper,
    FrameRelay,
    Wifi,
    /// With a padded header and a check sequence.
    Radiotap,
    Ppi,
    Erspan1,
    Erspan2,
    Erspan3,
    Tzsp,
    Vxlan,
    VxlanGpe,
    Geneve,
    Gre,
    Gtp,
    Gue,
    L2tp,
    Ah,
    IpInIp,
}

impl Link {
    /// All that are no tunnel.
    pub const PLAIN: [Link; 23] = {
        use Link::*;
        [
            Ethernet, Padded, QinQ, Sgt, VnTag, MacInMac, Mpls, Pseudowire, Pppoe, Ppp, Sll, Sll2,
            Raw, Loopback, Nflog, Pktap, Pflog, Enc, Juniper, FrameRelay, Wifi, Radiotap, Ppi,
        ]
    };
    pub const MIRRORS: [Link; 4] = [Link::Erspan1, Link::Erspan2, Link::Erspan3, Link::Tzsp];
    pub const TUNNELS: [Link; 9] = {
        use Link::*;
        [Vxlan, VxlanGpe, Geneve, Gre, Gtp, Gue, L2tp, Ah, IpInIp]
    };

    pub fn all() -> impl Iterator<Item = Link> {
        (Link::PLAIN.into_iter())
            .chain(Link::MIRRORS)
            .chain(Link::TUNNELS)
    }

    pub fn number(self) -> u16 {
        match self {
            Link::Loopback => 0,
            Link::Ppp => 9,
            Link::Raw => 101,
            Link::Wifi => 105,
            Link::FrameRelay => 107,
            Link::Enc => 109,
            Link::Sll => 113,
            Link::Pflog => 117,
            Link::Radiotap => 127,
            Link::Juniper => 178,
            Link::Ppi => 192,
            Link::Nflog => 239,
            Link::Pktap => 258,
            Link::Sll2 => 276,
            _ => 1,
        }
    }

    pub fn frames(self, packets: &[Packet]) -> Vec<Frame> {
        packets.iter().map(|packet| self.frame(packet)).collect()
    }

    pub fn frame(self, packet: &Packet) -> Frame {
        let mut bytes = self.header(packet);
        let header = bytes.len();
        packet.write(&mut bytes);
        let missing = header + packet.ip_len() - bytes.len();
        if self == Link::Padded && missing == 0 {
            bytes.resize(bytes.len().max(60) + 4, packet.ttl);
        }
        if self == Link::Radiotap && missing == 0 {
            bytes.extend([packet.ttl; 4]);
        }
        Frame {
            time: packet.time,
            bytes,
            missing,
        }
    }

    fn header(self, packet: &Packet) -> Vec<u8> {
        let by_version =
            |v4: u16, v6: u16| if packet.src.is_ipv4() { v4 } else { v6 }.to_be_bytes();
        let (kind, ppp) = (&by_version(0x0800, 0x86dd)[..], &by_version(0x21, 0x57)[..]);
        let macs = &[2, 0, 0, 0, 0, packet.ttl, 2, 0, 0, 0, 1, packet.ttl][..];
        let ethernet = &[macs, kind].concat()[..];
        let family = by_version(2, 24)[1];
        let direction = 1 + packet.direction as u8;
        let on_air = |padding| [&wifi::header(packet, padding), &wifi::SNAP[..], kind].concat();
        match self {
            Link::Ethernet | Link::Padded => ethernet.to_vec(),
            Link::QinQ => [macs, &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 9], kind].concat(),
            Link::Sgt => [macs, &[0x89, 0x09, 1, 1, 0, 1, 0, 100], kind].concat(),
            Link::VnTag => [macs, &[0x89, 0x26, 0x80, 1, 0, 2], kind].concat(),
            Link::MacInMac => {
                [macs, &[0x88, 0xa8, 0, 7, 0x88, 0xe7, 0, 0, 1, 0], ethernet].concat()
            }
            Link::Mpls => [macs, &[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]].concat(),
            Link::Pseudowire => {
                let first = [0x44, 0x68][packet.direction];
                [macs, &[0x88, 0x47, 0, 3, 1, 64, first], &ethernet[1..]].concat()
            }
            Link::Pppoe => {
                let length = (2 + packet.ip_len() as u16).to_be_bytes();
                [macs, &[0x88, 0x64, 0x11, 0, 0, 1], &length, ppp].concat()
            }
            Link::Ppp => [&[0xff, 3], ppp].concat(),
            Link::Sll => [
                &[0, 4 * packet.direction as u8, 0, 1, 0, 6],
                &macs[4..],
                kind,
            ]
            .concat(),
            Link::Sll2 => {
                let way = 4 * packet.direction as u8;
                [kind, &[0, 0, 0, 0, 0, 2, 0, 1, way, 6], &macs[4..]].concat()
            }
            Link::Raw => Vec::new(),
            Link::Loopback => vec![by_version(2, 30)[1], 0, 0, 0],
            Link::Nflog => {
                let [low, high] = (4 + packet.ip_len() as u16).to_le_bytes();
                let family = by_version(2, 10)[1];
                vec![family, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, low, high, 9, 0]
            }
            Link::Pktap => {
                let start = [108, 1, 1].map(u32::to_le_bytes);
                [
                    start.as_flattened(),
                    b"en0",
                    &[0; 21],
                    &[direction],
                    &[0; 71],
                    ethernet,
                ]
                .concat()
            }
            Link::Pflog => [
                &[61, family, 0, 0][..],
                b"em0",
                &[0; 53],
                &[direction, 0, 0, 0],
            ]
            .concat(),
            Link::Enc => vec![family, 0, 0, 0, 0, 0, 16, 0, 0, 12, 0, 0],
            Link::Juniper if packet.direction == 0 => [
                &b"MGC"[..],
                &[0x83, 0, 3, 3, 1, 1, by_version(2, 6)[1], 0, 0, 0],
            ]
            .concat(),
            Link::Juniper => [b"MGC", &[0x80, 0, 3, 3, 1, 1][..], ethernet].concat(),
            Link::FrameRelay => [&[0x18, 0x61], &by_version(0x03cc, 0x038e)[..]].concat(),
            Link::Wifi => on_air(0),
            Link::Radiotap => [&[0, 0, 9, 0, 2, 0, 0, 0, 0x30], &on_air(2)[..]].concat(),
            Link::Ppi => [&[0, 0, 8, 0, 105, 0, 0, 0], &on_air(0)[..]].concat(),
            tunnel => [macs, &[8, 0], &tunnels::header(tunnel, packet, ethernet)].concat(),
        }
    }
}
