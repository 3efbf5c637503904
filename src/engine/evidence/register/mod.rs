//! What one live point knows of its conversations, for one segment.
//!
//! A point cannot see whether its packets cross. So it notes a few of each conversation as
//! *witnesses*, and the reconciler tells it which packets of each window were left over. A witness
//! that was not has crossed, and with it its conversation and its hosts.
//!
//! Traffic that the judge finds not to cross is *set aside*: counted, but kept out of the tables.

mod aside;
mod slots;

use std::collections::VecDeque;
use std::ops::Range;

use foldhash::{HashMap, HashSet};

pub use self::aside::Aside;
use self::aside::{AsideKeys, Strangers};
use self::slots::{Slots, Tick};
use super::{Account, Conversation, Hearing, Hosts, Remark, Transcript, Way};
use crate::engine::Batches;
use crate::engine::judge::Crossing;
use crate::engine::learn::SEVERAL;
use crate::model::{Both, ByDirection, Direction, OneOfTwo};
use crate::packet::{Flow, Role, Sighting};
use crate::time::{Nanos, SECOND, Time};

const MAX_REMARKS: usize = 1 << 15;
/// Witnesses that wait in one lane.
const MAX_WITNESSES: usize = 1 << 14;
/// A conversation that crosses gives a witness every two seconds, so a proof this old has failed.
const PROOF_LASTS: Nanos = 6 * SECOND;
/// All that is set aside is measured again after this long, in case both points were wrong.
const ASIDE_LASTS: Nanos = 300 * SECOND;

/// What a point knows of one leftover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heard {
    /// What its conversation tells.
    pub hearing: Hearing,
    /// Whether its traffic is known to pass both points.
    pub crossing: Crossing,
    /// Its conversation did cross, but not lately.
    pub has_lapsed: bool,
    /// Its flow never crosses, though it has too many packets for a capture to miss by chance.
    pub flow_is_apart: bool,
    /// The packets of its flow; 0 if its conversation is forgotten.
    pub packets: u64,
}

/// What is to become of a packet, beyond being counted in its account.
#[derive(Clone, Copy)]
pub enum Mark {
    /// It stays out of the tables.
    Aside(Aside),
    /// It is to be [offered](Register::offer) as a witness, once it has its key.
    Candidate,
}

/// A packet of a batch that has a [`Mark`].
#[derive(Clone, Copy)]
pub struct Marked {
    /// Its place among the sightings of its lane.
    pub place: usize,
    /// What is to become of it.
    pub mark: Mark,
    slot: usize,
    way: Way,
    /// How many packets of its flow came before it.
    earlier: u64,
}

struct Witness {
    /// How many packets of its lane came before it.
    ordinal: u64,
    /// How many of its flow did.
    earlier: u64,
    key: u64,
    time: Time,
    flow: Flow,
}

/// One point's conversations and hosts, in bounded memory.
pub struct Register {
    slots: Slots,
    remarks: VecDeque<Remark>,
    /// The time of the latest remark that had to make room.
    remarks_from: Time,
    witnesses: ByDirection<VecDeque<Witness>>,
    /// The packets of each lane whose windows have been subtracted.
    acknowledged: ByDirection<u64>,
    hosts: Hosts,
    strangers: Strangers,
    aside_keys: AsideKeys,
    aside_lapses: Time,
}

impl Register {
    /// A register that begins at `start`.
    pub fn new(start: Time) -> Register {
        Register {
            slots: Slots::new(),
            remarks: VecDeque::new(),
            remarks_from: Time::MIN,
            witnesses: ByDirection::default(),
            acknowledged: ByDirection::default(),
            hosts: Hosts::default(),
            strangers: Strangers::default(),
            aside_keys: AsideKeys::default(),
            aside_lapses: start + ASIDE_LASTS,
        }
    }

    /// Counts a batch whose sightings know their lanes, and adds to `marked`, in order, those that
    /// need more.
    #[inline(always)]
    pub fn add_all(&mut self, batches: &Batches, marked: &mut ByDirection<Vec<Marked>>) {
        // Slots and accounts are seldom in the cache, so each loop fetches what the next will need.
        let mut found = [(Conversation(0), Way::BOTH[0], 0); Batches::MOST];
        for (sighting, found) in batches.in_order().zip(&mut found) {
            let (conversation, way) = Conversation::of(&sighting.flow);
            self.slots.prefetch_set(conversation);
            *found = (conversation, way, 0);
        }
        for (_, (conversation, _, likeliest)) in batches.in_order().zip(&mut found) {
            *likeliest = self.slots.likeliest(*conversation);
            self.slots.prefetch_account(*likeliest);
        }
        let mut places = ByDirection::<usize>::default();
        for (sighting, (conversation, way, likeliest)) in batches.in_order().zip(found) {
            let slot = match self.slots.holds(likeliest, conversation) {
                true if !self.slots.account(likeliest).is_ended_by(sighting, way) => likeliest,
                _ => self.open(conversation, way, sighting),
            };
            let (remarks, remarks_from) = (&mut self.remarks, &mut self.remarks_from);
            let packets = (self.slots.account_mut(slot)).add(sighting, way, &mut |remark| {
                keep(remarks, remarks_from, remark)
            });
            if packets == 1 {
                self.note_flow(slot, way, sighting);
            }
            let place = &mut places[sighting.lane()];
            if let Some(mark) = self.slots.mark(slot, way, Tick::of(sighting.time)) {
                marked[sighting.lane()].push(Marked {
                    place: *place,
                    mark,
                    slot,
                    way,
                    earlier: packets - 1,
                });
            }
            *place += 1;
        }
    }

