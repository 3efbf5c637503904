//! Steps over link-layer headers and tags.

use super::{be16, byte};
use crate::packet::{LinkType, Skip};

pub(super) mod ether_type {
    pub const IPV4: u16 = 0x0800;
    pub const IPV6: u16 = 0x86dd;
    /// Ethernet inside a tunnel.
    pub const BRIDGED: u16 = 0x6558;
    pub const PPP: u16 = 0x880b;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const PPPOE: u16 = 0x8864;
    /// Anything up to this is an 802.3 length.
    pub const LONGEST_802_3: u16 = 1500;
}

const ETHERNET_HEADER: usize = 14;
/// Tags and labels in one frame.
const MAX_LAYERS: usize = 32;
const LINUX_BROADCAST: u8 = 1;

/// An IP packet and what was around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Carried<'a> {
    pub link_header: &'a [u8],
    /// From the IP header to the end of the frame.
    pub bytes: &'a [u8],
    /// Whether the link layer sent it to everyone.
    pub is_broadcast: bool,
}

#[inline(always)]
pub(super) fn find_ip(link: LinkType, frame: &[u8]) -> Result<Carried<'_>, Skip> {
    if link == LinkType::ETHERNET
        && let Ok(ether_type::IPV4 | ether_type::IPV6) = be16(frame, 12)
    {
        return at(frame, ETHERNET_HEADER, frame[..6] == [0xff; 6]);
    }
    find_in_any(link, frame)
}

#[inline(never)]
fn find_in_any(link: LinkType, frame: &[u8]) -> Result<Carried<'_>, Skip> {
    let cooked = |type_at, start, is_broadcast| {
        let carried = after(frame, be16(frame, type_at)?, start)?;
        Ok(Carried {
            is_broadcast,
            ..carried
        })
    };
    match link {
        LinkType::ETHERNET => after(frame, ether_type::BRIDGED, 0),
        // Some systems wrote their own number for raw IP into files.
        LinkType::RAW | LinkType::IPV4 | LinkType::IPV6 | LinkType(12 | 14) => at(frame, 0, false),
        LinkType::NULL | LinkType::LOOP => loopback(frame),
        LinkType::PPP | LinkType::PPP_HDLC => after(frame, ether_type::PPP, 0),
        LinkType::PPPOE => after(frame, ether_type::PPPOE, 0),
        LinkType::CISCO_HDLC => cooked(2, 4, false),
        LinkType::SLL => cooked(14, 16, byte(frame, 1)? == LINUX_BROADCAST),
        LinkType::SLL2 => cooked(0, 20, byte(frame, 10)? == LINUX_BROADCAST),
        LinkType::NFLOG => nflog(frame),
        _ => Err(Skip::UnsupportedLink),
    }
}

#[inline]
fn at(frame: &[u8], start: usize, is_broadcast: bool) -> Result<Carried<'_>, Skip> {
    let (link_header, bytes) = frame.split_at_checked(start).ok_or(Skip::Malformed)?;
    Ok(Carried {
        link_header,
        bytes,
        is_broadcast,
    })
}

/// The IP packet under the header of type `kind` that begins at `start`.
pub(super) fn after(frame: &[u8], mut kind: u16, mut start: usize) -> Result<Carried<'_>, Skip> {
    let mut is_broadcast = false;
    for _ in 0..MAX_LAYERS {
        (kind, start) = match kind {
            ether_type::IPV4 | ether_type::IPV6 => return at(frame, start, is_broadcast),
            ether_type::BRIDGED => {
                is_broadcast = frame.get(start..start + 6) == Some(&[0xff; 6]);
                (be16(frame, start + 12)?, start + ETHERNET_HEADER)
            }
            0x8100 | 0x88a8 | 0x9100 | 0x9200 => (be16(frame, start + 2)?, start + 4),
            ether_type::MPLS | ether_type::MPLS_MULTICAST => mpls(frame, start)?,
            ether_type::PPPOE => (ether_type::PPP, start + 6),
            ether_type::PPP => ppp(frame, start)?,
            ..=ether_type::LONGEST_802_3 => match frame.get(start..start + 6) {
                Some([0xaa, 0xaa, 3, 0, 0, 0]) => (be16(frame, start + 6)?, start + 8),
                _ => return Err(Skip::NonIp),
            },
            _ => return Err(Skip::NonIp),
        };
    }
    Err(Skip::Malformed)
}

/// MPLS does not name its payload, so the first four bits must.
fn mpls(frame: &[u8], start: usize) -> Result<(u16, usize), Skip> {
    let next = start + 4;
    if byte(frame, start + 2)? & 1 == 0 {
        return Ok((ether_type::MPLS, next));
    }
    match byte(frame, next)? >> 4 {
        4 | 6 => Ok((ether_type::IPV4, next)),
        // A pseudowire's control word.
        0 => Ok((ether_type::BRIDGED, next + 4)),
        _ => Err(Skip::NonIp),
    }
}

/// The address and control bytes may be absent, and the protocol may be a single odd byte.
fn ppp(frame: &[u8], mut start: usize) -> Result<(u16, usize), Skip> {
    match be16(frame, start)? {
        0xff03 => start += 2,
        // Cisco's HDLC, which shares a link type with PPP.
        0x0f00 | 0x8f00 => return Ok((be16(frame, start + 2)?, start + 4)),
        _ => {}
    }
    let (protocol, next) = match byte(frame, start)? {
        odd if odd & 1 == 1 => (odd.into(), start + 1),
        _ => (be16(frame, start)?, start + 2),
    };
    match protocol {
        0x21 | 0x57 => Ok((ether_type::IPV4, next)),
        0x281 => Ok((ether_type::MPLS, next)),
        _ => Err(Skip::NonIp),
    }
}

/// The address family is in the writer's byte order, and each system has its own for IPv6.
fn loopback(frame: &[u8]) -> Result<Carried<'_>, Skip> {
    match byte(frame, 0)? | byte(frame, 3)? {
        2 | 10 | 23 | 24 | 28 | 30 => at(frame, 4, false),
        // Some BSDs gave serial lines this link type.
        _ if matches!(be16(frame, 0)?, 0xff03 | 0x0f00 | 0x8f00) => {
            after(frame, ether_type::PPP, 0)
        }
        _ => Err(Skip::NonIp),
    }
}

/// A list of attributes in the writer's byte order, one of which is the packet.
fn nflog(frame: &[u8]) -> Result<Carried<'_>, Skip> {
    const PAYLOAD: u16 = 9;
    let mut start = 4;
    // The first attribute's type is below 256.
    let is_big_endian = byte(frame, start + 2)? == 0;
    let word = |at| be16(frame, at).map(|it| if is_big_endian { it } else { it.swap_bytes() });
    while start < frame.len() {
        if word(start + 2)? == PAYLOAD {
            // The attributes hold a timestamp, which would make every frame a view of its own.
            return at(&frame[start..], 4, false);
        }
        start += usize::from(word(start)?).max(4).next_multiple_of(4);
    }
    Err(Skip::NonIp)
}
