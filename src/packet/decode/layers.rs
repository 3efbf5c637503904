//! Steps over the tags and labels that EtherTypes name, down to the IP packet.

use super::ip::is_sound;
use super::link::{Carried, at};
use super::{be16, byte};
use crate::packet::Skip;

pub(super) mod ether_type {
    pub const IPV4: u16 = 0x0800;
    pub const IPV6: u16 = 0x86dd;
    /// Ethernet inside a tunnel.
    pub const BRIDGED: u16 = 0x6558;
    pub const PPP: u16 = 0x880b;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const PPPOE: u16 = 0x8864;
    pub const NSH: u16 = 0x894f;
    pub const MACSEC: u16 = 0x88e5;
    /// 802.1ah, or MAC-in-MAC.
    pub const BACKBONE: u16 = 0x88e7;
    pub const TRILL: u16 = 0x22f3;
    pub const FABRIC_PATH: u16 = 0x8903;
    pub const ARISTA_TIMESTAMP: u16 = 0xd28b;
    /// Anything up to this is an 802.3 length.
    pub const LONGEST_802_3: u16 = 0x05ff;
}

pub(super) const ETHERNET_HEADER: usize = 14;
const VLAN_TAG: usize = 2;
/// Tags and labels in one frame.
const MAX_LAYERS: usize = 32;

/// The type and start of the next header.
pub(super) type Layer = (u16, usize);

/// The IP packet under the header of type `kind` that begins at `start`.
pub(super) fn after(frame: &[u8], mut kind: u16, mut start: usize) -> Result<Carried<'_>, Skip> {
    let (mut destination, mut is_in_protocol_1) = (&[][..], true);
    for _ in 0..MAX_LAYERS {
        is_in_protocol_1 &= is_known_to_protocol_1(kind);
        if let Some(length) = tag_length(kind) {
            (kind, start) = (be16(frame, start + length)?, start + length + 2);
            continue;
        }
        (kind, start) = match kind {
            ether_type::IPV4 | ether_type::IPV6 => {
                let carried = at(frame, start, destination == [0xff; 6])?;
                return Ok(Carried {
                    is_in_protocol_1,
                    ..carried
                });
            }
            ether_type::BRIDGED => {
                destination = frame.get(start..start + 6).unwrap_or_default();
                (be16(frame, start + 12)?, start + ETHERNET_HEADER)
            }
            ether_type::MPLS | ether_type::MPLS_MULTICAST => {
                let next = mpls(frame, start)?;
                is_in_protocol_1 &= next != (ether_type::BRIDGED, start + 4);
                next
            }
            ether_type::PPPOE => (ether_type::PPP, start + 6),
            ether_type::PPP => ppp(frame, start)?,
            ether_type::BACKBONE => (ether_type::BRIDGED, start + 4),
            ether_type::FABRIC_PATH => (ether_type::BRIDGED, start + 2),
            ether_type::ARISTA_TIMESTAMP => {
                const HAS_48_BITS: u8 = 0x20;
                let is_short = byte(frame, start + 3)? & HAS_48_BITS != 0;
                let end = start + if is_short { 10 } else { 12 };
                (be16(frame, end)?, end + 2)
            }
            ether_type::TRILL => {
                let option_words = usize::from(be16(frame, start)? >> 6 & 0x1f);
                (ether_type::BRIDGED, start + 6 + 4 * option_words)
            }
            ether_type::NSH => {
                let words = usize::from(byte(frame, start + 1)? & 0x3f);
                (next_protocol(byte(frame, start + 3)?)?, start + 4 * words)
            }
            ether_type::MACSEC => macsec(frame, start)?,
            // A length, which in a jumbo frame or on Wi-Fi may be as large as a type.
            _ if is_snap(frame, start) => (be16(frame, start + 6)?, start + 8),
            // Vendors send their own protocols to groups, and user traffic seldom goes there.
            _ if holds_no_ip(kind) || destination.first().is_some_and(|it| it & 1 == 1) => {
                return Err(Skip::NonIp);
            }
            _ => return Err(Skip::UnknownEncapsulation),
        };
    }
    Err(Skip::Malformed)
}

fn is_known_to_protocol_1(kind: u16) -> bool {
    use ether_type::*;
    matches!(
        kind,
        0..=1500 | IPV4 | IPV6 | BRIDGED | PPP | PPPOE | MPLS | MPLS_MULTICAST
    ) || tag_length(kind) == Some(VLAN_TAG)
}

/// The bytes between a tag's own type and the next one.
fn tag_length(kind: u16) -> Option<usize> {
    const VN_TAG: u16 = 0x8926;
    const HSR: u16 = 0x892f;
    const REDUNDANCY: u16 = 0xf1c1;
    const SECURITY_GROUP: u16 = 0x8909;
    const PORT_EXTENSION: u16 = 0x893f;
    match kind {
        0x8100 | 0x88a8 | 0x9100 | 0x9200 => Some(VLAN_TAG),
        VN_TAG | HSR | REDUNDANCY => Some(4),
        SECURITY_GROUP | PORT_EXTENSION => Some(6),
        _ => None,
    }
}

/// Whether frames of this EtherType may hold an IP packet under further headers.
pub(in crate::packet) fn may_wrap_ip(kind: u16) -> bool {
    !matches!(kind, ether_type::IPV4 | ether_type::IPV6) && !holds_no_ip(kind)
}

