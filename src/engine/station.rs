//! A live point: it measures for each segment that asks, and answers their queries.
//!
//! Each segment has a *view*: a meter and a history under the [`Plan`] that was learned for it. A
//! change of plan makes a new view. Protocol 1 knows only one, which the flags alone decide.

use super::history::History;
use super::meter::LiveMeter;
use super::query::{Answer, Follow, MAX_HEARD, News, Order, Poll, Query};
use super::{Plan, PointSettings, Settings};
use crate::model::{CaptureStatus, Doubt};
use crate::packet::{Frame, Glimpses, ProbeLinks, hash};
use crate::time::{Nanos, SECOND, Time};

/// Every view costs the work of a meter for each frame.
const MAX_VIEWS: usize = 4;
/// The most that a view takes besides its history.
const VIEW_BYTES: usize = 9 << 20;
/// A view that nobody has polled for this long makes way for another.
const ABANDONED: Nanos = 5 * SECOND;
/// A collector of protocol 1 takes a new view for a restart, so its view waits this long for it.
const LINGERS: Nanos = 3600 * SECOND;

/// What a station may keep.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// For how long it keeps windows, and views that nobody polls.
    pub keep: Nanos,
    /// What the history of a single view may take. Several views take no more together.
    pub history_bytes: usize,
}

struct View {
    /// `None` for the view of the flags.
    segment: Option<u64>,
    plan: Plan,
    meter: LiveMeter,
    history: History,
    glimpses: Glimpses,
    opened: Time,
    polled: Option<Time>,
    /// What the capture had dropped when it opened.
    dropped_before: u64,
}

/// Turns one live point's frames into answers. Times are on a clock that never steps.
pub struct Station {
    settings: Settings,
    point: PointSettings,
    memory: Memory,
    next_session: u64,
    status: CaptureStatus,
    started: Time,
    /// No frame so far is later.
    latest: Time,
    views: Vec<View>,
}

impl Station {
    /// A station whose capture has been open since `start`. `session` is random.
    pub fn new(
        settings: &Settings,
        point: PointSettings,
        memory: Memory,
        session: u64,
        start: Time,
    ) -> Station {
        Station {
            settings: settings.clone(),
            point,
            memory,
            next_session: session,
            status: CaptureStatus::default(),
            started: start,
            latest: start,
            views: Vec::new(),
        }
    }

    /// Opens the view of the flags before it is asked for, so that a collector of protocol 1 finds
    /// windows from the start.
    pub fn expect_protocol_1(&mut self) {
        self.open(None, Plan::of_flags(&self.settings), self.latest);
    }

    /// Counts a frame of this [`class`](crate::model::class).
    #[inline(always)]
    pub fn frame(&mut self, frame: &Frame<'_>, class: u16) {
        self.latest = self.latest.max(frame.time);
        for view in &mut self.views {
            view.meter.frame(frame, class);
        }
    }

    /// Declares that every frame stamped before `now` has been given. Also call it while the
    /// capture is down.
    pub fn advance(&mut self, now: Time) {
        self.latest = self.latest.max(now);
        self.meters().for_each(|it| it.advance(now));
    }

    /// Declares that packets may have been missed between `from` and `until`.
    pub fn blind(&mut self, why: Doubt, from: Time, until: Time) {
        self.meters().for_each(|it| it.blind(why, from, until));
    }

    /// Changes the longest IP packet on the wire.
    pub fn set_mtu(&mut self, mtu: u32) {
        self.point.mtu = mtu;
        self.meters().for_each(|it| it.set_mtu(mtu));
    }

    /// Changes the probe links that are skipped.
    pub fn set_links(&mut self, links: &ProbeLinks) {
        self.point.links.clone_from(links);
        self.meters().for_each(|it| it.set_links(links));
    }

    /// Closes the open windows for good.
    pub fn finish(&mut self) {
        let now = self.latest;
        self.meters().for_each(|it| it.finish(now));
    }

    /// Offers the windows that have closed, once all blindness up to now has been declared. Of
    /// `status`, the counts of skipped frames are left to each view.
    pub fn publish(&mut self, status: CaptureStatus) {
        let (now, keep) = (self.latest, self.memory.keep);
        self.status = status;
        let is_alone = self.views.len() == 1;
        self.views.retain(|view| match view.polled {
            Some(polled) if view.segment.is_none() => now - polled <= keep + LINGERS,
            Some(polled) => now - polled <= keep + ABANDONED,
            None => is_alone || now - view.opened <= ABANDONED,
        });
        let others = self.views.len().saturating_sub(1);
        let shared = (self.memory.history_bytes).saturating_sub(others * VIEW_BYTES);
        for view in &mut self.views {
            view.history
                .set_max_bytes((shared / (others + 1)).max(self.memory.history_bytes / 16));
            let windows = view.meter.take_windows().into_iter();
            windows.for_each(|window| view.history.push(window));
            if let Some(register) = view.meter.register() {
                register.expire(now - keep, now);
            }
        }
    }

