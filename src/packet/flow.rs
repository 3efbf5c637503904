//! Addresses and flows.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// IP protocol numbers that tapdiff treats specially.
pub mod protocol {
    /// ICMP for IPv4.
    pub const ICMP: u8 = 1;
    /// TCP.
    pub const TCP: u8 = 6;
    /// UDP.
    pub const UDP: u8 = 17;
    /// DCCP.
    pub const DCCP: u8 = 33;
    /// ICMP for IPv6.
    pub const ICMPV6: u8 = 58;
    /// SCTP.
    pub const SCTP: u8 = 132;
    /// UDP-Lite.
    pub const UDP_LITE: u8 = 136;

    /// Its name in reports, or its number if it is a rare one.
    pub fn name(protocol: u8) -> String {
        let name = match protocol {
            ICMP => "icmp",
            2 => "igmp",
            4 => "ipip",
            TCP => "tcp",
            UDP => "udp",
            DCCP => "dccp",
            41 => "ipv6",
            46 => "rsvp",
            47 => "gre",
            50 => "esp",
            51 => "ah",
            ICMPV6 => "icmpv6",
            88 => "eigrp",
            89 => "ospf",
            97 => "etherip",
            103 => "pim",
            108 => "ipcomp",
            112 => "vrrp",
            115 => "l2tp",
            SCTP => "sctp",
            UDP_LITE => "udplite",
            137 => "mpls",
            139 => "hip",
            143 => "ethernet",
            other => return other.to_string(),
        };
        name.to_owned()
    }

    /// Whether its header begins with two ports.
    #[inline(always)]
    pub fn has_ports(protocol: u8) -> bool {
        protocol == TCP || protocol == UDP || matches!(protocol, DCCP | SCTP | UDP_LITE)
    }
}

/// An IP address as two words, high one first; IPv4 is mapped into `::ffff:0:0/96`.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Pod,
    Zeroable,
    Serialize,
    Deserialize,
)]
#[serde(from = "IpAddr", into = "IpAddr")]
#[repr(transparent)]
pub struct Address(pub [u64; 2]);

impl Address {
    /// An IPv4 address from its 32 bits.
    pub const fn v4(bits: u32) -> Address {
        Address([0, 0xffff << 32 | bits as u64])
    }

    /// An address from all 128 bits.
    pub const fn from_bits(bits: u128) -> Address {
        Address([(bits >> 64) as u64, bits as u64])
    }

    /// All 128 bits.
    pub const fn bits(self) -> u128 {
        (self.0[0] as u128) << 64 | self.0[1] as u128
    }

    /// Whether it is a multicast address, or the broadcast address of any link.
    pub const fn is_group(self) -> bool {
        let low = self.0[1] as u32;
        self.0[0] >> 56 == 0xff || (self.is_v4() && (low >> 28 == 0xe || low == u32::MAX))
    }

    /// Whether this is an IPv4 address.
    pub const fn is_v4(self) -> bool {
        self.0[0] == 0 && self.0[1] >> 32 == 0xffff
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Address {
        match address {
            IpAddr::V4(v4) => Address::v4(v4.to_bits()),
            IpAddr::V6(v6) => Address::from_bits(v6.to_bits()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> IpAddr {
        if address.is_v4() {
            Ipv4Addr::from_bits(address.0[1] as u32).into()
        } else {
            Ipv6Addr::from_bits(address.bits()).into()
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        IpAddr::from(*self).fmt(f)
    }
}

/// One direction of a conversation: addresses, protocol and, where there are any, ports.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Pod,
    Zeroable,
    Serialize,
    Deserialize,
)]
#[repr(C)]
pub struct Flow {
    /// The sender.
    pub src: Address,
    /// The receiver.
    pub dst: Address,
    /// From the low end: destination port, source port, protocol, and a bit for "has ports".
    service: u64,
}

impl Flow {
    const HAS_PORTS: u64 = 1 << 40;

    /// A flow; `ports` is source then destination.
    pub fn new(src: Address, dst: Address, protocol: u8, ports: Option<(u16, u16)>) -> Flow {
        let ports = ports.map_or(0, |(src, dst)| {
            Self::HAS_PORTS | u64::from(src) << 16 | u64::from(dst)
        });
        Flow {
            src,
            dst,
            service: u64::from(protocol) << 32 | ports,
        }
    }

    /// The IP protocol number.
    pub fn protocol(&self) -> u8 {
        (self.service >> 32) as u8
    }

    /// Source and destination port; `None` if the protocol has none or they were not captured.
    pub fn ports(&self) -> Option<(u16, u16)> {
        (self.service & Self::HAS_PORTS != 0)
            .then_some(((self.service >> 16) as u16, self.service as u16))
    }

    /// The conversation's other flow.
    pub fn reversed(&self) -> Flow {
        let ports = self.ports().map(|(src, dst)| (dst, src));
        Flow::new(self.dst, self.src, self.protocol(), ports)
    }

    /// Protocol and ports packed into 41 bits.
    pub fn service(&self) -> u64 {
        self.service
    }

    /// The inverse of [`Flow::service`]; higher bits are ignored.
    pub fn from_service(src: Address, dst: Address, service: u64) -> Flow {
        Flow {
            src,
            dst,
            service: service & ((Self::HAS_PORTS << 1) - 1),
        }
    }

    /// The protocol as reports name it: `tcp`, `udp`, ..., or its number.
    pub fn protocol_name(&self) -> String {
        protocol::name(self.protocol())
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = self.protocol_name();
        match self.ports() {
            Some((src_port, dst_port)) => {
                let src = SocketAddr::new(self.src.into(), src_port);
                let dst = SocketAddr::new(self.dst.into(), dst_port);
                write!(f, "{protocol} {src} > {dst}")
            }
            None => write!(f, "{protocol} {} > {}", self.src, self.dst),
        }
    }
}
