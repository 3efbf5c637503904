//! Joins one point's leftovers with what it recorded of their conversations.

use std::io;
use std::iter::Peekable;

use bytemuck::{Pod, Zeroable};

use super::marks::{Place, Word, place};
use crate::engine::evidence::{Account, Conversation, Hearing, Hosts, Remark, Transcript, Way};
use crate::engine::judge::{Further, Testimony};
use crate::model::{Both, OneOfTwo};
use crate::packet::{Address, Sighting, hash};
use crate::replay::pass::Records;
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::replay::spool::Spool;
use crate::time::{Nanos, Time};

/// Words of the filter that tells which conversations and hosts have leftovers.
const FILTER_WORDS: usize = 1 << 16;

/// A leftover in the order in which it is heard.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Filed {
    conversation: Conversation,
    sighting: Sighting,
}

impl Record for Filed {
    type Order = Place;
    fn order(&self) -> Place {
        place(self.conversation, &self.sighting)
    }
}

impl Record for Account {
    type Order = (Conversation, u64);
    fn order(&self) -> Self::Order {
        (self.conversation, self.first_frame)
    }
}

impl Record for Remark {
    type Order = (Conversation, Time);
    fn order(&self) -> Self::Order {
        (self.conversation, self.time)
    }
}

/// A leftover and its [`Hearing`], as they are kept on disk.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Heard {
    sighting: Sighting,
    heard_back: Time,
    silence: Nanos,
    /// One bit for each.
    facts: u64,
}

impl Heard {
    fn new(sighting: Sighting, hearing: Hearing) -> Heard {
        let Testimony {
            was_answered,
            was_resent,
            is_two_way,
            came_back,
            further,
        } = hearing.testimony;
        let facts = [
            was_answered,
            was_resent,
            is_two_way,
            came_back,
            hearing.is_vain_repeat,
            hearing.is_first,
            hearing.heard_back.is_some(),
            further == Further::Seen,
            further == Further::Lost,
        ];
        Heard {
            sighting,
            heard_back: hearing.heard_back.unwrap_or_default(),
            silence: hearing.silence,
            facts: (0..)
                .zip(facts)
                .map(|(bit, is_so)| u64::from(is_so) << bit)
                .sum(),
        }
    }

    fn hearing(&self) -> Hearing {
        let [
            was_answered,
            was_resent,
            is_two_way,
            came_back,
            is_vain_repeat,
            is_first,
            has_heard_back,
            was_seen_further,
            was_lost_further,
        ] = std::array::from_fn(|bit| self.facts >> bit & 1 == 1);
        Hearing {
            testimony: Testimony {
                was_answered,
                was_resent,
                is_two_way,
                came_back,
                further: match (was_seen_further, was_lost_further) {
                    (true, _) => Further::Seen,
                    (_, true) => Further::Lost,
                    _ => Further::Unknown,
                },
            },
            is_vain_repeat,
            heard_back: has_heard_back.then_some(self.heard_back),
            silence: self.silence,
            is_first,
        }
    }
}

/// How one flow fared as a whole.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct FlowStanding {
    /// Its sightings at this point.
    pub packets: u64,
    /// Those of them that are leftovers, whole or in part.
    missing: u64,
    /// 1 if it is known to reach its peer.
    reaches_peer: u64,
}

impl FlowStanding {
    pub fn crosses(&self) -> bool {
        self.missing < self.packets
    }

    pub fn reaches_peer(&self) -> bool {
        self.reaches_peer != 0
    }
}

/// How a conversation with leftovers fared as a whole.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Standing {
    flows: [FlowStanding; 2],
    leftovers: u64,
    /// The time of its first packet.
    pub began: Time,
}

impl Standing {
    pub fn flow(&self, way: Way) -> &FlowStanding {
        &self.flows[way.index()]
    }

    pub fn crosses(&self) -> bool {
        self.flows.iter().any(FlowStanding::crosses)
    }
}

/// One point's leftovers before they are heard.
pub(super) struct Docket {
    leftovers: Sorter<Filed>,
    /// One bit for each of their conversations and hosts. Most of a capture has none.
    filter: Vec<u64>,
    is_empty: bool,
}

impl Default for Docket {
    fn default() -> Docket {
        Docket {
            leftovers: Sorter::default(),
            filter: vec![0; FILTER_WORDS],
            is_empty: true,
        }
    }
}

/// One point's leftovers with their evidence, conversation by conversation and in order of time.
#[derive(Default)]
pub(super) struct Hearings {
    heard: Spool<Heard>,
    standings: Spool<Standing>,
    /// Those of the leftovers' hosts that cross.
    pub hosts: Hosts,
}

impl Docket {
    pub fn add(&mut self, sighting: Sighting) -> io::Result<()> {
        let (conversation, _) = Conversation::of(&sighting.flow);
        for name in [
            conversation.0,
            name_of(sighting.flow.src),
            name_of(sighting.flow.dst),
        ] {
            self.filter[(name / 64) as usize % FILTER_WORDS] |= 1 << (name % 64);
        }
        self.is_empty = false;
        self.leftovers.push(Filed {
            conversation,
            sighting,
        })
    }

