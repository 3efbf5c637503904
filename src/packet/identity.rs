//! Decides when two sightings are the same packet.
//!
//! A packet carries no serial number, and a hash of all its bytes fails at the first router. So
//! the fingerprint covers only what a hop leaves alone: addresses, ports, IP length, the IPv4 ID,
//! TCP sequence, acknowledgement and flags, and the first 16 payload bytes. It leaves out the link
//! layer, tags, padding, TTL, DSCP and ECN, checksums, the TCP window and TCP options.
//!
//! A NAT, a firewall that renumbers TCP or IP, or a hop that makes the IP header longer, takes
//! further fields away; [`Identity`] says which.
//! Where an offload engine may cut TCP differently at the two points, payload and ID cannot
//! be had for each wire segment, and a segment is known by its place in the stream instead.
//!
//! What stays uncertain: packets that agree in all these fields are interchangeable. They are
//! counted rightly, but only timing can tell which of them was lost.

use serde::{Deserialize, Serialize};

use super::role::tcp_flag::{RST, SYN};
use super::role::{error_token, is_icmp_error};
use super::sighting::FRAGMENT_HEADER;
use super::{Flow, Frame, Packet, Sighting, protocol};

/// Payload bytes that go into the fingerprint.
pub(super) const PREFIX: usize = 16;
const SHORTEST_IP_HEADER: u32 = 20;
/// FIN, SYN, RST, PSH and ACK. Middleboxes clear the others.
const TCP_STABLE_FLAGS: u8 = 0x1f;

/// Which fields make up a packet's identity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Leave out addresses and ports.
    pub nat: bool,
    /// Leave out TCP sequence and acknowledgement numbers.
    pub ignore_tcp_seq: bool,
    /// Leave out the IPv4 ID.
    pub ignore_ip_id: bool,
    /// Leave out the IP header's length, which options and NAT64 change.
    pub ignore_ip_header: bool,
    /// Know TCP data by its place in the stream.
    pub by_range: bool,
    /// Keys the hashes.
    pub seed: u64,
}

impl Identity {
    /// Whether this sighting is known by its sequence range alone.
    #[inline]
    pub fn is_range(&self, sighting: &Sighting) -> bool {
        let has_numbers = !self.ignore_tcp_seq || sighting.is(Sighting::ALIGNED);
        self.by_range && has_numbers && sighting.is(Sighting::STREAM)
    }

    /// The IP header's length, as far as both points agree on it.
    #[inline(always)]
    pub fn ip_header(&self, sighting: &Sighting) -> u32 {
        match self.ignore_ip_header {
            true => SHORTEST_IP_HEADER,
            false => sighting.ip_header.into(),
        }
    }

    /// The datagram's length with that header.
    #[inline(always)]
    pub fn length(&self, sighting: &Sighting) -> u32 {
        match self.ignore_ip_header {
            true => sighting
                .datagram_len()
                .saturating_sub(sighting.ip_header.into())
                .saturating_add(SHORTEST_IP_HEADER),
            false => sighting.datagram_len(),
        }
    }

    /// The protocol, as far as both points agree on it.
    #[inline(always)]
    pub fn protocol(&self, flow: &Flow) -> u8 {
        match flow.protocol() {
            protocol::ICMPV6 if self.ignore_ip_header => protocol::ICMP,
            same => same,
        }
    }

    /// A hash of what tells this packet from others of the same flow and length.
    #[inline(always)]
    pub fn fingerprint(&self, sighting: &Sighting) -> u64 {
        let without_numbers = if sighting.is_tcp() {
            self.ignore_tcp_seq
        } else {
            self.nat
        };
        let numbers = if without_numbers {
            0
        } else {
            u64::from(sighting.seq) << 32 | u64::from(sighting.ack)
        };
        let keeps_id = sighting.flow.src.is_v4() || sighting.is(Sighting::ORPHAN);
        let id = if keeps_id && !self.ignore_ip_id {
            sighting.id
        } else {
            0
        };
        let shape = u64::from(self.length(sighting)) << 32
            | u64::from(sighting.offset) << 16
            | u64::from(id);
        hash(self.seed ^ sighting.content, numbers, shape)
    }

