//! A device with faults, and the two captures around it.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use crate::support::packet::{ACK, Packet, RST, SYN};
use crate::support::{MS, SECOND};

/// A packet that takes longer than this counts as lost, as by tapdiff's default.
const MAX_DELAY: i64 = SECOND;

/// One way in which forward packets are lost.
#[derive(Clone, Debug)]
pub enum Fault {
    Random(f64),
    /// Begins a run of this length with this chance. No cause in the manual fits that.
    Bursts {
        chance: f64,
        length: u32,
        left: u32,
    },
    TooBig(usize),
    /// Takes the packets whose TTL is no more than the path's hops.
    Ttl,
    Fragments {
        spares_first: bool,
    },
    BlockedPort {
        port: u16,
        resets: bool,
    },
    BlockedHost(IpAddr),
    NewConnections(f64),
    IdleTimeout {
        after: i64,
        last_seen: HashMap<SocketAddr, i64>,
    },
    Class {
        dscp: u8,
        share: f64,
    },
    Outage(Range<i64>),
    /// Holds every packet of this time until its end.
    Stall(Range<i64>),
    Queue {
        bytes_per_second: f64,
        longest_wait: i64,
        free_at: i64,
    },
    Policer {
        bytes_per_second: f64,
        burst: f64,
        tokens: f64,
        filled_at: i64,
    },
    BadMember {
        members: u64,
        share: f64,
    },
}

impl Fault {
    /// As reports name it.
    pub fn cause(&self) -> &'static str {
        match self {
            Fault::Random(_) => "random",
            Fault::Bursts { .. } => "unexplained",
            Fault::TooBig(_) => "too_big",
            Fault::Ttl => "ttl",
            Fault::Fragments { .. } => "fragments",
            Fault::BlockedPort { .. } | Fault::BlockedHost(_) => "blocked",
            Fault::NewConnections(_) => "new_connections",
            Fault::IdleTimeout { .. } => "idle_timeout",
            Fault::Class { .. } => "class",
            Fault::Outage(_) => "outage",
            Fault::Stall(_) => "late",
            Fault::Queue { .. } => "queue",
            Fault::Policer { .. } => "policer",
            Fault::BadMember { .. } => "some_flows",
        }
    }

    /// How long it holds a packet back; `None` if it drops it.
    fn hold(&mut self, it: &Packet, hops: u8, rng: &mut fastrand::Rng) -> Option<i64> {
        let drops = match self {
            Fault::Random(share) => rng.f64() < *share,
            Fault::Bursts {
                chance,
                length,
                left,
            } => {
                *left = if rng.f64() < *chance {
                    *length
                } else {
                    left.saturating_sub(1)
                };
                *left > 0
            }
            Fault::TooBig(mtu) => it.ip_len() > *mtu,
            Fault::Ttl => it.ttl <= hops,
            Fault::Fragments { spares_first } => {
                it.fragment.is_some_and(|it| it.0 > 0 || !*spares_first)
            }
            Fault::BlockedPort { port, .. } => it.dst.port() == *port,
            Fault::BlockedHost(host) => it.dst.ip() == *host,
            Fault::NewConnections(share) => it.flags == SYN && rng.f64() < *share,
            Fault::IdleTimeout { after, last_seen } => {
                let seen = last_seen.entry(it.src).or_insert(it.time);
                let is_forgotten = it.time - *seen > *after && it.flags == ACK;
                *seen = if is_forgotten { *seen } else { it.time };
                is_forgotten
            }
            Fault::Class { dscp, share } => it.tos >> 2 == *dscp && rng.f64() < *share,
            Fault::Outage(times) => times.contains(&it.time),
            Fault::Stall(times) => {
                return Some(if times.contains(&it.time) {
                    times.end - it.time
                } else {
                    0
                });
            }
            Fault::Queue {
                bytes_per_second,
                longest_wait,
                free_at,
            } => {
                let leaves =
                    it.time.max(*free_at) + (it.ip_len() as f64 * 1e9 / *bytes_per_second) as i64;
                let wait = Some(leaves - it.time).filter(|wait| wait <= longest_wait)?;
                *free_at = leaves;
                return Some(wait);
            }
            Fault::Policer {
                bytes_per_second,
                burst,
                tokens,
                filled_at,
            } => {
                *tokens =
                    burst.min(*tokens + (it.time - *filled_at) as f64 / 1e9 * *bytes_per_second);
                *filled_at = it.time;
                let drops = *tokens < it.ip_len() as f64;
                *tokens -= if drops { 0.0 } else { it.ip_len() as f64 };
                drops
            }
            Fault::BadMember { members, share } => {
                let hash =
                    BuildHasherDefault::<DefaultHasher>::default().hash_one((it.src, it.dst));
                hash % *members == 0 && rng.f64() < *share
            }
        };
        (!drops).then_some(0)
    }
}

