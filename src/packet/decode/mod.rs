//! Finds the IP packet in a frame.

use serde::{Deserialize, Serialize};

use super::{Frame, LinkType, Packet, Skip};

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
    pub fn supports(_link: LinkType) -> bool {
        todo!()
    }

    /// The packet to monitor in `frame`, or the reason why there is none. Never panics.
    pub fn decode<'a>(&self, _frame: &Frame<'a>) -> Result<Packet<'a>, Skip> {
        todo!()
    }
}
