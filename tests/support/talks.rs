//! Hosts that talk across a path of any length, and react to what it drops.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use super::packet::{ACK, DNS_PORT, ICMP, Packet, TCP, UDP};
use super::path::Trace;
use super::tcp::Tcp;
use super::traffic::Traffic;
use super::{MS, SECOND, START};

/// From a host to the nearest point.
const ACCESS: i64 = MS / 10;
const LOOKUP_TIMEOUT: i64 = 500 * MS;

#[derive(Clone, Copy, Debug)]
pub enum Talk {
    /// Over TCP: `rounds` times a request and its response, with a pause after each.
    Fetch {
        request: u32,
        response: u32,
        rounds: u32,
        pause: i64,
    },
    /// A DNS query, tried three times.
    Lookup,
    /// IPv4 only.
    Ping { count: u32, gap: i64 },
    /// UDP from the client, which the server may echo.
    Stream {
        count: u32,
        gap: i64,
        is_echoed: bool,
    },
}

/// The client is on the upstream side.
#[derive(Clone, Debug)]
pub struct Conversation {
    /// After [`START`].
    pub start: i64,
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub talk: Talk,
    /// The points that it passes, as far as the path has them.
    pub points: RangeInclusive<usize>,
}

impl Conversation {
    pub fn new(start: i64, client: &str, server: &str, talk: Talk) -> Conversation {
        let (client, server) = (client.parse().unwrap(), server.parse().unwrap());
        Conversation {
            start,
            client,
            server,
            talk,
            points: 0..=usize::MAX,
        }
    }

    /// The same, passing one point only.
    pub fn only_at(self, point: usize) -> Conversation {
        Conversation {
            points: point..=point,
            ..self
        }
    }
}

/// Some seconds of downloads, uploads, lookups, pings and streams between a few hosts.
pub fn mixed(seed: u64, count: usize) -> Vec<Conversation> {
    let rng = &mut fastrand::Rng::with_seed(seed);
    let conversation = |index: usize| {
        let (small, large) = (rng.u32(50..900), rng.u32(5000..40_000));
        let fetch = |request, response| Talk::Fetch {
            request,
            response,
            rounds: 4,
            pause: 400 * MS,
        };
        let (talk, port) = match index % 6 {
            0 | 1 => (fetch(small, large), 443),
            2 => (fetch(large, small), 443),
            3 => (Talk::Lookup, DNS_PORT),
            4 if index < 12 => (
                Talk::Ping {
                    count: 20,
                    gap: 100 * MS,
                },
                0,
            ),
            _ => (
                Talk::Stream {
                    count: 100,
                    gap: 20 * MS,
                    is_echoed: rng.bool(),
                },
                5004,
            ),
        };
        let own_port = if port == 0 { 0 } else { 30_000 + index };
        let (client, server) = (1 + index / 6 % 4, rng.u8(1..4));
        let [client, server] = match port != 0 && index / 24 % 2 == 1 {
            true => [
                format!("[2001:db8:1::{client}]:{own_port}"),
                format!("[2001:db8:2::{server}]:{port}"),
            ],
            false => [
                format!("10.0.0.{client}:{own_port}"),
                format!("198.51.100.{server}:{port}"),
            ],
        };
        Conversation::new(rng.i64(0..2 * SECOND), &client, &server, talk)
    };
    (0..count).map(conversation).collect()
}

/// The hops between the points. Each keeps its packets in order, and lowers the TTL.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub seed: u64,
    pub hops: usize,
    pub delay: i64,
    pub jitter: i64,
}

impl Default for Route {
    fn default() -> Route {
        Route {
            seed: 3,
            hops: 1,
            delay: 2 * MS,
            jitter: MS / 10,
        }
    }
}

/// What each point saw, and what each hop dropped, as the point before it saw it.
#[derive(Clone, Default)]
pub struct Journey {
    pub points: Vec<Vec<Packet>>,
    pub lost: Vec<Vec<Packet>>,
}

impl Journey {
    /// As the first and the last point tell it.
    pub fn trace(&self) -> Trace {
        Trace {
            points: [&self.points[0], self.points.last().unwrap()].map(Vec::clone),
            lost: self.lost.concat(),
        }
    }
}

/// Ends are numbered as the directions in which they send.
enum Event {
    /// The client begins its round, or sends its packet, of this number.
    Turn(u32),
    Timeout(usize),
    Passes(usize, Packet),
    Arrives(Packet),
}

struct Ends {
    templates: [Packet; 2],
    tcp: [Tcp; 2],
    /// The rounds that each end has completed, or the replies that the client got.
    done: [u32; 2],
}

impl Ends {
    fn new(conversation: &Conversation, rng: &mut fastrand::Rng) -> Ends {
        let (ends, numbers) = (
            [conversation.client, conversation.server],
            [rng.u32(..), rng.u32(..)],
        );
        let templates = [0, 1].map(|direction| Packet {
            direction,
            protocol: match conversation.talk {
                Talk::Fetch { .. } => TCP,
                Talk::Ping { .. } => ICMP,
                _ => UDP,
            },
            src: ends[direction],
            dst: ends[1 - direction],
            id: rng.u16(..),
            position: numbers[direction],
            ack: numbers[1 - direction],
            flags: ACK,
            mss: if ends[0].is_ipv4() { 1460 } else { 1440 },
            payload: rng.usize(40..200),
            ..Traffic::default().generate().next().unwrap()
        });
        Ends {
            templates,
            tcp: templates.map(Tcp::new),
            done: [0; 2],
        }
    }

