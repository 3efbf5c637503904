//! Traffic that is kept out of the tables, and the means to notice when it begins to cross.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::slots::Tick;
use crate::engine::Level;
use crate::engine::evidence::{Conversation, Hosts};
use crate::engine::judge::Crossing;
use crate::packet::{Address, Flow};

/// What a hash set of 2^13 slots holds.
const MAX_PAIRS: usize = 7000;
/// A host that never crosses, and works with so many others, is taken to be off the path.
const MANY_PARTNERS: u32 = 8;
/// A host that crosses, and works with so many that do not, is taken to serve a crowd elsewhere.
const CROWD: u32 = 64;
const MAX_KEYS: usize = 1 << 16;
/// The keys of one tick that are all kept. A quarter as many more are kept as a sample.
const KEYS_A_TICK: usize = 1024;

/// Why a conversation is set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aside {
    /// It belongs elsewhere.
    Elsewhere,
    /// It belongs elsewhere or is wholly blocked; nothing tells which.
    Suspect,
}

impl Aside {
    /// The crossing of its packets, given that of their hosts.
    pub(super) fn crossing(self, of_hosts: Crossing) -> Crossing {
        match self {
            Aside::Elsewhere => Crossing::Elsewhere,
            Aside::Suspect => of_hosts,
        }
    }
}

/// Pairs of hosts that work together without the other point, and of which one never crosses.
#[derive(Default)]
pub(super) struct Strangers {
    pairs: HashSet<[Address; 2]>,
    /// In how many of the pairs each host is.
    partners: HashMap<Address, u32>,
}

fn pair(flow: &Flow) -> [Address; 2] {
    [flow.src.min(flow.dst), flow.src.max(flow.dst)]
}

impl Strangers {
    /// Whether the pair is new.
    pub fn add(&mut self, flow: &Flow, hosts: &Hosts) -> bool {
        let is_new = !hosts.are_on_opposite_sides(flow)
            && self.pairs.len() < MAX_PAIRS
            && self.pairs.insert(pair(flow));
        for host in pair(flow).into_iter().filter(|_| is_new) {
            *self.partners.entry(host).or_default() += 1;
        }
        is_new
    }

    /// Takes note that the flow crosses.
    pub fn forget(&mut self, flow: &Flow) {
        if !self.pairs.is_empty() && self.pairs.remove(&pair(flow)) {
            for host in pair(flow) {
                self.partners.entry(host).and_modify(|count| *count -= 1);
            }
            self.partners.retain(|_, count| *count > 0);
        }
    }

    /// Whether a conversation that is not known to cross is set aside unheard. One of a crowd is
    /// only once it is answered, so that a new host still shows if it crosses or is blocked.
    pub fn cover(&self, flow: &Flow, is_two_way: bool, hosts: &Hosts) -> bool {
        if self.pairs.is_empty() || hosts.are_on_opposite_sides(flow) {
            return false;
        }
        let covers = |host: Address| {
            let partners = self.partners.get(&host).copied().unwrap_or(0);
            (partners >= MANY_PARTNERS && !hosts.crosses(host)) || (partners >= CROWD && is_two_way)
        };
        self.pairs.contains(&pair(flow)) || covers(flow.src) || covers(flow.dst)
    }
}

/// The keys of the latest packets that were set aside: all of them, or a sample if they are many.
#[derive(Default)]
pub(super) struct AsideKeys {
    kept: VecDeque<(u64, Conversation)>,
    tick: Tick,
    in_tick: usize,
}

impl AsideKeys {
    pub fn add(&mut self, key: u64, conversation: Conversation, now: Tick) {
        if std::mem::replace(&mut self.tick, now) != now {
            self.in_tick = 0;
        }
        let is_sampled = self.in_tick < KEYS_A_TICK * 5 / 4 && Level::FINEST.holds(key);
        if self.in_tick < KEYS_A_TICK || is_sampled {
            if self.kept.len() == MAX_KEYS {
                self.kept.pop_front();
            }
            self.kept.push_back((key, conversation));
            self.in_tick += 1;
        }
    }

    pub fn among(&self, wanted: &HashSet<u64>) -> Vec<(u64, Conversation)> {
        let kept = self.kept.iter().filter(|_| !wanted.is_empty());
        kept.filter(|it| wanted.contains(&it.0)).copied().collect()
    }
}
