//! Which hosts cross both points, from one point's counts.
//!
//! Every packet counts for its source on one side of the path and for its destination on the other.
//! When the packets that only this point saw have been taken off again, what remains has crossed.

use foldhash::HashMap;

use crate::engine::Direction;
use crate::packet::{Address, Flow};

/// What a hash map of 2^16 slots holds.
const MAX_HOSTS: usize = 57_000;
/// The low bits left out of IPv4 and IPv6 addresses, each time that there are too many.
const COARSENING: [(u32, u32); 6] = [(0, 0), (8, 16), (8, 64), (16, 80), (24, 112), (32, 120)];

#[derive(Default)]
pub(super) struct Hosts {
    /// Packets with the host on the upstream side, and on the downstream side. They wrap.
    counts: HashMap<u128, [u32; 2]>,
    level: usize,
}

impl Hosts {
    /// Counts a packet, and returns how many its source had before on that side.
    #[inline(always)]
    pub fn add(&mut self, flow: &Flow, lane: Direction) -> u32 {
        self.count(flow.dst, lane.opposite(), 1);
        self.count(flow.src, lane, 1)
    }

    /// Takes off a packet that did not cross.
    pub fn remove(&mut self, flow: &Flow, lane: Direction) {
        self.count(flow.dst, lane.opposite(), u32::MAX);
        self.count(flow.src, lane, u32::MAX);
    }

    /// Whether packets of this host cross in a way that puts it where `direction` starts.
    pub fn is_origin(&self, host: Address, direction: Direction) -> bool {
        self.counts
            .get(&self.network(host))
            .is_some_and(|counts| counts[direction as usize] != 0)
    }

    /// Whether hosts had to be counted by network.
    pub fn is_coarse(&self) -> bool {
        self.level > 0
    }

    #[inline(always)]
    fn network(&self, host: Address) -> u128 {
        if self.level == 0 {
            return host.bits();
        }
        let (v4, v6) = COARSENING[self.level];
        host.bits() & u128::MAX << if host.is_v4() { v4 } else { v6 }
    }

    #[inline(always)]
    fn count(&mut self, host: Address, origin_of: Direction, step: u32) -> u32 {
        let counts = match self.counts.get_mut(&self.network(host)) {
            Some(counts) => counts,
            None => self.admit(host),
        };
        let before = counts[origin_of as usize];
        counts[origin_of as usize] = before.wrapping_add(step);
        before
    }

    #[inline(never)]
    fn admit(&mut self, host: Address) -> &mut [u32; 2] {
        while self.counts.len() >= MAX_HOSTS {
            self.level += 1;
            for (bits, counts) in std::mem::take(&mut self.counts) {
                let sums = self
                    .counts
                    .entry(self.network(Address::from_bits(bits)))
                    .or_default();
                *sums = [0, 1].map(|side| sums[side].wrapping_add(counts[side]));
            }
        }
        self.counts.entry(self.network(host)).or_default()
    }
}