pub struct Device {
    pub faults: Vec<Fault>,
    pub rng: fastrand::Rng,
    pub delay: i64,
    /// The mean of the random part of the delay. Packets keep their order.
    pub jitter: i64,
    pub hops: u8,
    /// What each point saw, in no order.
    pub points: [Vec<Packet>; 2],
    /// How many packets each cause took.
    pub lost: BTreeMap<&'static str, u64>,
    latest_arrival: i64,
    id: u16,
}

impl Device {
    pub fn new(seed: u64) -> Device {
        let mut rng = fastrand::Rng::with_seed(seed);
        Device {
            faults: Vec::new(),
            delay: [MS / 50, MS, 8 * MS, 40 * MS][rng.usize(..4)],
            jitter: [MS / 200, MS / 20, MS / 2][rng.usize(..3)],
            hops: rng.u8(1..9),
            rng,
            points: Default::default(),
            lost: BTreeMap::new(),
            latest_arrival: 0,
            id: 0,
        }
    }

    /// Takes a forward packet, in order of time, and returns when it arrives.
    pub fn forward(&mut self, packet: Packet) -> Option<i64> {
        let packet = self.numbered(packet);
        let pieces = packet.fragments(1500).into_iter().map(|it| self.carry(it));
        pieces
            .collect::<Vec<_>>()
            .into_iter()
            .try_fold(0, |latest, arrival| Some(arrival?.max(latest)))
    }

    /// Takes a reverse packet. Those all arrive.
    pub fn back(&mut self, packet: Packet) {
        let packet = self.numbered(packet);
        self.points[1].push(packet);
        self.points[0].push(Packet {
            time: packet.time + self.delay,
            ttl: packet.ttl - self.hops,
            ..packet
        });
    }

    fn numbered(&mut self, packet: Packet) -> Packet {
        self.id = self.id.wrapping_add(1);
        Packet {
            id: self.id,
            ..packet
        }
    }

    fn carry(&mut self, packet: Packet) -> Option<i64> {
        self.points[0].push(packet);
        let mut held = 0;
        for fault in &mut self.faults {
            let hold = fault.hold(&packet, self.hops, &mut self.rng);
            if hold.is_none_or(|it| it + self.delay > MAX_DELAY) {
                *self.lost.entry(fault.cause()).or_default() += 1;
            }
            if hold.is_none()
                && packet.flags == SYN
                && matches!(fault, Fault::BlockedPort { resets: true, .. })
            {
                let reset = reply(&packet, packet.time + self.delay / 2);
                self.points[0].push(Packet {
                    flags: RST | ACK,
                    ..reset
                });
            }
            held += hold?;
        }
        let jitter = (-self.rng.f64().max(1e-9).ln() * self.jitter as f64) as i64;
        self.latest_arrival = self
            .latest_arrival
            .max(packet.time + held + self.delay + jitter);
        self.points[1].push(Packet {
            time: self.latest_arrival,
            ttl: packet.ttl - self.hops,
            ..packet
        });
        Some(self.latest_arrival)
    }
}

/// An empty packet the other way.
pub fn reply(to: &Packet, time: i64) -> Packet {
    Packet {
        time,
        direction: 1,
        src: to.dst,
        dst: to.src,
        ttl: 64,
        position: 1,
        payload: 0,
        ..*to
    }
}
