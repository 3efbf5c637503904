//! Follows one point: its windows on the reconciler's clock, and the times that it was blind.

use std::collections::VecDeque;

use super::{Clocks, Task};
use crate::engine::Plan;
use crate::engine::query::{
    Answer, Follow, MAX_CLEARED, MAX_SUMMARIES, News, Order, Poll, Query, Reply, Source, Span,
};
use crate::engine::window::{Blindness, Ending, MAX_COUNT, Summary};
use crate::model::{ByDirection, CaptureStatus, Direction, Doubt};
use crate::time::{MAX_DRIFT, MILLISECOND, Nanos, SECOND, Time};

/// A reply this slow says too little about the point's clock to start from.
const SLOWEST_FIRST_REPLY: Nanos = 4 * SECOND;
/// Allowed for on top of the measured error of an offset.
const OFFSET_SLACK: Nanos = 5 * MILLISECOND;
/// Summaries that wait in one lane; the rest stay at the point.
const MAX_WAITING: usize = 1 << 14;
const MAX_BLIND_TIMES: usize = 1024;

/// A window's summary, with its times on the reconciler's clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Held {
    pub summary: Summary,
    /// The view that made it; `None` if it stands for windows that will never be seen.
    pub session: Option<u64>,
}

impl Held {
    /// The span of this window alone, unless it stands in for others.
    pub fn span(&self) -> Option<Span> {
        Some(Span {
            session: self.session?,
            lane: self.summary.lane,
            first: self.summary.number,
            count: 1,
        })
    }
}

/// One lane's windows that are not paired yet.
#[derive(Default)]
pub(super) struct Queue {
    pub windows: VecDeque<Held>,
    /// The end of the newest window ever queued, and of the newest one taken.
    pub heard_until: Time,
    pub taken_until: Time,
    /// The key and time of the latest marker that was taken.
    pub taken_marker: Option<(u64, Time)>,
    next_number: u64,
    packets_heard: u64,
    has_begun: bool,
}

impl Queue {
    /// Takes off the oldest windows.
    pub fn take(&mut self, count: usize) {
        for Held { summary, .. } in self.windows.drain(..count) {
            self.taken_until = summary.end;
            let marker = summary.marker().map(|it| (it.key, summary.end));
            self.taken_marker = marker.or(self.taken_marker);
        }
    }
}

/// The reconciler's clock minus the point's.
#[derive(Clone, Copy)]
struct Offset {
    value: Nanos,
    error: Nanos,
    measured: Time,
}

/// What the reconciler knows of one point.
pub(super) struct Feed {
    clocks: Clocks,
    start: Time,
    lanes: &'static [Direction],
    pub queues: ByDirection<Queue>,
    /// `None` for the view of the flags.
    order: Option<Order>,
    session: Option<u64>,
    /// Windows that have crossed whole, of which the point has not been told.
    cleared: Vec<Span>,
    /// Whether it answered the latest poll.
    pub is_in_reach: bool,
    /// Whether it has been out of reach for longer than it keeps its windows.
    pub is_given_up: bool,
    /// Whether it has no room for the view.
    pub is_refused: bool,
    /// Whether it has set any traffic aside.
    pub has_aside: bool,
    /// Whether each lane has had a packet.
    pub has_seen: ByDirection<bool>,
    offset: Option<Offset>,
    /// How long the point keeps windows, once it has said.
    pub keep: Option<Nanos>,
    blind_times: VecDeque<Blindness>,
    /// The end of the blind time that the status has counted.
    blind_until: Time,
    /// When its clock jumped. Its own packets of that time prove nothing either.
    pub untimed: Option<Blindness>,
    /// The counts as last heard, and their sum over all runs.
    heard_status: Option<CaptureStatus>,
    pub status: CaptureStatus,
}

