//! The questions that a reconciler asks a point, in one process or across the probe link.

use super::evidence::{Aside, Heard};
use super::meter::MAX_JOURNAL;
use super::plan::{Format, Plan};
use super::sketch::Level;
use super::window::{SetAside, Summary, Totals};
use crate::iblt::hybrid::{Geometry, GuaranteeRows, HashedRows};
use crate::model::{ByDirection, CaptureStatus, Direction};
use crate::packet::{Flow, Glimpses, Sighting};
use crate::time::{Nanos, Time};

/// The longest encoded query.
pub const MAX_QUERY_BYTES: usize = 1 << 16;
/// Keys in one query.
pub(super) const MAX_KEYS: usize = 4096;
/// Leftovers in one inquiry, and flows that are set aside at once.
pub(super) const MAX_HEARD: usize = 512;
/// Spans that one query clears.
pub(super) const MAX_CLEARED: usize = 128;
/// Summaries in one answer.
pub(super) const MAX_SUMMARIES: usize = 1024;
/// Sightings in one answer.
pub(super) const MAX_NAMES: usize = 4 * MAX_KEYS;
/// The room of a table that is made from the journals of mixed directions.
const MIXED_ROOM: usize = 2 * MAX_JOURNAL;

/// The longest encoded answer from a point with this capacity.
pub fn max_answer_bytes(capacity: usize) -> usize {
    // More than a cell, a summary or a sighting takes.
    const GENEROUS: usize = 80;
    capacity.max(MIXED_ROOM) * GENEROUS
}

/// Consecutive windows of one lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The view that made them.
    pub session: u64,
    /// Their lane.
    pub lane: Direction,
    /// The first one's number.
    pub first: u64,
    /// How many.
    pub count: u32,
}

/// Which of a span's tables is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// The sum of the windows' tables of one level.
    Recorded(Level),
    /// A table made from the journals, with identical packets numbered across the whole span.
    /// Protocol 1 has it only of all packets.
    Renumbered(Level),
    /// That of all packets, without what has been set aside since, and with unbroken TCP data joined
    /// into runs, which are equal however the points cut it. Protocol 2.
    Sifted,
}

impl Contents {
    /// The table's shape before folding.
    pub(super) fn geometry(self, format: &Format) -> Geometry {
        let is_rebuilt = matches!(self, Contents::Renumbered(Level::FULL) | Contents::Sifted);
        // Mixed directions offset each other in the totals, so only a listing is of any use.
        match is_rebuilt && format.is_mixed {
            true => Geometry::for_capacity(format.capacity.max(MIXED_ROOM)),
            false => self.level().geometry(format.capacity),
        }
    }

    /// Which packets it holds.
    pub(super) fn level(self) -> Level {
        match self {
            Contents::Recorded(level) | Contents::Renumbered(level) => level,
            Contents::Sifted => Level::FULL,
        }
    }
}

/// Asks for the summaries that the asker does not have.
#[derive(Clone, Copy, Debug)]
pub struct Poll {
    /// The view that it heard from last, and the next number that it wants in each lane.
    pub known: Option<(u64, ByDirection<u64>)>,
    /// For any other view: windows that ended longer ago are of no interest.
    pub max_age: Nanos,
}

/// Asks a point for a view.
#[derive(Clone, Debug)]
pub struct Order {
    /// Equal for all who compare this point with the same other.
    pub segment: u64,
    /// How to measure.
    pub plan: Plan,
    /// The view that the asker needs no longer.
    pub replaces: Option<u64>,
}

/// Polls a view that the asker has ordered.
#[derive(Clone, Debug)]
pub struct Follow {
    /// What is wanted of it.
    pub poll: Poll,
    /// For when the point does not have the view.
    pub order: Option<Box<Order>>,
    /// Windows whose every packet the other point saw.
    pub cleared: Vec<Span>,
    /// Whether to end the stretch that is glimpsed, and begin another.
    pub turns: bool,
}

/// Tells a point what a table listed of its packets, and asks for their sightings.
#[derive(Clone, Debug)]
pub struct Listed {
    /// As in [`Follow`].
    pub cleared: Vec<Span>,
    /// The table's windows.
    pub span: Span,
    /// The table.
    pub contents: Contents,
    /// Each key as often as it was listed.
    pub keys: Vec<u64>,
    /// Whether these are all, so that the table's other packets have crossed.
    pub is_complete: bool,
}

