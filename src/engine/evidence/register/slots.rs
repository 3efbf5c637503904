//! The accounts of the latest conversations, in a table that never pauses to make room.

use super::{Aside, Mark};
use crate::cpu::prefetch_all;
use crate::engine::evidence::{Account, Conversation, Way};
use crate::model::{Both, OneOfTwo};
use crate::time::Time;

const SETS: usize = 1 << 13;
const WAYS: usize = 4;
/// A flow that is known to cross gives a witness every so many ticks, and any other in each tick.
const PROVED_GAP: u16 = 30;
/// The first witnesses of a tick are taken whatever their keys.
const FIRST_WITNESSES: u8 = 8;
/// A flood of new conversations displaces those whose standing is known only when they have been
/// silent this many ticks longer.
const SENIORITY: i32 = 1000;

/// Time in steps of 67 ms. It wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tick(u16);

impl Tick {
    #[inline(always)]
    pub fn of(time: Time) -> Tick {
        Tick((time.0 >> 26) as u16)
    }

    #[inline(always)]
    fn since(self, earlier: Tick) -> u16 {
        self.0.wrapping_sub(earlier.0)
    }
}

/// What every packet needs of its conversation, besides the account.
#[derive(Clone, Copy, Default)]
struct Slot {
    /// Never zero once it is in use.
    tag: u32,
    /// Of its account and standing.
    place: u16,
    heard: Tick,
    /// When each flow last gave a witness, if it is known to cross.
    witnessed: Both<Way, Tick>,
    is_proved: Both<Way, bool>,
    aside: Option<Aside>,
}

/// One flow's witnesses.
#[derive(Clone, Copy, Default)]
struct Witnesses {
    tick: Tick,
    /// How many there were in that tick, and the most trailing zeros of their keys.
    count: u8,
    rarest: u8,
}

#[derive(Clone, Copy)]
struct Standing {
    /// The time of each flow's latest witness that crossed.
    proofs: Both<Way, Time>,
    witnesses: Both<Way, Witnesses>,
}

pub(super) struct Slots {
    slots: Vec<Slot>,
    accounts: Vec<Account>,
    standings: Vec<Standing>,
}

#[inline(always)]
fn tag(conversation: Conversation) -> u32 {
    (conversation.0 >> 32) as u32 | 1
}

impl Slots {
    pub fn new() -> Slots {
        Slots {
            slots: vec![Slot::default(); SETS * WAYS],
            accounts: Vec::new(),
            standings: Vec::new(),
        }
    }

    /// Starts to fetch what [`Slots::likeliest`] will read.
    #[inline(always)]
    pub fn prefetch_set(&self, conversation: Conversation) {
        prefetch_all(&self.slots[conversation.0 as usize % SETS * WAYS..][..WAYS]);
    }

    /// Starts to fetch a slot's account, if it has one.
    #[inline(always)]
    pub fn prefetch_account(&self, slot: usize) {
        if let Some(account) = self.accounts.get(usize::from(self.slots[slot].place)) {
            prefetch_all(account);
        }
    }

    /// The conversation's slot if it has one, and else another of its set.
    #[inline(always)]
    pub fn likeliest(&self, conversation: Conversation) -> usize {
        let first = conversation.0 as usize % SETS * WAYS;
        let set = self.slots[first..first + WAYS].iter().zip(0..);
        let is_own = |(slot, way): (&Slot, usize)| usize::from(slot.tag == tag(conversation)) * way;
        first + set.map(is_own).sum::<usize>() % WAYS
    }

    #[inline(always)]
    pub fn holds(&self, slot: usize, conversation: Conversation) -> bool {
        self.slots[slot].tag == tag(conversation)
    }

    pub fn find(&self, conversation: Conversation) -> Option<usize> {
        Some(self.likeliest(conversation)).filter(|&it| self.holds(it, conversation))
    }

