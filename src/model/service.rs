//! Many flows as one: all that go to, or come from, one port of one host.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;

use super::{Direction, FlowLoss};
use crate::packet::{Address, Flow, protocol};

/// The end that many flows share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Service {
    /// The IP protocol number.
    pub protocol: u8,
    /// The host.
    pub address: Address,
    /// Its port, if the protocol has any.
    pub port: Option<u16>,
}

/// In two writes, where a derived hash takes six.
impl Hash for Service {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(self.address.bits());
        state.write_u32(u32::from(self.protocol) << 16 | u32::from(self.port.unwrap_or(0)));
    }
}

impl Service {
    /// A flow's sending end and its receiving end.
    pub fn ends(flow: &Flow) -> [Service; 2] {
        let (src_port, dst_port) = flow.ports().unzip();
        [(flow.src, src_port), (flow.dst, dst_port)].map(|(address, port)| Service {
            protocol: flow.protocol(),
            address,
            port,
        })
    }

    /// Whether it is an end of this flow.
    pub fn holds(&self, flow: &Flow) -> bool {
        Service::ends(flow).contains(self)
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = protocol::name(self.protocol);
        match self.port {
            Some(port) => write!(
                f,
                "{protocol} {}",
                SocketAddr::new(self.address.into(), port)
            ),
            None => write!(f, "{protocol} {}", self.address),
        }
    }
}

/// What one service lost in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServiceLoss {
    /// The direction.
    pub direction: Direction,
    /// The service, as that direction's first point saw it.
    pub service: Service,
    /// Its flows.
    pub flows: u64,
    /// Those that lost something.
    pub lossy_flows: u64,
    /// The packets of all its flows.
    pub sent: u64,
    /// Those whose fate is known.
    pub compared: u64,
    /// Those that were lost.
    pub lost: u64,
}

impl ServiceLoss {
    /// No flows yet.
    pub fn none(direction: Direction, service: Service) -> ServiceLoss {
        ServiceLoss {
            direction,
            service,
            flows: 0,
            lossy_flows: 0,
            sent: 0,
            compared: 0,
            lost: 0,
        }
    }

    /// Counts one of its flows that lost something.
    pub fn add(&mut self, loss: &FlowLoss) {
        self.flows += 1;
        self.lossy_flows += 1;
        self.sent += loss.traffic.map_or(loss.packets, |it| it.sent);
        self.compared += loss.traffic.map_or(loss.packets, |it| it.compared);
        self.lost += loss.packets;
    }
}