    /// A hash of the flow, as far as both points agree on it.
    #[inline]
    pub fn flow_hash(&self, flow: &Flow) -> u64 {
        if self.nat {
            return hash(self.seed, self.protocol(flow).into(), 0);
        }
        let src = hash(self.seed, flow.src.0[0], flow.src.0[1]);
        hash(hash(src, flow.dst.0[0], flow.dst.0[1]), flow.service(), 0)
    }
}

/// Mixes two words into a running hash. It crosses the probe link, so it never changes.
#[inline]
pub fn hash(state: u64, first: u64, second: u64) -> u64 {
    let fold = |a: u64, b: u64| {
        let product = u128::from(a) * u128::from(b);
        product as u64 ^ (product >> 64) as u64
    };
    // Each word meets a constant, never the other word, so that no input can erase another.
    let state = fold(state ^ first ^ 0x243f_6a88_85a3_08d3, 0x9e37_79b9_7f4a_7c15);
    fold(state ^ second, 0xd6e8_feb8_6659_fd93)
}

/// Spread over the word, so that a flag cannot offset a small change in the acknowledgement.
#[inline(always)]
pub(super) fn hash_flags(tcp_flags: u8) -> u64 {
    u64::from(tcp_flags & TCP_STABLE_FLAGS).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

/// Hashes any number of bytes.
pub(super) fn hash_bytes(state: u64, bytes: &[u8]) -> u64 {
    bytes
        .chunks(PREFIX)
        .fold(state, |state, chunk| hash_prefix(state, chunk, 0))
}

/// `N` bytes from `at`, with zeros for those that were not captured.
#[inline(always)]
fn padded<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let rest = bytes.get(at..).unwrap_or_default();
    rest.first_chunk().copied().unwrap_or_else(|| {
        let mut some = [0; N];
        some[..rest.len()].copy_from_slice(rest);
        some
    })
}

#[inline(always)]
pub(super) fn hash_prefix(state: u64, bytes: &[u8], at: usize) -> u64 {
    let rest = bytes.get(at..).unwrap_or_default();
    let words = match rest.first_chunk::<PREFIX>() {
        Some(prefix) => u128::from_le_bytes(*prefix),
        None => rest
            .iter()
            .rfold(0, |words, &byte| words << 8 | u128::from(byte)),
    };
    hash(state, words as u64, (words >> 64) as u64)
}

/// From the first bytes of an IP header of either version.
#[inline(always)]
pub(super) fn dscp([first, second]: [u8; 2]) -> u8 {
    match first >> 4 {
        4 => second >> 2,
        _ => (first & 0xf) << 2 | second >> 6,
    }
}

#[inline]
fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(padded(bytes, at))
}

/// Reads a packet no further than `depth` bytes from its IP header. Also returns how many
/// transport bytes a full identity would have read.
#[inline]
pub(super) fn sight(
    frame: &Frame<'_>,
    packet: &Packet<'_>,
    depth: u32,
    seed: u64,
) -> (Sighting, usize) {
    let visible = depth.saturating_sub(packet.header_len) as usize;
    let bytes = &packet.transport[..packet.transport.len().min(visible)];
    let mut sighting = Sighting {
        time: frame.time,
        frame: frame.number,
        flow: packet.flow,
        ip_len: packet.ip_len,
        id: (packet.id ^ packet.id >> 16) as u16,
        ip_header: packet.header_len as u16,
        ttl: packet.ttl,
        dscp: dscp(padded(packet.bytes, 0)),
        ..Sighting::default()
    };
    if bytes.len() < 4 {
        sighting.flow = Flow::new(
            packet.flow.src,
            packet.flow.dst,
            packet.flow.protocol(),
            None,
        );
    }
    if let Some(fragment) = packet.fragment {
        sighting.flags = Sighting::FRAGMENT;
        sighting.offset = fragment.offset as u16;
        if !packet.flow.src.is_v4() {
            sighting.ip_header = packet.header_len.saturating_sub(FRAGMENT_HEADER) as u16;
        }
        if fragment.offset != 0 {
            return (sighting, 0);
        }
    }
    let payload_at = match packet.flow.protocol() {
        protocol::TCP => read_tcp(&mut sighting, bytes, seed),
        protocol::UDP | protocol::UDP_LITE | protocol::DCCP => {
            sighting.content = hash_prefix(seed, bytes, 8);
            sighting.read_dns(bytes);
            8
        }
        protocol::SCTP => {
            sighting.content = hash_prefix(hash(seed, word(bytes, 4).into(), 0), bytes, 12);
            12
        }
        protocol::ICMP | protocol::ICMPV6 => read_icmp(&mut sighting, bytes, seed),
        _ => {
            sighting.content = hash_prefix(
                hash(seed, u64::from_le_bytes(padded(bytes, 0)), 0),
                bytes,
                8,
            );
            8
        }
    };
    (sighting, payload_at + PREFIX)
}

