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
    /// It ends what the application wrote.
    pub const PSH: u8 = 0x08;
    /// Its acknowledgement number counts.
    pub const ACK: u8 = 0x10;
}

const DNS_PORT: u16 = 53;
/// Above the ID in a DNS message's token.
const IS_DNS: u8 = 1;
const DNS_RESPONSE: u8 = 0x80;
const DNS_OPCODE: u8 = 0x78;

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

/// What a reset or an ICMP error says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rejection {
    /// A TCP reset.
    Reset,
    /// The packet did not fit a link, whose MTU the error may give.
    TooBig(Option<u16>),
    /// Its TTL ran out.
    TimeExceeded,
    /// A rule forbids it.
    Prohibited,
    /// There is no way to its network, host or port.
    Unreachable,
    /// Something that does not tell of a drop on the way, such as a redirect.
    Other,
}

impl Rejection {
    /// The name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Rejection::Reset => "reset",
            Rejection::TooBig(_) => "too big",
            Rejection::TimeExceeded => "time exceeded",
            Rejection::Prohibited => "prohibited",
            Rejection::Unreachable => "unreachable",
            Rejection::Other => "error",
        }
    }
}

/// No link has a smaller MTU, and no ICMP code is as high, so one field holds either.
const LEAST_MTU: u16 = 68;
const FRAGMENTATION_NEEDED: u16 = 4;

impl Sighting {
    /// What it says, if it is a reset or an ICMP error.
    pub fn rejection(&self) -> Option<Rejection> {
        use protocol::{ICMP, ICMPV6, TCP};
        let code_or_mtu = self.token as u16;
        let said = match (self.flow.protocol(), self.control, code_or_mtu) {
            (TCP, ..) => Rejection::Reset,
            (ICMP, 3, LEAST_MTU..) | (ICMPV6, 2, LEAST_MTU..) => {
                Rejection::TooBig(Some(code_or_mtu))
            }
            (ICMP, 3, FRAGMENTATION_NEEDED) | (ICMPV6, 2, _) => Rejection::TooBig(None),
            (ICMP, 3, 9 | 10 | 13) | (ICMPV6, 1, 1 | 5 | 6) => Rejection::Prohibited,
            (ICMP, 3, _) | (ICMPV6, 1, _) => Rejection::Unreachable,
            (ICMP, 11, 0) | (ICMPV6, 3, 0) => Rejection::TimeExceeded,
            _ => Rejection::Other,
        };
        (self.role() == Role::Rejection).then_some(said)
    }

    /// For a reset or an ICMP error, the [`Flow::token`] of the flow that it is about; 0 if the
    /// capture cut off too much of the quote.
    pub fn rejected_token(&self) -> u16 {
        match self.is_tcp() {
            true => self.flow.reversed().token(),
            false => (self.token >> 16) as u16,
        }
    }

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
            (protocol::UDP, _) if self.token >> 16 != u32::from(IS_DNS) => Role::Other,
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

    /// Notes the ID and flags of a DNS query or reply, which has one question: tunnels use the port
    /// too. `udp` begins with the UDP header.
    #[inline(always)]
    pub(super) fn read_dns(&mut self, udp: &[u8]) {
        if is_dns(&self.flow)
            && let Some(&[high, low, flags, _, 0, 1]) = udp.get(8..14)
            && flags & DNS_OPCODE == 0
        {
            (self.token, self.control) = (u32::from_be_bytes([0, IS_DNS, high, low]), flags);
        }
    }
}

impl Flow {
    /// With its sender's address, what ties a reset or an ICMP error to it.
    pub fn token(&self) -> u16 {
        let src = hash(self.service(), self.src.0[0], self.src.0[1]);
        hash(src, self.dst.0[0], self.dst.0[1]) as u16
    }
}

#[inline(always)]
fn is_dns(flow: &Flow) -> bool {
    matches!(flow.ports(), Some((DNS_PORT, _) | (_, DNS_PORT)))
}

/// An ICMP error's [`Sighting::token`]: that of the flow that it quotes, then its MTU or its code.
pub(super) fn error_token(protocol: u8, icmp: &[u8]) -> u32 {
    let Some((&[kind, code, _, _, _, _, high, low], quote)) = icmp.split_first_chunk() else {
        return 0;
    };
    let mtu = u16::from_be_bytes([high, low]);
    let code_or_mtu = match (protocol, kind, code.into()) {
        (protocol::ICMP, 3, FRAGMENTATION_NEEDED) | (protocol::ICMPV6, 2, _)
            if mtu >= LEAST_MTU =>
        {
            mtu
        }
        (.., code) => code.min(LEAST_MTU - 1),
    };
    u32::from(quoted_flow(quote).map_or(0, |it| it.token())) << 16 | u32::from(code_or_mtu)
}

pub(super) fn is_icmp_error(protocol: u8, kind: u8) -> bool {
    match protocol {
        protocol::ICMP => matches!(kind, 3 | 4 | 5 | 11 | 12),
        protocol::ICMPV6 => kind < 128,
        _ => false,
    }
}

/// The flow of the packet that an ICMP error quotes, if enough of it was captured.
fn quoted_flow(quote: &[u8]) -> Option<Flow> {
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
        _ if protocol::has_ports(protocol) => return None,
        _ => None,
    };
    Some(Flow::new(src, dst, protocol, ports))
}
