//! Pairs two live points' windows, subtracts and lists them, and settles what was listed.
//!
//! Each [`feed`] follows a point. In each [`lane`], [`pairing`] picks windows that hold the same
//! packets, [`fetch`] lists their difference, the [`ledger`] lets listed packets wait for their
//! opposites, and [`settle`] calls the rest lost, unexpected or unconfirmed.

mod exempt;
mod feed;
mod fetch;
mod group;
mod lane;
mod ledger;
mod pairing;
mod pool;
mod repeats;
mod rewriting;
mod settle;
mod timing;

use self::exempt::Exemptions;
use self::feed::Feed;
use self::lane::{Context, Lane};
use super::window::{Blindness, Summary};
use super::{Incomparable, Settings, Source};
use crate::model::{Doubt, Event, Notice, Point};
use crate::packet::{Address, ProbeLinks};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// How long a point that has never answered is taken to keep its windows.
const USUAL_KEEP: Nanos = 60 * SECOND;
/// Two interfaces of one host may stamp one packet out of order by this much.
const SHARED_SKEW: Nanos = MILLISECOND / 50;
const MAX_WARNINGS: usize = 32;

/// Whether the points' meters and the reconciler read one clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clocks {
    /// One process.
    Shared,
    /// Each has its own; offsets are estimated from the replies.
    Separate,
}

/// Pairs two points' windows and settles them.
pub struct Reconciler {
    settings: Settings,
    max_delay: Nanos,
    feeds: [Feed; 2],
    lanes: Vec<Lane>,
    exemptions: Exemptions,
    rewritten_until: Time,
    warned: Vec<Notice>,
    events: Vec<Event>,
}

