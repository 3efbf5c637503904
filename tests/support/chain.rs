//! Captures along a path of several hops, and the exact join of them.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::files::Format;
use super::frames::Link;
use super::packet::{Packet, coalesced};
use super::talks::Journey;

/// How one point shows the packets that pass it.
#[derive(Clone, Copy, Debug)]
pub struct View {
    pub link: Link,
    pub clock_offset: i64,
    /// Whether the hop before it gives the clients another address and port.
    pub is_past_nat: bool,
    /// Whether TCP segments are joined, as by TSO or GRO.
    pub is_offloaded: bool,
}

impl Default for View {
    fn default() -> View {
        View {
            link: Link::Ethernet,
            clock_offset: 0,
            is_past_nat: false,
            is_offloaded: false,
        }
    }
}

impl Journey {
    /// Takes packets out of one point's capture, though they passed it.
    pub fn miss(&mut self, point: usize, mut is_missed: impl FnMut(usize, &Packet) -> bool) {
        self.points[point].retain(|it| !is_missed(point, it));
    }

    /// A pcap file for each point.
    pub fn files(&self, views: &[View], snaplen: usize) -> Vec<Vec<u8>> {
        let mut nats = 0;
        let file = |(packets, view): (&Vec<Packet>, &View)| {
            nats += u8::from(view.is_past_nat);
            let shown = |&packet: &Packet| Packet {
                time: packet.time + view.clock_offset,
                ..translated(packet, nats)
            };
            let packets: Vec<_> = packets.iter().map(shown).collect();
            let packets = coalesced(&packets, if view.is_offloaded { 8 } else { 1 });
            Format {
                link: view.link,
                snaplen,
                ..Format::default()
            }
            .pcap(&view.link.frames(&packets))
        };
        self.points.iter().zip(views).map(file).collect()
    }

    /// What the captures show, by an exact join: the packets that each hop lost, which are those last
    /// seen before it, and how many each capture missed between two that saw them.
    pub fn joined(&self) -> (Vec<Vec<Packet>>, Vec<u64>) {
        let mut seen_at = HashMap::<Packet, Vec<usize>>::new();
        for (point, packets) in self.points.iter().enumerate() {
            for &packet in packets {
                seen_at
                    .entry(Packet {
                        time: 0,
                        ttl: 0,
                        ..packet
                    })
                    .or_default()
                    .push(point);
            }
        }
        let (mut lost, mut missed) = (
            vec![Vec::new(); self.lost.len()],
            vec![0; self.points.len()],
        );
        for (packet, points) in seen_at {
            let (lowest, highest) = (points[0], points[points.len() - 1]);
            (lowest..highest)
                .filter(|it| !points.contains(it))
                .for_each(|point| missed[point] += 1);
            let hop = if packet.direction == 0 {
                highest
            } else {
                lowest.wrapping_sub(1)
            };
            lost.get_mut(hop)
                .into_iter()
                .for_each(|lost| lost.push(packet));
        }
        (lost, missed)
    }
}

/// The packet past so many NATs.
fn translated(mut packet: Packet, nats: u8) -> Packet {
    let client = if packet.direction == 0 {
        &mut packet.src
    } else {
        &mut packet.dst
    };
    if nats > 0 {
        let ip: IpAddr = match client.ip() {
            IpAddr::V4(_) if client.port() == 0 => {
                Ipv4Addr::new(203, 0, nats, client_number(client)).into()
            }
            IpAddr::V4(_) => Ipv4Addr::new(203, 0, 113, nats).into(),
            IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 9, 0, 0, 0, 0, nats.into()).into(),
        };
        let port = if client.port() == 0 {
            0
        } else {
            client.port() + 1000 * u16::from(nats)
        };
        *client = SocketAddr::new(ip, port);
    }
    packet
}

/// Pings have no port to tell their senders apart, so each keeps an address of its own.
fn client_number(client: &SocketAddr) -> u8 {
    match client.ip() {
        IpAddr::V4(ip) => ip.octets()[3],
        IpAddr::V6(ip) => ip.octets()[15],
    }
}
