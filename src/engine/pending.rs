//! Signatures of the live engine; the bodies arrive with the engine.
#![allow(unused_variables)]

use serde::{Deserialize, Serialize};

use super::*;
use crate::packet::Frame;
use crate::time::{Nanos, Time};

/// A closed window. `Send`.
pub struct Window;

/// Turns one live point's frames into windows. Times are on a clock that never steps.
pub struct LiveMeter;

impl LiveMeter {
    /// A meter whose capture has been open since `start`.
    pub fn new(settings: &Settings, point: &PointSettings, start: Time) -> LiveMeter {
        todo!()
    }
    /// Counts a frame.
    pub fn frame(&mut self, frame: &Frame<'_>) {
        todo!()
    }
    /// Declares that every frame stamped before `now` has been given, so that windows close on a
    /// silent link. Also call it while the capture is down.
    pub fn advance(&mut self, now: Time) {
        todo!()
    }
    /// Declares that packets may have been missed between `from` and `until`. Call it before
    /// `take_windows`: it also marks windows that are closed but not yet taken.
    pub fn blind(&mut self, why: Doubt, from: Time, until: Time) {
        todo!()
    }
    /// Closes the open windows for good.
    pub fn finish(&mut self, now: Time) {
        todo!()
    }
    /// The windows closed since the last call, oldest first.
    pub fn take_windows(&mut self) -> Vec<Window> {
        todo!()
    }
    /// Skip counts and the mirror hint; the caller fills in `up` and `dropped`.
    pub fn status(&self) -> CaptureStatus {
        todo!()
    }
}

/// One point's recent windows, in bounded memory.
pub struct History;

impl History {
    /// `session` is random, and tells a restarted point from its earlier self.
    pub fn new(settings: &Settings, session: u64, keep: Nanos, max_bytes: usize) -> History {
        todo!()
    }
    /// Adds a window and forgets those older than `keep`.
    pub fn push(&mut self, window: Window) {
        todo!()
    }
    /// Records the capture's state.
    pub fn set_status(&mut self, status: CaptureStatus) {
        todo!()
    }
    /// Answers any query, however malformed. `now` is on the meter's clock.
    pub fn answer(&self, query: &Query, now: Time) -> Answer {
        todo!()
    }
}

/// A reconciler's question to a point. Encodes with postcard in at most `MAX_QUERY_BYTES`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {}

/// A point's answer. Encodes with postcard in at most `max_answer_bytes(capacity)`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {}

/// The longest encoded query.
pub const MAX_QUERY_BYTES: usize = 1 << 16;

/// The longest encoded answer from a point with this capacity.
pub fn max_answer_bytes(capacity: usize) -> usize {
    todo!()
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

/// Whether the points' meters and the reconciler read one clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clocks {
    /// One process.
    Shared,
    /// Each has its own; offsets are estimated from the replies.
    Separate,
}

/// Pairs two points' windows and settles them.
pub struct Reconciler;

impl Reconciler {
    /// A reconciler for the traffic from `start` on.
    pub fn new(settings: &Settings, max_delay: Nanos, clocks: Clocks, start: Time) -> Reconciler {
        todo!()
    }
    /// Polls both points (upstream first), and settles what is due. Call it a few times a second.
    pub fn step(&mut self, now: Time, sources: [&mut dyn Source; 2]) -> Vec<Event> {
        todo!()
    }
    /// A last step that settles everything; what may still be in flight is unconfirmed.
    pub fn finish(&mut self, now: Time, sources: [&mut dyn Source; 2]) -> Vec<Event> {
        todo!()
    }
}
