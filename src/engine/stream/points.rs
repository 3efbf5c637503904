//! The two points as a comparison reaches them.

use super::feed::Feed;
use crate::engine::query::{Answer, Query, Source};
use crate::model::{ByPoint, Direction, Point};
use crate::time::{MILLISECOND, Nanos, Time};

/// Two interfaces of one host may stamp one packet out of order by this much.
const SHARED_SKEW: Nanos = MILLISECOND / 50;

pub(super) type Sources<'a, 's> = ByPoint<&'a mut (dyn Source + 's)>;

/// A point did not answer; the work is tried again later.
pub(super) struct OutOfReach;

pub(super) struct Points<'p, 'a, 's> {
    pub feeds: &'p mut ByPoint<Feed>,
    pub sources: &'p mut Sources<'a, 's>,
}

impl Points<'_, '_, '_> {
    pub fn ask(&mut self, point: Point, query: &Query) -> Result<Answer, OutOfReach> {
        let reply = self.sources[point].ask(query);
        reply.map(|it| it.answer).ok_or(OutOfReach)
    }
}

/// How far the two points' times may be off against each other.
pub(super) fn skew(feeds: &ByPoint<Feed>) -> Nanos {
    let each = feeds.values().map(Feed::skew);
    each.fold(0, Nanos::saturating_add).max(SHARED_SKEW)
}

/// Up to when a lane is subtracted at both points.
pub(super) fn subtracted_until(feeds: &ByPoint<Feed>, lane: Direction) -> Time {
    let taken = feeds.values().map(|feed| feed.queues[lane].taken_until);
    taken.min().unwrap_or(Time::MIN)
}
