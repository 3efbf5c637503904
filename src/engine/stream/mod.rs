//! Compares two live points, and learns how to.
//!
//! A [`comparison`] goes by one plan. In each of its [`lane`]s, [`pairing`] picks windows that hold
//! the same packets, [`fetch`] lists their difference, and the [`ledger`] lets each *leftover* wait
//! for its opposite. The [`court`] puts the rest before the judge, and the [`books`] add up what it
//! says, and [`sampling`] gathers what tells the causes. Where leftovers look as if the plan were wrong, [`lessons`] samples both points; a new plan
//! begins a new comparison.

mod books;
mod comparison;
mod court;
mod equals;
mod feed;
mod fetch;
mod group;
mod lane;
mod ledger;
mod leftover;
mod lessons;
mod losses;
mod pairing;
mod points;
mod pool;
mod recent;
mod sampling;
mod sorting;
mod symptoms;
mod timing;
mod volume;

use self::comparison::Comparison;
use self::court::Locale;
use self::lessons::Lessons;
use self::points::Sources;
use super::explain::Explainer;
use super::{Placement, Plan, Settings, Source};
use crate::model::{ByDirection, ByPoint, Event, Notice, Routing};
use crate::packet::{Address, ProbeLinks};
use crate::time::{Nanos, Time};

const MAX_WARNINGS: usize = 32;

/// Whether the points' meters and the reconciler read one clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clocks {
    /// One process.
    Shared,
    /// Each has its own; offsets are estimated from the replies.
    Separate,
}

/// What a reconciler is to do.
#[derive(Clone, Debug)]
pub struct Task {
    /// The measurement flags.
    pub settings: Settings,
    /// How long a packet may take between the points.
    pub max_delay: Nanos,
    /// Whose clocks they read.
    pub clocks: Clocks,
    /// What names the segment at its points. `None` if one of them speaks only protocol 1: nothing
    /// is then learned, and there is no evidence but the tables.
    pub segment: Option<u64>,
    /// Whether the points monitor only what passes a filter.
    pub has_filter: bool,
}

/// Turns two live points' windows into verdicts.
pub struct Reconciler {
    task: Task,
    locale: Locale,
    comparison: Comparison,
    lessons: Option<Lessons>,
    explainers: ByDirection<Explainer>,
    warned: Vec<Notice>,
}

impl Reconciler {
    /// A reconciler for the traffic from `start` on.
    pub fn new(task: Task, start: Time) -> Reconciler {
        let placement = match task.clocks {
            Clocks::Shared => Placement::Router,
            Clocks::Separate => Placement::Ends,
        };
        let plans = ByPoint::from_fn(|point| match task.segment {
            Some(_) => Plan::first_guess(&task.settings, placement, point),
            None => Plan::of_flags(&task.settings),
        });
        Reconciler {
            locale: Locale::new(&task),
            comparison: Comparison::new(&task, plans, start),
            lessons: task.segment.map(|_| Lessons::new(&task)),
            task,
            explainers: ByDirection::from_fn(Explainer::new),
            warned: Vec::new(),
        }
    }

    /// Names the probe links, whose packets are left out.
    pub fn set_links(&mut self, links: &ProbeLinks) {
        self.locale.links.clone_from(links);
    }

    /// Names the addresses of the host that holds both points. No flag says that their traffic crosses.
    pub fn set_own_addresses(&mut self, addresses: Vec<Address>) {
        self.locale.own = addresses.into_iter().collect();
    }

    /// Gives the wall clock's time at the zero of the caller's. Causes tell the time of day.
    pub fn set_epoch(&mut self, epoch: Nanos) {
        (self.explainers.values_mut()).for_each(|it| it.set_epoch(epoch));
    }

    /// Gives it the routes of that host.
    pub fn set_routing(&mut self, routing: Box<dyn Routing + Send>) {
        self.locale.routing = Some(routing);
    }

