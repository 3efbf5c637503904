//! Whether this host would pass a packet from one point to the other.
//!
//! A wrong `Across` invents loss and a wrong `Elsewhere` hides it, so wherever the tables leave
//! room for another way, the answer is `Unknown`.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::netlink::{Netlink, attribute, number, put, u32_at};
use super::topology::{Link, Topology};
use crate::model::{ByPoint, Point, Routing, Way, class};
use crate::packet::{Address, Flow, protocol};

/// How long interfaces, rules and answers are taken to hold.
const FRESH: Duration = Duration::from_secs(2);
/// The most questions that the kernel is asked in that time, which also bounds the answers kept.
const MAX_LOOKUPS: usize = 4096;
/// With more firewall marks in the routing rules, no route is taken for sure.
const MAX_MARKS: usize = 16;
/// Interfaces whose packets leave by some other one, in a form that can be unwrapped.
const TUNNELS: [&str; 11] = [
    "bareudp",
    "geneve",
    "gre",
    "gretap",
    "gtp",
    "ip6gre",
    "ip6gretap",
    "ip6tnl",
    "ipip",
    "sit",
    "vxlan",
];

/// The kernel's `rtmsg`, and its `fib_rule_hdr`.
const ROUTE_HEADER: usize = 12;
const RTM_F_FIB_MATCH: u32 = 0x2000;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
const FRA_FWMARK: u16 = 10;
/// A rule's protocol and port ranges.
const FRA_SERVICE: [u16; 3] = [22, 23, 24];
const FRA_DSCP: u16 = 25;

/// The routes of this host, between two sets of its interfaces.
pub struct Routes {
    names: ByPoint<Vec<String>>,
    kernel: Option<(Instant, Kernel)>,
    answers: HashMap<(Point, u16, Flow), Way>,
}

impl Routes {
    /// The kernel is asked only when there is need.
    pub fn new(interfaces: ByPoint<Vec<String>>) -> Routes {
        Routes {
            names: interfaces,
            kernel: None,
            answers: HashMap::default(),
        }
    }
}

impl Routing for Routes {
    fn way(&mut self, seen_at: Point, class: u16, flow: &Flow) -> Way {
        if (self.kernel.as_ref()).is_none_or(|(read, _)| read.elapsed() > FRESH) {
            self.kernel = Kernel::read(&self.names).map(|kernel| (Instant::now(), kernel));
            self.answers.clear();
        }
        let Some((_, Kernel { host, table })) = &mut self.kernel else {
            return Way::Unknown;
        };
        let flow = if table.rules.read_ports {
            *flow
        } else {
            Flow::new(flow.src, flow.dst, 0, None)
        };
        let key = (seen_at, class, flow);
        if let Some(&way) = self.answers.get(&key) {
            return way;
        }
        if table.lookups >= MAX_LOOKUPS || self.answers.len() >= MAX_LOOKUPS {
            return Way::Unknown;
        }
        let way = host.way(table, seen_at, class, &flow);
        self.answers.insert(key, way);
        way
    }
}

struct Kernel {
    host: Host,
    table: Table,
}

impl Kernel {
    fn read(names: &ByPoint<Vec<String>>) -> Option<Kernel> {
        let mut netlink = Netlink::open().ok()?;
        let topology = Topology::read(&mut netlink).ok()?;
        let mut addressed = Vec::new();
        // An `ifaddrmsg` has the scope in its fourth byte, and then the interface.
        let note = |address: &[u8]| {
            let is_global = address.get(3) == Some(&libc::RT_SCOPE_UNIVERSE);
            addressed.extend(u32_at(address, 4).filter(|_| is_global));
        };
        netlink.list(libc::RTM_GETADDR, &[0; 8], note).ok()?;
        addressed.sort_unstable();
        addressed.dedup();
        let rules = Rules::read(&mut netlink);
        Some(Kernel {
            host: Host::new(topology, &addressed, names),
            table: Table {
                netlink,
                rules,
                lookups: 0,
            },
        })
    }
}

/// What the two points are to the host.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// It has addresses on both.
    Router,
    /// Likewise, but one may carry the other's packets, as a tunnel's underlay does.
    Stacked,
    /// They are ports of one bridge.
    Bridge {
        has_other_ports: bool,
        has_address: bool,
    },
    /// It only listens on one of them at least.
    Bystander,
}