    #[inline(never)]
    fn open(&mut self, conversation: Conversation, way: Way, first: &Sighting) -> usize {
        let goes_on = |&slot: &usize| !self.slots.account(slot).is_ended_by(first, way);
        let known = self.slots.find(conversation).filter(goes_on);
        known.unwrap_or_else(|| self.slots.open(Account::new(conversation, first)))
    }

    /// Decides anew, at the first packet of each flow, whether its conversation is set aside.
    #[inline(never)]
    fn note_flow(&mut self, slot: usize, way: Way, first: &Sighting) {
        if first.role() == Role::Rejection {
            return;
        }
        let is_two_way = self.slots.account(slot).packets()[way.back()] > 0;
        let is_stranger = !self.slots.is_proved(slot)
            && self.strangers.cover(&first.flow, is_two_way, &self.hosts);
        // What gets an answer is not blocked, and is to be judged again.
        if is_stranger || self.slots.aside(slot) == Some(Aside::Suspect) {
            (self.slots).set_aside(slot, is_stranger.then_some(Aside::Elsewhere));
        }
    }

    /// Takes a candidate as a witness if its conversation needs one. `ordinal` is how many packets
    /// of its lane came before it.
    pub fn offer(&mut self, marked: &Marked, sighting: &Sighting, ordinal: u64) {
        let waiting = &mut self.witnesses[sighting.lane()];
        let Sighting {
            key, time, flow, ..
        } = *sighting;
        if waiting.len() < MAX_WITNESSES
            && (self.slots).takes_witness(marked.slot, marked.way, key, Tick::of(time))
        {
            waiting.push_back(Witness {
                ordinal,
                earlier: marked.earlier,
                key,
                time,
                flow,
            });
        }
    }

    /// Notes the key of a packet that was set aside.
    pub fn note_aside(&mut self, marked: &Marked, key: u64, time: Time) {
        let conversation = self.slots.account(marked.slot).conversation;
        self.aside_keys.add(key, conversation, Tick::of(time));
    }

    /// Hears what became of the packets of these ordinals. `has_crossed` is asked of each key.
    pub fn acknowledge(
        &mut self,
        lane: Direction,
        ordinals: Range<u64>,
        has_crossed: impl Fn(u64, &Register, &Flow) -> bool,
    ) {
        let mut waiting = std::mem::take(&mut self.witnesses[lane]);
        // Those of these windows stay, since a finer table of them may follow.
        waiting.drain(..waiting.partition_point(|it| it.ordinal < ordinals.start));
        for witness in waiting.iter().take_while(|it| it.ordinal < ordinals.end) {
            if !has_crossed(witness.key, self, &witness.flow) {
                continue;
            }
            self.hosts.add(&witness.flow, lane, |_| true);
            self.strangers.forget(&witness.flow);
            let (conversation, way) = Conversation::of(&witness.flow);
            if let Some(slot) = self.slots.find(conversation) {
                self.slots.prove(slot, way, witness.time);
            }
        }
        self.witnesses[lane] = waiting;
        self.acknowledged[lane] = self.acknowledged[lane].max(ordinals.end);
    }

    /// Forgets the witnesses from before `oldest`, and lets what is due lapse.
    pub fn expire(&mut self, oldest: Time, now: Time) {
        for waiting in self.witnesses.values_mut() {
            waiting.drain(..waiting.iter().take_while(|it| it.time < oldest).count());
        }
        if now >= self.aside_lapses {
            self.aside_lapses = now + ASIDE_LASTS;
            self.strangers = Strangers::default();
            self.slots.change_aside(|_| Some(None));
        }
    }

    /// Sets the conversations of these flows aside. Where one belongs elsewhere, so does all else
    /// between its hosts, unless both of them cross.
    pub fn set_aside(&mut self, flows: &[(Flow, Aside)]) {
        let mut has_new_strangers = false;
        for (flow, aside) in flows {
            let Some(slot) = self.slots.find(Conversation::of(flow).0) else {
                continue;
            };
            let is_two_way = self
                .slots
                .account(slot)
                .packets()
                .values()
                .all(|&it| it > 0);
            // The flow that comes back by this path is to be measured still.
            if !self
                .slots
                .is_proved_since(slot, self.slots.account(slot).latest() - PROOF_LASTS)
            {
                self.slots.set_aside(slot, Some(*aside));
                has_new_strangers |= is_two_way
                    && *aside == Aside::Elsewhere
                    && self.strangers.add(flow, &self.hosts);
            }
        }
        if has_new_strangers {
            let (strangers, hosts) = (&self.strangers, &self.hosts);
            self.slots.change_aside(|account| {
                let is_two_way = account.packets().values().all(|&it| it > 0);
                (strangers.cover(&account.flow, is_two_way, hosts))
                    .then_some(Some(Aside::Elsewhere))
            });
        }
    }

