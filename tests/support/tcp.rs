//! One end of a TCP connection that acknowledges, and sends again what is not acknowledged.

use std::collections::BTreeMap;

use super::MS;
use super::packet::{ACK, Packet, SYN};

const WINDOW: u32 = 8;
const FIRST_TIMEOUT: i64 = 200 * MS;
const MOST_RETRIES: u32 = 6;

/// Positions count from the SYN, which takes up the first.
pub struct Tcp {
    /// Its addresses, and its first sequence and acknowledgement numbers.
    template: Packet,
    queued: u32,
    sent: u32,
    acked: u32,
    duplicates: u32,
    retries: u32,
    /// While it is repairing a loss: how far it had sent.
    repairing: u32,
    pub timeout: Option<i64>,
    /// How far its peer's bytes have all come.
    pub received: u32,
    early: BTreeMap<u32, u32>,
}

impl Tcp {
    pub fn new(template: Packet) -> Tcp {
        Tcp {
            template,
            queued: 1,
            sent: 0,
            acked: 0,
            duplicates: 0,
            retries: 0,
            repairing: 0,
            timeout: None,
            received: 0,
            early: BTreeMap::new(),
        }
    }

    fn segment_size(&self) -> u32 {
        u32::from(self.template.mss) - 12
    }

    fn segment(&self, from: u32, length: u32) -> Packet {
        Packet {
            position: self.template.position.wrapping_add(from),
            ack: if self.received > 0 {
                self.template.ack.wrapping_add(self.received)
            } else {
                0
            },
            flags: if from == 0 { SYN } else { 0 } | if self.received > 0 { ACK } else { 0 },
            payload: if from == 0 { 0 } else { length as usize },
            ..self.template
        }
    }

    fn length_at(&self, from: u32, end: u32) -> u32 {
        if from == 0 {
            1
        } else {
            self.segment_size().min(end - from)
        }
    }

    fn resend(&mut self) -> Packet {
        self.repairing = self.sent;
        self.segment(self.acked, self.length_at(self.acked, self.sent))
    }

    /// Queues bytes, and gives what it may now send.
    pub fn write(&mut self, bytes: u32, now: i64) -> Vec<Packet> {
        self.queued += bytes;
        let room = if self.acked == 0 {
            1
        } else {
            WINDOW * self.segment_size()
        };
        let mut packets = Vec::new();
        while self.sent < self.queued && self.sent - self.acked < room {
            let length = self.length_at(self.sent, self.queued);
            packets.push(self.segment(self.sent, length));
            self.sent += length;
            self.timeout = self.timeout.or(Some(now + FIRST_TIMEOUT));
        }
        packets
    }

    pub fn time_out(&mut self, now: i64) -> Packet {
        self.retries += 1;
        self.timeout = (self.retries < MOST_RETRIES).then(|| now + (FIRST_TIMEOUT << self.retries));
        self.resend()
    }

    /// Takes in a segment, and gives its answers.
    pub fn receive(&mut self, packet: &Packet, now: i64) -> Vec<Packet> {
        let from = packet.position.wrapping_sub(self.template.ack);
        let length = packet.payload as u32 + u32::from(packet.flags & SYN != 0);
        if length > 0 {
            self.early.insert(from, from + length);
        }
        while let Some(next) = self
            .early
            .first_entry()
            .filter(|it| *it.key() <= self.received)
        {
            self.received = self.received.max(next.remove());
        }
        let mut answers = Vec::new();
        let ack = if packet.flags & ACK == 0 {
            0
        } else {
            packet.ack.wrapping_sub(self.template.position)
        };
        let mut shows_hole = false;
        if ack > self.acked {
            (self.acked, self.duplicates, self.retries) = (ack, 0, 0);
            self.timeout = (ack < self.sent).then_some(now + FIRST_TIMEOUT);
            shows_hole = ack < self.repairing;
        } else if ack == self.acked && ack < self.sent {
            self.duplicates += u32::from(length == 0);
            shows_hole = packet.flags == SYN || (length == 0 && self.duplicates == 3);
        }
        if shows_hole {
            answers.push(self.resend());
        }
        answers.extend(self.write(0, now));
        if length > 0 && answers.is_empty() {
            answers.push(self.segment(self.sent, 0));
        }
        answers
    }
}