impl Feed {
    pub fn new(task: &Task, plan: &Plan, start: Time) -> Feed {
        let (clocks, lanes) = (task.clocks, plan.sorting.lanes());
        let order = |segment| Order {
            segment,
            plan: plan.clone(),
            replaces: None,
        };
        let queue = || Queue {
            heard_until: start,
            taken_until: start,
            ..Queue::default()
        };
        Feed {
            clocks,
            start,
            lanes,
            queues: ByDirection::new(queue(), queue()),
            order: task.segment.map(order),
            cleared: Vec::new(),
            is_in_reach: false,
            is_given_up: false,
            is_refused: false,
            has_aside: false,
            has_seen: ByDirection::default(),
            session: None,
            offset: None,
            keep: None,
            untimed: None,
            blind_until: start,
            blind_times: VecDeque::from([Blindness {
                why: Doubt::OutsideCommonTime,
                from: Time::MIN,
                until: start,
            }]),
            heard_status: (clocks == Clocks::Shared).then(CaptureStatus::default),
            status: CaptureStatus::default(),
        }
    }

    /// How far this point's times may be off.
    pub fn skew(&self) -> Nanos {
        self.offset
            .map_or(0, |offset| offset.error.saturating_add(OFFSET_SLACK))
    }

    /// What is to be added to its times to give the reconciler's.
    pub fn offset(&self) -> Nanos {
        self.offset.map_or(0, |offset| offset.value)
    }

    /// The most that it was off when it was measured.
    pub fn offset_error(&self) -> Nanos {
        self.offset.map_or(0, |offset| offset.error)
    }

    /// The view that it was last heard from.
    pub fn session(&self) -> Option<u64> {
        self.session
    }

    /// Goes on with the counts of the feed of an earlier view, which is then closed.
    pub fn take_over_from(&mut self, earlier: &Feed) {
        (self.status, self.keep) = (earlier.status, earlier.keep);
        if let Some(order) = &mut self.order {
            order.replaces = earlier.session;
        }
    }

    /// Notes windows whose every packet the other point saw.
    pub fn clear(&mut self, span: Span) {
        let goes_on = |it: &&mut Span| {
            (it.session, it.lane, it.first + u64::from(it.count))
                == (span.session, span.lane, span.first)
        };
        if let Some(before) = self.cleared.iter_mut().rev().take(4).find(goes_on) {
            before.count = before.count.saturating_add(span.count);
        } else if self.cleared.len() < MAX_CLEARED {
            self.cleared.push(span);
        }
    }

    /// What the next query is to tell the point of those.
    pub fn take_cleared(&mut self) -> Vec<Span> {
        std::mem::take(&mut self.cleared)
    }

    /// Fetches new summaries, and gives them with the reconciler's times.
    pub fn poll(&mut self, now: Time, source: &mut dyn Source, mut turns: bool) -> Vec<Summary> {
        let mut heard = Vec::new();
        while (self.queues.values()).all(|queue| queue.windows.len() < MAX_WAITING) {
            let wanted = self.queues.each_ref().map(|queue| queue.next_number);
            let poll = Poll {
                known: self.session.map(|session| (session, wanted)),
                // A point that is heard late also sends a little from before the start, which is dropped.
                max_age: (now - self.start).saturating_add(SLOWEST_FIRST_REPLY),
            };
            let reply = self.ask_for_news(poll, std::mem::take(&mut turns), source);
            let Some(Reply {
                answer: Answer::Windows(news),
                asked,
                answered,
            }) = reply
            else {
                (self.status.up, self.is_in_reach) = (false, false);
                break;
            };
            self.is_in_reach = self.take_in(&news, asked, answered, &mut heard);
            let has_advanced = wanted != self.queues.each_ref().map(|queue| queue.next_number);
            if news.summaries.len() < MAX_SUMMARIES || !has_advanced {
                break;
            }
        }
        self.is_given_up &= !self.is_in_reach;
        heard
    }

    fn ask_for_news(&mut self, poll: Poll, turns: bool, source: &mut dyn Source) -> Option<Reply> {
        let Some(order) = &self.order else {
            return source.ask(&Query::Windows(poll));
        };
        let mut follow = |order| {
            let cleared = std::mem::take(&mut self.cleared);
            source.ask(&Query::Follow(Follow {
                poll,
                order,
                cleared,
                turns,
            }))
        };
        if poll.known.is_some() {
            let reply = follow(None)?;
            if !matches!(reply.answer, Answer::Gone) {
                return Some(reply);
            }
        }
        let reply = follow(Some(Box::new(order.clone())))?;
        self.is_refused = matches!(reply.answer, Answer::Gone);
        Some(reply)
    }

