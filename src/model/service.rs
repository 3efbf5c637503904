//! Many flows as one: all that go to, or come from, one port of one host.

use std::fmt;
use std::net::SocketAddr;

use super::Direction;
use crate::packet::{Address, protocol};

/// The end that many flows share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Service {
    /// The IP protocol number.
    pub protocol: u8,
    /// The host.
    pub address: Address,
    /// Its port, if the protocol has any.
    pub port: Option<u16>,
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
