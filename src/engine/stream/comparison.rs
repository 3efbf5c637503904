//! Follows two points under one plan, from their windows to verdicts.

use super::Task;
use super::books::Books;
use super::court::{Court, Locale};
use super::feed::Feed;
use super::lane::{Context, Docket, Lane};
use super::points::{self, Points, Sources};
use super::sampling::Sampling;
use super::symptoms::{self, Symptoms};
use crate::engine::explain::Period;
use crate::engine::plan::Format;
use crate::engine::window::{Blindness, Summary};
use crate::engine::{Incomparable, Plan};
use crate::model::{ByDirection, ByPoint, Doubt, Event, Notice, Outcome, Point, Tally, Verdict};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// How long a point that has never answered is taken to keep its windows.
const USUAL_KEEP: Nanos = 60 * SECOND;
/// The leftovers of this much time are heard together, which saves round trips after a gap.
const BATCH: Nanos = SECOND;
/// An answer usually comes within this time, so the other lane is subtracted that far first.
const ANSWER: Nanos = 300 * MILLISECOND;

pub(super) struct Comparison {
    task: Task,
    plans: ByPoint<Plan>,
    format: Format,
    feeds: ByPoint<Feed>,
    lanes: Vec<Lane>,
    court: Court,
    /// Groups that have left their ledgers, and wait for a point to give evidence.
    dockets: Vec<Docket>,
    samplings: ByDirection<Sampling>,
    /// Until when packets look rewritten, and what to say of it.
    rewritten: Option<(Time, Notice)>,
    /// Whether all that waits is due.
    is_over: bool,
    /// Whether it ends because its plan was wrong, so that no leftover says anything.
    was_wrong: bool,
    /// What suggests that the plan is wrong, since the latest lesson.
    pub symptoms: Symptoms,
    /// When the points were last told to turn to a new stretch of glimpses.
    pub turned: Time,
}

impl Comparison {
    pub fn new(task: &Task, plans: ByPoint<Plan>, start: Time) -> Comparison {
        let upstream = &plans[Point::Upstream];
        let (format, lanes) = (
            upstream.format(task.settings.capacity),
            upstream.sorting.lanes(),
        );
        Comparison {
            feeds: ByPoint::from_fn(|point| Feed::new(task, &plans[point], start)),
            lanes: (lanes.iter().map(|&it| Lane::new(it, task, format.is_mixed))).collect(),
            court: Court::new(&plans),
            task: task.clone(),
            plans,
            format,
            dockets: Vec::new(),
            samplings: ByDirection::from_fn(|it| Sampling::new(it, task.clocks)),
            rewritten: None,
            is_over: false,
            was_wrong: false,
            symptoms: Symptoms::default(),
            turned: start,
        }
    }

    /// Goes on with the counts of an earlier comparison, and has its views closed.
    pub fn take_over_from(&mut self, earlier: &Comparison) {
        for (point, feed) in earlier.feeds.iter() {
            self.feeds[point].take_over_from(feed);
        }
    }

    pub fn plans(&self) -> &ByPoint<Plan> {
        &self.plans
    }

    /// Whether a point has no room for this plan's view.
    pub fn is_refused(&self) -> bool {
        self.feeds.values().any(|feed| feed.is_refused)
    }

