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

/// Keys and times that end no window.
#[derive(Clone, Copy)]
pub(super) struct Calm {
    pub above: u64,
    pub from: Time,
    pub until: Time,
}

impl Calm {
    pub const NEVER: Calm = Calm {
        above: u64::MAX,
        from: Time::MAX,
        until: Time::MIN,
    };

    #[inline(always)]
    pub fn has(self, time: Time, key: u64) -> bool {
        key > self.above && (self.from..=self.until).contains(&time)
    }
}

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

    /// The packets that are no marker, and need not be shown to [`Markers::is_marker`].
    #[inline]
    pub(super) fn calm(&self) -> Calm {
        self.candidates
            .front()
            .map_or(Calm::NEVER, |&(since, smallest)| Calm {
                above: smallest.saturating_add(1).saturating_mul(HOPELESS),
                from: since - self.horizon,
                until: since + self.horizon,
            })
    }

    pub(super) fn is_marker(&mut self, time: Time, key: u64) -> bool {
        if self.calm().has(time, key) {
            return false;
        }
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