    /// Uses up the remarks.
    pub fn hear(self, records: &mut Records) -> io::Result<Hearings> {
        let Docket {
            leftovers,
            filter,
            is_empty,
        } = self;
        let mut hearings = Hearings::default();
        if is_empty {
            return Ok(hearings);
        }
        let may_hold =
            |name: u64| filter[(name / 64) as usize % FILTER_WORDS] >> (name % 64) & 1 == 1;
        let note_crossing = |hosts: &mut Hosts, account: &Account, crosses: Both<Way, bool>| {
            let flows = Way::BOTH.into_iter().filter(|&way| crosses[way]);
            for (direction, flow) in flows.filter_map(|way| account.flow_of(way)) {
                hosts.add(&flow, direction, |host| may_hold(name_of(host)));
            }
        };
        let whole = Both::new(true, true);
        let leftovers = leftovers.finish()?;
        let (mut accounts, mut remarks) = (Sorter::default(), Sorter::default());
        records.read_accounts(|account| match may_hold(account.conversation.0) {
            true => accounts.push(*account),
            false => {
                note_crossing(&mut hearings.hosts, account, whole);
                Ok(())
            }
        })?;
        let accounts = accounts.finish()?;
        std::mem::take(&mut records.remarks).read(|&it| {
            if may_hold(it.conversation.0) {
                remarks.push(it)
            } else {
                Ok(())
            }
        })?;
        let remarks = remarks.finish()?;

        let (mut leftovers, mut remarks) = (leftovers.iter().peekable(), remarks.iter().peekable());
        let mut accounts = accounts.iter().peekable();
        let mut transcript = Transcript::default();
        while let Some(first) = accounts.next().transpose()? {
            transcript.clear();
            transcript.add_account(&first);
            while let Some(account) =
                next_if(&mut accounts, |it| it.conversation == first.conversation)?
            {
                transcript.add_account(&account);
            }
            let standing = hearings.hear_conversation(
                &first,
                &mut transcript,
                &mut leftovers,
                &mut remarks,
            )?;
            let crosses = Both::from_fn(|way| standing.flow(way).crosses());
            note_crossing(
                &mut hearings.hosts,
                transcript.first_account().unwrap_or(&first),
                crosses,
            );
        }
        while let Some(rest) = leftovers.next().transpose()? {
            hearings.add_unrecorded(rest.sighting)?;
        }
        Ok(hearings)
    }
}

impl Hearings {
    fn hear_conversation(
        &mut self,
        first: &Account,
        transcript: &mut Transcript,
        leftovers: &mut Peekable<impl Iterator<Item = io::Result<Filed>>>,
        remarks: &mut Peekable<impl Iterator<Item = io::Result<Remark>>>,
    ) -> io::Result<Standing> {
        let own = first.conversation;
        while let Some(earlier) = next_if(leftovers, |it| it.conversation < own)? {
            self.add_unrecorded(earlier.sighting)?;
        }
        while next_if(remarks, |it| it.conversation < own)?.is_some() {}
        let flow = |way| FlowStanding {
            packets: transcript.packets()[way],
            missing: 0,
            reaches_peer: transcript.reaches_peer(way).into(),
        };
        let mut standing = Standing {
            flows: Way::BOTH.map(flow),
            leftovers: 0,
            began: first.began,
        };
        let mut previous = None;
        while let Some(Filed { sighting, .. }) = next_if(leftovers, |it| it.conversation == own)? {
            while let Some(remark) = next_if(remarks, |it| {
                it.conversation == own && transcript.wants(it.time, sighting.time)
            })? {
                transcript.add_remark(&remark);
            }
            // An offloaded packet may leave several leftovers.
            let source = (sighting.frame, sighting.key);
            let is_new = previous.replace(source) != Some(source);
            standing.flows[Conversation::of(&sighting.flow).1.index()].missing += u64::from(is_new);
            standing.leftovers += 1;
            self.heard
                .push(Heard::new(sighting, transcript.hear(&sighting)))?;
        }
        if standing.leftovers > 0 {
            self.standings.push(standing)?;
        }
        Ok(standing)
    }

    /// A leftover that was renamed after it was counted has no account, and so no testimony.
    fn add_unrecorded(&mut self, sighting: Sighting) -> io::Result<()> {
        self.heard.push(Heard::new(sighting, Hearing::default()))?;
        self.standings.push(Standing {
            leftovers: 1,
            began: sighting.time,
            ..Standing::default()
        })
    }

    /// Adds what further points say of the leftovers.
    pub fn with_words(mut self, words: Option<&Sorted<Word>>) -> io::Result<Hearings> {
        if let Some(mut words) = words.map(|it| it.iter().peekable()) {
            std::mem::take(&mut self.heard).read(|it| {
                let mut hearing = it.hearing();
                hearing.testimony.further = Word::take(&mut words, &it.sighting)?;
                self.heard.push(Heard::new(it.sighting, hearing))
            })?;
        }
        Ok(self)
    }

    /// Shows `each` every leftover, until it fails.
    pub fn read(
        &self,
        mut each: impl FnMut(&Sighting, Hearing, &Standing) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut heard = self.heard.iter();
        self.standings.read(|standing| {
            heard
                .by_ref()
                .take(standing.leftovers as usize)
                .try_for_each(|it| {
                    let it = it?;
                    each(&it.sighting, it.hearing(), standing)
                })
        })
    }
}

fn name_of(host: Address) -> u64 {
    hash(0, host.0[0], host.0[1])
}

/// The next record if it is wanted, or the error in its place.
pub(super) fn next_if<T>(
    records: &mut Peekable<impl Iterator<Item = io::Result<T>>>,
    is_wanted: impl Fn(&T) -> bool,
) -> io::Result<Option<T>> {
    records
        .next_if(|it| it.as_ref().map_or(true, &is_wanted))
        .transpose()
}