    /// Gives an account the slot of its conversation, or else the one that is missed least.
    pub fn open(&mut self, account: Account) -> usize {
        let (conversation, now) = (account.conversation, Tick::of(account.began));
        let first = conversation.0 as usize % SETS * WAYS;
        let idleness = |&index: &usize| match self.slots[index] {
            Slot { tag: 0, .. } => i32::MAX,
            slot => {
                let is_known = slot.aside.is_some() || self.is_proved(index);
                i32::from(now.since(slot.heard) as i16).abs() - SENIORITY * i32::from(is_known)
            }
        };
        let displaced = || (first..first + WAYS).max_by_key(idleness).unwrap_or(first);
        let index = self.find(conversation).unwrap_or_else(displaced);
        let standing = Standing {
            proofs: Both::new(Time::MIN, Time::MIN),
            witnesses: Both::default(),
        };
        let slot = &mut self.slots[index];
        if slot.tag == 0 {
            slot.place = self.accounts.len() as u16;
            self.accounts.push(account);
            self.standings.push(standing);
        }
        *slot = Slot {
            tag: tag(conversation),
            place: slot.place,
            heard: now,
            ..Slot::default()
        };
        self.accounts[usize::from(slot.place)] = account;
        self.standings[usize::from(slot.place)] = standing;
        index
    }

    #[inline(always)]
    pub fn account(&self, slot: usize) -> &Account {
        &self.accounts[usize::from(self.slots[slot].place)]
    }

    #[inline(always)]
    pub fn account_mut(&mut self, slot: usize) -> &mut Account {
        &mut self.accounts[usize::from(self.slots[slot].place)]
    }

    /// Notes a packet, and says whether it needs more than to be counted.
    #[inline(always)]
    pub fn mark(&mut self, slot: usize, way: Way, now: Tick) -> Option<Mark> {
        let slot = &mut self.slots[slot];
        slot.heard = now;
        let is_due = !slot.is_proved[way] || now.since(slot.witnessed[way]) >= PROVED_GAP;
        (slot.aside.map(Mark::Aside)).or(is_due.then_some(Mark::Candidate))
    }

    /// Of a busy flow that is not known to cross, the witnesses are those with the rarest keys,
    /// which even a sampled table holds.
    pub fn takes_witness(&mut self, slot: usize, way: Way, key: u64, now: Tick) -> bool {
        let slot = &mut self.slots[slot];
        if slot.is_proved[way] {
            let before = std::mem::replace(&mut slot.witnessed[way], now);
            return before != now;
        }
        let latest = &mut self.standings[usize::from(slot.place)].witnesses[way];
        if latest.tick != now {
            (latest.tick, latest.count, latest.rarest) = (now, 0, 0);
        }
        let rarity = key.trailing_zeros() as u8;
        let is_taken = latest.count < FIRST_WITNESSES || rarity > latest.rarest;
        (latest.count, latest.rarest) = (latest.count.saturating_add(1), latest.rarest.max(rarity));
        is_taken
    }

    /// Notes that a packet of this time crossed.
    pub fn prove(&mut self, slot: usize, way: Way, time: Time) {
        let slot = &mut self.slots[slot];
        (slot.is_proved[way], slot.aside) = (true, None);
        let proof = &mut self.standings[usize::from(slot.place)].proofs[way];
        *proof = time.max(*proof);
    }

    /// The time of each flow's latest packet that is known to have crossed, or [`Time::MIN`].
    pub fn proofs(&self, slot: usize) -> Both<Way, Time> {
        self.standings[usize::from(self.slots[slot].place)].proofs
    }

    pub fn is_proved(&self, slot: usize) -> bool {
        Way::BOTH
            .into_iter()
            .any(|way| self.slots[slot].is_proved[way])
    }

    pub fn is_proved_since(&self, slot: usize, time: Time) -> bool {
        self.proofs(slot).values().any(|&proof| proof > time)
    }

    pub fn aside(&self, slot: usize) -> Option<Aside> {
        self.slots[slot].aside
    }

    pub fn set_aside(&mut self, slot: usize, aside: Option<Aside>) {
        let slot = &mut self.slots[slot];
        slot.aside = aside;
        if aside.is_some() {
            slot.is_proved = Both::default();
            self.standings[usize::from(slot.place)].proofs = Both::new(Time::MIN, Time::MIN);
        }
    }

    /// Lets `change` decide anew for each conversation that is not known to cross.
    pub fn change_aside(&mut self, change: impl Fn(&Account) -> Option<Option<Aside>>) {
        for slot in 0..self.slots.len() {
            if self.slots[slot].tag != 0
                && !self.is_proved(slot)
                && let Some(aside) = change(self.account(slot))
            {
                self.slots[slot].aside = aside;
            }
        }
    }
}
