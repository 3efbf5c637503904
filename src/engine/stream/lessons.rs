//! Decides when to sample both points, and revises the plan by what the samples teach.
//!
//! A lesson costs some kilobytes on the link. So one is taken only on a symptom, and a symptom that
//! lessons do not cure is heeded ever more rarely.

use super::comparison::Comparison;
use super::points::{OutOfReach, Points, Sources, skew};
use super::sorting::{self, Directions};
use super::{Clocks, Task};
use crate::engine::Plan;
use crate::engine::learn::{Basis, Given, Join, Sampled, Seen, learn};
use crate::engine::query::{Answer, Query};
use crate::model::{ByPoint, Event, Notice, Point};
use crate::packet::{Glimpses, Observations, Sighting};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// The least time between two lessons, which a stretch of glimpses also lasts at the least.
const SOONEST: Nanos = 400 * MILLISECOND;
const LONGEST_ACUTE_WAIT: Nanos = 8 * SECOND;
const LONGEST_MILD_WAIT: Nanos = 120 * SECOND;
/// What a first lesson misses for want of packets, the next has found by then.
const SURE: Nanos = 2 * SECOND;
/// The learner revises one thing at a time.
const MAX_REVISIONS: usize = 8;

/// How far the path is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Knowledge {
    /// No packet has been found at both points under the present plan.
    Nothing,
    /// Traffic goes both ways, and nothing tells which is which.
    AllButDirections,
    All,
}

/// When one kind of symptom is heeded next.
struct Backoff {
    wait: Nanos,
    longest: Nanos,
    last: Time,
}

impl Backoff {
    fn new(longest: Nanos) -> Backoff {
        Backoff {
            wait: SOONEST,
            longest,
            last: Time::MIN,
        }
    }

    /// Whether a symptom is to be heeded now, which makes the next wait longer.
    fn heeds(&mut self, now: Time) -> bool {
        let since = now - self.last;
        if since >= self.wait {
            let has_paused = since > 2 * self.wait + SECOND;
            self.wait = if has_paused {
                SOONEST
            } else {
                (4 * self.wait).min(self.longest)
            };
            self.last = now;
        }
        self.last == now
    }
}

pub(super) struct Lessons {
    given: Given,
    clocks: Clocks,
    has_nets: bool,
    knowledge: Knowledge,
    acute: Backoff,
    mild: Backoff,
    latest: Time,
    /// The plans that the flags and the first guess gave.
    first: Option<ByPoint<Plan>>,
    /// What is to be said of the path and when, unless the plan changes first; and what was said.
    news: Option<(Time, Notice)>,
    said: Option<Notice>,
}

/// Both points' samples, with times on the reconciler's clock.
struct Samples {
    glimpses: ByPoint<Glimpses>,
    packets: Vec<Sampled>,
}

impl Lessons {
    pub fn new(task: &Task) -> Lessons {
        Lessons {
            given: Given {
                max_delay: task.max_delay,
                mtu: None,
                is_strict: false,
                expects_copies: false,
            },
            clocks: task.clocks,
            has_nets: !task.settings.upstream_nets.is_empty(),
            knowledge: Knowledge::Nothing,
            acute: Backoff::new(LONGEST_ACUTE_WAIT),
            mild: Backoff::new(LONGEST_MILD_WAIT),
            latest: Time::MIN,
            first: None,
            news: None,
            said: None,
        }
    }

    pub fn knowledge(&self) -> Knowledge {
        self.knowledge
    }

