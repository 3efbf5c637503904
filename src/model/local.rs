//! What a live point's own host knows of a packet.

use super::Point;
use crate::packet::Flow;

/// The classes that a point sorts frames into. All frames of one class travel the same way.
pub mod class {
    /// Nothing is known, as in a file.
    pub const UNKNOWN: u16 = 0;
    /// The host took it in: it was addressed to the host, or entered a port of its bridge.
    pub const INCOMING: u16 = 1;
    /// The host sent it, or sent it on.
    pub const OUTGOING: u16 = 2;
    const FIRST_OVERHEARD: u16 = 16;

    /// The class of a frame that was only overheard, as on a tap, by its source MAC address.
    #[inline]
    pub fn of_sender(mac: [u8; 6]) -> u16 {
        let [a, b, c, d, e, f] = mac;
        let bits = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        let hash = ((bits ^ bits >> 24).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16;
        hash.max(FIRST_OVERHEARD)
    }

    /// Whether it is the class of a sender.
    pub fn is_overheard(class: u16) -> bool {
        class >= FIRST_OVERHEARD
    }
}

/// Where a packet goes after the point that saw it; or, if it was outgoing, where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// By the other point.
    Across,
    /// By neither point, or back the way that it came.
    Elsewhere,
    /// The host itself. So it also seems of a packet that a NAT on the host has rewritten, or will.
    Local,
    /// The host cannot tell, or has no say.
    Unknown,
}

/// The routes of a host that holds both points.
pub trait Routing {
    /// The way of a packet of this [`class`] and flow.
    fn way(&mut self, seen_at: Point, class: u16, flow: &Flow) -> Way;
}
