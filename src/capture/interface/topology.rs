//! This host's interfaces, and how they are stacked on each other.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::io;

use super::netlink::{Netlink, attribute, number, u16_at, u32_at};

/// The kernel's `ifinfomsg`.
const LINK_HEADER: usize = 16;
/// Linux stacks interfaces no deeper.
const MAX_NESTING: usize = 8;
/// Where `rtnl_link_stats64` has `rx_fifo_errors` and `rx_missed_errors`.
const DROP_COUNTERS: [usize; 2] = [14, 15];

/// One interface.
#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    pub index: u32,
    pub name: String,
    /// Its `ARPHRD` type.
    pub hardware: u16,
    /// As `ip link add` names it; empty for a network card.
    pub kind: String,
    /// The bridge or bond that it is a port of.
    pub master: Option<u32>,
    /// The interface that it is a VLAN of, or the like.
    pub parent: Option<u32>,
    /// The frames that its card had no room for.
    pub card_drops: u64,
    /// Whether the interface that it is a port of is a bridge.
    pub is_bridge_port: bool,
}

impl Link {
    /// The interface of this index as it is now.
    pub fn get(netlink: &mut Netlink, index: u32) -> Option<Link> {
        let mut body = [0; LINK_HEADER];
        body[4..8].copy_from_slice(&index.to_ne_bytes());
        netlink.get(libc::RTM_GETLINK, &body, Link::read)
    }

    fn read(message: &[u8]) -> Option<Link> {
        let attributes = message.get(LINK_HEADER..)?;
        let text = |attributes, kind| {
            let text = CStr::from_bytes_until_nul(attribute(attributes, kind)?).ok()?;
            Some(text.to_string_lossy().into_owned())
        };
        let info = attribute(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        let kind = text(info, libc::IFLA_INFO_KIND).unwrap_or_default();
        let master_kind = text(info, libc::IFLA_INFO_SLAVE_KIND).unwrap_or_default();
        // A veth names its peer in the same way, and a parent in another namespace is of no use.
        let has_parent = kind != "veth" && attribute(attributes, libc::IFLA_LINK_NETNSID).is_none();
        let counters = attribute(attributes, libc::IFLA_STATS64).unwrap_or_default();
        let counter = |at: usize| counters.as_chunks().0.get(at).copied();
        Some(Link {
            index: u32_at(message, 4)?,
            name: text(attributes, libc::IFLA_IFNAME)?,
            hardware: u16_at(message, 2)?,
            master: number(attributes, libc::IFLA_MASTER).filter(|_| master_kind != "vrf"),
            parent: number(attributes, libc::IFLA_LINK).filter(|&it| has_parent && it != 0),
            card_drops: (DROP_COUNTERS.into_iter().filter_map(counter))
                .map(u64::from_ne_bytes)
                .fold(0, u64::wrapping_add),
            is_bridge_port: matches!(master_kind.as_str(), "bridge" | "openvswitch"),
            kind,
        })
    }

    /// Whether it is hardware, or a virtual machine's stand-in for that.
    pub fn is_card(&self) -> bool {
        self.kind.is_empty() && self.hardware != libc::ARPHRD_LOOPBACK
    }
}

/// Every interface, by index.
#[derive(Default)]
pub(super) struct Topology(BTreeMap<u32, Link>);

impl Topology {
    pub fn read(netlink: &mut Netlink) -> io::Result<Topology> {
        let mut links = BTreeMap::new();
        netlink.list(libc::RTM_GETLINK, &[0; LINK_HEADER], |message| {
            links.extend(Link::read(message).map(|link| (link.index, link)));
        })?;
        Ok(Topology(links))
    }

    pub fn all(&self) -> impl Iterator<Item = &Link> {
        self.0.values()
    }

    pub fn get(&self, index: u32) -> Option<&Link> {
        self.0.get(&index)
    }

    /// The interface that has this name, or has it as an alternative one.
    pub fn named(&self, name: &str) -> Option<&Link> {
        self.get(nix::net::if_::if_nametoindex(name).ok()?)
    }

    /// Those right below `link`: its ports, or its parent.
    pub fn below<'a>(&'a self, link: &'a Link) -> impl Iterator<Item = &'a Link> {
        let is_below = |it: &&Link| it.master == Some(link.index) || link.parent == Some(it.index);
        self.all().filter(is_below)
    }

    /// `link`, and all that its frames may pass below it.
    pub fn stack<'a>(&'a self, link: &'a Link) -> Vec<&'a Link> {
        let (mut all, mut done) = (vec![link], 0);
        for _ in 0..MAX_NESTING {
            let next: Vec<_> = (all[done..].iter())
                .flat_map(|it| self.below(it))
                .filter(|it| all.iter().all(|known| known.index != it.index))
                .collect();
            done = all.len();
            all.extend(next);
        }
        all
    }

    /// The interface by which routing knows the frames of `link`: its bridge or bond, if any.
    pub fn top<'a>(&'a self, link: &'a Link) -> &'a Link {
        let masters = std::iter::successors(Some(link), |it| self.get(it.master?));
        masters.take(MAX_NESTING).last().unwrap_or(link)
    }
}
