//! Programs that send through the device, and react to what it drops.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::device::{Device, reply};
use crate::support::packet::{ACK, Packet, SYN};
use crate::support::{MS, SECOND};

/// How often TCP sends one segment before it gives up.
const TRIES: u32 = 6;

pub trait Sender {
    /// Sends what is due, and returns when it has more.
    fn send(&mut self, now: i64, device: &mut Device) -> Option<i64>;
}

/// Payloads between two sizes.
#[derive(Clone, Copy, Debug)]
pub struct Sizes(pub usize, pub usize);

/// UDP that takes no notice of loss.
pub struct Stream {
    pub packet: Packet,
    pub sizes: Sizes,
    pub per_second: f64,
    /// Whether it has a steady pace, or sends at random times.
    pub is_paced: bool,
    pub end: i64,
}

impl Sender for Stream {
    fn send(&mut self, now: i64, device: &mut Device) -> Option<i64> {
        let payload = device.rng.usize(self.sizes.0..=self.sizes.1);
        self.packet.position = self.packet.position.wrapping_add(1009);
        device.forward(Packet {
            time: now,
            payload,
            ..self.packet
        });
        let luck = device.rng.f64();
        let gaps = if self.is_paced {
            0.9 + 0.2 * luck
        } else {
            -luck.max(1e-9).ln()
        };
        Some(now + (gaps * 1e9 / self.per_second) as i64).filter(|it| *it < self.end)
    }
}

/// A TCP connection with a window that halves on loss.
pub struct Connection {
    packet: Packet,
    /// Each write's distance in time from the one before, its segments and their sizes.
    writes: VecDeque<(i64, u64, Sizes)>,
    end: i64,
    /// When the next new segment is due.
    next: i64,
    is_open: bool,
    /// When each lost segment is sent again, and how often it has been.
    resends: BTreeMap<(i64, u32), (Packet, u32)>,
    /// The first bytes of those segments.
    holes: BTreeSet<u32>,
    window: f64,
    threshold: f64,
    round_trip: i64,
    halved_at: i64,
}

impl Connection {
    /// `packet` has its first sequence number.
    pub fn new(
        packet: Packet,
        writes: impl Into<VecDeque<(i64, u64, Sizes)>>,
        end: i64,
    ) -> Connection {
        Connection {
            packet,
            writes: writes.into(),
            end,
            next: 0,
            is_open: false,
            resends: BTreeMap::new(),
            holes: BTreeSet::new(),
            window: 4.0,
            threshold: f64::MAX,
            round_trip: 0,
            halved_at: 0,
        }
    }

    /// False if the connection is given up.
    fn transmit(&mut self, segment: Packet, tries: u32, device: &mut Device) -> bool {
        let (now, is_syn) = (segment.time, segment.flags == SYN);
        let Some(arrival) = device.forward(segment) else {
            self.holes.insert(segment.position);
            let wait = match (is_syn, tries) {
                (true, _) => SECOND << tries,
                (false, 0) => self.round_trip + MS,
                (false, _) => (100 * MS + self.round_trip) << tries,
            };
            self.resends
                .insert((now + wait, segment.position), (segment, tries + 1));
            return tries + 1 < TRIES;
        };
        self.holes.remove(&segment.position);
        // The hosts lie a little beyond the points.
        self.round_trip = arrival - now + device.delay + 2 * MS;
        self.window += if self.window < self.threshold {
            1.0
        } else {
            1.0 / self.window
        };
        let answer = Packet {
            flags: if is_syn { SYN | ACK } else { ACK },
            position: u32::from(!is_syn),
            ack: self.holes.first().copied().unwrap_or(self.packet.position),
            ..reply(&segment, arrival + MS / 20)
        };
        device.back(answer);
        if is_syn {
            (self.is_open, self.next) = (true, now + self.round_trip);
        }
        true
    }

    fn next_segment(&mut self, now: i64, device: &mut Device) -> Option<Packet> {
        let first = Packet {
            time: now,
            ..self.packet
        };
        if !self.is_open {
            self.packet.position += 1;
            self.next = i64::MAX;
            return Some(Packet {
                flags: SYN,
                ack: 0,
                ..first
            });
        }
        let (_, left, sizes) = self.writes.front_mut()?;
        let payload = device.rng.usize(sizes.0..=sizes.1);
        self.packet.position = first.position.wrapping_add(payload as u32);
        self.next = now + (self.round_trip as f64 / self.window * (0.5 + device.rng.f64())) as i64;
        *left -= 1;
        if *left == 0 {
            self.writes.pop_front();
            self.next = self.writes.front().map_or(i64::MAX, |it| self.next + it.0);
        }
        Some(Packet {
            flags: ACK,
            ack: 1,
            payload,
            ..first
        })
    }
}

impl Sender for Connection {
    fn send(&mut self, now: i64, device: &mut Device) -> Option<i64> {
        let due = self.resends.first_entry().filter(|it| it.key().0 <= now);
        let (segment, tries) = match due.map(|it| it.remove()) {
            Some((segment, tries)) => {
                if now - self.halved_at > self.round_trip {
                    self.window = (self.window / 2.0).max(2.0);
                    (self.threshold, self.halved_at) = (self.window, now);
                }
                (
                    Packet {
                        time: now,
                        ..segment
                    },
                    tries,
                )
            }
            None => (self.next_segment(now, device)?, 0),
        };
        self.transmit(segment, tries, device).then_some(())?;
        let has_room = (self.holes.len() as f64) < self.window;
        let resend = self.resends.keys().next().map_or(i64::MAX, |it| it.0);
        let new = if has_room && self.next < self.end {
            self.next.max(now)
        } else {
            i64::MAX
        };
        Some(resend.min(new)).filter(|it| *it < self.end + 2 * SECOND)
    }
}