    pub fn points<'p, 'a, 's>(
        &'p mut self,
        sources: &'p mut Sources<'a, 's>,
    ) -> Points<'p, 'a, 's> {
        Points {
            feeds: &mut self.feeds,
            sources,
        }
    }

    fn context(&self) -> Context {
        Context {
            format: self.format,
            interval: self.task.settings.interval,
            max_delay: self.task.max_delay,
            skew: points::skew(&self.feeds),
            has_evidence: self.task.segment.is_some(),
        }
    }

    /// Takes in both points' new windows.
    pub fn poll(&mut self, now: Time, sources: &mut Sources<'_, '_>, events: &mut Vec<Event>) {
        let turns = now - self.turned >= SECOND;
        if turns {
            self.turned = now;
        }
        for point in Point::BOTH {
            let usual_keep = self.feeds[point.other()].keep.unwrap_or(USUAL_KEEP);
            let feed = &mut self.feeds[point];
            let before = feed.status;
            let summaries = feed.poll(now, sources[point], turns);
            if !feed.is_in_reach {
                let keep = feed.keep.unwrap_or(usual_keep);
                feed.give_up_until(now - keep - self.task.settings.interval);
            }
            let status = feed.status;
            events.push(Event::Status(point, status));
            if let Some(blind) = feed.untimed.take() {
                self.feeds[point.other()].mark_blind(blind);
            }
            self.symptoms
                .note_status(point, &before, &status, &self.plans[point]);
            if status.sees_mirror_copies && self.task.segment.is_none() {
                events.push(Event::Warning(mirror_copies(point)));
            }
            summaries
                .iter()
                .for_each(|it| self.hear_marker(point, it, events));
        }
    }

    fn hear_marker(&mut self, point: Point, summary: &Summary, events: &mut Vec<Event>) {
        self.symptoms.has_traffic[point] |= summary.packet_count() > 0;
        let context = self.context();
        let lane = self
            .lanes
            .iter_mut()
            .find(|it| it.direction == summary.lane);
        if let (Some(lane), Some(marker)) = (lane, summary.marker()) {
            let side = lane.direction.side_of(point);
            let heard = lane.timing.hear(side, marker, summary.end, &context);
            self.symptoms.is_acute |= heard.goes_wrong_way;
            events.extend(heard.warning.map(Event::Warning));
        }
    }

    /// Subtracts windows, the lanes in step with each other, until a batch is due. False if there
    /// were none.
    pub fn subtract(
        &mut self,
        sources: &mut Sources<'_, '_>,
        locale: &mut Locale,
        is_last: bool,
    ) -> bool {
        let context = self.context();
        let points = &mut Points {
            feeds: &mut self.feeds,
            sources,
        };
        let until = |points: &Points<'_, '_, '_>, lane: &Lane| {
            points::subtracted_until(points.feeds, lane.direction)
        };
        let (mut moving, mut end): (Vec<&mut Lane>, _) = (self.lanes.iter_mut().collect(), None);
        while let Some(place) = (0..moving.len()).min_by_key(|&it| until(points, moving[it])) {
            let (from, lane) = (until(points, moving[place]), &mut *moving[place]);
            if end.is_some_and(|end| from >= end || lane.is_crowded(&context)) {
                break;
            }
            if lane.subtract_next(&context, points, &mut self.court, locale, is_last) {
                end = end.or(Some(from + BATCH));
                self.symptoms.note_group(lane.ledger.groups.back());
            } else {
                moving.remove(place);
            }
        }
        end.is_some()
    }

    /// How many of a lane's oldest groups are due.
    fn due(&self, lane: &Lane) -> usize {
        if self.is_over {
            return lane.ledger.groups.len();
        }
        // Nothing is decided without the word of a point that may yet give it.
        let is_awaited = |feed: &Feed| !feed.is_in_reach && !feed.is_given_up;
        if self.feeds.values().any(is_awaited) {
            return 0;
        }
        let context = self.context();
        let others = self.lanes.iter().filter(|_| context.has_evidence);
        let answered = others.map(|it| points::subtracted_until(&self.feeds, it.direction));
        let heard_until = answered
            .min()
            .map_or(Time::MAX, |it| it - ANSWER.min(context.max_delay));
        lane.due(&context, &self.feeds, heard_until)
    }

    /// Looks at the leftovers that are due for equals, and for signs that they have counterparts.
    pub fn examine(&mut self, sources: &mut Sources<'_, '_>) {
        let context = self.context();
        let due: Vec<usize> = self.lanes.iter().map(|it| self.due(it)).collect();
        let points = &mut Points {
            feeds: &mut self.feeds,
            sources,
        };
        let mut has_leftovers = false;
        for (lane, due) in self.lanes.iter_mut().zip(due) {
            has_leftovers |= lane.call_up(due, points);
        }
        if has_leftovers {
            let found =
                symptoms::examine(&mut self.lanes, &self.feeds, &context, &mut self.symptoms);
            self.rewritten = found.or(self.rewritten.take());
        }
    }

    /// Judges the groups that [`Comparison::examine`] found due.
    pub fn settle(
        &mut self,
        sources: &mut Sources<'_, '_>,
        locale: &mut Locale,
        events: &mut Vec<Event>,
    ) {
        let context = self.context();
        let points = &mut Points {
            feeds: &mut self.feeds,
            sources,
        };
        for lane in &mut self.lanes {
            while let Some(mut docket) = lane.close_next(&context, points) {
                let is_now = |it: &&(Time, Notice)| docket.group.busy().0 <= it.0;
                if let Some((_, notice)) = self.rewritten.as_ref().filter(is_now) {
                    docket.doubt_all(Doubt::Rewritten);
                    let is_said = !docket.cases.is_empty() && !self.was_wrong;
                    events.extend(is_said.then(|| Event::Warning(notice.clone())));
                }
                self.dockets.push(docket);
            }
        }
        let lanes = &self.lanes;
        let judged =
            (self.court).try_cases(&self.dockets, lanes, &context, points, locale, self.is_over);
        let Ok(rulings) = judged else { return };
        for (docket, rulings) in std::mem::take(&mut self.dockets).iter().zip(rulings) {
            self.symptoms.note_rulings(&rulings);
            let lane = self.lanes.iter_mut().find(|it| it.direction == docket.lane);
            let verdicts = lane.map(|lane| Books::settle(docket, &rulings, &context, lane));
            (self.samplings.values_mut()).for_each(|it| it.note_rejections(docket));
            for verdict in verdicts.into_iter().flatten() {
                let verdict = match self.was_wrong {
                    true => annulled(verdict),
                    false => verdict,
                };
                self.samplings[verdict.direction].hold(docket, &rulings, &verdict, &self.feeds);
                events.extend(self.warnings(&verdict).map(Event::Warning));
                events.push(Event::Verdict(verdict));
            }
        }
        let unsettled = self
            .lanes
            .iter()
            .map(|lane| lane.unsettled_since(&self.feeds));
        let forgotten = unsettled.min().unwrap_or(Time::MIN) - 2 * context.reach();
        (self.feeds.values_mut()).for_each(|feed| feed.forget_before(forgotten));
    }

    /// The settled windows as the causes of loss need them, once they have their samples.
    pub fn periods(&mut self, sources: &mut Sources<'_, '_>) -> Vec<Period> {
        let has_samples = self.task.segment.is_some() && !self.format.is_mixed;
        let identity = has_samples.then_some(&self.format.identity);
        let points = &mut Points {
            feeds: &mut self.feeds,
            sources,
        };
        let samplings = self.samplings.values_mut();
        (samplings.flat_map(|it| it.release(self.is_over, identity, points))).collect()
    }

    /// Settles all that the points have told of.
    pub fn finish(
        &mut self,
        was_wrong: bool,
        sources: &mut Sources<'_, '_>,
        locale: &mut Locale,
        events: &mut Vec<Event>,
    ) {
        for feed in self.feeds.values_mut() {
            let ends = self
                .lanes
                .iter()
                .map(|it| feed.queues[it.direction].heard_until);
            feed.mark_blind(Blindness {
                why: Doubt::OutsideCommonTime,
                from: ends.min().unwrap_or(Time::MIN),
                until: Time::MAX,
            });
        }
        self.was_wrong = was_wrong;
        while !self.is_over {
            self.is_over = !self.subtract(sources, locale, true);
            self.examine(sources);
            self.settle(sources, locale, events);
        }
    }

    fn warnings(&self, verdict: &Verdict) -> impl Iterator<Item = Notice> + use<> {
        let has_no_directions =
            self.task.segment.is_none() && self.task.settings.upstream_nets.is_empty();
        let is_incomparable = verdict.doubt == Some(Doubt::Boundaries);
        let may_be_reverse = has_no_directions && verdict.tally.unexpected > 0;
        (is_incomparable.then(Incomparable::notice).into_iter())
            .chain(may_be_reverse.then(no_directions))
    }
}

/// The same with nothing but the received packets confirmed.
fn annulled(verdict: Verdict) -> Verdict {
    let Tally {
        sent,
        received,
        lost,
        unexpected,
        unconfirmed,
        ..
    } = verdict.tally;
    let unconfirmed = unconfirmed + lost + unexpected;
    let tally = Tally {
        sent,
        received,
        unconfirmed,
        ..Tally::default()
    };
    Verdict {
        outcome: Outcome::of(&tally),
        doubt: (unconfirmed > 0).then_some(Doubt::Learning),
        tally,
        ..Verdict::empty(verdict.direction, verdict.start, verdict.end)
    }
}

fn mirror_copies(point: Point) -> Notice {
    let message = format!(
        "the {} capture sees packets twice, as from a mirror port or `any`; add --dedup",
        point.name()
    );
    Notice::new("mirror_copies", message)
}

fn no_directions() -> Notice {
    Notice::new(
        "no_directions",
        "all traffic counts as forward, so a packet lost in reverse shows as unexpected; \
         name the networks on the upstream side with --upstream-net",
    )
}