    /// Takes a lesson if one is due, and gives the plans if it has changed them.
    pub fn consider(
        &mut self,
        now: Time,
        comparison: &mut Comparison,
        sources: &mut Sources<'_, '_>,
        events: &mut Vec<Event>,
    ) -> Option<ByPoint<Plan>> {
        if let Some((_, notice)) = self.news.take_if(|it| now >= it.0) {
            events.push(Event::Detected(self.said.insert(notice).clone()));
        }
        let turns = now - comparison.turned >= SOONEST;
        // The stretch before may be from before the first packet.
        let has_glimpses =
            turns || comparison.symptoms.is_acute || self.knowledge == Knowledge::All;
        if !has_glimpses || !self.is_due(now, comparison) {
            return None;
        }
        self.latest = now;
        if turns {
            comparison.turned = now;
        }
        let kin = std::mem::take(&mut comparison.symptoms.kin);
        comparison.symptoms = Default::default();
        let plans = comparison.plans().clone();
        let first = self.first.get_or_insert_with(|| plans.clone()).clone();
        let points = &mut comparison.points(sources);
        let skew = if self.clocks == Clocks::Shared {
            0
        } else {
            skew(points.feeds)
        };
        let samples = sample(points, turns, &kin).ok().flatten();
        comparison.symptoms.kin = kin;

        let (mut revised, join) = self.revise(&plans, &samples?);
        let directions = Directions::of(&join, &revised, self.clocks, skew, self.given.max_delay);
        sorting::revise(&mut revised, &join.twins, &directions);
        if revised != plans {
            (self.knowledge, self.news) = (Knowledge::Nothing, None);
            (self.acute, self.mild) = (
                Backoff::new(LONGEST_ACUTE_WAIT),
                Backoff::new(LONGEST_MILD_WAIT),
            );
            return Some(revised);
        }
        if !join.twins.is_empty() {
            self.knowledge = match directions.basis {
                Basis::Unknown if self.knowledge != Knowledge::All => Knowledge::AllButDirections,
                _ => Knowledge::All,
            };
            let due = self.news.take().map_or(now + SURE, |it| it.0);
            let notice = self
                .describe(&first, &plans)
                .filter(|it| self.said.as_ref() != Some(it));
            self.news = notice.map(|it| (due, it));
        }
        None
    }

    fn is_due(&mut self, now: Time, comparison: &Comparison) -> bool {
        let symptoms = &comparison.symptoms;
        let both = |each: &ByPoint<bool>| each.values().all(|&it| it);
        // The flags need no confirming, though what was learned besides does.
        let is_given = self.has_nets
            && self
                .first
                .as_ref()
                .is_none_or(|it| it == comparison.plans());
        let is_unlearned = self.knowledge != Knowledge::All && !is_given;
        let is_acute = symptoms.is_acute || (is_unlearned && symptoms.has_crossing);
        let is_mild = symptoms.is_mild
            || both(&symptoms.skips_channels)
            || (is_unlearned && both(&symptoms.has_traffic));
        now - self.latest >= SOONEST
            && ((is_acute && self.acute.heeds(now)) || (is_mild && self.mild.heeds(now)))
    }

    fn revise(&self, plans: &ByPoint<Plan>, samples: &Samples) -> (ByPoint<Plan>, Join) {
        let observations = &Observations::default();
        let seen = (samples.glimpses.each_ref()).map(|glimpses| Seen {
            observations,
            glimpses,
        });
        let mut lesson = learn(
            &plans.each_ref().map(Plan::rules),
            samples.packets.iter(),
            seen,
            &self.given,
        );
        for _ in 1..MAX_REVISIONS {
            if lesson.detected.is_some() {
                lesson = learn(&lesson.rules, samples.packets.iter(), seen, &self.given);
            }
        }
        (
            ByPoint::from_fn(|point| plans[point].with(&lesson.rules[point])),
            lesson.join,
        )
    }

