//! Makes a frame, as a capture file would hold it, of what the kernel put in a ring.

use super::ring::Header;
use crate::model::class;
use crate::packet::{Frame, LinkType, Origin};

const ADDRESSES: usize = 12;
const VLAN_TAG: usize = 4;
const COOKED_HEADER: usize = 20;

/// How one interface's frames are read.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    pub link: LinkType,
    /// Whether it takes in frames that are addressed to others.
    pub is_bridge_port: bool,
}

/// The link type for an interface of this `ARPHRD` type. The kernel takes the header off any that
/// is not listed, so tunnels and links of every kind can be read.
pub(super) fn link_type(hardware: u16) -> LinkType {
    match hardware {
        libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => LinkType::ETHERNET,
        libc::ARPHRD_IEEE80211_RADIOTAP => LinkType::RADIOTAP,
        _ => LinkType::SLL2,
    }
}

impl Framing {
    /// The frame in `bytes`, and its [`class`]. `None` for the second of the two times that
    /// loopback shows each packet.
    #[inline(always)]
    pub fn frame<'a>(self, header: &Header, bytes: &'a mut [u8]) -> Option<(Frame<'a>, u16)> {
        let [a, b, c, d, e, f, ..] = header.sender;
        let class = match header.packet_type {
            libc::PACKET_OUTGOING if header.hardware == libc::ARPHRD_LOOPBACK => return None,
            libc::PACKET_OUTGOING => class::OUTGOING,
            libc::PACKET_HOST => class::INCOMING,
            _ if self.is_bridge_port || header.sender_len == 0 => class::INCOMING,
            _ => class::of_sender([a, b, c, d, e, f]),
        };
        let start = usize::from(header.start);
        // The kernel leaves room between its header and the frame.
        let added = if self.link == LinkType::SLL2 {
            add_cooked_header(header, &mut bytes[start - COOKED_HEADER..start])
        } else if header.status & libc::TP_STATUS_VLAN_VALID != 0 {
            restore_tag(header, &mut bytes[start - VLAN_TAG..start + ADDRESSES])
        } else {
            0
        };
        let frame = Frame {
            number: 0,
            time: header.time(),
            link: self.link,
            interface: header.interface,
            origin: Origin {
                is_outgoing: Some(header.packet_type == libc::PACKET_OUTGOING),
                ifindex: header.interface.try_into().ok(),
            },
            wire_len: header.wire_len + added as u32,
            data: &bytes[start - added..start + header.captured as usize],
        };
        Some((frame, class))
    }
}

/// Returns the bytes added, as does the next.
#[inline(always)]
fn add_cooked_header(header: &Header, room: &mut [u8]) -> usize {
    room[..2].copy_from_slice(&header.ether_type);
    room[2..4].fill(0);
    room[4..8].copy_from_slice(&header.interface.to_be_bytes());
    room[8..10].copy_from_slice(&header.hardware.to_be_bytes());
    room[10..12].copy_from_slice(&[header.packet_type, header.sender_len]);
    // Beyond the address lies what an earlier frame left there.
    let unused = 8 * u32::from(header.sender_len);
    let mask = !u64::MAX.checked_shr(unused).unwrap_or(0);
    room[12..20].copy_from_slice(&(u64::from_be_bytes(header.sender) & mask).to_be_bytes());
    COOKED_HEADER
}

/// Puts back the outer VLAN tag, which the kernel keeps apart.
#[inline(always)]
fn restore_tag(header: &Header, room: &mut [u8]) -> usize {
    let kind = match header.status & libc::TP_STATUS_VLAN_TPID_VALID {
        0 => libc::ETH_P_8021Q as u16,
        _ => header.vlan_type,
    };
    let tag = u32::from(kind) << 16 | header.vlan_tag & 0xffff;
    room.copy_within(VLAN_TAG..VLAN_TAG + ADDRESSES, 0);
    room[ADDRESSES..ADDRESSES + VLAN_TAG].copy_from_slice(&tag.to_be_bytes());
    VLAN_TAG
}
