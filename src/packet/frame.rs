//! A captured frame, and the IP packet found in it.

use super::Flow;
use crate::time::Time;

/// A link-layer header type, numbered as in capture files (`LINKTYPE_*`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkType(pub u16);

impl LinkType {
    /// BSD loopback.
    pub const NULL: LinkType = LinkType(0);
    /// Ethernet II and 802.3.
    pub const ETHERNET: LinkType = LinkType(1);
    /// PPP.
    pub const PPP: LinkType = LinkType(9);
    /// PPP in HDLC framing.
    pub const PPP_HDLC: LinkType = LinkType(50);
    /// PPPoE with no Ethernet header.
    pub const PPPOE: LinkType = LinkType(51);
    /// IPv4 or IPv6 with no link header.
    pub const RAW: LinkType = LinkType(101);
    /// Cisco's HDLC.
    pub const CISCO_HDLC: LinkType = LinkType(104);
    /// OpenBSD loopback.
    pub const LOOP: LinkType = LinkType(108);
    /// Linux cooked capture.
    pub const SLL: LinkType = LinkType(113);
    /// IPv4 with no link header.
    pub const IPV4: LinkType = LinkType(228);
    /// IPv6 with no link header.
    pub const IPV6: LinkType = LinkType(229);
    /// Netfilter's log.
    pub const NFLOG: LinkType = LinkType(239);
    /// Linux cooked capture, version 2.
    pub const SLL2: LinkType = LinkType(276);
}

/// One record of a capture.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Position in the capture from 1, as Wireshark numbers it; a rotated set counts on.
    pub number: u64,
    /// When it was captured.
    pub time: Time,
    /// How `data` begins.
    pub link: LinkType,
    /// The capture's own number for the interface; 0 where it has only one.
    pub interface: u32,
    /// The frame's length before the snapshot length cut it.
    pub wire_len: u32,
    /// The captured bytes.
    pub data: &'a [u8],
}

/// Where a fragment lies in its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// Bytes of the datagram's payload that come before this fragment.
    pub offset: u32,
    /// Whether more follow.
    pub more: bool,
}

/// The IP packet in a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Its flow. A fragment other than the first has no ports.
    pub flow: Flow,
    /// Its whole length on the wire, from the capture record if the header says 0.
    pub ip_len: u32,
    /// The IP header with its options and extension headers; at most `ip_len`.
    pub header_len: u32,
    /// TTL or hop limit.
    pub ttl: u8,
    /// The IPv4 ID, or the ID in an IPv6 fragment header, or 0.
    pub id: u32,
    /// `None` for a whole datagram.
    pub fragment: Option<Fragment>,
    /// The link header and tags around it; in a tunnel, the innermost ones.
    pub link_header: &'a [u8],
    /// What was captured of it, without padding or frame check sequence.
    pub bytes: &'a [u8],
    /// The part of `bytes` after `header_len`.
    pub transport: &'a [u8],
}

/// Why a frame is not monitored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// ARP, spanning tree and the like.
    NonIp,
    /// Sent to everyone on the link.
    Broadcast,
    /// Sent to a group, and multicast is not monitored.
    Multicast,
    /// From or to an address that never leaves its link.
    LinkLocal,
    /// IPv6 neighbour discovery.
    NeighbourDiscovery,
    /// The headers contradict themselves, or are cut off before the addresses.
    Malformed,
    /// Captured on an interface whose link type tapdiff cannot read.
    UnsupportedLink,
    /// Left out by `--filter`.
    Filtered,
    /// A copy made by a mirror port, removed by `--dedup`.
    MirrorCopy,
    /// The traffic between a probe and its collectors.
    ProbeLink,
}

impl Skip {
    /// Every reason, in the order of its discriminant.
    pub const ALL: [Skip; 10] = [
        Skip::NonIp,
        Skip::Broadcast,
        Skip::Multicast,
        Skip::LinkLocal,
        Skip::NeighbourDiscovery,
        Skip::Malformed,
        Skip::UnsupportedLink,
        Skip::Filtered,
        Skip::MirrorCopy,
        Skip::ProbeLink,
    ];

    /// The name in reports and in the `reason` label.
    pub fn name(self) -> &'static str {
        match self {
            Skip::NonIp => "non_ip",
            Skip::Broadcast => "broadcast",
            Skip::Multicast => "multicast",
            Skip::LinkLocal => "link_local",
            Skip::NeighbourDiscovery => "neighbour_discovery",
            Skip::Malformed => "malformed",
            Skip::UnsupportedLink => "unsupported_link",
            Skip::Filtered => "filtered",
            Skip::MirrorCopy => "mirror_copy",
            Skip::ProbeLink => "probe_link",
        }
    }
}

/// Skipped frames, indexed by `Skip as usize`.
pub type SkipCounts = [u64; Skip::ALL.len()];
