//! Services, and the wider sets of flows that a rule can name.

use std::cmp::Reverse;
use std::fmt;

use foldhash::{HashMap, HashSet};

use crate::model::{Facts, Service};
use crate::packet::{Address, Flow, protocol};

const FIRST_UNPRIVILEGED: u16 = 1024;
const FIRST_EPHEMERAL: u16 = 32_768;

/// Tells which end of a flow is the service: the one that more flows share, or else the lower port.
#[derive(Debug, Default)]
pub struct Services {
    /// The ends that several flows have, and how many.
    shared: HashMap<Service, u32>,
}

impl Services {
    /// Learns from a bounded sample of flows, which may repeat.
    pub fn among(flows: impl Iterator<Item = Flow>) -> Services {
        let flows: HashSet<Flow> = flows.map(|it| it.min(it.reversed())).collect();
        let mut shared = HashMap::<Service, u32>::default();
        for end in flows.iter().flat_map(Service::ends) {
            // Counting the clients' ends too would double the memory, and they are seldom shared.
            if end.port.is_some_and(|port| port < FIRST_EPHEMERAL) || flows.len() < 1 << 12 {
                *shared.entry(end).or_default() += 1;
            }
        }
        shared.retain(|_, flows| *flows > 1);
        shared.shrink_to_fit();
        Services { shared }
    }

    /// The service that a flow goes to or comes from. Without ports, that is its receiver.
    pub fn of(&self, flow: &Flow) -> Service {
        let [src, dst] = Service::ends(flow);
        let rank = |end: &Service| {
            let is_privileged = end.port.is_some_and(|port| port < FIRST_UNPRIVILEGED);
            (is_privileged, self.shared.get(end), Reverse(end.port))
        };
        match dst.port.is_some() && rank(&src) > rank(&dst) {
            true => src,
            false => dst,
        }
    }
}

/// The traffic that one rule of a filter could name. The narrower kinds come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Scope {
    Service(Service),
    /// A protocol and its port.
    Port(u8, u16),
    To(Address),
    From(Address),
    Protocol(u8),
    /// IPv4 if true, or IPv6.
    Version(bool),
}

impl Scope {
    /// The scopes that hold a flow, narrowest first.
    pub fn around(flow: &Flow, services: &Services) -> impl Iterator<Item = Scope> + use<> {
        let service = services.of(flow);
        let port = service.port.map(|port| Scope::Port(service.protocol, port));
        let wider = [
            Scope::To(flow.dst),
            Scope::From(flow.src),
            Scope::Protocol(flow.protocol()),
            Scope::Version(flow.src.is_v4()),
        ];
        [Scope::Service(service)]
            .into_iter()
            .chain(port)
            .chain(wider)
    }

    pub fn holds(&self, flow: &Flow) -> bool {
        match *self {
            Scope::Service(service) => service.holds(flow),
            Scope::Port(protocol, port) => {
                flow.protocol() == protocol
                    && flow.ports().is_some_and(|it| it.0 == port || it.1 == port)
            }
            Scope::To(address) => flow.dst == address,
            Scope::From(address) => flow.src == address,
            Scope::Protocol(protocol) => flow.protocol() == protocol,
            Scope::Version(is_v4) => flow.src.is_v4() == is_v4,
        }
    }

    pub fn facts(&self) -> Facts {
        let (protocol, address, port) = match *self {
            Scope::Service(it) => (Some(it.protocol), Some(it.address), it.port),
            Scope::Port(protocol, port) => (Some(protocol), None, Some(port)),
            Scope::To(address) | Scope::From(address) => (None, Some(address), None),
            Scope::Protocol(protocol) => (Some(protocol), None, None),
            Scope::Version(_) => (None, None, None),
        };
        Facts {
            protocol: protocol.map(protocol::name),
            address,
            port,
            ..Facts::default()
        }
    }
}

/// In words that follow "packets".
impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Scope::Service(service) => write!(f, "of {service}"),
            Scope::Port(protocol, port) => write!(f, "of {} port {port}", protocol::name(protocol)),
            Scope::To(address) => write!(f, "to {address}"),
            Scope::From(address) => write!(f, "from {address}"),
            Scope::Protocol(protocol) => write!(f, "of protocol {}", protocol::name(protocol)),
            Scope::Version(is_v4) => write!(f, "of IPv{}", if is_v4 { 4 } else { 6 }),
        }
    }
}
