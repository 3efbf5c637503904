//! Finds the IP packet in a frame. Every read is checked, so no frame can cause a panic.

mod ip;
mod link;
mod scope;
mod tunnel;

use serde::{Deserialize, Serialize};

use self::link::Carried;
pub(super) use self::scope::is_plain_unicast;
use super::{Frame, LinkType, Packet, Skip};

/// Tunnels within tunnels are unwrapped this many times.
const MAX_NESTING: usize = 8;

/// What to look for in frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decoder {
    /// Unwrap VXLAN, Geneve, GRE, GTP-U and IP-in-IP. ERSPAN is always unwrapped.
    pub decap: bool,
    /// Monitor multicast that can be routed.
    pub multicast: bool,
}

impl Decoder {
    /// Whether frames of this link type can be read.
    pub fn supports(link: LinkType) -> bool {
        link::find_ip(link, &[]) != Err(Skip::UnsupportedLink)
    }

    /// The packet to monitor in `frame`, or the reason why there is none.
    #[inline(always)]
    pub fn decode<'a>(&self, frame: &Frame<'a>) -> Result<Packet<'a>, Skip> {
        let carried = link::find_ip(frame.link, frame.data)?;
        let uncaptured = frame.wire_len.saturating_sub(frame.data.len() as u32);
        let packet = ip::parse(carried, uncaptured)?;
        if packet.fragment.is_none()
            && tunnel::may_be(&packet, self.decap)
            && let Some(inner) = self.unwrap(&packet)
        {
            return inner;
        }
        scope::check(&packet, carried.is_broadcast, self.multicast)?;
        Ok(packet)
    }

    /// The innermost packet, if `outer` is a tunnel packet or the first fragment of one.
    #[inline(never)]
    pub(super) fn unwrap<'a>(&self, outer: &Packet<'a>) -> Option<Result<Packet<'a>, Skip>> {
        let mut found = None;
        let mut packet = *outer;
        for _ in 0..MAX_NESTING {
            let Some(carried) = tunnel::contents(&packet, self.decap) else {
                break;
            };
            let uncaptured = packet.ip_len.saturating_sub(packet.bytes.len() as u32);
            let parse = |carried| Ok((ip::parse(carried, uncaptured)?, carried));
            let (inner, Carried { is_broadcast, .. }) = match carried.and_then(parse) {
                Ok(inner) => inner,
                Err(reason) => return Some(Err(reason)),
            };
            found = Some(scope::check(&inner, is_broadcast, self.multicast).map(|()| inner));
            if inner.fragment.is_some() {
                break;
            }
            packet = inner;
        }
        found
    }

    /// `packet` as a capture that kept only `depth` bytes of it would have read it.
    #[cold]
    pub(super) fn shortened<'a>(packet: &Packet<'a>, depth: u32) -> Result<Packet<'a>, Skip> {
        let bytes = &packet.bytes[..packet.bytes.len().min(depth as usize)];
        let carried = Carried {
            link_header: packet.link_header,
            bytes,
            is_broadcast: false,
        };
        ip::parse(carried, packet.ip_len.saturating_sub(bytes.len() as u32))
    }
}

/// The big-endian 16 bits at `at`.
#[inline]
fn be16(bytes: &[u8], at: usize) -> Result<u16, Skip> {
    match bytes.get(at..at + 2) {
        Some(&[high, low]) => Ok(u16::from_be_bytes([high, low])),
        _ => Err(Skip::Malformed),
    }
}

#[inline]
fn byte(bytes: &[u8], at: usize) -> Result<u8, Skip> {
    bytes.get(at).copied().ok_or(Skip::Malformed)
}