    /// What is known of the path, unless the flags say it all.
    fn describe(&self, first: &ByPoint<Plan>, plans: &ByPoint<Plan>) -> Option<Notice> {
        let (flags, plan) = (&first[Point::Upstream], &plans[Point::Upstream]);
        let (before, now) = (flags.identity, plan.identity);
        let copies = |point: Point| plans[point].copies.is_some();
        let found = [
            (now.nat && !before.nat, "a NAT changes addresses or ports"),
            (
                now.ignore_tcp_seq && !before.ignore_tcp_seq,
                "TCP sequence numbers are rewritten",
            ),
            (
                now.ignore_ip_id && !before.ignore_ip_id,
                "IP IDs are rewritten",
            ),
            (
                now.ignore_ip_header && !before.ignore_ip_header,
                "IP headers change in length",
            ),
            (
                plan.decoder.decap && !flags.decoder.decap,
                "packets enter or leave a tunnel",
            ),
            (copies(Point::Upstream), "the upstream capture holds copies"),
            (
                copies(Point::Downstream),
                "the downstream capture holds copies",
            ),
            (!plan.channels.is_empty(), "multicast or broadcast crosses"),
        ];
        let found: Vec<_> = found.iter().filter(|it| it.0).map(|it| it.1).collect();
        let rewriting = match found[..] {
            [] if self.has_nets => return None,
            [] => "packets cross unchanged".to_owned(),
            _ => format!("{}, which is allowed for", found.join("; ")),
        };
        let directions = match self.knowledge {
            Knowledge::AllButDirections => {
                "; nothing tells their directions, so name the upstream networks with --upstream-net"
            }
            _ => "",
        };
        Some(Notice::new(
            "path",
            format!("learned the path: {rewriting}{directions}"),
        ))
    }
}

/// `None` if a point does not have its view.
fn sample(
    points: &mut Points<'_, '_, '_>,
    turns: bool,
    kin: &[[Sighting; 2]],
) -> Result<Option<Samples>, OutOfReach> {
    let (mut glimpses, mut prints) = (ByPoint::<Glimpses>::default(), Vec::new());
    let sessions = points
        .feeds
        .each_ref()
        .map(|it| it.session().unwrap_or_default());
    for point in Point::BOTH {
        let Answer::Glimpses(own, picked) =
            points.ask(point, &Query::Glimpses(sessions[point], turns))?
        else {
            return Ok(None);
        };
        glimpses[point] = *own;
        prints.extend(picked.into_iter().take(256));
    }
    let mut packets = Vec::new();
    for point in Point::BOTH {
        let Answer::Names(mut alike) =
            points.ask(point, &Query::Alike(sessions[point], prints.clone()))?
        else {
            return Ok(None);
        };
        let (offset, own) = (points.feeds[point].offset(), &mut glimpses[point]);
        let glimpsed = own
            .packets
            .iter_mut()
            .chain(&mut own.tunnelled)
            .map(|it| &mut it.sighting);
        for sighting in alike.iter_mut().chain(glimpsed) {
            sighting.time = sighting.time + offset;
            place(sighting, point);
        }
        packets.extend(alike.into_iter().map(|sighting| Sampled {
            sighting,
            copies: 1,
        }));
        // What a glimpse shows of a tunnel's inside is in no table, unless tunnels are unwrapped.
        let plain = own.packets.iter().filter(|it| it.wrapping.is_none());
        packets.extend(plain.map(|it| Sampled {
            sighting: it.sighting,
            copies: u64::from(it.frames) + u64::from(it.elsewhere),
        }));
    }
    for mut sighting in kin.iter().flatten().copied() {
        let point = sighting.point();
        place(&mut sighting, point);
        let is_again = |it: &Sampled| {
            let other = &it.sighting;
            (other.point(), other.flow, other.content, other.seq)
                == (point, sighting.flow, sighting.content, sighting.seq)
        };
        if !packets.iter().any(is_again) {
            packets.push(Sampled {
                sighting,
                copies: 1,
            });
        }
    }
    Ok(Some(Samples { glimpses, packets }))
}

/// Gives a sighting its point, and a frame number, which live frames lack, in the order of time.
fn place(sighting: &mut Sighting, point: Point) {
    sighting.set_place(point, sighting.lane());
    sighting.frame = sighting.time.0.abs_diff(i64::MIN);
}