/// Whether this is a protocol of its own, and no wrapping for IP.
fn holds_no_ip(kind: u16) -> bool {
    kind <= ether_type::LONGEST_802_3 || is_common_non_ip(kind)
}

fn is_common_non_ip(kind: u16) -> bool {
    matches!(
        kind,
        0x0806 | 0x8035 | 0x2001 // ARP, RARP, NHRP
        | 0x2000 | 0x4242 | 0xfefe // CDP, spanning tree and OSI, on a serial line
        | 0x0842 | 0x22f0 | 0x22f4 // wake-on-LAN, AVTP, IS-IS
        | 0x6001..=0x6004 | 0x809b | 0x80f3 | 0x8137 // DEC, AppleTalk, IPX
        | 0x8808 | 0x8809 | 0x8863 | 0x888e | 0x88c7 // pause, LACP, PPPoE discovery, 802.1X
        | 0x8892 | 0x88a2 | 0x88a4 | 0x88ab | 0x88b8..=0x88ba // industrial, ATA, substations
        | 0x887b | 0x88e1 | 0x8912 | 0x893a | 0x88d9 // home networks
        | 0x88cc | 0x88f7 | 0x8902 | 0x890d | 0x9000 // LLDP, PTP, CFM, Wi-Fi roaming, loopback
        | 0x8906 | 0x8914 | 0x8915 // FCoE, RoCE
    )
}

/// Whether an LLC header that names an EtherType begins at `start`.
pub(super) fn is_snap(frame: &[u8], start: usize) -> bool {
    matches!(
        frame.get(start..start + 6),
        Some([0xaa, 0xaa, 3, 0, 0, 0 | 0xf8])
    )
}

/// As VXLAN-GPE and NSH number what they carry.
pub(super) fn next_protocol(number: u8) -> Result<u16, Skip> {
    match number {
        1 | 2 => Ok(ether_type::IPV4),
        3 => Ok(ether_type::BRIDGED),
        4 => Ok(ether_type::NSH),
        5 => Ok(ether_type::MPLS),
        _ => Err(Skip::UnknownEncapsulation),
    }
}

/// What the bytes at some place hold, if they are an Ethernet frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Likeness {
    Ip,
    NonIp,
    None,
}

/// For pseudowires, which say neither what they carry nor where it begins.
pub(super) fn likeness_to_ethernet(bytes: &[u8], start: usize) -> Likeness {
    let mut at = start + 12;
    for _ in 0..MAX_LAYERS {
        let Ok(kind) = be16(bytes, at) else { break };
        match (kind, tag_length(kind)) {
            (_, Some(length)) => at += 2 + length,
            (ether_type::IPV4 | ether_type::IPV6, _) if is_sound(&bytes[at + 2..]) => {
                return Likeness::Ip;
            }
            // Spanning tree's LLC header, or SNAP's.
            (..=ether_type::LONGEST_802_3, _) => match be16(bytes, at + 2) {
                Ok(0x4242 | 0xaaaa) => return Likeness::NonIp,
                _ => break,
            },
            _ if is_common_non_ip(kind) => return Likeness::NonIp,
            _ => break,
        }
    }
    Likeness::None
}

/// MPLS does not name its payload. The first four bits are an IP version, the zeros of a
/// pseudowire's control word, or, where it has none, any part of a MAC address.
fn mpls(frame: &[u8], start: usize) -> Result<Layer, Skip> {
    const CONTROL_CHANNEL: u8 = 1;
    let next = start + 4;
    if byte(frame, start + 2)? & 1 == 0 {
        return Ok((ether_type::MPLS, next));
    }
    let (bare, behind_word) = ((ether_type::BRIDGED, next), (ether_type::BRIDGED, next + 4));
    Ok(
        match (byte(frame, next)? >> 4, likeness_to_ethernet(frame, next)) {
            (_, Likeness::Ip) => bare,
            (0, Likeness::NonIp) if likeness_to_ethernet(frame, next + 4) != Likeness::Ip => bare,
            (0, _) => behind_word,
            (4 | 6, Likeness::NonIp) if !is_sound(&frame[next..]) => bare,
            (4 | 6, _) => (ether_type::IPV4, next),
            (CONTROL_CHANNEL, _) => return Err(Skip::NonIp),
            _ => bare,
        },
    )
}

/// The address and control bytes may be absent, and the protocol may be a single odd byte.
fn ppp(frame: &[u8], mut start: usize) -> Result<Layer, Skip> {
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
        // IP with compressed headers, over several links, or compressed or encrypted whole.
        0x2d | 0x2f | 0x3d | 0x53 | 0x61..=0x69 | 0xfd => Err(Skip::UnknownEncapsulation),
        _ => Err(Skip::NonIp),
    }
}

/// MACsec may only sign a frame, and leave it readable.
fn macsec(frame: &[u8], start: usize) -> Result<Layer, Skip> {
    const HAS_CHANNEL_ID: u8 = 0x20;
    const IS_CHANGED: u8 = 0x0c;
    let flags = byte(frame, start)?;
    if flags & IS_CHANGED != 0 {
        return Err(Skip::Encrypted);
    }
    let at = start + if flags & HAS_CHANNEL_ID == 0 { 6 } else { 14 };
    Ok((be16(frame, at)?, at + 2))
}
