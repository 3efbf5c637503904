//! Link layers and tunnels around a packet.

use super::packet::Packet;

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
    Mpls,
    Pppoe,
    Ppp,
    Sll,
    Sll2,
    Raw,
    Loopback,
    Nflog,
    Erspan1,
    Erspan2,
    Erspan3,
    Vxlan,
    Geneve,
    Gre,
    Gtp,
    IpInIp,
}

impl Link {
    pub fn number(self) -> u16 {
        match self {
            Link::Loopback => 0,
            Link::Ppp => 9,
            Link::Raw => 101,
            Link::Sll => 113,
            Link::Nflog => 239,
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
        let tunnel = |protocol: u8, inside: &[&[u8]]| {
            let inside = inside.concat();
            let [high, low] = ((20 + inside.len() + packet.ip_len()) as u16).to_be_bytes();
            let [id_high, id_low] = (packet.time as u16).to_be_bytes();
            let ip = [
                0x45, 0, high, low, id_high, id_low, 0, 0, 60, protocol, 0, 0, 192, 0, 2, 1, 192,
                0, 2, 2,
            ];
            [macs, &[8, 0], &ip, &inside].concat()
        };
        let udp = |port: u16| [[0xc0, 0], port.to_be_bytes(), [0, 0], [0, 0]].concat();
        match self {
            Link::Ethernet | Link::Padded => ethernet.to_vec(),
            Link::QinQ => [macs, &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 9], kind].concat(),
            Link::Mpls => [macs, &[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]].concat(),
            Link::Pppoe => [macs, &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0], ppp].concat(),
            Link::Ppp => [&[0xff, 3], ppp].concat(),
            Link::Sll => [&[0, 0, 0, 1, 0, 6], &macs[4..], kind].concat(),
            Link::Sll2 => [kind, &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6], &macs[4..]].concat(),
            Link::Raw => Vec::new(),
            Link::Loopback => vec![by_version(2, 30)[1], 0, 0, 0],
            Link::Nflog => vec![2, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 0xff, 0xff, 9, 0],
            Link::Erspan1 => tunnel(47, &[&[0, 0, 0x88, 0xbe], ethernet]),
            Link::Erspan2 => tunnel(47, &[&[0x10, 0, 0x88, 0xbe], &[0x10; 12], ethernet]),
            Link::Erspan3 => tunnel(
                47,
                &[
                    &[0x10, 0, 0x22, 0xeb],
                    &[0x20; 14],
                    &[0, 1],
                    &[0; 8],
                    ethernet,
                ],
            ),
            Link::Vxlan => tunnel(17, &[&udp(4789), &[8, 0, 0, 0, 0, 0, 1, 0], ethernet]),
            Link::Geneve => tunnel(17, &[&udp(6081), &[2, 0, 0x65, 0x58], &[0; 12], ethernet]),
            Link::Gre => tunnel(47, &[&[0x20, 0], kind, &[0, 0, 0, 5]]),
            Link::Gtp => tunnel(
                17,
                &[&udp(2152), &[0x34, 0xff], &[0; 9], &[0x85, 1, 0, 9, 0]],
            ),
            Link::IpInIp => tunnel(by_version(4, 41)[1], &[]),
        }
    }
}
