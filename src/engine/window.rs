//! A stretch of one direction's packets at one point.

use super::evidence::Aside;
use super::journal::Journal;
use super::sketch::Sketch;
use crate::model::{ByDirection, Direction, Doubt};
use crate::packet::{Address, Flow, Identity, Sighting};
use crate::time::{MILLISECOND, Nanos, Time};

/// No window holds this much; the bound keeps sums from a faulty probe within their type.
pub const MAX_COUNT: u64 = 1 << 44;

/// Plain sums over a window, which a listing must agree with. They wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Table entries: packets, with a fragmented datagram counted once.
    pub entries: u64,
    /// Their IP bytes.
    pub bytes: u64,
    /// The sum of their keys. Unlike XOR it counts identical packets.
    pub keys: u64,
}

impl Totals {
    /// The totals of one sighting.
    #[inline]
    pub fn of(identity: &Identity, sighting: &Sighting) -> Totals {
        Totals {
            entries: 1,
            bytes: identity.length(sighting).min(u16::MAX.into()).into(),
            keys: sighting.key,
        }
    }

    /// The totals of both.
    #[inline]
    pub fn plus(self, other: Totals) -> Totals {
        Totals {
            entries: self.entries.wrapping_add(other.entries),
            bytes: self.bytes.wrapping_add(other.bytes),
            keys: self.keys.wrapping_add(other.keys),
        }
    }
}

/// The packet before which a window was cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marker {
    /// Its key.
    pub key: u64,
    /// Its source.
    pub src: Address,
    /// Its destination.
    pub dst: Address,
    /// Its TTL.
    pub ttl: u8,
}

/// Why a window ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Before a marker, which the other point probably chose too.
    Marker(Marker),
    /// In a silence.
    Quiet,
    /// Amid traffic, because it grew too old or too large.
    Forced,
}

/// The silence that ends a live window.
pub(super) fn silence(interval: Nanos) -> Nanos {
    (interval / 2).clamp(1, 500 * MILLISECOND)
}

/// A time in which a point may have missed packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blindness {
    /// The cause.
    pub why: Doubt,
    /// Its start.
    pub from: Time,
    /// Its end.
    pub until: Time,
}

/// Packets that need more than their table entries to be compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Oddities {
    /// Some are fragments.
    pub fragments: bool,
    /// Some were longer than the MTU.
    pub offloaded: bool,
}

impl Oddities {
    /// What either has.
    pub fn or(self, other: Oddities) -> Oddities {
        Oddities {
            fragments: self.fragments || other.fragments,
            offloaded: self.offloaded || other.offloaded,
        }
    }
}

/// Packets that were counted, but kept out of the tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAside {
    /// Those that belong elsewhere, by direction.
    pub elsewhere: ByDirection<u64>,
    /// Those that may be blocked.
    pub suspect: ByDirection<u64>,
    /// The flow that most of the latter are of, if one is, and how many are at the least.
    pub example: Option<(Flow, u64)>,
}

impl SetAside {
    /// Counts a packet.
    #[inline]
    pub fn add(&mut self, aside: Aside, direction: Direction, flow: &Flow) {
        if aside == Aside::Elsewhere {
            return self.elsewhere[direction] += 1;
        }
        self.suspect[direction] += 1;
        self.example = match self.example {
            Some((same, packets)) if same == *flow => Some((same, packets + 1)),
            Some((other, packets @ 2..)) => Some((other, packets - 1)),
            Some(_) => None,
            None => Some((*flow, 1)),
        };
    }

    /// The packets of both.
    pub fn plus(self, other: SetAside) -> SetAside {
        let sum = |one: ByDirection<u64>, other: ByDirection<u64>| {
            ByDirection::from_fn(|it| one[it].saturating_add(other[it]))
        };
        SetAside {
            elsewhere: sum(self.elsewhere, other.elsewhere),
            suspect: sum(self.suspect, other.suspect),
            example: match (self.example, other.example) {
                (Some((flow, one)), Some((same, more))) if flow == same => {
                    Some((flow, one.saturating_add(more)))
                }
                (one, other) => one.or(other),
            },
        }
    }

    /// Those of one direction.
    pub fn packets(&self, direction: Direction) -> u64 {
        self.elsewhere[direction].saturating_add(self.suspect[direction])
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        *self == SetAside::default()
    }
}

/// All of a window but its tables. On a path without loss nothing else is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Whose windows it belongs to.
    pub lane: Direction,
    /// Its place among them, from 0.
    pub number: u64,
    /// When it opened.
    pub start: Time,
    /// When it closed.
    pub end: Time,
    /// Why.
    pub ending: Ending,
    /// The times of its earliest and latest packet.
    pub seen: Option<(Time, Time)>,
    /// The sums of its entries.
    pub totals: Totals,
    /// Its wire packets, by the direction that they are given here.
    pub packets: ByDirection<u64>,
    /// The packets of its time that it leaves out.
    pub aside: SetAside,
    /// The wire packets of all windows before it.
    pub packets_before: u64,
    /// Its entries that repeat an earlier one of the window.
    pub copies: u64,
    /// What is unusual in it.
    pub oddities: Oddities,
    /// When the capture may have missed packets.
    pub blindness: Option<Blindness>,
}

impl Summary {
    /// An empty window that opens at `start`.
    pub fn open(lane: Direction, number: u64, start: Time) -> Summary {
        Summary {
            lane,
            number,
            start,
            end: start,
            ending: Ending::Quiet,
            seen: None,
            totals: Totals::default(),
            packets: ByDirection::default(),
            aside: SetAside::default(),
            packets_before: 0,
            copies: 0,
            oddities: Oddities::default(),
            blindness: None,
        }
    }

    /// The marker that ended it, if one did.
    pub fn marker(&self) -> Option<Marker> {
        match self.ending {
            Ending::Marker(marker) => Some(marker),
            _ => None,
        }
    }

    /// Its wire packets.
    pub fn packet_count(&self) -> u64 {
        self.packets[Direction::Forward].saturating_add(self.packets[Direction::Reverse])
    }
}

/// A closed window. It has a journal, a sketch, or both.
#[derive(Debug)]
pub struct Window {
    /// Its totals and times.
    pub summary: Summary,
    /// Its sightings, or a sample if they are too many; none if they are too old.
    pub journal: Option<Journal>,
    /// Its tables, unless it is so small that they are made from the journal when needed.
    pub sketch: Option<Sketch>,
}

impl Window {
    /// What its journal holds.
    pub fn sightings(&self) -> impl DoubleEndedIterator<Item = &Sighting> {
        self.journal.iter().flat_map(Journal::iter)
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Window>()
            + self.journal.as_ref().map_or(0, Journal::bytes)
            + self.sketch.as_ref().map_or(0, Sketch::bytes)
    }
}
