//! The connections between probes and their collectors, which are not measured.

use std::net::SocketAddr;

use super::{Address, Flow, protocol};

/// The probes that one host keeps track of.
const MAX_ENDS: usize = 1024;

/// Where probes are reached. Every probe must skip the same connections, so each host passes on
/// what it learns. An end is added only once a connection to it has proved the key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProbeLinks(Vec<ProbeEnd>);

/// A probe's end of its links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProbeEnd {
    /// Its TCP port.
    pub port: u16,
    /// `None` for any, since protocol 1 tells only of ports.
    pub address: Option<Address>,
}

impl From<SocketAddr> for ProbeEnd {
    fn from(end: SocketAddr) -> ProbeEnd {
        ProbeEnd {
            port: end.port(),
            address: Some(end.ip().into()),
        }
    }
}

impl ProbeLinks {
    /// These ports, at any address.
    pub fn of_ports(ports: &[u16]) -> ProbeLinks {
        let mut links = ProbeLinks::default();
        links.extend(ports.iter().map(|&port| ProbeEnd {
            port,
            address: None,
        }));
        links
    }

    /// Adds ends, as far as there is room.
    pub fn extend(&mut self, ends: impl IntoIterator<Item = ProbeEnd>) {
        for end in ends {
            if let (Err(place), true) = (self.0.binary_search(&end), self.0.len() < MAX_ENDS) {
                self.0.insert(place, end);
            }
        }
    }

    /// Every end, in order.
    pub fn ends(&self) -> impl ExactSizeIterator<Item = ProbeEnd> {
        self.0.iter().copied()
    }

    /// Their ports, in order and each once.
    pub fn ports(&self) -> Vec<u16> {
        let mut ports: Vec<u16> = self.ends().map(|end| end.port).collect();
        ports.dedup();
        ports
    }

    /// All of them, if a peer has not been told of them all; `told` is how many it has.
    pub fn news(&self, told: &mut usize) -> ProbeLinks {
        if std::mem::replace(told, self.0.len()) == self.0.len() {
            ProbeLinks::default()
        } else {
            self.clone()
        }
    }

    /// Whether the flow is TCP to or from one of the ends.
    #[inline(always)]
    pub fn carry(&self, flow: &Flow) -> bool {
        let (Some(lowest), Some(highest)) = (self.0.first(), self.0.last()) else {
            return false;
        };
        let is_end =
            |address, port| (lowest.port..=highest.port).contains(&port) && self.has(address, port);
        flow.protocol() == protocol::TCP
            && (flow.ports())
                .is_some_and(|(src, dst)| is_end(flow.src, src) || is_end(flow.dst, dst))
    }

    #[inline(never)]
    fn has(&self, address: Address, port: u16) -> bool {
        let is_known = |address| self.0.binary_search(&ProbeEnd { port, address }).is_ok();
        is_known(Some(address)) || is_known(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_end_is_an_address_and_a_tcp_port_or_a_port_alone() {
        let mut links = ProbeLinks::of_ports(&[7]);
        let probe: SocketAddr = "[::ffff:192.0.2.1]:19465".parse().unwrap();
        links.extend([probe.into()]);
        let [probe, other] = [0xc000_0201, 0xc000_0202].map(Address::v4);
        let carry = |protocol, ports| {
            let flow = Flow::new(other, probe, protocol, Some(ports));
            assert_eq!(links.carry(&flow), links.carry(&flow.reversed()));
            links.carry(&flow)
        };
        assert!(carry(protocol::TCP, (40_000, 19465)) && carry(protocol::TCP, (7, 80)));
        assert!(!carry(protocol::TCP, (19465, 40_000)) && !carry(protocol::UDP, (40_000, 19465)));
        assert_eq!(links.ports(), [7, 19465]);
    }
}
