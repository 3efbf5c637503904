//! Multicast, broadcast and link-local traffic, which is monitored only where it is seen to cross.

use serde::{Deserialize, Serialize};

use super::{Address, Flow, Packet, Skip, protocol};

const IGMP: u8 = 2;
const ECHO: std::ops::RangeInclusive<u8> = 128..=129;
const DHCP: [[u16; 2]; 2] = [[67, 68], [546, 547]];

/// Traffic that crosses or stays local as a whole: what one sender sends to one group, what two
/// link-local addresses send to each other, or all of DHCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Channel {
    /// A sender, and a multicast group or a broadcast address.
    Group(Address, Address),
    /// Two hosts, the lower first.
    Neighbours(Address, Address),
    /// Its clients have no address yet. True for IPv4.
    Dhcp(bool),
}

impl Channel {
    /// That of a packet which is skipped for this reason, unless it is of the link's own business.
    pub(super) fn of(packet: &Packet<'_>, reason: Skip) -> Option<Channel> {
        let Flow { src, dst, .. } = packet.flow;
        // A snooping switch is right to swallow these.
        let is_signalling = match packet.flow.protocol() {
            protocol::ICMPV6 => {
                packet.fragment.is_none()
                    && !packet.transport.first().is_some_and(|it| ECHO.contains(it))
            }
            other => other == IGMP,
        };
        let is_dhcp = packet.flow.ports().is_some_and(|(from, to)| {
            let ports = DHCP[usize::from(!src.is_v4())];
            ports.contains(&from) && ports.contains(&to)
        });
        match reason {
            _ if is_signalling => None,
            Skip::Broadcast | Skip::Multicast | Skip::LinkLocal if is_dhcp => {
                Some(Channel::Dhcp(src.is_v4()))
            }
            Skip::Broadcast | Skip::Multicast => Some(Channel::Group(src, dst)),
            Skip::LinkLocal => Some(Channel::Neighbours(src.min(dst), src.max(dst))),
            _ => None,
        }
    }

    /// Whether it is multicast that a router may forward, other than service discovery.
    pub fn is_routable(&self) -> bool {
        const SSDP: Address = Address::v4(0xefff_fffa);
        const LINK_SCOPE: u64 = 2;
        match *self {
            Channel::Group(_, SSDP) => false,
            Channel::Group(_, group) if group.is_v4() => {
                (0xe000_0100..0xf000_0000).contains(&(group.0[1] as u32))
            }
            Channel::Group(_, group) => group.0[0] >> 48 & 0xf > LINK_SCOPE && group.0[1] != 0xc,
            _ => false,
        }
    }
}

impl std::fmt::Display for Channel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Channel::Group(src, group) => write!(f, "{src} > {group}"),
            Channel::Neighbours(one, other) => write!(f, "{one} <> {other}"),
            Channel::Dhcp(true) => f.write_str("DHCP"),
            Channel::Dhcp(false) => f.write_str("DHCPv6"),
        }
    }
}
