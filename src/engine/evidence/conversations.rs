//! One point's accounts of its recent conversations, in bounded memory.

use foldhash::HashMap;

use super::{Account, Conversation, Remark, Way};
use crate::engine::Batches;
use crate::model::OneOfTwo;
use crate::packet::Sighting;

/// With one batch's new conversations, what a hash map of 2^15 slots holds.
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
    /// Each one's place in `accounts`. Apart from them it is small enough for the cache.
    places: HashMap<Conversation, u16>,
    accounts: Vec<Account>,
}

impl Conversations {
    /// Counts a batch whose sightings know their lanes.
    #[inline(always)]
    pub fn add_all(&mut self, batches: &Batches, archive: &mut impl Archive) {
        if self.accounts.len() >= MAX_OPEN {
            self.close_older_half(archive);
        }
        // With nothing written in between, the lookups overlap.
        let mut places = [(0, Way::BOTH[0]); Batches::MOST];
        for (sighting, place) in batches.in_order().zip(&mut places) {
            let (conversation, way) = Conversation::of(&sighting.flow);
            *place = match self.places.get(&conversation) {
                Some(&known) => (known, way),
                None => (self.open(conversation, sighting), way),
            };
        }
        for (sighting, (place, way)) in batches.in_order().zip(places) {
            let account = &mut self.accounts[usize::from(place)];
            if account.is_ended_by(sighting, way) {
                archive.account(account);
                *account = Account::new(account.conversation, sighting);
            }
            if account.add(sighting, way, &mut |remark| archive.remark(remark)) <= EARLY_PACKETS {
                archive.early(sighting);
            }
        }
    }

    /// The accounts that are still open.
    pub fn into_accounts(self) -> Vec<Account> {
        self.accounts
    }

    #[inline(never)]
    fn open(&mut self, conversation: Conversation, first: &Sighting) -> u16 {
        let place = self.accounts.len() as u16;
        self.accounts.push(Account::new(conversation, first));
        self.places.insert(conversation, place);
        place
    }

    #[cold]
    fn close_older_half(&mut self, archive: &mut impl Archive) {
        let age = |account: &Account| (account.latest(), account.conversation);
        let mut ages: Vec<_> = self.accounts.iter().map(age).collect();
        let middle = *ages.select_nth_unstable(MAX_OPEN / 2).1;
        self.accounts
            .extract_if(.., |it| age(it) < middle)
            .for_each(|it| archive.account(&it));
        self.places.clear();
        self.places
            .extend(self.accounts.iter().map(|it| it.conversation).zip(0..));
    }
}
