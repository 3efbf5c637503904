//! One point's accounts of its recent conversations, in bounded memory.

use std::hash::{BuildHasher, RandomState};

use super::{Account, Conversation, Remark, Way};
use crate::cpu::prefetch;
use crate::engine::Batches;
use crate::model::OneOfTwo;
use crate::packet::Sighting;

/// With one batch's new conversations, it fills less than half of the largest [`Index`].
const MAX_OPEN: usize = 28_000;
/// The packets of each flow that are shown to [`Archive::early`].
const EARLY_PACKETS: u64 = 3;

/// Takes what [`Conversations`] does not keep.
pub trait Archive {
    /// An account that is closed: to make room, or since its ports serve a new connection.
    fn account(&mut self, account: &Account);
    /// A packet that the accounts cannot speak for.
    fn remark(&mut self, remark: Remark);
    /// One of the first few packets of a flow.
    fn early(&mut self, sighting: &Sighting);
}

/// The open accounts.
#[derive(Default)]
pub struct Conversations {
    index: Index,
    accounts: Vec<Account>,
    /// For each sighting of a batch: its conversation, its slot and then its place, and its way.
    steps: Vec<(Conversation, u16, Way)>,
}

/// Each open conversation's place among the accounts. Unlike a hash map's, its slots can be fetched
/// ahead.
struct Index {
    /// 0, or a conversation whose low bits are replaced by one more than its place.
    slots: Vec<u64>,
    /// Odd, and unknown to senders, who could else choose ports that crowd into one run of slots.
    spreader: u64,
}

impl Default for Index {
    fn default() -> Index {
        Index {
            slots: vec![0; Index::FEWEST_SLOTS],
            spreader: RandomState::new().hash_one(0) | 1,
        }
    }
}

impl Index {
    const PLACE: u64 = u16::MAX as u64;
    const FEWEST_SLOTS: usize = 1 << 10;
    const MOST_SLOTS: usize = 1 << 16;

    #[inline(always)]
    fn home(&self, conversation: Conversation) -> usize {
        (conversation.0.wrapping_mul(self.spreader) >> 48) as usize & (self.slots.len() - 1)
    }

    /// The conversation's place, or else the free slot for it.
    #[inline(always)]
    fn find(&self, conversation: Conversation, mut slot: usize) -> Result<usize, usize> {
        loop {
            match self.slots[slot] {
                0 => return Err(slot),
                held if held ^ conversation.0 <= Index::PLACE => {
                    return Ok((held & Index::PLACE) as usize - 1);
                }
                _ => slot = (slot + 1) & (self.slots.len() - 1),
            }
        }
    }

    #[inline(always)]
    fn put(&mut self, slot: usize, conversation: Conversation, place: usize) {
        self.slots[slot] = conversation.0 & !Index::PLACE | (place as u64 + 1);
    }

    /// Whether a batch of new conversations would make searches long.
    #[inline(always)]
    fn is_crowded(&self, open: usize) -> bool {
        (open + Batches::MOST) * 4 > self.slots.len() && self.slots.len() < Index::MOST_SLOTS
    }

    #[cold]
    fn rebuild(&mut self, slots: usize, accounts: &[Account]) {
        self.slots.clear();
        self.slots.resize(slots, 0);
        for (place, &Account { conversation, .. }) in accounts.iter().enumerate() {
            if let Err(slot) = self.find(conversation, self.home(conversation)) {
                self.put(slot, conversation, place);
            }
        }
    }
}

impl Conversations {
    /// Counts a batch whose sightings know their lanes.
    #[inline(always)]
    pub fn add_all(&mut self, batches: &Batches, archive: &mut impl Archive) {
        if self.accounts.len() >= MAX_OPEN {
            self.close_older_half(archive);
        } else if self.index.is_crowded(self.accounts.len()) {
            self.index
                .rebuild(2 * self.index.slots.len(), &self.accounts);
        }
        // Slots and accounts are seldom in the cache, so each loop fetches what the next will need.
        let mut steps = std::mem::take(&mut self.steps);
        steps.resize(Batches::MOST, (Conversation::default(), 0, Way::BOTH[0]));
        for (sighting, step) in batches.in_order().zip(&mut steps) {
            let (conversation, way) = Conversation::of(&sighting.flow);
            let home = self.index.home(conversation);
            prefetch(self.index.slots.as_ptr().wrapping_add(home));
            *step = (conversation, home as u16, way);
        }
        for (sighting, (conversation, place, _)) in batches.in_order().zip(&mut steps) {
            *place = match self.index.find(*conversation, usize::from(*place)) {
                Ok(known) => known,
                Err(slot) => self.open(*conversation, slot, sighting),
            } as u16;
            prefetch(self.accounts.as_ptr().wrapping_add(usize::from(*place)));
        }
        for (sighting, &(_, place, way)) in batches.in_order().zip(&steps) {
            let account = &mut self.accounts[usize::from(place)];
            if account.is_ended_by(sighting, way) {
                archive.account(account);
                *account = Account::new(account.conversation, sighting);
            }
            if account.add(sighting, way, &mut |remark| archive.remark(remark)) <= EARLY_PACKETS {
                archive.early(sighting);
            }
        }
        self.steps = steps;
    }

    /// The accounts that are still open.
    pub fn into_accounts(self) -> Vec<Account> {
        self.accounts
    }

    #[inline(never)]
    fn open(&mut self, conversation: Conversation, slot: usize, first: &Sighting) -> usize {
        self.index.put(slot, conversation, self.accounts.len());
        self.accounts.push(Account::new(conversation, first));
        self.accounts.len() - 1
    }

    #[cold]
    fn close_older_half(&mut self, archive: &mut impl Archive) {
        let age = |account: &Account| (account.latest(), account.conversation);
        let mut ages: Vec<_> = self.accounts.iter().map(age).collect();
        let middle = *ages.select_nth_unstable(MAX_OPEN / 2).1;
        self.accounts
            .extract_if(.., |it| age(it) < middle)
            .for_each(|it| archive.account(&it));
        self.index.rebuild(Index::MOST_SLOTS, &self.accounts);
    }
}
