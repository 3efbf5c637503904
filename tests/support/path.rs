//! What lies between the two points.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::MS;
use super::packet::Packet;
use super::traffic::Traffic;

#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub seed: u64,
    pub loss: f64,
    /// Packets that are lost in a row.
    pub burst: usize,
    /// Packets at either end of the traffic that are never lost.
    pub spared: usize,
    pub delay: i64,
    pub jitter: i64,
    /// Whether jitter lets packets overtake.
    pub reorders: bool,
    pub duplicates: f64,
    pub hops: u8,
}

impl Default for Path {
    fn default() -> Path {
        Path {
            seed: 2,
            loss: 0.01,
            burst: 1,
            spared: 100,
            delay: 2 * MS,
            jitter: MS / 10,
            reorders: false,
            duplicates: 0.0,
            hops: 1,
        }
    }
}

/// What the two points saw, and what happened in between.
#[derive(Clone, Default)]
pub struct Trace {
    pub points: [Vec<Packet>; 2],
    pub lost: Vec<Packet>,
}

impl Path {
    pub fn trace(&self, traffic: Traffic) -> Trace {
        self.trace_of(&traffic.generate().collect::<Vec<_>>())
    }

    pub fn trace_of(&self, packets: &[Packet]) -> Trace {
        let Trace {
            mut points,
            mut lost,
        } = Trace::default();
        self.carry(
            packets.iter().copied(),
            packets.len(),
            |point, it| points[point].push(it),
            |it| lost.push(it),
        );
        Trace { points, lost }
    }

    /// Shows each of `count` packets to the points that it passes, in order of time.
    pub fn carry(
        &self,
        packets: impl Iterator<Item = Packet>,
        count: usize,
        mut see: impl FnMut(usize, Packet),
        mut lose: impl FnMut(Packet),
    ) {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let mut in_flight = BTreeMap::<(i64, usize, usize), Packet>::new();
        let (mut latest, mut is_losing) = ([0; 2], false);
        for (index, packet) in packets.enumerate() {
            while let Some(due) = in_flight
                .first_entry()
                .filter(|it| it.key().0 <= packet.time)
            {
                see(1 - due.get().direction, due.remove());
            }
            see(packet.direction, packet);
            if index % self.burst == 0 {
                is_losing = rng.f64() < self.loss;
            }
            if is_losing && index >= self.spared && index + self.spared < count {
                lose(packet);
                continue;
            }
            for copy in 0..1 + usize::from(rng.f64() < self.duplicates) {
                let earliest = if self.reorders {
                    0
                } else {
                    latest[packet.direction]
                };
                let time = (packet.time + self.delay + rng.i64(0..=self.jitter)).max(earliest);
                latest[packet.direction] = time;
                in_flight.insert(
                    (time, index, copy),
                    Packet {
                        time,
                        ttl: packet.ttl - self.hops,
                        ..packet
                    },
                );
            }
        }
        in_flight
            .into_values()
            .for_each(|packet| see(1 - packet.direction, packet));
    }
}

impl Trace {
    /// Changes every packet as one point sees it.
    pub fn rewrite(&mut self, point: usize, change: impl Fn(&mut Packet)) {
        self.points[point].iter_mut().for_each(&change);
        self.lost
            .iter_mut()
            .filter(|it| it.direction == point)
            .for_each(&change);
    }

    /// Gives the clients, the servers or both another address and port downstream.
    pub fn translate(&mut self, clients: bool, servers: bool) {
        let translate = |end: &mut SocketAddr, host: u8| {
            let ip: IpAddr = match end.ip() {
                IpAddr::V4(_) => Ipv4Addr::new(203, 0, 113, host).into(),
                IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 9, 0, 0, 0, 0, host.into()).into(),
            };
            *end = SocketAddr::new(ip, end.port() ^ 0x4321);
        };
        self.rewrite(1, |packet| {
            let [client, server] = match packet.direction {
                0 => [&mut packet.src, &mut packet.dst],
                _ => [&mut packet.dst, &mut packet.src],
            };
            clients.then(|| translate(client, 1));
            servers.then(|| translate(server, 2));
        });
    }

    pub fn add(&mut self, point: usize, packets: impl IntoIterator<Item = Packet>) {
        self.points[point].extend(packets);
        self.points[point].sort_by_key(|packet| packet.time);
    }
}
