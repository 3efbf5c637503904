//! One packet as one point saw it.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use super::identity::hash_flags;
use super::{Flow, protocol};
use crate::time::Time;

/// The IPv6 fragment header, which a datagram loses when it is put together.
pub(super) const FRAGMENT_HEADER: u32 = 8;

/// What is kept of a packet once its bytes are gone: enough to match it, time it and name it.
///
/// The parts of its identity stay apart, so that replay can try several [`super::Identity`]
/// rules on one sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C)]
pub struct Sighting {
    /// Equal for equal packets at both points. The meter sets it.
    pub key: u64,
    /// When it was seen.
    pub time: Time,
    /// Its frame number.
    pub frame: u64,
    /// Its flow.
    pub flow: Flow,
    /// A hash of the transport bytes that no middlebox changes.
    pub content: u64,
    /// The TCP sequence number.
    pub seq: u32,
    /// The TCP acknowledgement number; for ICMP, a hash of the bytes that a NAT rewrites.
    pub ack: u32,
    /// Its IP length on the wire.
    pub ip_len: u32,
    /// The IPv4 ID, or a hash of the IPv6 fragment ID.
    pub id: u16,
    /// For a fragment of a complete datagram, the IP length of the whole.
    pub whole_len: u16,
    /// For a fragment, the datagram's payload bytes before it.
    pub offset: u16,
    /// The IP header's length, without an IPv6 fragment header.
    pub ip_header: u16,
    /// The TCP header's length; 0 for other protocols, or where it was not captured.
    pub tcp_header: u8,
    /// TTL or hop limit.
    pub ttl: u8,
    /// A set of the constants below.
    pub flags: u8,
    /// Which point saw it and in which lane; the engine gives it meaning.
    pub place: u8,
    /// What ties an answer to its request: a DNS message's ID, or a ping's sequence number. For an
    /// ICMP error, a hash of the flow that it quotes, and for a tunnel packet, of the one that it
    /// carries.
    #[serde(skip)]
    pub token: u32,
    /// The local class that its point sorts it into, such as incoming or outgoing.
    #[serde(skip)]
    pub class: u16,
    /// TCP's flags, an ICMP message's type, or the first flags of a DNS message.
    #[serde(skip)]
    pub control: u8,
    /// Its DSCP.
    #[serde(skip)]
    pub dscp: u8,
}

impl Sighting {
    /// TCP data without SYN or RST: what an offload engine may cut or join.
    pub const STREAM: u8 = 1;
    /// A fragment.
    pub const FRAGMENT: u8 = 2;
    /// A fragment whose datagram was never complete at this point.
    pub const ORPHAN: u8 = 4;
    /// Longer than the wire allows, or cut from such a packet.
    pub const OFFLOADED: u8 = 8;
    /// Its flow is not known.
    pub const UNNAMED: u8 = 16;
    /// Its TCP numbers have been shifted to those that the upstream point sees.
    pub const ALIGNED: u8 = 32;
    /// A receiver would discard it. Set only where the rules say so.
    pub const BAD_CHECKSUM: u8 = 64;
    /// A leftover of which the other point saw an equal: it is a duplicate, a repeat, or late.
    pub const HAS_EQUAL: u8 = 128;

    /// Whether any of `flags` is set.
    pub fn is(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// Whether it is a later fragment of a complete datagram, which the first fragment stands for.
    pub fn follows(&self) -> bool {
        self.offset != 0 && !self.is(Self::ORPHAN)
    }

    /// The IP length that both points agree on, wherever the packet was fragmented.
    pub fn datagram_len(&self) -> u32 {
        match self.whole_len {
            0 => self.ip_len,
            whole => whole.into(),
        }
    }

    /// The IP and TCP headers' length.
    pub fn headers_len(&self) -> u32 {
        u32::from(self.ip_header) + u32::from(self.tcp_header)
    }

    /// The TCP payload's length.
    pub fn stream_len(&self) -> u32 {
        self.datagram_len().saturating_sub(self.headers_len())
    }

    /// The bytes of its datagram's payload that this packet carries.
    pub fn carried_len(&self) -> u32 {
        let has_fragment_header = self.is(Self::FRAGMENT) && !self.flow.src.is_v4();
        let headers = u32::from(self.ip_header) + FRAGMENT_HEADER * u32::from(has_fragment_header);
        self.ip_len.saturating_sub(headers)
    }

    /// Whether its sender gave it an ID.
    #[inline(always)]
    pub fn has_id(&self) -> bool {
        self.id != 0
    }

    /// A hash of its first payload bytes.
    #[inline(always)]
    pub fn payload_hash(&self) -> u64 {
        match self.tcp_header {
            0 => self.content,
            _ => self.content ^ hash_flags(self.control),
        }
    }

    /// Whether it is ICMP of either version.
    pub fn is_icmp(&self) -> bool {
        matches!(self.flow.protocol(), protocol::ICMP | protocol::ICMPV6)
    }

    /// Whether it is TCP.
    pub fn is_tcp(&self) -> bool {
        self.flow.protocol() == protocol::TCP
    }
}
