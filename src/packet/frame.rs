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
    /// 802.11 with no radio header.
    pub const WIFI: LinkType = LinkType(105);
    /// Frame Relay.
    pub const FRAME_RELAY: LinkType = LinkType(107);
    /// OpenBSD loopback.
    pub const LOOP: LinkType = LinkType(108);
    /// The inside of IPsec on a BSD.
    pub const ENC: LinkType = LinkType(109);
    /// Linux cooked capture.
    pub const SLL: LinkType = LinkType(113);
    /// The log of a BSD's packet filter.
    pub const PFLOG: LinkType = LinkType(117);
    /// 802.11 behind a Prism header.
    pub const PRISM: LinkType = LinkType(119);
    /// 802.11 behind a radiotap header.
    pub const RADIOTAP: LinkType = LinkType(127);
    /// [`LinkType::PKTAP`] as Apple's own tcpdump numbers it.
    pub const APPLE_PKTAP: LinkType = LinkType(149);
    /// 802.11 behind an AVS header.
    pub const AVS: LinkType = LinkType(163);
    /// Ethernet as Junos captures it.
    pub const JUNIPER: LinkType = LinkType(178);
    /// Per-packet information before another link type, mostly 802.11.
    pub const PPI: LinkType = LinkType(192);
    /// Solaris's IP layer.
    pub const IPNET: LinkType = LinkType(226);
    /// IPv4 with no link header.
    pub const IPV4: LinkType = LinkType(228);
    /// IPv6 with no link header.
    pub const IPV6: LinkType = LinkType(229);
    /// Netfilter's log.
    pub const NFLOG: LinkType = LinkType(239);
    /// IP over InfiniBand.
    pub const IPOIB: LinkType = LinkType(242);
    /// A capture on several interfaces of a Mac.
    pub const PKTAP: LinkType = LinkType(258);
    /// Linux cooked capture, version 2.
    pub const SLL2: LinkType = LinkType(276);
    /// Ethernet with the tag of a router's Broadcom switch.
    pub const BROADCOM_TAG: LinkType = LinkType(281);
    /// The same with the tag in front.
    pub const BROADCOM_TAG_FIRST: LinkType = LinkType(282);
    /// Ethernet with the tag of a router's Marvell switch.
    pub const MARVELL_TAG: LinkType = LinkType(284);
    /// The same with the tag that has an EtherType.
    pub const MARVELL_LONG_TAG: LinkType = LinkType(285);

    /// Whether its frames may be 802.11.
    #[inline]
    pub fn may_be_wifi(self) -> bool {
        matches!(
            self,
            Self::WIFI | Self::PRISM | Self::RADIOTAP | Self::AVS | Self::PPI
        )
    }
}

/// What the capturing host says of a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// Whether the host sent it.
    pub is_outgoing: Option<bool>,
    /// The host's number for the interface. In one word, it lets a frame stay in registers.
    pub ifindex: Option<std::num::NonZeroU32>,
}

impl Origin {
    /// Reads the direction from the two lowest bits, as pcapng, PKTAP and PFLOG all write it.
    pub fn is_outgoing_by_bits(flags: u8) -> Option<bool> {
        [None, Some(false), Some(true), None][usize::from(flags & 3)]
    }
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
    /// What is known of it besides what `data` says.
    pub origin: Origin,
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
    /// Whether the link layer sent it to everyone.
    pub is_broadcast: bool,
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
    /// Encrypted by Wi-Fi or MACsec.
    Encrypted,
    /// Sent to one station with a tag or in a wrapping that tapdiff does not know.
    UnknownEncapsulation,
    /// A Wi-Fi frame that was sent again, and whose first try was captured.
    WifiRetry,
}

impl Skip {
    /// Every reason, in the order of its discriminant.
    pub const ALL: [Skip; 13] = [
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
        Skip::Encrypted,
        Skip::UnknownEncapsulation,
        Skip::WifiRetry,
    ];

    /// Whether such a frame may hold a packet that the other point can read.
    pub fn is_unreadable(self) -> bool {
        matches!(
            self,
            Skip::Malformed | Skip::UnsupportedLink | Skip::Encrypted | Skip::UnknownEncapsulation
        )
    }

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
            Skip::Encrypted => "encrypted",
            Skip::UnknownEncapsulation => "unknown_encapsulation",
            Skip::WifiRetry => "wifi_retry",
        }
    }
}

/// Skipped frames, indexed by `Skip as usize`.
pub type SkipCounts = [u64; Skip::ALL.len()];
