//! Packets as their senders make them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::packet::{ACK, Packet, SYN, TCP, UDP};
use super::{SECOND, START};

#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub seed: u64,
    pub packets: usize,
    pub per_second: i64,
    pub flows: usize,
    /// Flows that have the same client address.
    pub flows_per_client: usize,
    /// Shares of the flows.
    pub tcp: f64,
    pub v6: f64,
    /// Shares of the packets.
    pub reverse: f64,
    /// Packets that are their flow's first again, byte for byte.
    pub identical: f64,
    /// IP lengths.
    pub sizes: (usize, usize),
    /// Packets that one flow sends in a row.
    pub train: usize,
    /// The chance of a silence after each packet, and its length.
    pub idle: (f64, i64),
}

impl Default for Traffic {
    fn default() -> Traffic {
        Traffic {
            seed: 1,
            packets: 20_000,
            per_second: 4000,
            flows: 40,
            flows_per_client: 4,
            tcp: 0.5,
            v6: 0.3,
            reverse: 0.4,
            identical: 0.0,
            sizes: (100, 1400),
            train: 1,
            idle: (0.0, 0),
        }
    }
}

impl Traffic {
    /// Bulk TCP in full segments.
    pub fn bulk() -> Traffic {
        Traffic {
            tcp: 1.0,
            sizes: (1500, 1500),
            train: 60,
            flows: 8,
            per_second: 100_000,
            idle: (0.01, SECOND / 50),
            ..Traffic::default()
        }
    }

    pub fn generate(self) -> impl Iterator<Item = Packet> {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        // By flow and direction: packets and bytes sent.
        let mut sent = vec![[(0u32, 0u32); 2]; self.flows];
        let (mut time, mut flow, mut direction) = (START, 0, 0);
        (0..self.packets).map(move |index| {
            if index % self.train == 0 {
                (flow, direction) = (
                    rng.usize(..self.flows),
                    usize::from(rng.f64() < self.reverse),
                );
            }
            time += rng.i64(1..2 * SECOND / self.per_second)
                + if rng.f64() < self.idle.0 {
                    self.idle.1
                } else {
                    0
                };
            let first = self.first_packet(flow, direction);
            let (packets, bytes) = &mut sent[flow][direction];
            if rng.f64() < self.identical {
                return Packet {
                    time,
                    flags: ACK,
                    payload: 0,
                    ..first
                };
            }
            let is_syn = *packets == 0 && first.protocol == TCP;
            let payload = if is_syn {
                0
            } else {
                rng.usize(self.sizes.0..=self.sizes.1) - first.ip_len()
            };
            let position = first.position.wrapping_add(*bytes);
            (*packets, *bytes) = (*packets + 1, bytes.wrapping_add(payload.max(1) as u32));
            Packet {
                time,
                id: first.id.wrapping_add(*packets as u16),
                position,
                flags: if is_syn { SYN } else { ACK },
                payload,
                ..first
            }
        })
    }

    fn first_packet(&self, flow: usize, direction: usize) -> Packet {
        let mut rng = fastrand::Rng::with_seed(self.seed << 32 ^ flow as u64);
        let (is_tcp, is_v6) = (rng.f64() < self.tcp, rng.f64() < self.v6);
        let (client, server) = ((flow / self.flows_per_client) as u32 + 1, rng.u32(1..6));
        let hosts: [IpAddr; 2] = match is_v6 {
            true => [(1, client), (2, server)].map(|(net, host)| {
                Ipv6Addr::from_bits(0x2001_0db8 << 96 | net << 80 | u128::from(host)).into()
            }),
            false => [10 << 24 | client, 0xc633_6400 | server]
                .map(|bits| Ipv4Addr::from_bits(bits).into()),
        };
        let ends = [
            SocketAddr::new(hosts[0], 32_768 + (flow % 28_000) as u16),
            SocketAddr::new(hosts[1], if is_tcp { 443 } else { 5004 }),
        ];
        let positions = [rng.u32(..1 << 31), rng.u32(..1 << 31)];
        Packet {
            time: START,
            direction,
            protocol: if is_tcp { TCP } else { UDP },
            src: ends[direction],
            dst: ends[1 - direction],
            id: rng.u16(..) ^ (direction as u16) << 15,
            ttl: 64,
            tos: 0,
            position: positions[direction],
            seq_shift: 0,
            ack: positions[1 - direction],
            flags: SYN,
            mss: if is_v6 { 1440 } else { 1460 },
            payload: 0,
            fragment: None,
        }
    }
}