    /// Polls both points (upstream first), and settles what is due. Call it a few times a second.
    pub fn step(&mut self, now: Time, sources: [&mut dyn Source; 2]) -> Vec<Event> {
        let (sources, mut events) = (&mut sources.into(), Vec::new());
        self.comparison.poll(now, sources, &mut events);
        if self.comparison.is_refused() {
            self.stop_learning(now, sources, &mut events);
        }
        loop {
            let has_moved = self.comparison.subtract(sources, &mut self.locale, false);
            self.comparison.examine(sources);
            if self.learn(now, sources, &mut events) {
                break;
            }
            self.comparison
                .settle(sources, &mut self.locale, &mut events);
            self.explain(sources, &mut events);
            if !has_moved {
                break;
            }
        }
        self.without_repeats(events)
    }

    /// A last step that settles everything; what may still be in flight is unconfirmed.
    pub fn finish(&mut self, now: Time, sources: [&mut dyn Source; 2]) -> Vec<Event> {
        let (sources, mut events) = (&mut sources.into(), Vec::new());
        self.comparison.poll(now, sources, &mut events);
        self.comparison
            .finish(false, sources, &mut self.locale, &mut events);
        self.explain(sources, &mut events);
        let last = self.explainers.values_mut().flat_map(Explainer::finish);
        events.extend(last.map(|it| Event::Cause(Box::new(it))));
        self.without_repeats(events)
    }

    fn explain(&mut self, sources: &mut Sources<'_, '_>, events: &mut Vec<Event>) {
        for period in self.comparison.periods(sources) {
            self.explainers[period.direction].add(period);
        }
        let due = self.explainers.values_mut().flat_map(Explainer::poll);
        events.extend(due.map(|it| Event::Cause(Box::new(it))));
    }

    /// Takes a lesson if one is due. True if that has begun a new comparison.
    fn learn(&mut self, now: Time, sources: &mut Sources<'_, '_>, events: &mut Vec<Event>) -> bool {
        let Some(lessons) = &mut self.lessons else {
            return false;
        };
        let revised = lessons.consider(now, &mut self.comparison, sources, events);
        self.locale.knowledge = lessons.knowledge();
        let Some(plans) = revised else {
            return false;
        };
        // More channels change nothing for the packets that were monitored already.
        let is_kept = |(point, plan): (_, &Plan)| {
            let old = &self.comparison.plans()[point];
            Plan {
                channels: old.channels.clone(),
                ..plan.clone()
            } == *old
        };
        let was_wrong = !plans.iter().all(is_kept);
        self.begin_anew(plans, was_wrong, now, sources, events);
        true
    }

    fn stop_learning(&mut self, now: Time, sources: &mut Sources<'_, '_>, events: &mut Vec<Event>) {
        events.push(Event::Warning(Notice::new(
            "probe_full",
            "a probe already learns the paths of as many segments as it can, so this one is measured by \
             the flags alone; give its probes --upstream-net and --filter, or start another probe",
        )));
        (self.task.segment, self.lessons) = (None, None);
        self.locale = Locale::new(&self.task);
        let plans = ByPoint::from_fn(|_| Plan::of_flags(&self.task.settings));
        self.begin_anew(plans, true, now, sources, events);
    }

    fn begin_anew(
        &mut self,
        plans: ByPoint<Plan>,
        was_wrong: bool,
        now: Time,
        sources: &mut Sources<'_, '_>,
        events: &mut Vec<Event>,
    ) {
        self.comparison
            .finish(was_wrong, sources, &mut self.locale, events);
        self.explain(sources, events);
        let mut next = Comparison::new(&self.task, plans, now);
        next.take_over_from(&self.comparison);
        self.comparison = next;
        self.comparison.poll(now, sources, events);
    }

    fn without_repeats(&mut self, mut events: Vec<Event>) -> Vec<Event> {
        events.retain(|event| {
            let Event::Warning(notice) = event else {
                return true;
            };
            let is_new = self.warned.len() < MAX_WARNINGS && !self.warned.contains(notice);
            self.warned.extend(is_new.then(|| notice.clone()));
            is_new
        });
        events
    }
}