    fn take_in(
        &mut self,
        news: &News,
        asked: Time,
        answered: Time,
        heard: &mut Vec<Summary>,
    ) -> bool {
        if self.session != Some(news.session) {
            if self.clocks == Clocks::Separate && answered - asked > SLOWEST_FIRST_REPLY {
                return false;
            }
            self.begin_session(news.session);
        }
        let has_jumped =
            self.clocks == Clocks::Separate && self.update_offset(news.now, asked, answered);
        self.keep = Some(news.keep);
        self.add_status(news.status);
        if has_jumped {
            // Which windows came before the jump is unknown, so none of their times can be trusted.
            let ends = self.lanes.iter().map(|&lane| self.queues[lane].taken_until);
            let from = ends.min().unwrap_or(self.start);
            let blind = Blindness {
                why: Doubt::ProbeGap,
                from: self.untimed.map_or(from, |it| it.from),
                until: answered,
            };
            self.untimed = Some(blind);
            self.mark_blind(blind);
        }
        for summary in news
            .summaries
            .iter()
            .filter(|summary| self.lanes.contains(&summary.lane))
        {
            heard.extend(self.enqueue(news, summary, answered));
        }
        true
    }

    fn begin_session(&mut self, session: u64) {
        if self.session.replace(session).is_some() {
            self.heard_status = Some(CaptureStatus::default());
        }
        self.offset = None;
        for queue in self.queues.values_mut() {
            (queue.next_number, queue.packets_heard, queue.has_begun) = (0, 0, false);
        }
    }

    /// Keeps the more exact of the old offset and the new; true if they cannot both be right.
    fn update_offset(&mut self, point_now: Time, asked: Time, answered: Time) -> bool {
        let error = (answered - asked).max(0) / 2;
        let fresh = Offset {
            value: (asked + error) - point_now,
            error,
            measured: answered,
        };
        let Some(old) = self.offset else {
            self.offset = Some(fresh);
            return false;
        };
        let old_error = old
            .error
            .saturating_add((answered - old.measured).abs() / MAX_DRIFT);
        let has_jumped = fresh.value.abs_diff(old.value)
            > old_error.saturating_add(error).saturating_add(OFFSET_SLACK) as u64;
        if has_jumped || error <= old_error {
            self.offset = Some(fresh);
        }
        has_jumped
    }

    fn add_status(&mut self, now: CaptureStatus) {
        let before = self.heard_status.replace(now).unwrap_or(now);
        let grow = |sum: &mut u64, before: u64, now: u64| {
            *sum = sum.saturating_add(now.saturating_sub(before))
        };
        grow(&mut self.status.dropped, before.dropped, now.dropped);
        for (index, sum) in self.status.skipped.iter_mut().enumerate() {
            grow(sum, before.skipped[index], now.skipped[index]);
        }
        self.status.up = now.up;
        self.status.drop_lag = now.drop_lag;
        self.status.sees_mirror_copies = now.sees_mirror_copies;
    }