/// Asks a point for its evidence.
#[derive(Clone, Debug)]
pub struct Inquiry {
    /// The view.
    pub session: u64,
    /// As in [`Follow`].
    pub cleared: Vec<Span>,
    /// The point's own leftovers, with its own times.
    pub leftovers: Vec<Sighting>,
    /// The keys of the other point's, which this one may have set aside.
    pub missing: Vec<u64>,
}

/// A reconciler's question to a point. Encodes in at most [`MAX_QUERY_BYTES`].
#[derive(Clone, Debug)]
pub enum Query {
    /// News of the view that the flags alone give.
    Windows(Poll),
    /// A table's hashed rows, folded so many times.
    Rows(Span, Contents, u8),
    /// A table's guarantee rows.
    Guarantee(Span, Contents),
    /// The sightings with these keys.
    Names(Span, Vec<u64>),
    /// How often each of these keys was seen.
    Counts(Span, Vec<u64>),
    /// News of another view. This and the rest need protocol 2.
    Follow(Follow),
    /// The sightings of listed packets.
    Listed(Listed),
    /// The evidence on leftovers.
    Hear(Inquiry),
    /// Keeps the conversations of these flows out of a view's tables.
    SetAside(u64, Vec<(Flow, Aside)>),
    /// The totals of [`Contents::Sifted`].
    Sift(Span),
    /// A view's latest whole stretch of glimpses, after turning to a new one if that is asked.
    Glimpses(u64, bool),
    /// A view's recent sightings that have one of these prints.
    Alike(u64, Vec<u32>),
    /// About one sighting in so many, chosen by chance from those that a level holds.
    Sample(Span, u32, Level),
    /// The IP bytes that were seen up to each of these times, since the one before. The times are
    /// the point's own, in order.
    Volume(Span, Vec<Time>),
}

/// A point's state and its new summaries.
#[derive(Clone, Debug)]
pub struct News {
    /// Names the view. Random, and new whenever the point restarts.
    pub session: u64,
    /// The point's clock.
    pub now: Time,
    /// When it began to capture. Protocol 1 does not tell.
    pub started: Option<Time>,
    /// How long it keeps windows.
    pub keep: Nanos,
    /// Its capture.
    pub status: CaptureStatus,
    /// In order within each lane. If there are [`MAX_SUMMARIES`], more are waiting.
    pub summaries: Vec<Summary>,
}

/// A point's answer. Encodes in at most [`max_answer_bytes`].
#[derive(Clone, Debug)]
pub enum Answer {
    /// To [`Query::Windows`] and [`Query::Follow`].
    Windows(News),
    /// To [`Query::Rows`]; they may be folded further than was asked.
    Rows(HashedRows),
    /// To [`Query::Guarantee`].
    Guarantee(Box<GuaranteeRows>),
    /// To the queries that ask for sightings. For [`Query::Listed`] they lack their keys.
    Names(Vec<Sighting>),
    /// To [`Query::Counts`] and [`Query::Volume`], in the order of the keys or times.
    Counts(Vec<u32>),
    /// To [`Query::Hear`]: each leftover's evidence, and the missing keys that were set aside.
    Heard(Vec<Heard>, Vec<u64>),
    /// To [`Query::Sift`]: the table's totals, and what it leaves out.
    Sifted(Totals, SetAside),
    /// To [`Query::Glimpses`], with the prints of a few packets of each of some flows.
    Glimpses(Box<Glimpses>, Vec<u32>),
    /// To [`Query::SetAside`].
    Done,
    /// The view, its windows or their journals are not kept; or there is no room for the view.
    Gone,
}

/// An answer, with the reconciler's clock just before asking and just after hearing it.
pub struct Reply {
    /// What the point said.
    pub answer: Answer,
    /// When the query left.
    pub asked: Time,
    /// When the answer arrived.
    pub answered: Time,
}

/// A way to reach a point.
pub trait Source {
    /// Asks, waiting a bounded time. `None` means out of reach for now; it will be asked again.
    fn ask(&mut self, query: &Query) -> Option<Reply>;
}
