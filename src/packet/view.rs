//! What tells one frame of a packet from another in the same capture.
//!
//! A mirror port, `-i any` or a driver's monitor shows a packet at several places in a device. Each
//! place is a *view*: an interface, a link header, a TTL, and whether the packet is in a tunnel. A
//! NAT between two views also changes the packet's *form*, its addresses and ports.

use super::identity::{hash, hash_bytes, hash_prefix};
use super::{Flow, Frame, LinkType, Sighting, tcp_flag};
use crate::time::{MILLISECOND, Nanos};

/// The usual limit to a packet's stay in a device.
pub const USUAL_STAY: Nanos = 10 * MILLISECOND;
/// The longest gap between a frame and a copy that nothing else gives away.
pub(super) const AT_ONCE: Nanos = MILLISECOND / 2;

/// Where a frame was taken, and what only that frame's bytes tell of its packet.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct View {
    /// A hash of the interface, the link header and the wrapping.
    pub link: u16,
    /// A hash of a bare ACK's window and options, which tell it from its duplicates.
    pub detail: u64,
}

impl View {
    /// `link_header` is that of the outermost packet, or of the one that a mirror's tunnel carries.
    #[inline(always)]
    pub fn new(frame: &Frame<'_>, link_header: &[u8], is_wrapped: bool) -> View {
        let direction = frame.origin.is_outgoing.map_or(0, |it| 1 + u64::from(it));
        let state = (u64::from(frame.interface) << 3 | direction << 1 | u64::from(is_wrapped))
            .wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let link_header = match frame.link {
            LinkType::ETHERNET => link_header,
            _ => steady_part(frame, link_header),
        };
        let link = match (link_header.first_chunk(), link_header.last_chunk()) {
            (Some(&first), Some(&last)) if link_header.len() <= 16 => {
                hash(state, u64::from_le_bytes(first), u64::from_le_bytes(last))
            }
            _ => hash_bytes(hash(state, 0, 0), link_header),
        };
        View {
            link: link as u16,
            detail: 0,
        }
    }

    /// Adds what `transport`, the captured bytes of `sighting` after its IP header, tells.
    #[inline(always)]
    pub fn of(mut self, sighting: &Sighting, transport: &[u8]) -> View {
        // A router may clamp a SYN's options between two views.
        let is_bare_ack = sighting.tcp_header != 0
            && !sighting.is(Sighting::STREAM)
            && sighting.control & tcp_flag::SYN == 0;
        if is_bare_ack && let Some(&[high, low]) = transport.get(14..16) {
            let header = &transport[..transport.len().min(sighting.tcp_header.into())];
            let window = u64::from(u16::from_be_bytes([high, low]));
            self.detail = hash_prefix(window ^ u64::from(sighting.tcp_header) << 16, header, 20);
        }
        self
    }

    /// Differs between any two views of one packet.
    #[inline(always)]
    pub fn tag(&self, sighting: &Sighting) -> u16 {
        self.link ^ u16::from(sighting.ttl).wrapping_mul(0x9e37)
    }

    /// Equal for all views and forms of one packet, or of one range of a TCP stream.
    #[inline(always)]
    pub fn print(&self, is_range: bool, sighting: &Sighting) -> u64 {
        let numbers = match sighting.is_tcp() {
            true => u64::from(sighting.seq) << 32 | u64::from(sighting.ack),
            false => sighting.flow.protocol().into(),
        };
        if is_range {
            return hash(0, numbers, sighting.stream_len().into());
        }
        let shape = u64::from(sighting.carried_len()) << 32
            | u64::from(sighting.offset) << 16
            | u64::from(sighting.id);
        hash(sighting.content ^ self.detail, numbers, shape)
    }
}

/// The part of a link header that tells where a frame was taken, and not when or how well.
#[inline(never)]
fn steady_part<'a>(frame: &Frame<'_>, header: &'a [u8]) -> &'a [u8] {
    // The unused end of a cooked header's address may hold anything.
    let up_to_address = |length_at: usize| {
        let length = header
            .get(length_at)
            .map_or(0, |&it| usize::from(it).min(8));
        0..length_at + 1 + length
    };
    let range = match frame.link {
        _ if !std::ptr::eq(header.as_ptr(), frame.data.as_ptr()) => 0..header.len(),
        LinkType::SLL => up_to_address(5),
        LinkType::SLL2 => up_to_address(11),
        // The interface's name; for PKTAP, the flags with the direction as well.
        LinkType::PFLOG => 4..20,
        LinkType::PKTAP | LinkType::APPLE_PKTAP => 12..37,
        _ => 0..0,
    };
    header.get(range).unwrap_or_default()
}

/// Hashes of a flow's source and destination, each with its port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Form([u16; 2]);

impl Form {
    #[inline(always)]
    pub fn of(flow: &Flow) -> Form {
        let end = |[high, low]: [u64; 2], port: u64| {
            let word = high.rotate_left(29) ^ low ^ (port & 0xffff) << 48;
            let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
            ((product >> 64) as u64 ^ product as u64 >> 48) as u16
        };
        Form([
            end(flow.src.0, flow.service() >> 16),
            end(flow.dst.0, flow.service()),
        ])
    }

    pub fn bits(self) -> u32 {
        u32::from(self.0[0]) << 16 | u32::from(self.0[1])
    }

    /// Whether a packet of this form and TTL may be `later` before a NAT. Their prints are equal,
    /// which an echo's is too, and that of one payload sent to many.
    pub fn may_become(self, ttl: u8, later: &Sighting) -> bool {
        let (Form([src, dst]), Form([later_src, later_dst])) = (self, Form::of(&later.flow));
        let is_echo = src == later_dst && dst == later_src;
        let signs = [
            src == later_src || dst == later_dst,
            ttl > later.ttl,
            later.has_id() || later.is_tcp(),
        ];
        !is_echo && signs.into_iter().filter(|&sign| sign).count() >= 2
    }
}
