//! A seeded network with one fault or two, mixed traffic, and a record of what each fault dropped.

mod device;
mod senders;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use self::device::Device;
pub use self::device::Fault;
use self::senders::{Connection, Sender, Sizes, Stream};
use crate::support::packet::{Packet, TCP, UDP};
use crate::support::{MS, SECOND, START};

/// The forward packets of one run, at most.
const MAX_PACKETS: f64 = 400_000.0;

/// The kinds of fault, by their causes. Bursts are `unexplained`.
pub const KINDS: [&str; 14] = [
    "random",
    "too_big",
    "ttl",
    "fragments",
    "blocked",
    "new_connections",
    "idle_timeout",
    "class",
    "outage",
    "late",
    "queue",
    "policer",
    "some_flows",
    "unexplained",
];

/// What a run made.
pub struct Run {
    /// What each point saw, in order of time.
    pub points: [Vec<Packet>; 2],
    /// How far the downstream clock is ahead in those times.
    pub offset: i64,
    pub faults: Vec<Fault>,
    /// How many packets each cause took.
    pub lost: BTreeMap<&'static str, u64>,
}

/// A sender, and the cause and count of lost packets at which it stops.
type Limited = (Box<dyn Sender>, Option<(&'static str, u64)>);

struct Network {
    rng: fastrand::Rng,
    device: Device,
    senders: Vec<Limited>,
    due: BinaryHeap<Reverse<(i64, usize)>>,
    length: i64,
    /// About how many packets the ordinary traffic has.
    packets: f64,
    /// The largest payload of that traffic.
    largest: usize,
}

/// Runs faults of these kinds, each set to lose about so many packets.
pub fn run(seed: u64, kinds: &[(&'static str, u64)]) -> Run {
    let mut rng = fastrand::Rng::with_seed(seed);
    let lost: u64 = kinds.iter().map(|it| it.1).sum();
    let has = |kind| kinds.iter().any(|it| it.0 == kind);
    // These take part of the ordinary traffic, so that must have enough of what they take.
    let share = if has("some_flows") {
        spread(&mut rng, 0.01, 0.12)
    } else {
        spread(&mut rng, 0.002, 0.25)
    };
    let packets = (lost as f64 / share).clamp(300.0, MAX_PACKETS * 0.75);
    let seconds = spread(
        &mut rng,
        if has("late") || has("idle_timeout") {
            12.0
        } else {
            4.0
        },
        90.0,
    );
    // At a low rate, a burst is a short outage.
    let seconds = if has("unexplained") {
        seconds.min(packets / 2000.0)
    } else {
        seconds
    };
    let mut network = Network {
        device: Device::new(rng.u64(..)),
        senders: Vec::new(),
        due: BinaryHeap::new(),
        length: (seconds * 1e9) as i64,
        packets,
        largest: if has("too_big") {
            rng.usize(600..1200)
        } else {
            1428
        },
        rng,
    };
    network.add_ordinary_traffic();
    for &(kind, lost) in kinds {
        let fault = network.add_fault(kind, lost);
        network.device.faults.push(fault);
    }
    network.run()
}

/// A number whose logarithm is evenly spread.
pub fn spread(rng: &mut fastrand::Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(rng.f64())
}

impl Network {
    fn seconds(&self) -> f64 {
        self.length as f64 / 1e9
    }

    /// A new flow to one of a few servers. Every fourth server has IPv6.
    fn flow(&mut self, protocol: u8, server: u8, port: u16) -> Packet {
        let number = self.senders.len();
        let client = (number / 25_000) as u8 * 8 + self.rng.u8(1..8);
        let (src, dst): (IpAddr, IpAddr) = match server % 4 {
            3 => {
                let address =
                    |net, host: u8| Ipv6Addr::new(0x2001, 0xdb8, net, 0, 0, 0, 0, host.into());
                (address(1, client).into(), address(2, server).into())
            }
            _ => (
                Ipv4Addr::new(10, 0, 0, client).into(),
                Ipv4Addr::new(198, 51, 100, server).into(),
            ),
        };
        Packet {
            time: 0,
            direction: 0,
            protocol,
            src: SocketAddr::new(src, 33_000 + (number % 25_000) as u16),
            dst: SocketAddr::new(dst, port),
            id: 0,
            ttl: 64,
            tos: 0,
            position: self.rng.u32(..1 << 31),
            seq_shift: 0,
            ack: 0,
            flags: 0,
            mss: 1440,
            payload: 0,
            fragment: None,
        }
    }

    fn add(
        &mut self,
        start: i64,
        sender: impl Sender + 'static,
        limit: Option<(&'static str, u64)>,
    ) {
        self.due.push(Reverse((START + start, self.senders.len())));
        self.senders.push((Box::new(sender), limit));
    }

    /// A stream of so many packets that lasts throughout.
    fn add_stream(&mut self, packet: Packet, sizes: Sizes, packets: f64) {
        let per_second = packets.max(1.0) / self.seconds();
        let stream = Stream {
            packet,
            sizes,
            per_second,
            is_paced: self.rng.bool(),
            end: START + self.length,
        };
        let start = (self.rng.f64() * 1e9 / per_second) as i64;
        self.add(start, stream, None);
    }

    /// A connection that sends so many segments at some time.
    fn add_short_connection(&mut self, packet: Packet, segments: u64, sizes: Sizes) {
        let writes = [(0, 1, Sizes(80, 500)), (5 * MS, segments, sizes)];
        let start = self.rng.i64(0..self.length);
        self.add(
            start,
            Connection::new(packet, writes, START + self.length),
            None,
        );
    }

    /// Streams and short connections, to four servers, in a mix that differs from run to run.
    fn add_ordinary_traffic(&mut self) {
        let in_streams = self.packets * (0.3 + 0.65 * self.rng.f64());
        let streams = spread(&mut self.rng, 8.0, 80.0) as usize;
        let services = [
            (5004, Sizes(160, 160)),
            (4500, Sizes(60, self.largest)),
            (443, Sizes(self.largest, self.largest)),
        ];
        for _ in 0..streams {
            let (server, (port, sizes)) = (self.rng.u8(1..=4), services[self.rng.usize(..3)]);
            let (packet, weight) = (self.flow(UDP, server, port), 0.4 + 1.2 * self.rng.f64());
            self.add_stream(packet, sizes, in_streams * weight / streams as f64);
        }
        let segments = spread(&mut self.rng, 3.0, 30.0);
        for _ in 0..((self.packets - in_streams) / (segments + 2.0)) as usize {
            let (server, port) = (self.rng.u8(1..=4), [80, 443, 5432][self.rng.usize(..3)]);
            let (packet, segments) = (
                self.flow(TCP, server, port),
                self.rng.u64(1..2 * segments as u64),
            );
            self.add_short_connection(packet, segments, Sizes(self.largest / 2, self.largest));
        }
    }

    /// A few streams with so many packets in all, each changed by `mark`.
    fn add_streams(&mut self, packets: f64, sizes: Sizes, mark: impl Fn(Packet) -> Packet) {
        let streams = self.rng.usize(1..=(packets as usize / 8).clamp(1, 6));
        let server = self.rng.u8(1..=4);
        for _ in 0..streams {
            let packet = mark(self.flow(UDP, server, 4500));
            self.add_stream(packet, sizes, packets / streams as f64);
        }
    }

    /// Makes a fault, and adds the traffic that it takes if the ordinary traffic has none.
    fn add_fault(&mut self, kind: &'static str, lost: u64) -> Fault {
        let (count, ordinary) = (lost as f64, Sizes(60, self.largest));
        let share = (count / self.packets).min(0.3);
        let at = START + (self.length as f64 * (0.1 + 0.4 * self.rng.f64())) as i64;
        let lasts = (self.length as f64 * share) as i64;
        match kind {
            "random" => Fault::Random(share),
            "unexplained" => {
                let length = self.rng.u32(3..8);
                Fault::Bursts {
                    chance: share / f64::from(length),
                    length,
                    left: 0,
                }
            }
            "outage" => Fault::Outage(at..at + lasts),
            "late" => Fault::Stall(at..at + SECOND + lasts),
            "some_flows" => {
                let members = self.rng.u64(2..=8);
                Fault::BadMember {
                    members,
                    share: (share * members as f64).max(0.1),
                }
            }
            "too_big" => {
                let mtu = self.rng.usize(1280..1470);
                if self.rng.bool() {
                    let too_big = (1472 + 28 - mtu) as f64 / 1272.0;
                    self.add_streams(
                        (count / too_big).min(MAX_PACKETS / 2.0),
                        Sizes(200, 1452),
                        |it| it,
                    );
                } else {
                    for _ in 0..lost.div_ceil(12) {
                        let packet = self.flow(TCP, 1, 443);
                        self.add_short_connection(
                            packet,
                            lost.min(12).div_ceil(4),
                            Sizes(1448, 1448),
                        );
                    }
                }
                Fault::TooBig(mtu)
            }
            "ttl" => {
                let ttl = self.rng.u8(1..=self.device.hops);
                self.add_streams(count, ordinary, |it| Packet { ttl, ..it });
                Fault::Ttl
            }
            "fragments" => {
                let (pieces, spares_first) = (self.rng.usize(2..5), self.rng.bool());
                let size = 1448 * (pieces - 1) + self.rng.usize(200..1200);
                self.add_streams(
                    count / (pieces - usize::from(spares_first)) as f64,
                    Sizes(size, size),
                    |it| it,
                );
                Fault::Fragments { spares_first }
            }
            "blocked" => self.add_blocked_traffic(lost),
            "new_connections" => {
                let share = 0.1 + 0.7 * self.rng.f64();
                for _ in 0..(count * (1.0 - share) / share).min(MAX_PACKETS / 8.0) as usize {
                    let packet = self.flow(TCP, 2, 443);
                    self.add_short_connection(packet, 2, ordinary);
                }
                Fault::NewConnections(share)
            }
            "idle_timeout" => {
                let after = (self.length / 5).max(2 * SECOND);
                for _ in 0..lost.div_ceil(4) {
                    let silence = (after as f64 * (0.6 + 1.6 * self.rng.f64())) as i64;
                    let writes = [
                        (0, 2, ordinary),
                        (300 * MS, 1, ordinary),
                        (silence, 1, ordinary),
                    ];
                    let (packet, start) =
                        (self.flow(TCP, 1, 5432), self.rng.i64(0..self.length / 3));
                    self.add(
                        start,
                        Connection::new(packet, writes, START + self.length),
                        None,
                    );
                }
                Fault::IdleTimeout {
                    after,
                    last_seen: HashMap::new(),
                }
            }
            "class" => {
                let (dscp, share) = (
                    [8, 10, 34, 46][self.rng.usize(..4)],
                    spread(&mut self.rng, 0.1, 1.5).min(1.0),
                );
                self.add_streams((count / share).min(MAX_PACKETS / 2.0), ordinary, |it| {
                    Packet {
                        tos: dscp << 2,
                        ..it
                    }
                });
                Fault::Class { dscp, share }
            }
            _ => self.add_overload(kind, lost),
        }
    }

    fn add_blocked_traffic(&mut self, lost: u64) -> Fault {
        let server = self.rng.u8(1..=4);
        let (protocol, server, port) =
            [(UDP, server, 1194), (TCP, server, 8443), (TCP, 9, 443)][self.rng.usize(..3)];
        let mut receiver = None;
        for _ in 0..if protocol == TCP { lost.div_ceil(4) } else { 1 } {
            let packet = self.flow(protocol, server, port);
            receiver = Some(packet.dst.ip());
            match protocol {
                TCP => self.add_short_connection(packet, 1, Sizes(100, 100)),
                _ => self.add_stream(packet, Sizes(60, self.largest), lost as f64),
            }
        }
        match receiver.filter(|_| port == 443) {
            Some(host) => {
                // A host that has no other traffic would be suspect, not lost.
                let packet = self.flow(UDP, server, 123);
                self.device.back(device::reply(&packet, START));
                Fault::BlockedHost(host)
            }
            None => Fault::BlockedPort {
                port,
                resets: self.rng.bool(),
            },
        }
    }

    /// A queue or a policer, and a stream or some downloads that exceed its rate.
    fn add_overload(&mut self, kind: &'static str, lost: u64) -> Fault {
        let size = self.largest as f64;
        let ordinary = self.packets * size / self.seconds();
        let excess = spread(&mut self.rng, 0.1, 1.0);
        let needed = lost as f64 * size / (0.6 * self.seconds() * excess);
        let bytes_per_second = (ordinary * spread(&mut self.rng, 2.0, 8.0))
            .max(needed)
            .max(125_000.0);
        let (start, limit) = (self.rng.i64(0..self.length / 3), Some((kind, lost)));
        let (sizes, end) = (Sizes(self.largest, self.largest), START + self.length);
        if self.rng.bool() || lost > 3000 {
            let (packet, is_paced) = (self.flow(UDP, 1, 5201), self.rng.bool());
            let per_second = bytes_per_second * (1.0 + excess) / size;
            self.add(
                start,
                Stream {
                    packet,
                    sizes,
                    per_second,
                    is_paced,
                    end,
                },
                limit,
            );
        } else {
            for _ in 0..self.rng.usize(1..6) {
                let packet = self.flow(TCP, 1, 5201);
                self.add(
                    start,
                    Connection::new(packet, [(0, 60_000, sizes)], end),
                    limit,
                );
            }
        }
        let room = spread(&mut self.rng, 10.0, 300.0) * size;
        match kind {
            "queue" => {
                let longest_wait = ((room * 1e9 / bytes_per_second) as i64).clamp(5 * MS, 400 * MS);
                Fault::Queue {
                    bytes_per_second,
                    longest_wait,
                    free_at: 0,
                }
            }
            _ => Fault::Policer {
                bytes_per_second,
                burst: room,
                tokens: room,
                filled_at: START,
            },
        }
    }

    fn run(mut self) -> Run {
        let faults = self.device.faults.clone();
        while let Some(Reverse((now, index))) = self.due.pop() {
            let (sender, limit) = &mut self.senders[index];
            let has_ended =
                limit.is_some_and(|(cause, most)| self.device.lost.get(cause) >= Some(&most));
            let next = (!has_ended)
                .then(|| sender.send(now, &mut self.device))
                .flatten();
            self.due.extend(next.map(|time| Reverse((time, index))));
        }
        let mut points = self.device.points;
        let offset = [0, 0, 17 * MS, -3 * SECOND][self.rng.usize(..4)];
        points[1].iter_mut().for_each(|it| it.time += offset);
        points
            .iter_mut()
            .for_each(|it| it.sort_by_key(|it| it.time));
        Run {
            points,
            offset,
            faults,
            lost: self.device.lost,
        }
    }
}
