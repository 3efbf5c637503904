//! An IP packet as plain fields, and its bytes.

use std::net::{IpAddr, SocketAddr};

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const DNS_PORT: u16 = 53;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;
/// Payload beyond this is not made.
const MOST_BYTES: usize = 320;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Packet {
    pub time: i64,
    /// 0 forward, 1 reverse.
    pub direction: usize,
    pub protocol: u8,
    pub src: SocketAddr,
    pub dst: SocketAddr,
    pub id: u16,
    pub ttl: u8,
    pub tos: u8,
    /// The payload is a function of it, so that a stream reads the same however it is cut.
    pub position: u32,
    /// Added to `position` to give the TCP sequence number.
    pub seq_shift: u32,
    /// Also a DNS message's ID, or a ping's number.
    pub ack: u32,
    /// Also a DNS message's first flags, or an ICMP type.
    pub flags: u8,
    pub mss: u16,
    pub payload: usize,
    /// Offset and length in the datagram's payload.
    pub fragment: Option<(usize, usize)>,
}

impl Packet {
    fn ip_header_len(&self) -> usize {
        match (self.src.is_ipv4(), self.fragment) {
            (true, _) => 20,
            (false, None) => 40,
            (false, Some(_)) => 48,
        }
    }

    fn transport_len(&self) -> usize {
        self.payload + if self.protocol == TCP { 32 } else { 8 }
    }

    pub fn ip_len(&self) -> usize {
        self.ip_header_len()
            + self
                .fragment
                .map_or(self.transport_len(), |(_, length)| length)
    }

    /// Its direction and flow, as tapdiff's reports spell them.
    pub fn flow(&self) -> String {
        let protocol = match self.protocol {
            ICMP => "icmp",
            TCP => "tcp",
            _ => "udp",
        };
        format!(
            "{} {protocol} {} > {}",
            ["forward", "reverse"][self.direction],
            self.src,
            self.dst
        )
    }

    /// Appends its first few hundred bytes.
    pub fn write(&self, out: &mut Vec<u8>) {
        self.write_at_most(MOST_BYTES, out);
    }

    /// Appends its IP header, and so many of the bytes after it.
    pub fn write_at_most(&self, bytes: usize, out: &mut Vec<u8>) {
        let (offset, length) = self.fragment.unwrap_or((0, self.transport_len()));
        self.write_ip_header(offset, offset + length < self.transport_len(), out);
        let end = out.len() + length.min(bytes);
        if offset == 0 {
            self.write_transport_header(out);
        }
        for at in (self.position..).take(end.saturating_sub(out.len())) {
            out.push(
                (u64::from(at)
                    .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                    .wrapping_mul(u64::from(at) | 1)
                    >> 56) as u8,
            );
        }
        out.truncate(end);
    }

    fn write_ip_header(&self, offset: usize, more: bool, out: &mut Vec<u8>) {
        // Offload leaves 0 where the length does not fit.
        let length = |length: usize| u16::try_from(length).unwrap_or(0).to_be_bytes();
        match (self.src.ip(), self.dst.ip()) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                let start = out.len();
                out.extend([0x45, self.tos]);
                out.extend(length(self.ip_len()));
                out.extend(self.id.to_be_bytes());
                out.extend(((offset / 8) as u16 | u16::from(more) << 13).to_be_bytes());
                out.extend([self.ttl, self.protocol, 0, 0]);
                out.extend([src.octets(), dst.octets()].as_flattened());
                let sum: u32 = out[start..]
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&word| u32::from(u16::from_be_bytes(word)))
                    .sum();
                out[start + 10..start + 12]
                    .copy_from_slice(&(!((sum - 1) % 0xffff + 1) as u16).to_be_bytes());
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                out.extend([0x60 | self.tos >> 4, self.tos << 4, 0, 0]);
                out.extend(length(self.ip_len() - 40));
                out.extend([self.fragment.map_or(self.protocol, |_| 44), self.ttl]);
                out.extend([src.octets(), dst.octets()].as_flattened());
                if self.fragment.is_some() {
                    out.extend([self.protocol, 0]);
                    out.extend((offset as u16 | u16::from(more)).to_be_bytes());
                    out.extend(u32::from(self.id).to_be_bytes());
                }
            }
            _ => panic!("mixed address families"),
        }
    }

    fn write_transport_header(&self, out: &mut Vec<u8>) {
        let [_, _, number_high, number_low] = self.ack.to_be_bytes();
        if self.protocol == ICMP {
            return out.extend([self.flags, 0, 0, 0, 0, 1, number_high, number_low]);
        }
        out.extend(
            [self.src.port(), self.dst.port()]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        // The checksum differs from point to point, as it does under checksum offload.
        let checksum = [self.ttl, self.tos];
        if self.protocol != TCP {
            out.extend([(self.transport_len() as u16).to_be_bytes(), checksum].as_flattened());
            if [self.src.port(), self.dst.port()].contains(&DNS_PORT) {
                out.extend([number_high, number_low, self.flags, 0, 0, 1]);
            }
            return;
        }
        out.extend(
            [self.position.wrapping_add(self.seq_shift), self.ack]
                .map(u32::to_be_bytes)
                .as_flattened(),
        );
        out.extend([0x80, self.flags, 0xff, 0xff, checksum[0], checksum[1], 0, 0]);
        let [high, low] = self.mss.to_be_bytes();
        out.extend(if self.flags & SYN == 0 {
            [1; 4]
        } else {
            [2, 4, high, low]
        });
        out.extend([1; 8]);
    }

    /// What a router makes of it on a link of this MTU.
    pub fn fragments(&self, mtu: usize) -> Vec<Packet> {
        if self.ip_len() <= mtu {
            return vec![*self];
        }
        let size = (mtu - if self.src.is_ipv4() { 20 } else { 48 }) / 8 * 8;
        let part = |offset| Packet {
            fragment: Some((offset, size.min(self.transport_len() - offset))),
            ..*self
        };
        (0..self.transport_len()).step_by(size).map(part).collect()
    }
}

/// Joins up to `most` consecutive TCP segments of one flow, as TSO and GRO show them.
pub fn coalesced(packets: &[Packet], most: usize) -> Vec<Packet> {
    let mut joined: Vec<(Packet, usize)> = Vec::new();
    for packet in packets {
        let goes_on = |(last, count): &&mut (Packet, usize)| {
            (last.src, last.dst, last.ack, last.flags, last.protocol)
                == (packet.src, packet.dst, packet.ack, ACK, TCP)
                && last.position.wrapping_add(last.payload as u32) == packet.position
                && packet.payload > 0
                && last.payload >= 1000 * *count
                && packet.time - last.time < super::MS
                && *count < most
        };
        match joined
            .iter_mut()
            .rev()
            .take(8)
            .find(|(last, _)| last.src == packet.src)
            .filter(goes_on)
        {
            Some((last, count)) => {
                (last.payload, *count) = (last.payload + packet.payload, *count + 1)
            }
            None => joined.push((*packet, 1)),
        }
    }
    joined.into_iter().map(|(packet, _)| packet).collect()
}
