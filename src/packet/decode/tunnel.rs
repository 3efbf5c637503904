//! Finds what a tunnel packet carries.

use super::link::{Carried, after, ether_type};
use super::{be16, byte};
use crate::packet::{Packet, Skip, protocol};

const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
const GTP_U: u16 = 2152;
const VXLAN: u16 = 4789;
const GENEVE: u16 = 6081;
/// The port that Linux uses for VXLAN unless told otherwise.
const LINUX_VXLAN: u16 = 8472;
const UDP_HEADER: usize = 8;

/// The type and start of what follows a tunnel's header; `None` if it is no tunnel after all.
type Next = Result<Option<(u16, usize)>, Skip>;

#[inline(always)]
pub(super) fn may_be(packet: &Packet<'_>, decap: bool) -> bool {
    decap || packet.flow.protocol() == GRE
}

/// `None` unless `packet` belongs to a tunnel that is to be unwrapped.
pub(super) fn contents<'a>(packet: &Packet<'a>, decap: bool) -> Option<Result<Carried<'a>, Skip>> {
    let bytes = packet.transport;
    let next = match (packet.flow.protocol(), packet.flow.ports()) {
        (GRE, _) => gre(bytes, decap),
        _ if !decap => return None,
        (IP_IN_IP | IPV6_IN_IP, _) => Ok(Some((ether_type::IPV4, 0))),
        (protocol::UDP, Some((_, VXLAN | LINUX_VXLAN))) => vxlan(bytes),
        (protocol::UDP, Some((_, GENEVE))) => geneve(bytes),
        (protocol::UDP, Some((_, GTP_U) | (GTP_U, _))) => gtp(bytes),
        _ => return None,
    };
    let inside = |(kind, start)| after(bytes.get(start..).ok_or(Skip::Malformed)?, kind, 0);
    Some(next.transpose()?.and_then(inside))
}

fn gre(bytes: &[u8], decap: bool) -> Next {
    const CHECKSUM: u16 = 0x8000;
    const ROUTING: u16 = 0x4000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ACKNOWLEDGEMENT: u16 = 0x0080;
    const ERSPAN: u16 = 0x88be;
    const ERSPAN_III: u16 = 0x22eb;
    let (Ok(flags), Ok(kind)) = (be16(bytes, 0), be16(bytes, 2)) else {
        return Ok(None);
    };
    let words = (flags & (CHECKSUM | KEY | SEQUENCE | ACKNOWLEDGEMENT)).count_ones();
    let start = 4 + 4 * words as usize;
    Ok(match kind {
        _ if flags & ROUTING != 0 => None,
        // Type I has no sequence number, and no header of its own.
        ERSPAN if flags & SEQUENCE == 0 => Some((ether_type::BRIDGED, start)),
        ERSPAN => Some((ether_type::BRIDGED, start + 8)),
        ERSPAN_III => {
            const IP_FRAME: u16 = 2;
            let last = be16(bytes, start + 10)?;
            let kind = match last >> 10 & 0x1f {
                IP_FRAME => ether_type::IPV4,
                _ => ether_type::BRIDGED,
            };
            Some((kind, start + 12 + 8 * usize::from(last & 1)))
        }
        // A keepalive's reply carries nothing.
        0 => None,
        _ => decap.then_some((kind, start)),
    })
}

fn vxlan(bytes: &[u8]) -> Next {
    const HAS_NETWORK_ID: u8 = 0x08;
    let is_vxlan = byte(bytes, UDP_HEADER).is_ok_and(|flags| flags & HAS_NETWORK_ID != 0);
    Ok(is_vxlan.then_some((ether_type::BRIDGED, UDP_HEADER + 8)))
}

fn geneve(bytes: &[u8]) -> Next {
    let Ok(option_words @ ..0x40) = byte(bytes, UDP_HEADER) else {
        return Ok(None);
    };
    let start = UDP_HEADER + 8 + 4 * usize::from(option_words);
    Ok(Some((be16(bytes, UDP_HEADER + 2)?, start)))
}

fn gtp(bytes: &[u8]) -> Next {
    const VERSION_1: u8 = 0x30;
    const USER_DATA: u8 = 0xff;
    const HAS_EXTENSIONS: u8 = 0x04;
    let Some(&[flags, USER_DATA]) = bytes.get(UDP_HEADER..UDP_HEADER + 2) else {
        return Ok(None);
    };
    if flags & 0xf0 != VERSION_1 {
        return Ok(None);
    }
    let mut start = UDP_HEADER + if flags & 0x07 == 0 { 8 } else { 12 };
    // Each header's last byte says whether another follows.
    while flags & HAS_EXTENSIONS != 0 && byte(bytes, start - 1)? != 0 {
        start += 4 * usize::from(byte(bytes, start)?.max(1));
    }
    Ok(Some((ether_type::IPV4, start)))
}
