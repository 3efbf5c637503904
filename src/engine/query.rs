//! The questions that a reconciler asks a point, in one process or across the probe link.

use super::Settings;
use super::meter::MAX_JOURNAL;
use super::sketch::Level;
use super::window::Summary;
use crate::iblt::hybrid::{Geometry, GuaranteeRows, HashedRows};
use crate::model::{CaptureStatus, Direction};
use crate::packet::Sighting;
use crate::time::{Nanos, Time};

/// The longest encoded query.
pub const MAX_QUERY_BYTES: usize = 1 << 16;
/// Keys in one query.
pub(super) const MAX_KEYS: usize = 4096;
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
    /// The run of the point that made them.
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
    Renumbered,
}

impl Contents {
    /// The table's shape before folding.
    pub(super) fn geometry(self, settings: &Settings) -> Geometry {
        match self {
            Contents::Recorded(level) => level.geometry(settings.capacity),
            // Mixed directions offset each other in the totals, so only a listing is of any use.
            Contents::Renumbered if settings.mixes_directions() => {
                Geometry::for_capacity(settings.capacity.max(MIXED_ROOM))
            }
            Contents::Renumbered => Geometry::for_capacity(settings.capacity),
        }
    }
}

/// A reconciler's question to a point. Encodes in at most [`MAX_QUERY_BYTES`].
#[derive(Clone, Debug)]
pub enum Query {
    /// The summaries that the asker does not have.
    Windows {
        /// The run that it heard from last, and the next number that it wants in each lane.
        known: Option<(u64, [u64; 2])>,
        /// For any other run: windows that ended longer ago are of no interest.
        max_age: Nanos,
    },
    /// A table's hashed rows, folded so many times.
    Rows(Span, Contents, u8),
    /// A table's guarantee rows.
    Guarantee(Span, Contents),
    /// The sightings with these keys.
    Names(Span, Vec<u64>),
    /// How often each of these keys was seen.
    Counts(Span, Vec<u64>),
}

/// A point's state and its new summaries.
#[derive(Clone, Debug)]
pub struct News {
    /// Random, and new whenever the point restarts.
    pub session: u64,
    /// The point's clock.
    pub now: Time,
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
    /// To [`Query::Windows`].
    Windows(News),
    /// To [`Query::Rows`]; they may be folded further than was asked.
    Rows(HashedRows),
    /// To [`Query::Guarantee`].
    Guarantee(Box<GuaranteeRows>),
    /// To [`Query::Names`].
    Names(Vec<Sighting>),
    /// To [`Query::Counts`], in the order of the keys.
    Counts(Vec<u32>),
    /// The windows, or their journals, are not kept.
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

/// A way to reach a point's history.
pub trait Source {
    /// Asks, waiting a bounded time. `None` means out of reach for now; it will be asked again.
    fn ask(&mut self, query: &Query) -> Option<Reply>;
}