#[inline]
fn read_tcp(sighting: &mut Sighting, bytes: &[u8], seed: u64) -> usize {
    sighting.seq = word(bytes, 4);
    sighting.ack = word(bytes, 8);
    let Some(&[offset, flags]) = bytes.get(12..14) else {
        return 20;
    };
    sighting.control = flags;
    sighting.tcp_header = ((offset >> 4) * 4).max(20);
    let payload_at = usize::from(sighting.tcp_header);
    sighting.content = hash_prefix(seed, bytes, payload_at) ^ hash_flags(flags);
    if flags & (SYN | RST) == 0 && sighting.stream_len() > 0 {
        sighting.flags |= Sighting::STREAM;
    }
    payload_at
}

/// A NAT rewrites a query's identifier, and the packet that an error quotes.
fn read_icmp(sighting: &mut Sighting, bytes: &[u8], seed: u64) -> usize {
    let type_and_code = word(bytes, 0) >> 16;
    sighting.control = (type_and_code >> 8) as u8;
    if is_icmp_error(sighting.flow.protocol(), sighting.control) {
        sighting.token = error_token(sighting.flow.protocol(), bytes);
        sighting.content = hash(seed, type_and_code.into(), 0);
        sighting.ack = hash_prefix(seed, bytes, 8) as u32;
    } else {
        let identifier_and_sequence = word(bytes, 4);
        let header = hash(
            seed,
            type_and_code.into(),
            (identifier_and_sequence & 0xffff).into(),
        );
        sighting.content = hash_prefix(header, bytes, 8);
        sighting.ack = identifier_and_sequence >> 16;
        sighting.token = identifier_and_sequence;
    }
    8
}

/// Gives an IPv6 ping the content of the IPv4 ping that NAT64 makes of it.
pub(super) fn read_as_icmp(sighting: &mut Sighting, packet: &Packet<'_>, depth: u32, seed: u64) {
    let visible = packet
        .transport
        .len()
        .min(depth.saturating_sub(packet.header_len) as usize);
    let mut bytes: [u8; 8 + PREFIX] = padded(&packet.transport[..visible], 0);
    bytes[0] = match bytes[0] {
        128 if sighting.offset == 0 => 8,
        129 if sighting.offset == 0 => 0,
        _ => return,
    };
    let flow = Flow::new(sighting.flow.src, sighting.flow.dst, protocol::ICMP, None);
    let mut translated = Sighting { flow, ..*sighting };
    read_icmp(&mut translated, &bytes, seed);
    sighting.content = translated.content;
}

/// The maximum segment size that a SYN announces.
#[inline]
pub(super) fn announced_mss(packet: &Packet<'_>) -> Option<u16> {
    const END: u8 = 0;
    const PADDING: u8 = 1;
    const MSS: u8 = 2;
    if packet.flow.protocol() != protocol::TCP || packet.transport.get(13)? & SYN == 0 {
        return None;
    }
    let end = usize::from(packet.transport[12] >> 4) * 4;
    let mut options = packet.transport.get(20..end.min(packet.transport.len()))?;
    loop {
        options = match *options {
            [MSS, 4, high, low, ..] => return Some(u16::from_be_bytes([high, low])),
            [PADDING, ..] => &options[1..],
            [kind, length @ 2..=255, ..] if kind != END => options.get(usize::from(length)..)?,
            _ => return None,
        };
    }
}
