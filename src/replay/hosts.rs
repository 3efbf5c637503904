//! Which hosts cross both points, from one point's counts.
//!
//! Every packet counts for its source on one side of the path and for its destination on the other.
//! When the packets that only this point saw have been taken off again, what remains has crossed.

use foldhash::HashMap;

use crate::model::Direction;
use crate::packet::{Address, Flow, Sighting};

/// With one run's new hosts, what a hash map of 2^16 slots holds.
const MAX_HOSTS: usize = 57_000;
/// Packets whose hosts are looked up together.
const RUN: usize = 64;
/// The low bits left out of IPv4 and IPv6 addresses, each time that there are too many.
const COARSENING: [(u32, u32); 5] = [(8, 16), (8, 64), (16, 80), (24, 112), (32, 120)];

#[derive(Default)]
pub(super) struct Hosts {
    /// Each host's place in `counts`.
    v4: HashMap<u32, u16>,
    /// Kept apart, so that the IPv4 map is a third of the size and stays in the cache.
    v6: HashMap<(u64, u64), u16>,
    /// Packets with the host on the upstream side, and on the downstream side. They wrap.
    counts: Vec<[u32; 2]>,
    coarsenings: usize,
    /// The bits that the latest of them leaves out.
    left_out: (u32, u128),
}

impl Hosts {
    /// Counts packets, and shows `early` the first `firsts` from each source on its side.
    #[inline(never)]
    pub fn add_all(
        &mut self,
        sightings: &[Sighting],
        lane: Direction,
        firsts: u32,
        early: &mut dyn FnMut(&Sighting),
    ) {
        for run in sightings.chunks(RUN) {
            while self.counts.len() >= MAX_HOSTS {
                self.coarsen();
            }
            // With no count written in between, the lookups overlap.
            let mut places = [[0; 2]; RUN];
            for (Sighting { flow, .. }, places) in run.iter().zip(&mut places) {
                *places = [self.admit(flow.src), self.admit(flow.dst)];
            }
            for (sighting, [src, dst]) in run.iter().zip(places) {
                self.count(dst, lane.opposite(), 1);
                if self.count(src, lane, 1) < firsts {
                    early(sighting);
                }
            }
        }
    }

    /// Takes off a packet that did not cross.
    pub fn remove(&mut self, flow: &Flow, lane: Direction) {
        for (host, origin_of) in [(flow.src, lane), (flow.dst, lane.opposite())] {
            self.place(host)
                .map(|place| self.count(place, origin_of, u32::MAX));
        }
    }

    /// Whether packets of this host cross in a way that puts it where `direction` starts.
    pub fn is_origin(&self, host: Address, direction: Direction) -> bool {
        self.place(host)
            .is_some_and(|place| self.counts[usize::from(place)][direction as usize] != 0)
    }

    /// Whether hosts had to be counted by network.
    pub fn is_coarse(&self) -> bool {
        self.coarsenings > 0
    }

    #[inline(always)]
    fn v4_network(&self, host: Address) -> u32 {
        host.0[1] as u32 & !self.left_out.0
    }

    #[inline(always)]
    fn v6_network(&self, host: Address) -> (u64, u64) {
        Address::from_bits(host.bits() & !self.left_out.1).0.into()
    }

    #[inline(always)]
    fn place(&self, host: Address) -> Option<u16> {
        if host.is_v4() {
            self.v4.get(&self.v4_network(host)).copied()
        } else {
            self.v6.get(&self.v6_network(host)).copied()
        }
    }

    /// Returns the count before.
    #[inline(always)]
    fn count(&mut self, place: u16, origin_of: Direction, step: u32) -> u32 {
        let count = &mut self.counts[usize::from(place)][origin_of as usize];
        std::mem::replace(count, count.wrapping_add(step))
    }

    #[inline(always)]
    fn admit(&mut self, host: Address) -> u16 {
        match self.place(host) {
            Some(place) => place,
            None => self.admit_new(host),
        }
    }

    #[cold]
    fn admit_new(&mut self, host: Address) -> u16 {
        let place = self.counts.len() as u16;
        self.counts.push([0; 2]);
        if host.is_v4() {
            self.v4.insert(self.v4_network(host), place);
        } else {
            self.v6.insert(self.v6_network(host), place);
        }
        place
    }

    #[cold]
    fn coarsen(&mut self) {
        let finer = std::mem::take(self);
        let (v4_bits, v6_bits) = COARSENING[finer.coarsenings];
        self.coarsenings = finer.coarsenings + 1;
        self.left_out = (u32::MAX >> (32 - v4_bits), (1 << v6_bits) - 1);
        let v4 = finer
            .v4
            .into_iter()
            .map(|(bits, place)| (Address::v4(bits), place));
        let v6 = finer
            .v6
            .into_iter()
            .map(|(words, place)| (Address(words.into()), place));
        for (host, old_place) in v4.chain(v6) {
            let place = self.admit(host);
            for (side, count) in Direction::BOTH
                .into_iter()
                .zip(finer.counts[usize::from(old_place)])
            {
                self.count(place, side, count);
            }
        }
    }
}
