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
    v4: HashMap<u32, [u32; 2]>,
    /// Kept apart, so that the IPv4 map is a third of the size and stays in the cache.
    v6: HashMap<(u64, u64), [u32; 2]>,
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
        let counts = if host.is_v4() {
            self.v4.get(&self.v4_network(host))
        } else {
            self.v6.get(&self.v6_network(host))
        };
        counts.is_some_and(|counts| counts[direction as usize] != 0)
    }

    /// Whether hosts had to be counted by network.
    pub fn is_coarse(&self) -> bool {
        self.level > 0
    }

    #[inline(always)]
    fn v4_network(&self, host: Address) -> u32 {
        match self.level {
            0 => host.0[1] as u32,
            level => (host.0[1] & u64::MAX << COARSENING[level].0) as u32,
        }
    }

    #[inline(always)]
    fn v6_network(&self, host: Address) -> (u64, u64) {
        match self.level {
            0 => host.0.into(),
            level => Address::from_bits(host.bits() & u128::MAX << COARSENING[level].1)
                .0
                .into(),
        }
    }

    #[inline(always)]
    fn count(&mut self, host: Address, origin_of: Direction, step: u32) -> u32 {
        let known = if host.is_v4() {
            self.v4.get_mut(&self.v4_network(host))
        } else {
            self.v6.get_mut(&self.v6_network(host))
        };
        let counts = match known {
            Some(counts) => counts,
            None => self.admit(host),
        };
        let before = counts[origin_of as usize];
        counts[origin_of as usize] = before.wrapping_add(step);
        before
    }

    #[inline(never)]
    fn admit(&mut self, host: Address) -> &mut [u32; 2] {
        while self.v4.len() + self.v6.len() >= MAX_HOSTS {
            self.level += 1;
            let v4 = std::mem::take(&mut self.v4)
                .into_iter()
                .map(|(bits, counts)| (Address::v4(bits), counts));
            let v6 = std::mem::take(&mut self.v6)
                .into_iter()
                .map(|(words, counts)| (Address(words.into()), counts));
            for (host, counts) in v4.chain(v6) {
                let sums = self.counts_of(host);
                *sums = [0, 1].map(|side| sums[side].wrapping_add(counts[side]));
            }
        }
        self.counts_of(host)
    }

    fn counts_of(&mut self, host: Address) -> &mut [u32; 2] {
        if host.is_v4() {
            self.v4.entry(self.v4_network(host)).or_default()
        } else {
            self.v6.entry(self.v6_network(host)).or_default()
        }
    }
}