struct Host {
    topology: Topology,
    points: ByPoint<Vec<Link>>,
    role: Role,
}

impl Host {
    fn new(topology: Topology, addressed: &[u32], names: &ByPoint<Vec<String>>) -> Host {
        let points: ByPoint<Vec<Link>> = names.each_ref().map(|names| {
            let named = names.iter().filter_map(|name| topology.named(name));
            named.cloned().collect()
        });
        let links = || points.values().flatten();
        let is_point = |link: &Link| links().any(|it| it.index == link.index);
        let carries = |lower: &Link, upper: &Link| {
            (topology.stack(upper).iter()).any(|it| it.index == lower.index)
        };
        let has_address = |link: &Link| {
            let mut addressed = addressed.iter().filter_map(|&it| topology.get(it));
            addressed.any(|upper| carries(link, upper))
        };
        let is_stacked = |point: Point| {
            points[point].iter().any(|upper| {
                is_tunnel(upper) || points[point.other()].iter().any(|it| carries(it, upper))
            })
        };
        let bridge = (links().next())
            .and_then(|it| topology.get(it.master?))
            .filter(|bridge| bridge.kind == "bridge")
            .filter(|bridge| links().all(|it| it.master == Some(bridge.index)));
        let role = match bridge {
            _ if points.values().any(Vec::is_empty) => Role::Bystander,
            Some(bridge) => Role::Bridge {
                has_other_ports: !topology.below(bridge).all(is_point),
                has_address: has_address(bridge),
            },
            None if !links().all(has_address) => Role::Bystander,
            None if Point::BOTH.into_iter().any(is_stacked) => Role::Stacked,
            None => Role::Router,
        };
        Host {
            topology,
            points,
            role,
        }
    }

    fn way(&self, table: &mut Table, seen_at: Point, class: u16, flow: &Flow) -> Way {
        if IpAddr::from(flow.dst).is_multicast() {
            return Way::Unknown;
        }
        match (self.role, class) {
            (Role::Router, class::INCOMING | class::OUTGOING) => {
                self.routed(table, seen_at, class, flow)
            }
            (Role::Stacked, class::INCOMING) => match self.routed(table, seen_at, class, flow) {
                Way::Across => Way::Across,
                _ => Way::Unknown,
            },
            (Role::Router, _) if class::is_overheard(class) => {
                // A bridge shows what it switches between its own ports.
                let is_switched = self.points[seen_at].iter().all(|it| it.kind == "bridge");
                if is_switched {
                    Way::Elsewhere
                } else {
                    Way::Unknown
                }
            }
            (
                Role::Bridge {
                    has_other_ports,
                    has_address,
                },
                class::INCOMING | class::OUTGOING,
            ) => {
                let bridge = self.topology.top(&self.points[seen_at][0]).index;
                let routes = match class {
                    _ if !has_address => Vec::new(),
                    class::INCOMING => table.routes(Some(bridge), flow),
                    _ => table.routes(None, flow),
                };
                // The host may be the sender's gateway as well.
                let may_be_routed = |it: &Route| match *it {
                    Route::By(interface) => interface != bridge,
                    other => other == Route::Uncertain,
                };
                match () {
                    () if routes.contains(&Route::Local) => Way::Local,
                    () if has_other_ports || routes.iter().any(may_be_routed) => Way::Unknown,
                    () => Way::Across,
                }
            }
            _ => Way::Unknown,
        }
    }

    fn routed(&self, table: &mut Table, seen_at: Point, class: u16, flow: &Flow) -> Way {
        let routes = if class == class::OUTGOING {
            table.routes(None, flow)
        } else {
            let entries = self.points[seen_at].iter().map(|it| self.topology.top(it));
            let routes = entries.flat_map(|entry| table.routes(Some(entry.index), flow));
            routes.collect()
        };
        agreed(routes.into_iter().map(|route| {
            match route {
                Route::Local => Way::Local,
                Route::By(interface) => (self.topology.get(interface))
                    .map_or(Way::Unknown, |link| self.exit(link, seen_at.other())),
                Route::None | Route::Uncertain => Way::Unknown,
            }
        }))
    }

    /// Whether what is sent by `link` passes `point`.
    fn exit(&self, link: &Link, point: Point) -> Way {
        if self.points[point].iter().any(|it| it.index == link.index) {
            return Way::Across;
        }
        let below: Vec<_> = self.topology.below(link).collect();
        match below[..] {
            _ if is_tunnel(link) => Way::Unknown,
            [] => Way::Elsewhere,
            _ => agreed(below.into_iter().map(|it| self.exit(it, point))),
        }
    }
}