    fn enqueue(&mut self, news: &News, raw: &Summary, now: Time) -> Option<Summary> {
        let offset = self.offset();
        let queue = &mut self.queues[raw.lane];
        if raw.number < queue.next_number {
            return None;
        }
        let is_next = raw.number == queue.next_number;
        let missed_packets = raw.packets_before.saturating_sub(queue.packets_heard);
        queue.next_number = raw.number.saturating_add(1);
        queue.packets_heard = raw.packets_before.saturating_add(raw.packet_count());
        if !queue.has_begun && raw.end + offset <= self.start {
            return None;
        }
        let has_begun = std::mem::replace(&mut queue.has_begun, true);
        if !(has_begun && is_next) {
            // A view opens a moment after it is ordered.
            let is_first = queue.heard_until == self.start && self.order.is_some();
            let has_restarted =
                (news.started).is_none_or(|it| it + offset >= queue.heard_until - SECOND);
            let why = match raw.number {
                0 if is_first => Doubt::OutsideCommonTime,
                0 if has_restarted => Doubt::CaptureDown,
                _ => Doubt::ProbeGap,
            };
            let until = (raw.start + offset).min(now);
            if has_begun || until > queue.heard_until {
                self.stand_in(
                    raw.lane,
                    why,
                    until,
                    if has_begun { missed_packets } else { 0 },
                );
            }
        }
        let start = self.queues[raw.lane].heard_until;
        let latest = (now + self.offset_error()).max(start);
        let queue = &mut self.queues[raw.lane];
        let map = |time: Time| (time + offset).clamp(start, latest);
        let mut summary = Summary {
            start,
            end: map(raw.end),
            seen: raw.seen.map(|(from, until)| (map(from), map(until))),
            ..*raw
        };
        summary.totals.entries = summary.totals.entries.min(MAX_COUNT);
        summary.totals.bytes = summary.totals.bytes.min(MAX_COUNT);
        summary.copies = summary.copies.min(MAX_COUNT);
        summary.packets = summary.packets.map(|packets| packets.min(MAX_COUNT));
        self.has_aside |= !summary.aside.is_empty();
        self.has_seen[raw.lane] |= summary.seen.is_some();
        queue.heard_until = summary.end;
        queue.windows.push_back(Held {
            summary,
            session: Some(news.session),
        });
        if let Some(blind) = raw.blindness {
            self.mark_blind(Blindness {
                from: blind.from + offset,
                until: blind.until + offset,
                ..blind
            });
        }
        Some(summary)
    }

    /// Queues a blind window in place of those up to `until`, which are lost for good.
    fn stand_in(&mut self, lane: Direction, why: Doubt, until: Time, packets: u64) {
        let queue = &mut self.queues[lane];
        let (from, until) = (queue.heard_until, until.max(queue.heard_until));
        let blind = Blindness { why, from, until };
        let mut summary = Summary {
            end: until,
            ending: Ending::Forced,
            blindness: Some(blind),
            ..Summary::open(lane, 0, from)
        };
        summary.packets[lane] = packets.min(MAX_COUNT);
        queue.heard_until = until;
        queue.windows.push_back(Held {
            summary,
            session: None,
        });
        self.mark_blind(blind);
    }

    /// Stops waiting for this point's windows from before `until`.
    pub fn give_up_until(&mut self, until: Time) {
        for &lane in self.lanes {
            let queue = &self.queues[lane];
            if queue.heard_until < until && queue.windows.len() < MAX_WAITING {
                self.stand_in(lane, Doubt::ProbeGap, until, 0);
                self.is_given_up = true;
            }
        }
    }

    /// Whether its windows of this time are given up, so that their tables will never come.
    pub fn has_lost(&self, time: Time) -> bool {
        self.is_given_up
            && self
                .lanes
                .iter()
                .any(|&it| self.queues[it].heard_until >= time)
    }

    /// Notes a time in which this point may have missed packets.
    pub fn mark_blind(&mut self, blind: Blindness) {
        if blind.why != Doubt::OutsideCommonTime && blind.until > self.blind_until {
            let fresh = blind.until - blind.from.max(self.blind_until);
            self.status.blind = self.status.blind.saturating_add(fresh.max(0));
            self.blind_until = blind.until;
        }
        let is_full = self.blind_times.len() >= MAX_BLIND_TIMES;
        match self.blind_times.back_mut() {
            Some(last)
                if is_full
                    || (last.why == blind.why
                        && blind.from <= last.until
                        && last.from <= blind.until) =>
            {
                (last.from, last.until) = (last.from.min(blind.from), last.until.max(blind.until));
            }
            _ => self.blind_times.push_back(blind),
        }
    }

    /// Why this point may have missed a packet between two times, latest reason first.
    pub fn blind_between(&self, from: Time, until: Time) -> impl Iterator<Item = Doubt> {
        let overlaps = move |it: &&Blindness| it.from <= until && from <= it.until;
        self.blind_times
            .iter()
            .rev()
            .filter(overlaps)
            .map(|it| it.why)
    }

    /// Forgets blind times that ended before `time`.
    pub fn forget_before(&mut self, time: Time) {
        self.blind_times.retain(|blind| blind.until >= time);
    }
}
