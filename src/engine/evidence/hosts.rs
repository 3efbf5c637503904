//! Which hosts cross both points, and on which side of them they are.

use foldhash::HashMap;

use crate::engine::judge::Crossing;
use crate::model::{ByDirection, Direction};
use crate::packet::{Address, Flow};

/// What a hash map of 2^16 slots holds.
const MAX_HOSTS: usize = 57_000;
/// The low bits left out of IPv4 and IPv6 addresses: none, and more each time that there are too many.
const LEFT_OUT: [(u32, u32); 6] = [(0, 0), (8, 16), (8, 64), (16, 80), (24, 112), (32, 120)];

/// The hosts as one point names them.
#[derive(Default)]
pub struct Hosts {
    /// Whether each is where a direction starts.
    origins: HashMap<Address, ByDirection<bool>>,
    coarsenings: usize,
}

impl Hosts {
    /// Notes a flow that crossed, for those of its hosts that are of interest.
    pub fn add(&mut self, flow: &Flow, direction: Direction, is_wanted: impl Fn(Address) -> bool) {
        for (host, origin_of) in [(flow.src, direction), (flow.dst, direction.opposite())] {
            if is_wanted(host) {
                self.origins.entry(self.network(host)).or_default()[origin_of] = true;
            }
        }
        while self.origins.len() >= MAX_HOSTS && self.coarsenings + 1 < LEFT_OUT.len() {
            self.coarsen();
        }
    }

    /// For each direction, whether packets of this host cross in a way that puts it at the start.
    pub fn origins(&self, host: Address) -> ByDirection<bool> {
        self.origins
            .get(&self.network(host))
            .copied()
            .unwrap_or_default()
    }

    /// Whether any packet of this host crosses.
    pub fn crosses(&self, host: Address) -> bool {
        self.origins(host).values().any(|&it| it)
    }

    /// Whether the hosts of this flow cross, each from its own side.
    pub fn are_on_opposite_sides(&self, flow: &Flow) -> bool {
        let is_across = |direction| self.crossing(flow, direction) == Crossing::Hosts;
        Direction::BOTH.into_iter().any(is_across)
    }

    /// What its hosts say of a packet whose conversation does not cross.
    pub fn crossing(&self, flow: &Flow, direction: Direction) -> Crossing {
        let [src, dst] = [flow.src, flow.dst].map(|host| self.origins(host));
        // A group's members are on both sides.
        let are_neighbours =
            !flow.dst.is_group() && Direction::BOTH.into_iter().any(|it| src[it] && dst[it]);
        match src[direction] && dst[direction.opposite()] {
            true => Crossing::Hosts,
            false if are_neighbours => Crossing::Elsewhere,
            false => Crossing::Nothing,
        }
    }

    /// Whether hosts had to be followed by network.
    pub fn is_coarse(&self) -> bool {
        self.coarsenings > 0
    }

    fn network(&self, host: Address) -> Address {
        let (v4_bits, v6_bits) = LEFT_OUT[self.coarsenings];
        let bits = if host.is_v4() { v4_bits } else { v6_bits };
        Address::from_bits(host.bits() >> bits << bits)
    }

    #[cold]
    fn coarsen(&mut self) {
        self.coarsenings += 1;
        for (host, origins) in std::mem::take(&mut self.origins) {
            let merged = self.origins.entry(self.network(host)).or_default();
            *merged = ByDirection::from_fn(|it| merged[it] || origins[it]);
        }
    }
}
