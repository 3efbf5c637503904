//! Steps over the header that each link type begins with.

use super::ip::{is_sound, stated_length};
use super::layers::{ETHERNET_HEADER, after, ether_type};
use super::{be16, byte, le16, le32, wifi};
use crate::packet::{Frame, LinkType, Origin, Skip};

const LINUX_BROADCAST: u8 = 1;
const LINUX_OUTGOING: u8 = 4;
const JUNIPER_FLAGS: usize = 3;

/// An IP packet and what was around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Carried<'a> {
    pub link_header: &'a [u8],
    /// From the IP header to the end of the frame.
    pub bytes: &'a [u8],
    /// Whether the link layer sent it to everyone.
    pub is_broadcast: bool,
    /// Whether a peer that speaks protocol 1 would have found it too.
    pub is_in_protocol_1: bool,
}

impl Carried<'_> {
    fn beyond_protocol_1(self) -> Self {
        Carried {
            is_in_protocol_1: false,
            ..self
        }
    }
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
    if matches!(link, LinkType::PKTAP | LinkType::APPLE_PKTAP) {
        return pktap(frame);
    }
    let (link, frame) = wifi::without_radio_header(link, frame)?;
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
        // RFC 2427 names IP by a protocol ID of its own, and Cisco by an EtherType.
        LinkType::FRAME_RELAY if matches!(be16(frame, 2)?, 0x03cc | 0x038e) => at(frame, 4, false),
        LinkType::FRAME_RELAY => cooked(2, 4, false),
        LinkType::JUNIPER => juniper(frame),
        LinkType::BROADCOM_TAG | LinkType::MARVELL_TAG => cooked(16, 18, is_to_all(frame)),
        LinkType::MARVELL_LONG_TAG => cooked(20, 22, is_to_all(frame)),
        LinkType::BROADCOM_TAG_FIRST => after(frame, ether_type::BRIDGED, 4),
        LinkType::IPOIB => cooked(40, 44, false),
        LinkType::IPNET => at(frame, 24, false),
        LinkType::NFLOG => nflog(frame),
        LinkType::WIFI => wifi::find_ip(frame),
        LinkType::PFLOG => pflog(frame),
        // The address family, the security association and flags.
        LinkType::ENC => at(frame, 12, false),
        _ => Err(Skip::UnsupportedLink),
    }
}

fn is_to_all(ethernet: &[u8]) -> bool {
    ethernet.starts_with(&[0xff; 6])
}

/// The packet in a frame that is not what its capture says. pktmon calls everything Ethernet, also
/// 802.11 and bare IP. Linux names a VLAN tag that it has cut from a cooked frame, or no protocol.
#[cold]
pub(super) fn mislabelled<'a>(frame: &Frame<'a>) -> Option<Carried<'a>> {
    let bare_ip = |start: usize| {
        let carried = at(frame.data, start, false).ok()?;
        let fills = stated_length(carried.bytes)? + start == frame.wire_len as usize;
        (fills && is_sound(carried.bytes)).then_some(carried)
    };
    let found = match frame.link {
        LinkType::ETHERNET => bare_ip(0).or_else(|| wifi::find_ip(frame.data).ok()),
        LinkType::SLL => bare_ip(16),
        LinkType::SLL2 => bare_ip(20),
        _ => None,
    };
    found.map(Carried::beyond_protocol_1)
}

#[inline]
pub(super) fn at(frame: &[u8], start: usize, is_broadcast: bool) -> Result<Carried<'_>, Skip> {
    let (link_header, bytes) = frame.split_at_checked(start).ok_or(Skip::Malformed)?;
    Ok(Carried {
        link_header,
        bytes,
        is_broadcast,
        is_in_protocol_1: true,
    })
}

/// What the capturing host says of a frame, in the link header or beside it.
pub(in crate::packet) fn origin(frame: &Frame<'_>) -> Origin {
    const PFLOG_DIRECTION: usize = 60;
    const PKTAP_FLAGS: usize = 36;
    let data = frame.data;
    let by_type = |at| byte(data, at).ok().map(|it| it == LINUX_OUTGOING);
    let by_bits = |at| byte(data, at).ok().and_then(Origin::is_outgoing_by_bits);
    let is_outgoing = match frame.link {
        LinkType::SLL => by_type(1),
        LinkType::SLL2 => by_type(10),
        // An old header is shorter, and ends with the direction.
        LinkType::PFLOG => byte(data, 0)
            .ok()
            .and_then(|length| by_bits(PFLOG_DIRECTION.min(length.saturating_sub(1).into()))),
        LinkType::JUNIPER => byte(data, JUNIPER_FLAGS).ok().map(|it| it & 1 == 0),
        LinkType::PKTAP | LinkType::APPLE_PKTAP => by_bits(PKTAP_FLAGS),
        _ => None,
    };
    let ifindex = le32(data, 4).ok().filter(|_| frame.link == LinkType::SLL2);
    Origin {
        is_outgoing: is_outgoing.or(frame.origin.is_outgoing),
        ifindex: ifindex
            .and_then(|it| it.swap_bytes().try_into().ok())
            .or(frame.origin.ifindex),
    }
}

/// macOS puts the interface and the process before a frame of any link type.
fn pktap(frame: &[u8]) -> Result<Carried<'_>, Skip> {
    const SHORTEST_HEADER: usize = 108;
    const PACKET_FOLLOWS: u32 = 1;
    let (length, next) = (le32(frame, 0)? as usize, le32(frame, 4)?);
    let link = LinkType(le16(frame, 8)?);
    if length < SHORTEST_HEADER || matches!(link, LinkType::PKTAP | LinkType::APPLE_PKTAP) {
        return Err(Skip::UnsupportedLink);
    }
    if next != PACKET_FOLLOWS {
        return Err(Skip::NonIp);
    }
    let carried = find_in_any(link, frame.get(length..).ok_or(Skip::Malformed)?)?;
    // The interface's name and the direction. What follows differs from packet to packet.
    let link_header = &frame[12..37];
    Ok(Carried {
        link_header,
        ..carried
    })
}

/// Junos puts flags and extensions first, and leaves out the Ethernet header of what it received.
fn juniper(frame: &[u8]) -> Result<Carried<'_>, Skip> {
    const HAS_EXTENSIONS: u8 = 0x80;
    const LACKS_ETHERNET: u8 = 0x02;
    let flags = byte(frame, JUNIPER_FLAGS)?;
    let start = match flags & HAS_EXTENSIONS {
        0 => 4,
        _ => 6 + usize::from(be16(frame, 4)?),
    };
    if flags & LACKS_ETHERNET == 0 {
        return after(frame, ether_type::BRIDGED, start);
    }
    match le32(frame, start)? {
        2 | 3 | 6 | 7 => at(frame, start + 4, false),
        4 | 5 | 8 => after(frame, ether_type::MPLS, start + 4),
        _ => Err(Skip::NonIp),
    }
}

/// Each BSD has a header of its own length, which is padded to a word.
fn pflog(frame: &[u8]) -> Result<Carried<'_>, Skip> {
    let length = usize::from(byte(frame, 0)?);
    // FreeBSD pads to eight bytes on 64-bit machines, and at times did not count that.
    let start = match length.next_multiple_of(4) {
        start if byte(frame, start)? == 0 => length.next_multiple_of(8),
        start => start,
    };
    at(frame, start, false)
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
