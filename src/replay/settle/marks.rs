//! What the pairs of a path tell each other about a leftover.

use std::io;
use std::iter::Peekable;

use bytemuck::{Pod, Zeroable};

use super::cases::Case;
use super::hearings::next_if;
use crate::engine::evidence::Conversation;
use crate::engine::judge::{Crossing, Further};
use crate::model::{Doubt, Fate, Side};
use crate::packet::{Role, Sighting};
use crate::replay::sorter::Record;
use crate::time::Time;

/// A leftover's fate, as far as other pairs care.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::replay) enum Status {
    Lost,
    /// It is missing, and the other capture may have dropped it.
    Excused,
    /// It is missing, and was answered or never crosses.
    Missing,
    /// It is missing, and the other capture may not have been running.
    MissingOutside,
    /// Only its second point saw it, though it came from further back.
    Surplus,
    /// The same, where the first capture may not have been running.
    SurplusOutside,
    /// It belongs elsewhere, or a middlebox made it.
    Aside,
}

impl Status {
    const ALL: [Status; 7] = [
        Status::Lost,
        Status::Excused,
        Status::Missing,
        Status::MissingOutside,
        Status::Surplus,
        Status::SurplusOutside,
        Status::Aside,
    ];

    fn of(case: &Case<'_>) -> Status {
        let evidence = &case.evidence;
        let is_foreign =
            evidence.crossing < Crossing::Hosts || case.sighting.role() == Role::Rejection;
        let is_outside = evidence.absent.is_some();
        match (case.seen_at, case.fate()) {
            (_, Fate::Lost) => Status::Lost,
            (_, Fate::Unconfirmed(Doubt::NeverCrosses)) if evidence.testimony.is_two_way => {
                Status::Aside
            }
            (Side::First, _) if is_outside => Status::MissingOutside,
            (Side::First, _) if evidence.dropping.is_some() => Status::Excused,
            (Side::First, _) => Status::Missing,
            (Side::Second, _) if is_foreign => Status::Aside,
            (Side::Second, _) if is_outside => Status::SurplusOutside,
            (Side::Second, _) => Status::Surplus,
        }
    }
}

/// A leftover and its [`Status`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct Mark {
    pub sighting: Sighting,
    status: u64,
}

impl Mark {
    pub(super) fn of(case: &Case<'_>) -> Mark {
        Mark {
            sighting: *case.sighting,
            status: Status::of(case) as u64,
        }
    }

    pub fn status(&self) -> Status {
        Status::ALL[self.status as usize]
    }
}

/// Where a leftover comes among those of its point when they are heard.
pub(super) type Place = (Conversation, Time, u64, u64, u32);

pub(super) fn place(conversation: Conversation, sighting: &Sighting) -> Place {
    (
        conversation,
        sighting.time,
        sighting.frame,
        sighting.key,
        sighting.seq,
    )
}

/// What points further along the path say of one leftover.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct Word {
    conversation: Conversation,
    sighting: Sighting,
    was_seen: u64,
}

impl Word {
    /// `None` if they say nothing.
    pub fn new(sighting: Sighting, further: Further) -> Option<Word> {
        (further != Further::Unknown).then(|| Word {
            conversation: Conversation::of(&sighting.flow).0,
            sighting,
            was_seen: (further == Further::Seen).into(),
        })
    }

    /// Takes the word on a leftover from those of its point, which are asked for in their order.
    pub(super) fn take(
        words: &mut Peekable<impl Iterator<Item = io::Result<Word>>>,
        sighting: &Sighting,
    ) -> io::Result<Further> {
        if words.peek().is_none() {
            return Ok(Further::Unknown);
        }
        let wanted = place(Conversation::of(&sighting.flow).0, sighting);
        while next_if(words, |it| it.order() < wanted)?.is_some() {}
        // Each longer pair has its say, and one that saw the packet outweighs the others.
        let mut further = Further::Unknown;
        while let Some(word) = next_if(words, |it| it.order() == wanted)? {
            further = match word.was_seen != 0 || further == Further::Seen {
                true => Further::Seen,
                false => Further::Lost,
            };
        }
        Ok(further)
    }
}

impl Record for Word {
    type Order = Place;
    fn order(&self) -> Place {
        place(self.conversation, &self.sighting)
    }
}