impl Reconciler {
    /// A reconciler for the traffic from `start` on.
    pub fn new(settings: &Settings, max_delay: Nanos, clocks: Clocks, start: Time) -> Reconciler {
        let lanes = settings.live_lanes();
        Reconciler {
            settings: settings.clone(),
            max_delay,
            feeds: Point::BOTH.map(|_| Feed::new(clocks, lanes, start)),
            lanes: lanes
                .iter()
                .map(|&direction| Lane::new(direction, settings))
                .collect(),
            exemptions: Exemptions::default(),
            rewritten_until: Time::MIN,
            warned: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Names the probe links, whose packets are left out.
    pub fn set_links(&mut self, links: &ProbeLinks) {
        self.exemptions.links.clone_from(links);
    }

    /// Names the addresses of the host that holds both points. Its own traffic is not loss.
    pub fn set_own_addresses(&mut self, addresses: Vec<Address>) {
        self.exemptions.own = addresses.into_iter().collect();
    }

    /// Polls both points (upstream first), and settles what is due. Call it a few times a second.
    pub fn step(&mut self, now: Time, sources: [&mut dyn Source; 2]) -> Vec<Event> {
        self.run(now, sources, false)
    }

    /// A last step that settles everything; what may still be in flight is unconfirmed.
    pub fn finish(&mut self, now: Time, sources: [&mut dyn Source; 2]) -> Vec<Event> {
        self.run(now, sources, true)
    }

    fn run(&mut self, now: Time, mut sources: [&mut dyn Source; 2], is_last: bool) -> Vec<Event> {
        for (point, source) in Point::BOTH.into_iter().zip(&mut sources) {
            self.poll(now, point, *source, is_last);
            if let Some(blind) = self.feeds[point as usize].untimed.take() {
                self.feeds[point.other() as usize].mark_blind(blind);
            }
        }
        // Lanes take turns, so that what waits in one can be held against the other's.
        let mut is_moving = true;
        while std::mem::take(&mut is_moving) {
            for index in 0..self.lanes.len() {
                let context = Context {
                    settings: &self.settings,
                    exemptions: &self.exemptions,
                    max_delay: self.max_delay,
                    skew: self.skew(),
                    rewritten_until: self.rewritten_until,
                };
                is_moving |= self.lanes[index].subtract_next(
                    &context,
                    self.feeds.each_mut(),
                    reborrow(&mut sources),
                    is_last,
                );
                self.settle(index, &mut sources, false);
            }
        }
        if is_last {
            (0..self.lanes.len()).for_each(|index| self.settle(index, &mut sources, true));
        }
        let unsettled = self
            .lanes
            .iter()
            .map(|lane| lane.unsettled_since(&self.feeds))
            .min()
            .unwrap_or(now);
        let forgotten = unsettled - self.max_delay - self.skew();
        self.feeds
            .iter_mut()
            .for_each(|feed| feed.forget_before(forgotten));
        std::mem::take(&mut self.events)
    }

    fn skew(&self) -> Nanos {
        self.feeds
            .iter()
            .map(Feed::skew)
            .sum::<Nanos>()
            .max(SHARED_SKEW)
    }

    fn poll(&mut self, now: Time, point: Point, source: &mut dyn Source, is_last: bool) {
        let mut markers = Vec::new();
        let mut hear = |summary: &Summary| {
            markers.extend(
                summary
                    .marker()
                    .map(|marker| (summary.lane, marker, summary.end)),
            )
        };
        let usual_keep = self.feeds[point.other() as usize]
            .keep
            .unwrap_or(USUAL_KEEP);
        let feed = &mut self.feeds[point as usize];
        if !feed.poll(now, source, &mut hear) {
            feed.give_up_until(
                Doubt::ProbeGap,
                now - feed.keep.unwrap_or(usual_keep) - self.settings.interval,
            );
        }
        if is_last {
            let ends = self
                .lanes
                .iter()
                .map(|lane| feed.queues[lane.direction() as usize].heard_until);
            feed.mark_blind(Blindness {
                why: Doubt::OutsideCommonTime,
                from: ends.min().unwrap_or(now),
                until: Time::MAX,
            });
        }
        let status = feed.status;
        self.events.push(Event::Status(point, status));
        if status.sees_mirror_copies {
            let message = format!(
                "the {} capture sees packets twice, as from a mirror port or `any`; add --dedup",
                point.name()
            );
            self.warn(Notice::new("mirror_copies", message));
        }
        let skew = self.skew();
        for (lane, marker, time) in markers {
            let side = usize::from(point != lane.first_point());
            if let Some(notice) = self.lanes[lane as usize].timing.hear(
                side,
                marker,
                time,
                self.max_delay + skew,
                skew,
                &mut self.exemptions,
            ) {
                self.warn(notice);
            }
        }
    }

    fn settle(&mut self, index: usize, sources: &mut [&mut dyn Source; 2], everything: bool) {
        loop {
            let mut context = Context {
                settings: &self.settings,
                exemptions: &self.exemptions,
                max_delay: self.max_delay,
                skew: self.skew(),
                rewritten_until: self.rewritten_until,
            };
            let lane = &self.lanes[index];
            let Some(oldest) = lane
                .ledger
                .groups
                .front()
                .filter(|_| everything || lane.is_due(&context, &self.feeds))
            else {
                return;
            };

            let diagnosis = lane
                .ledger
                .holds(oldest.stamp)
                .then(|| rewriting::diagnose(&self.settings, &self.lanes))
                .flatten();
            if diagnosis.is_some() {
                self.rewritten_until = oldest.end + self.max_delay + 4 * self.settings.interval;
                context.rewritten_until = self.rewritten_until;
            }
            let verdicts = self.lanes[index].settle_next(&context, &self.feeds, reborrow(sources));
            let is_incomparable = verdicts
                .iter()
                .any(|verdict| verdict.doubt == Some(Doubt::Boundaries));
            let may_be_reverse = self.settings.upstream_nets.is_empty()
                && verdicts.iter().any(|verdict| verdict.tally.unexpected > 0);
            diagnosis
                .into_iter()
                .chain(is_incomparable.then(Incomparable::notice))
                .chain(may_be_reverse.then(no_directions))
                .for_each(|notice| self.warn(notice));
            self.events.extend(verdicts.into_iter().map(Event::Verdict));
        }
    }

    fn warn(&mut self, notice: Notice) {
        if self.warned.len() < MAX_WARNINGS && !self.warned.contains(&notice) {
            self.warned.push(notice.clone());
            self.events.push(Event::Warning(notice));
        }
    }
}

fn no_directions() -> Notice {
    Notice::new(
        "no_directions",
        "all traffic counts as forward, so a packet lost in reverse shows as unexpected; \
             name the networks on the upstream side with --upstream-net",
    )
}

fn reborrow<'a, 's>(
    sources: &'a mut [&mut (dyn Source + 's); 2],
) -> [&'a mut (dyn Source + 's); 2] {
    sources.each_mut().map(|source| &mut **source)
}