    /// The packets that an event makes a host send, and the client's next turn.
    fn react(&mut self, talk: Talk, event: &Event, now: i64) -> (Vec<Packet>, Option<(i64, u32)>) {
        let [client, server] = self.templates;
        let numbered = |template: Packet, number: u32, flags| Packet {
            position: template.position.wrapping_add(number * 997),
            ack: number,
            flags,
            ..template
        };
        match (talk, event) {
            (Talk::Fetch { request, .. }, Event::Turn(_)) => {
                (self.tcp[0].write(request, now), None)
            }
            (Talk::Fetch { .. }, &Event::Timeout(end)) if self.tcp[end].timeout == Some(now) => {
                (vec![self.tcp[end].time_out(now)], None)
            }
            (
                Talk::Fetch {
                    request,
                    response,
                    rounds,
                    pause,
                },
                Event::Arrives(packet),
            ) => {
                let end = 1 - packet.direction;
                let mut answers = self.tcp[end].receive(packet, now);
                let is_whole =
                    self.tcp[end].received > (self.done[end] + 1) * [response, request][end];
                self.done[end] += u32::from(is_whole);
                if is_whole && end == 1 {
                    answers.extend(self.tcp[1].write(response, now));
                }
                let goes_on = is_whole && end == 0 && self.done[0] < rounds;
                (answers, goes_on.then_some((now + pause, self.done[0])))
            }
            (Talk::Lookup, &Event::Turn(turn)) if self.done[0] == 0 => (
                vec![Packet { flags: 1, ..client }],
                (turn < 2).then_some((now + LOOKUP_TIMEOUT, turn + 1)),
            ),
            (Talk::Ping { count, gap } | Talk::Stream { count, gap, .. }, &Event::Turn(turn)) => (
                vec![numbered(client, turn, 8)],
                (turn + 1 < count).then_some((now + gap, turn + 1)),
            ),
            (_, Event::Arrives(packet)) if packet.direction == 1 => {
                self.done[0] += 1;
                (Vec::new(), None)
            }
            (Talk::Lookup, Event::Arrives(packet)) => (
                vec![Packet {
                    ack: packet.ack,
                    flags: 0x81,
                    ..server
                }],
                None,
            ),
            (
                Talk::Ping { .. }
                | Talk::Stream {
                    is_echoed: true, ..
                },
                Event::Arrives(packet),
            ) => (vec![numbered(server, packet.ack, 0)], None),
            _ => (Vec::new(), None),
        }
    }
}

impl Route {
    /// Carries the conversations until they end. `drops` is asked of each packet at each hop.
    pub fn carry(
        &self,
        conversations: &[Conversation],
        mut drops: impl FnMut(usize, &Packet) -> bool,
    ) -> Journey {
        let rng = &mut fastrand::Rng::with_seed(self.seed);
        let mut ends: Vec<Ends> = conversations.iter().map(|it| Ends::new(it, rng)).collect();
        let mut journey = Journey {
            points: vec![Vec::new(); self.hops + 1],
            lost: vec![Vec::new(); self.hops],
        };
        let (mut events, mut numbers) = (BTreeMap::new(), 0u64..);
        let mut latest_exits = vec![[0; 2]; self.hops];
        for (index, conversation) in conversations.iter().enumerate() {
            events.insert(
                (START + conversation.start, numbers.next()),
                (index, Event::Turn(0)),
            );
        }
        while let Some(((now, _), (index, event))) = events.pop_first() {
            let mut plan = |time, event| _ = events.insert((time, numbers.next()), (index, event));
            let Conversation { talk, points, .. } = &conversations[index];
            let outermost = [*points.start(), self.hops.min(*points.end())];
            let Event::Passes(point, packet) = event else {
                let ends = &mut ends[index];
                let timeouts = ends.tcp.each_ref().map(|it| it.timeout);
                let (packets, turn) = ends.react(*talk, &event, now);
                for (order, packet) in (0..).zip(packets) {
                    let id = &mut ends.templates[packet.direction].id;
                    *id = id.wrapping_add(1);
                    plan(
                        now + ACCESS + order * 2000,
                        Event::Passes(outermost[packet.direction], Packet { id: *id, ..packet }),
                    );
                }
                turn.into_iter()
                    .for_each(|(time, turn)| plan(time, Event::Turn(turn)));
                for (end, tcp) in ends
                    .tcp
                    .iter()
                    .enumerate()
                    .filter(|(end, tcp)| tcp.timeout != timeouts[*end])
                {
                    tcp.timeout
                        .into_iter()
                        .for_each(|time| plan(time, Event::Timeout(end)));
                }
                continue;
            };
            let packet = Packet {
                time: now,
                ..packet
            };
            journey.points[point].push(packet);
            if point == outermost[1 - packet.direction] {
                plan(now + ACCESS, Event::Arrives(packet));
                continue;
            }
            let hop = point - packet.direction;
            if drops(hop, &packet) {
                journey.lost[hop].push(packet);
                continue;
            }
            let exit = &mut latest_exits[hop][packet.direction];
            *exit = (*exit + 1000).max(now + self.delay + rng.i64(0..=self.jitter));
            plan(
                *exit,
                Event::Passes(
                    hop + 1 - packet.direction,
                    Packet {
                        ttl: packet.ttl - 1,
                        ..packet
                    },
                ),
            );
        }
        journey
    }
}

/// Says yes at random, to this share of the packets.
pub fn by_chance(seed: u64, share: f64) -> impl FnMut(usize, &Packet) -> bool {
    let mut rng = fastrand::Rng::with_seed(seed);
    move |_, _| rng.f64() < share
}
