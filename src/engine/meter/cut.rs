//! Chooses where windows end.
//!
//! Cut both streams at one clock time, and every packet in flight shows in the difference. Cut
//! them before the same packet, and only loss does. A packet is a *marker* if its key is smaller
//! than every other within the horizon before it. That depends on the traffic alone, not on the
//! clock's offset or the path's delay, so both points choose alike; and it is known at once, so
//! one table is enough.

use std::collections::VecDeque;

use crate::time::{Nanos, Time};

/// A key this many times the smallest is unlikely ever to be the smallest, and is not kept.
const HOPELESS: u64 = 1024;
/// Random keys keep about the logarithm of their number; only chosen keys get here.
const MAX_CANDIDATES: usize = 256;

/// Finds the markers of one stream.
pub(super) struct Markers {
    horizon: Nanos,
    /// The packets that are, or will be, the smallest within the horizon; keys ascend.
    candidates: VecDeque<(Time, u64)>,
    last_record: Time,
}

impl Markers {
    pub(super) fn new(horizon: Nanos) -> Markers {
        Markers {
            horizon,
            candidates: VecDeque::new(),
            last_record: Time::MIN,
        }
    }

    #[inline]
    pub(super) fn is_marker(&mut self, time: Time, key: u64) -> bool {
        if let Some(&(since, smallest)) = self.candidates.front()
            && key / HOPELESS > smallest
            && (time - since).abs() <= self.horizon
        {
            return false;
        }
        self.consider(time, key)
    }

    fn consider(&mut self, time: Time, key: u64) -> bool {
        while self
            .candidates
            .front()
            .is_some_and(|&(since, _)| (time - since).abs() > self.horizon)
        {
            self.candidates.pop_front();
        }
        let is_record = self
            .candidates
            .front()
            .is_none_or(|&(_, smallest)| key < smallest);
        while self
            .candidates
            .back()
            .is_some_and(|&(_, other)| other >= key)
        {
            self.candidates.pop_back();
        }
        if self.candidates.len() < MAX_CANDIDATES {
            self.candidates.push_back((time, key));
        }
        if !is_record {
            return false;
        }
        // Records come in flurries after a silence; the first of a flurry is enough.
        let since_last = (time - self.last_record).abs();
        self.last_record = time;
        since_last > self.horizon / 8
    }
}
