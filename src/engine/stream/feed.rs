//! Follows one point: its windows on the reconciler's clock, and the times that it was blind.

use std::collections::VecDeque;

use super::Clocks;
use crate::engine::query::{Answer, MAX_SUMMARIES, News, Query, Source};
use crate::engine::window::{Blindness, Ending, Summary};
use crate::model::{CaptureStatus, Direction, Doubt};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// Two free-running clocks are taken to part by at most one nanosecond in this many.
const DRIFT: i64 = 2000;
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
    /// The run that made it; `None` if it stands for windows that will never be seen.
    pub session: Option<u64>,
}

/// One lane's windows that are not paired yet.
#[derive(Default)]
pub(super) struct Queue {
    pub windows: VecDeque<Held>,
    /// The end of the newest window ever queued, and of the newest one taken.
    pub heard_until: Time,
    pub taken_until: Time,
    next_number: u64,
    packets_heard: u64,
    has_begun: bool,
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
    pub queues: [Queue; 2],
    session: Option<u64>,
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
    pub fn new(clocks: Clocks, lanes: &'static [Direction], start: Time) -> Feed {
        let queue = || Queue {
            heard_until: start,
            taken_until: start,
            ..Queue::default()
        };
        Feed {
            clocks,
            start,
            lanes,
            queues: [queue(), queue()],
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

    /// Fetches new summaries and shows each to `heard`. False if the point is out of reach.
    pub fn poll(
        &mut self,
        now: Time,
        source: &mut dyn Source,
        heard: &mut impl FnMut(&Summary),
    ) -> bool {
        while self
            .queues
            .iter()
            .all(|queue| queue.windows.len() < MAX_WAITING)
        {
            let known = self.session.map(|session| {
                (
                    session,
                    self.queues.each_ref().map(|queue| queue.next_number),
                )
            });
            // A point that is heard late also sends a little from before the start, which is dropped.
            let query = Query::Windows {
                known,
                max_age: (now - self.start).saturating_add(SLOWEST_FIRST_REPLY),
            };
            let Some((Answer::Windows(news), asked, answered)) = source
                .ask(&query)
                .map(|reply| (reply.answer, reply.asked, reply.answered))
            else {
                self.status.up = false;
                return false;
            };
            let wanted = known.map(|(_, numbers)| numbers);
            if !self.take_in(&news, asked, answered, heard) {
                return false;
            }
            let has_advanced =
                wanted != Some(self.queues.each_ref().map(|queue| queue.next_number));
            if news.summaries.len() < MAX_SUMMARIES || !has_advanced {
                break;
            }
        }
        true
    }

    fn take_in(
        &mut self,
        news: &News,
        asked: Time,
        answered: Time,
        heard: &mut impl FnMut(&Summary),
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
            let from = self.queues[0]
                .heard_until
                .min(self.queues[self.lanes.len() - 1].heard_until);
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
            if let Some(summary) = self.enqueue(news.session, summary, answered) {
                heard(&summary);
            }
        }
        true
    }

    fn begin_session(&mut self, session: u64) {
        if self.session.replace(session).is_some() {
            self.heard_status = Some(CaptureStatus::default());
        }
        self.offset = None;
        for queue in &mut self.queues {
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
            .saturating_add((answered - old.measured).abs() / DRIFT);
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

    fn enqueue(&mut self, session: u64, raw: &Summary, now: Time) -> Option<Summary> {
        let offset = self.offset.map_or(0, |offset| offset.value);
        let queue = &mut self.queues[raw.lane as usize];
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
            let why = if raw.number == 0 {
                Doubt::CaptureDown
            } else {
                Doubt::ProbeGap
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
        let queue = &mut self.queues[raw.lane as usize];
        let start = queue.heard_until;
        let latest = (now + self.offset.map_or(0, |offset| offset.error)).max(start);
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
        queue.heard_until = summary.end;
        queue.windows.push_back(Held {
            summary,
            session: Some(session),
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
        let queue = &mut self.queues[lane as usize];
        let (from, until) = (queue.heard_until, until.max(queue.heard_until));
        let blind = Blindness { why, from, until };
        let mut summary = Summary {
            end: until,
            ending: Ending::Forced,
            blindness: Some(blind),
            ..Summary::open(lane, 0, from)
        };
        summary.packets[lane as usize] = packets.min(MAX_COUNT);
        queue.heard_until = until;
        queue.windows.push_back(Held {
            summary,
            session: None,
        });
        self.mark_blind(blind);
    }

    /// Stops waiting for this point's windows from before `until`.
    pub fn give_up_until(&mut self, why: Doubt, until: Time) {
        for &lane in self.lanes {
            let queue = &self.queues[lane as usize];
            if queue.heard_until < until && queue.windows.len() < MAX_WAITING {
                self.stand_in(lane, why, until, 0);
            }
        }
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

    /// Why this point may have missed a packet between two times, if it may.
    pub fn blind_between(&self, from: Time, until: Time) -> Option<Doubt> {
        self.blind_times
            .iter()
            .rev()
            .find(|blind| blind.from <= until && from <= blind.until)
            .map(|blind| blind.why)
    }

    /// Forgets blind times that ended before `time`.
    pub fn forget_before(&mut self, time: Time) {
        self.blind_times.retain(|blind| blind.until >= time);
    }
}

/// No window holds this much; the bound keeps sums from a faulty probe within their type.
const MAX_COUNT: u64 = 1 << 44;
