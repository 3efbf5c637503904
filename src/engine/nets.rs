//! Direction by `--upstream-net`.

use ipnet::IpNet;

use crate::model::Direction;
use crate::packet::Address;

/// The networks whose packets travel forward.
#[derive(Clone, Debug, Default)]
pub struct Nets {
    /// First and last address, and whether they are IPv4, which `::/0` must not take in.
    ranges: Vec<(u128, u128, bool)>,
}

impl Nets {
    /// The set of these networks.
    pub fn new(nets: &[IpNet]) -> Nets {
        let range = |net: &IpNet| {
            let (first, last) = (Address::from(net.network()), Address::from(net.broadcast()));
            (first.bits(), last.bits(), first.is_v4())
        };
        Nets {
            ranges: nets.iter().map(range).collect(),
        }
    }

    /// Whether none was given.
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// Which way a packet from `src` travels; forward if no network was given.
    #[inline]
    pub fn direction(&self, src: Address) -> Direction {
        let holds = |&(first, last, is_v4): &(u128, u128, bool)| {
            (first..=last).contains(&src.bits()) && is_v4 == src.is_v4()
        };
        if self.is_empty() || self.ranges.iter().any(holds) {
            Direction::Forward
        } else {
            Direction::Reverse
        }
    }
}
