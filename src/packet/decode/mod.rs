//! Finds the IP packet in a frame. Every read is checked, so no frame can cause a panic.

mod ip;
mod layers;
mod link;
mod scope;
#[cfg(test)]
mod tests;
mod tunnel;
mod wifi;

pub(super) use self::layers::may_wrap_ip;
use self::link::Carried;
pub(super) use self::link::origin;
pub(super) use self::scope::is_plain_unicast;
pub(super) use self::tunnel::is_tunnel_port;
pub use self::tunnel::{TUNNEL_PORTS, Tunnel};
pub(super) use self::wifi::{DataFrame, Envelope};
use super::{Frame, LinkType, Packet, Skip};

/// Tunnels within tunnels are unwrapped this many times.
const MAX_NESTING: usize = 8;

/// What to look for in frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Decoder {
    /// Unwrap every [`Tunnel`]. Those of a mirror always are.
    pub decap: bool,
    /// Monitor multicast that can be routed.
    pub multicast: bool,
    /// Look no deeper than a peer that speaks protocol 1 does, which would lack those packets.
    pub as_protocol_1: bool,
}

impl Decoder {
    /// Whether frames of this link type can be read.
    pub fn supports(link: LinkType) -> bool {
        link::find_ip(link, &[]) != Err(Skip::UnsupportedLink)
    }

    /// The same decoder, but for whether it unwraps tunnels.
    #[inline(always)]
    pub(super) fn with_decap(self, decap: bool) -> Decoder {
        Decoder { decap, ..self }
    }

    /// The packet in `frame`, even one that never leaves its link.
    #[inline(always)]
    pub fn find<'a>(&self, frame: &Frame<'a>) -> Result<Packet<'a>, Skip> {
        let carried = match link::find_ip(frame.link, frame.data) {
            Ok(carried) => carried,
            Err(reason) => link::mislabelled(frame).ok_or(reason)?,
        };
        let uncaptured = frame.wire_len.saturating_sub(frame.data.len() as u32);
        let packet = self.parse(carried, uncaptured)?;
        if packet.fragment.is_none()
            && tunnel::may_be(&packet, self.decap)
            && let Some(inner) = self.unwrap(&packet)
        {
            return inner;
        }
        Ok(packet)
    }

    /// Why `packet` is not monitored, if it is not.
    #[inline(always)]
    pub fn scope(&self, packet: &Packet<'_>) -> Result<(), Skip> {
        let is_broadcast =
            packet.is_broadcast && (self.as_protocol_1 || scope::may_be_for_subnet(&packet.flow));
        scope::check(packet, is_broadcast, self.multicast)
    }

    /// The innermost packet, if `outer` is a tunnel packet or the first fragment of one.
    #[inline(never)]
    pub(super) fn unwrap<'a>(&self, outer: &Packet<'a>) -> Option<Result<Packet<'a>, Skip>> {
        let mut found = None;
        for _ in 0..MAX_NESTING {
            let packet = found.as_ref().unwrap_or(outer);
            let Some(carried) = tunnel::contents(packet, *self) else {
                break;
            };
            let uncaptured = packet.ip_len.saturating_sub(packet.bytes.len() as u32);
            match carried.and_then(|carried| self.parse(carried, uncaptured)) {
                Ok(inner) if inner.fragment.is_none() => found = Some(inner),
                last => return Some(last),
            }
        }
        found.map(Ok)
    }

    #[inline(always)]
    fn parse<'a>(&self, carried: Carried<'a>, uncaptured: u32) -> Result<Packet<'a>, Skip> {
        if self.as_protocol_1 && !carried.is_in_protocol_1 {
            return Err(Skip::NonIp);
        }
        ip::parse(carried, uncaptured)
    }

    /// `packet` as a capture that kept only `depth` bytes of it would have read it.
    #[cold]
    pub(super) fn shortened<'a>(packet: &Packet<'a>, depth: u32) -> Result<Packet<'a>, Skip> {
        let bytes = &packet.bytes[..packet.bytes.len().min(depth as usize)];
        let carried = Carried {
            link_header: packet.link_header,
            bytes,
            is_broadcast: packet.is_broadcast,
            is_in_protocol_1: true,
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
fn le16(bytes: &[u8], at: usize) -> Result<u16, Skip> {
    be16(bytes, at).map(u16::swap_bytes)
}

#[inline]
fn le32(bytes: &[u8], at: usize) -> Result<u32, Skip> {
    Ok(u32::from(le16(bytes, at)?) | u32::from(le16(bytes, at + 2)?) << 16)
}

#[inline]
fn byte(bytes: &[u8], at: usize) -> Result<u8, Skip> {
    bytes.get(at).copied().ok_or(Skip::Malformed)
}