    /// Why this flow is set aside now, if it is.
    pub fn aside(&self, flow: &Flow) -> Option<Aside> {
        match self.slots.find(Conversation::of(flow).0) {
            Some(slot) => self.slots.aside(slot),
            None => (self.strangers.cover(flow, false, &self.hosts)).then_some(Aside::Elsewhere),
        }
    }

    /// Which of the other point's leftovers were set aside here. Their conversations cross after
    /// all, and are measured again.
    pub fn reclaim(&mut self, keys: &[u64]) -> Vec<u64> {
        let wanted: HashSet<u64> = keys.iter().copied().collect();
        let mut found = Vec::new();
        for (key, conversation) in self.aside_keys.among(&wanted) {
            found.push(key);
            if let Some(slot) = self.slots.find(conversation) {
                self.slots.set_aside(slot, None);
                self.strangers.forget(&self.slots.account(slot).flow);
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    /// What is known of each of these leftovers.
    pub fn hear(&self, leftovers: &[Sighting]) -> Vec<Heard> {
        let mut remarks = HashMap::<Conversation, Vec<&Remark>>::default();
        let mut order: Vec<_> = (leftovers.iter().zip(0..))
            .map(|(it, place)| (Conversation::of(&it.flow).0, it.time, place))
            .collect();
        order.sort_unstable();
        remarks.extend(order.iter().map(|it| (it.0, Vec::new())));
        for remark in &self.remarks {
            remarks
                .entry(remark.conversation)
                .and_modify(|it| it.push(remark));
        }
        let tried = self.tried_packets(leftovers);
        let mut heard = vec![Heard::default(); leftovers.len()];
        let mut transcript = Transcript::default();
        for same in order.chunk_by(|one, other| one.0 == other.0) {
            let slot = self.slots.find(same[0].0);
            transcript.clear();
            if let Some(slot) = slot {
                transcript.add_account(self.slots.account(slot));
                remarks[&same[0].0]
                    .iter()
                    .for_each(|it| transcript.add_remark(it));
            }
            for &(_, time, place) in same {
                // A later account is of another connection, or began after this one was forgotten.
                let slot = slot.filter(|&it| self.slots.account(it).began <= time);
                let leftover: &Sighting = &leftovers[place];
                heard[place] =
                    self.hear_one(leftover, slot, tried[&leftover.flow], &mut transcript);
            }
        }
        heard
    }

    /// For each leftover's flow, at most how many of its packets have had the chance to prove it. A
    /// SYN-ACK is judged just as its repeat lets the rest go.
    fn tried_packets(&self, leftovers: &[Sighting]) -> HashMap<Flow, u64> {
        let mut tried: HashMap<_, _> = leftovers.iter().map(|it| (it.flow, u64::MAX)).collect();
        for (lane, witnesses) in self.witnesses.iter() {
            let is_untried = |it: &&Witness| it.ordinal >= self.acknowledged[lane];
            for witness in witnesses.iter().rev().take_while(is_untried) {
                (tried.entry(witness.flow)).and_modify(|it| *it = witness.earlier);
            }
        }
        tried
    }

    fn hear_one(
        &self,
        leftover: &Sighting,
        slot: Option<usize>,
        tried: u64,
        transcript: &mut Transcript,
    ) -> Heard {
        let of_hosts = self.hosts.crossing(&leftover.flow, leftover.lane());
        let Some(slot) = slot else {
            return Heard {
                crossing: self
                    .aside(&leftover.flow)
                    .map_or(of_hosts, |it| it.crossing(of_hosts)),
                ..Heard::default()
            };
        };
        let way = Conversation::of(&leftover.flow).1;
        let (packets, proofs): (_, Both<Way, Time>) =
            (transcript.packets()[way], self.slots.proofs(slot));
        let mut hearing = transcript.hear(leftover);
        // The answer may be to a repeat that is forgotten.
        hearing.testimony.was_answered &= leftover.time > self.remarks_from;
        let flow_is_apart = proofs[way] == Time::MIN && packets.min(tried) >= SEVERAL as u64;
        let crossing = match (self.slots.aside(slot), self.slots.is_proved(slot)) {
            (Some(aside), _) => aside.crossing(of_hosts),
            (None, true) => {
                Crossing::of_conversation(flow_is_apart && transcript.reaches_peer(way))
            }
            (None, false) => of_hosts,
        };
        Heard {
            hearing,
            crossing,
            has_lapsed: self.slots.is_proved(slot)
                && !self
                    .slots
                    .is_proved_since(slot, leftover.time - PROOF_LASTS),
            flow_is_apart,
            packets,
        }
    }
}

#[inline(never)]
fn keep(remarks: &mut VecDeque<Remark>, from: &mut Time, remark: Remark) {
    if remarks.len() == MAX_REMARKS {
        *from = remarks.pop_front().map_or(*from, |it| it.time);
    }
    remarks.push_back(remark);
}