    /// Answers any query, however malformed. `now` is on the frames' clock.
    pub fn answer(&mut self, query: &Query, now: Time) -> Answer {
        let session = match query {
            Query::Windows(poll) => {
                let place = self.view_for(None, &Plan::of_flags(&self.settings), now);
                return place.map_or(Answer::Gone, |place| self.news(place, poll, now));
            }
            Query::Follow(follow) => return self.follow(follow, now).unwrap_or(Answer::Gone),
            Query::Rows(span, ..)
            | Query::Guarantee(span, _)
            | Query::Names(span, _)
            | Query::Counts(span, _)
            | Query::Sift(span)
            | Query::Sample(span, ..)
            | Query::Volume(span, _) => span.session,
            Query::Listed(listed) => listed.span.session,
            Query::Hear(inquiry) => inquiry.session,
            Query::SetAside(session, _)
            | Query::Glimpses(session, _)
            | Query::Alike(session, _) => *session,
        };
        let answer = self
            .place_of(session)
            .and_then(|it| self.views[it].answer(query));
        answer.unwrap_or(Answer::Gone)
    }

    fn meters(&mut self) -> impl Iterator<Item = &mut LiveMeter> {
        self.views.iter_mut().map(|it| &mut it.meter)
    }

    fn place_of(&self, session: u64) -> Option<usize> {
        (self.views.iter()).position(|it| it.history.session() == session)
    }

    fn follow(&mut self, follow: &Follow, now: Time) -> Option<Answer> {
        let known = follow.poll.known.and_then(|it| self.place_of(it.0));
        let place = known.or_else(|| self.take_order(follow.order.as_deref()?, now))?;
        let view = &mut self.views[place];
        view.history.clear(&follow.cleared, view.meter.register()?);
        if follow.turns {
            view.glimpses = view.meter.take_glimpses();
        }
        Some(self.news(place, &follow.poll, now))
    }

    fn take_order(&mut self, order: &Order, now: Time) -> Option<usize> {
        let segment = Some(order.segment);
        (self.views)
            .retain(|it| it.segment != segment || Some(it.history.session()) != order.replaces);
        let mut plan = order.plan.clone();
        // The secret never travels.
        plan.identity.seed = self.settings.seed;
        self.view_for(segment, &plan, now)
    }

    fn view_for(&mut self, segment: Option<u64>, plan: &Plan, now: Time) -> Option<usize> {
        let is_it = |it: &View| it.segment == segment && it.plan == *plan;
        if let Some(place) = self.views.iter().position(is_it) {
            return Some(place);
        }
        // The view of the flags always has room, since it serves all that are refused one of their own.
        let ordered = || (self.views.iter().zip(0..)).filter(|it| it.0.segment.is_some());
        if segment.is_some() && ordered().count() >= MAX_VIEWS {
            let (polled, place) = ordered().map(|(view, place)| (view.polled, place)).min()?;
            (polled < Some(now - ABANDONED)).then(|| self.views.remove(place))?;
        }
        Some(self.open(segment, plan.clone(), now))
    }

    fn open(&mut self, segment: Option<u64>, plan: Plan, now: Time) -> usize {
        let session = self.next_session;
        self.next_session = hash(session, 1, 0);
        let new = match segment {
            Some(_) => LiveMeter::new,
            None => LiveMeter::without_evidence,
        };
        self.views.push(View {
            segment,
            meter: new(&self.settings, &plan, &self.point, self.latest),
            history: History::new(
                plan.format(self.settings.capacity),
                session,
                self.memory.keep,
            ),
            plan,
            glimpses: Glimpses::default(),
            opened: now,
            polled: None,
            dropped_before: self.status.dropped,
        });
        self.views.len() - 1
    }

    fn news(&mut self, place: usize, poll: &Poll, now: Time) -> Answer {
        let view = &mut self.views[place];
        view.polled = Some(now);
        let status = CaptureStatus {
            up: self.status.up,
            dropped: self.status.dropped.saturating_sub(view.dropped_before),
            drop_lag: self.status.drop_lag,
            ..view.meter.status()
        };
        Answer::Windows(News {
            started: Some(self.started),
            ..view.history.news(poll, status, now)
        })
    }
}

impl View {
    fn answer(&mut self, query: &Query) -> Option<Answer> {
        match query {
            Query::Glimpses(_, turns) => {
                if *turns {
                    self.glimpses = self.meter.take_glimpses();
                }
                let glimpses = Box::new(self.glimpses.clone());
                Some(Answer::Glimpses(glimpses, self.history.prints()))
            }
            Query::SetAside(_, flows) => {
                let flows = &flows[..flows.len().min(MAX_HEARD)];
                self.meter.register()?.set_aside(flows);
                Some(Answer::Done)
            }
            Query::Hear(inquiry) => {
                let register = self.meter.register()?;
                self.history.clear(&inquiry.cleared, register);
                let reclaimed = register.reclaim(&inquiry.missing);
                Some(Answer::Heard(register.hear(&inquiry.leftovers), reclaimed))
            }
            Query::Listed(listed) => {
                self.history.clear(&listed.cleared, self.meter.register()?);
                self.history.answer(query, self.meter.register())
            }
            _ => self.history.answer(query, self.meter.register()),
        }
    }
}
