//! The keys whose sightings become leftovers.
//!
//! Those that a pair of windows listed, of course. But in a steady stream of identical packets, one
//! that is in flight at a cut cancels against the next, and that one against the next, so that its
//! opposite would be listed only when the stream ends. A listed key therefore stays open for as long
//! as it keeps coming. Where that fails, the key ends up both lost and unexpected, and a further pass
//! keeps it open throughout.

use foldhash::{HashMap, HashSet};

use crate::time::{Nanos, Time};

const FILTER_WORDS: usize = 1 << 11;
/// Keys that stay open for their repeats.
const MAX_LASTING: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Listed in this group.
    Listed,
    /// Listed in the one before.
    Carried,
    /// Seen again since, lastly in the group of this time.
    Repeating(Time),
}

pub(super) struct OpenKeys<'a> {
    always: &'a HashSet<u64>,
    /// The filter of those alone.
    always_filter: Vec<u64>,
    keys: HashMap<u64, State>,
    /// One bit for each key, since most sightings have none of them.
    filter: Vec<u64>,
    now: Time,
}

impl<'a> OpenKeys<'a> {
    pub fn new(always: &'a HashSet<u64>) -> OpenKeys<'a> {
        let mut always_filter = vec![0; FILTER_WORDS];
        mark(&mut always_filter, always.iter());
        OpenKeys {
            always,
            always_filter,
            keys: HashMap::default(),
            filter: Vec::new(),
            now: Time::MIN,
        }
    }

    /// Opens keys as though the latest group had listed them.
    pub fn carry(&mut self, keys: impl Iterator<Item = u64>) {
        keys.for_each(|key| _ = self.keys.entry(key).or_insert(State::Listed));
    }

    /// Moves on to the next group; false if no key is open in it.
    pub fn begin_group(&mut self, listed: &[u64], now: Time, patience: Nanos) -> bool {
        self.now = now;
        let mut lasting = 0;
        let older = |(key, state)| match state {
            State::Listed => Some((key, State::Carried)),
            State::Repeating(last) if (now - last).abs() <= patience && lasting < MAX_LASTING => {
                lasting += 1;
                Some((key, state))
            }
            _ => None,
        };
        let kept: Vec<_> = self.keys.drain().filter_map(older).collect();
        self.keys.shrink_to(2 * (kept.len() + listed.len()));
        self.keys.extend(kept);
        self.carry(listed.iter().copied());
        if self.keys.is_empty() && self.always.is_empty() {
            return false;
        }
        self.filter.clone_from(&self.always_filter);
        mark(&mut self.filter, self.keys.keys());
        true
    }

    /// False if no open key has this low half.
    #[inline(always)]
    pub fn may_hold(&self, low: u32) -> bool {
        self.filter[word(low.into())] >> (low % 64) & 1 == 1
    }

    /// Whether a sighting of this group becomes a leftover.
    pub fn holds(&mut self, key: u64) -> bool {
        let Some(state) = self.keys.get_mut(&key) else {
            return self.always.contains(&key);
        };
        if *state != State::Listed {
            *state = State::Repeating(self.now);
        }
        true
    }
}

fn mark<'a>(filter: &mut [u64], keys: impl Iterator<Item = &'a u64>) {
    keys.for_each(|&key| filter[word(key)] |= 1 << (key % 64));
}

#[inline(always)]
fn word(key: u64) -> usize {
    (key / 64) as usize % FILTER_WORDS
}