fn is_tunnel(link: &Link) -> bool {
    TUNNELS.contains(&link.kind.as_str())
}

fn agreed(ways: impl Iterator<Item = Way>) -> Way {
    ways.reduce(|one, other| if one == other { one } else { Way::Unknown })
        .unwrap_or(Way::Unknown)
}

/// What the host's routing rules go by, beyond addresses and interfaces.
struct Rules {
    /// A capture does not show a packet's mark, so each is tried.
    marks: Vec<u32>,
    read_ports: bool,
    are_opaque: bool,
}

impl Rules {
    fn read(netlink: &mut Netlink) -> Rules {
        let mut rules = Rules {
            marks: vec![0],
            read_ports: false,
            are_opaque: false,
        };
        // A kernel without policy routing has no rules to list.
        _ = netlink.list(libc::RTM_GETRULE, &[0; ROUTE_HEADER], |rule| {
            let attributes = rule.get(ROUTE_HEADER..).unwrap_or_default();
            let has = |kind| attribute(attributes, kind).is_some();
            let reads_class = rule.get(3) != Some(&0) || has(FRA_DSCP);
            rules.are_opaque |= reads_class || rules.marks.len() >= MAX_MARKS;
            rules.read_ports |= FRA_SERVICE.into_iter().any(has);
            let mark = number(attributes, FRA_FWMARK).unwrap_or(0);
            if !rules.are_opaque && !rules.marks.contains(&mark) {
                rules.marks.push(mark);
            }
        });
        rules
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Local,
    By(u32),
    /// The host would not forward it.
    None,
    /// It has several next hops, or the rules go by something that is not known.
    Uncertain,
}

struct Table {
    netlink: Netlink,
    rules: Rules,
    lookups: usize,
}

impl Table {
    /// Each route that a packet may take which came in by `entry`; without one, the routes back to
    /// its source.
    fn routes(&mut self, entry: Option<u32>, flow: &Flow) -> Vec<Route> {
        let question = question(entry, flow);
        self.lookups += self.rules.marks.len();
        let look_up = |mark: &u32| {
            let mut question = question.clone();
            put(&mut question, libc::RTA_MARK, &mark.to_ne_bytes());
            match self.netlink.get(libc::RTM_GETROUTE, &question, read_route) {
                Some(Route::By(_)) if self.rules.are_opaque => Route::Uncertain,
                route => route.unwrap_or(Route::None),
            }
        };
        self.rules.marks.iter().map(look_up).collect()
    }
}

fn question(entry: Option<u32>, flow: &Flow) -> Vec<u8> {
    let (family, bits) = if flow.dst.is_v4() {
        (libc::AF_INET as u8, 32)
    } else {
        (libc::AF_INET6 as u8, 128)
    };
    let mut body = vec![family, bits, entry.map_or(0, |_| bits), 0, 0, 0, 0, 0];
    body.extend(RTM_F_FIB_MATCH.to_ne_bytes());
    let mut put_address = |kind, address: Address| {
        let bytes = address.bits().to_be_bytes();
        put(&mut body, kind, &bytes[16 - usize::from(bits / 8)..]);
    };
    let Some(entry) = entry else {
        put_address(libc::RTA_DST, flow.src);
        return body;
    };
    put_address(libc::RTA_DST, flow.dst);
    put_address(libc::RTA_SRC, flow.src);
    put(&mut body, libc::RTA_IIF, &entry.to_ne_bytes());
    if let (protocol::TCP | protocol::UDP, Some((src, dst))) = (flow.protocol(), flow.ports()) {
        put(&mut body, RTA_IP_PROTO, &[flow.protocol()]);
        put(&mut body, RTA_SPORT, &src.to_be_bytes());
        put(&mut body, RTA_DPORT, &dst.to_be_bytes());
    }
    body
}

fn read_route(route: &[u8]) -> Option<Route> {
    let exit = number(route.get(ROUTE_HEADER..)?, libc::RTA_OIF);
    Some(match route[7] {
        libc::RTN_LOCAL | libc::RTN_ANYCAST | libc::RTN_BROADCAST => Route::Local,
        libc::RTN_UNICAST => exit.map_or(Route::Uncertain, Route::By),
        _ => Route::None,
    })
}
