//! Decides which findings of a live weighing may be told.
//!
//! Weighing every second gives a fluke many chances. And as the beginning of a loss is forgotten,
//! what is left of it may look like something else.

use foldhash::HashMap;

use super::Packet;
use crate::model::Cause;
use crate::time::{Nanos, SECOND, Time};

/// How long a lost packet waits in any case, so that what passed after it has a say.
pub(super) const HINDSIGHT: Nanos = 2 * SECOND;
/// Loss that has looked random for so long has had the time to show a limit on the rate.
const EVEN_FOR: Nanos = 6 * SECOND;
/// A sign of fewer sampled packets may yet turn out to be the start of something else.
const FEWEST_CLEAR: usize = 30;
/// A sign of fewer must last so long.
const STANDING: Nanos = 4 * SECOND;

/// How far a finding can be trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    /// Its packets need wait no longer.
    Clear,
    /// It will do for those that cannot wait.
    Fair,
    /// It is no better than no cause.
    Poor,
}

/// The recent lost packets that one finding covers.
pub(super) struct Sign {
    cause: Cause,
    /// How many they are.
    pub packets: u64,
    /// How many of them are in the sample.
    sampled: usize,
    /// At how many times those were sent. The segments of an offloaded frame are one piece of evidence.
    instants: usize,
    first: Time,
    last: Time,
    /// How many of those were given each other cause before.
    rivals: HashMap<Cause, usize>,
}

/// When a weighing takes place.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub now: Time,
    /// When a packet last passed.
    pub passed_until: Time,
    /// Whether the traffic has ended, so that waiting brings no more evidence.
    pub is_all_heard: bool,
}

impl Sign {
    pub fn new(cause: Cause) -> Sign {
        Sign {
            cause,
            packets: 0,
            sampled: 0,
            instants: 0,
            first: Time::MAX,
            last: Time::MIN,
            rivals: HashMap::default(),
        }
    }

    /// Adds a sampled packet that stands for so many, and the cause that it was `told` as.
    pub fn add(&mut self, lost: &Packet, packets: u64, told: Option<Cause>) {
        self.packets += packets;
        self.sampled += 1;
        self.instants += usize::from(lost.time != self.last);
        (self.first, self.last) = (self.first.min(lost.time), self.last.max(lost.time));
        if let Some(rival) = told.filter(|it| ![self.cause, Cause::Unexplained].contains(it)) {
            *self.rivals.entry(rival).or_default() += 1;
        }
    }

    /// Its cause has been found at every weighing `since`.
    pub fn trust(&self, since: Time, moment: Moment) -> Trust {
        let is_contested = self.rivals.values().any(|it| 2 * it > self.sampled);
        let is_large = self.instants >= FEWEST_CLEAR;
        let is_ripe = match self.cause {
            Cause::Random => self.first + EVEN_FOR <= moment.now,
            // Until it is over, its packets may yet arrive.
            Cause::Outage => self.last + HINDSIGHT <= moment.passed_until,
            _ => true,
        };
        match self.cause {
            Cause::Unexplained => Trust::Fair,
            _ if is_contested => Trust::Poor,
            _ if is_large && is_ripe => Trust::Clear,
            _ if is_large || moment.is_all_heard || since + STANDING <= moment.now => Trust::Fair,
            _ => Trust::Poor,
        }
    }
}
