//! What a packet does in its conversation.

use std::ops::Range;

use super::identity::hash;
use super::{Address, Flow, Sighting, protocol};

/// The bits of [`Sighting::control`] for TCP.
pub mod tcp_flag {
    /// The sender has no more data.
    pub const FIN: u8 = 0x01;
    /// It opens a connection.
    pub const SYN: u8 = 0x02;
    /// It ends one.
    pub const RST: u8 = 0x04;
    /// Its acknowledgement number counts.
    pub const ACK: u8 = 0x10;
}

const DNS_PORT: u16 = 53;
const DNS_RESPONSE: u8 = 0x80;

/// What a packet asks for or answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// TCP, other than a reset.
    Segment,
    /// A DNS query or a ping. Its reply has the same [`Sighting::token`].
    Request,
    /// The reply to one.
    Reply,
    /// A reset or an ICMP error, which a middlebox may have forged.
    Rejection,
    /// Anything else.
    Other,
}

impl Sighting {
    /// What it asks for or answers.
    #[inline(always)]
    pub fn role(&self) -> Role {
        if self.offset != 0 || self.is(Sighting::ORPHAN) {
            return Role::Other;
        }
        match (self.flow.protocol(), self.control) {
            (protocol::TCP, _) if self.tcp_header == 0 => Role::Other,
            (protocol::TCP, flags) if flags & tcp_flag::RST != 0 => Role::Rejection,
            (protocol::TCP, _) => Role::Segment,
            (protocol::UDP, _) if !is_dns(&self.flow) => Role::Other,
            (protocol::UDP, flags) if flags & DNS_RESPONSE == 0 => Role::Request,
            (protocol::UDP, _) | (protocol::ICMP, 0) | (protocol::ICMPV6, 129) => Role::Reply,
            (protocol::ICMP, 8) | (protocol::ICMPV6, 128) => Role::Request,
            (protocol, kind) if is_icmp_error(protocol, kind) => Role::Rejection,
            _ => Role::Other,
        }
    }

    /// The sequence numbers that a segment takes up, SYN and FIN included. The end may have wrapped.
    #[inline(always)]
    pub fn sequence(&self) -> Range<u32> {
        let marks = u32::from(self.control & (tcp_flag::SYN | tcp_flag::FIN) != 0);
        self.seq..self.seq.wrapping_add(self.stream_len()).wrapping_add(marks)
    }

    /// Notes the ID and flags of a DNS message. `udp` begins with the UDP header.
    #[inline(always)]
    pub(super) fn read_dns(&mut self, udp: &[u8]) {
        if is_dns(&self.flow)
            && let Some(&[high, low, flags]) = udp.get(8..11)
        {
            (self.token, self.control) = (u16::from_be_bytes([high, low]).into(), flags);
        }
    }
}

impl Flow {
    /// What [`Sighting::token`] holds in an ICMP error that quotes a packet of this flow.
    pub fn token(&self) -> u32 {
        let src = hash(self.service(), self.src.0[0], self.src.0[1]);
        hash(src, self.dst.0[0], self.dst.0[1]) as u32
    }
}

#[inline(always)]
fn is_dns(flow: &Flow) -> bool {
    matches!(flow.ports(), Some((DNS_PORT, _) | (_, DNS_PORT)))
}

pub(super) fn is_icmp_error(protocol: u8, kind: u8) -> bool {
    match protocol {
        protocol::ICMP => matches!(kind, 3 | 4 | 5 | 11 | 12),
        protocol::ICMPV6 => kind < 128,
        _ => false,
    }
}

/// The flow of the packet that an ICMP error quotes, if enough of it was captured.
pub(super) fn quoted_flow(quote: &[u8]) -> Option<Flow> {
    let (src, dst, protocol, header_len) = if quote.first()? >> 4 == 4 {
        let address = |at| {
            Some(Address::v4(u32::from_be_bytes(
                *quote.get(at..)?.first_chunk()?,
            )))
        };
        (
            address(12)?,
            address(16)?,
            quote[9],
            usize::from(quote[0] & 0xf) * 4,
        )
    } else {
        let address = |at| {
            Some(Address::from_bits(u128::from_be_bytes(
                *quote.get(at..)?.first_chunk()?,
            )))
        };
        (address(8)?, address(24)?, quote[6], 40)
    };
    let ports = match quote.get(header_len..) {
        Some(&[a, b, c, d, ..]) if protocol::has_ports(protocol) => {
            Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
        }
        _ => None,
    };
    Some(Flow::new(src, dst, protocol, ports))
}
