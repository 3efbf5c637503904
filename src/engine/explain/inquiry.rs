//! The packets that are not explained yet, and the questions that every family asks of them.

use std::ops::RangeInclusive;

use foldhash::HashSet;

use super::chance::{Chance, Counts};
use super::rejections::Rejections;
use super::scope::Scope;
use super::{Case, Packet, Services};
use crate::model::{Cause, Diagnosis, Direction, Facts, Service};
use crate::time::{Nanos, Time};
use crate::units::Digits;

/// Fewer lost packets than this are no pattern, unless something else speaks of them.
pub(super) const FEWEST: usize = 3;
/// A kind of packet stands out when its odds of being lost are so many times those of the others.
const STANDS_OUT: f64 = 4.0;

/// A cause, and the packets that it is the cause of.
pub(super) struct Finding {
    pub cause: Cause,
    pub facts: Facts,
    /// Whether a packet is of the kind that it drops.
    pub covers: Box<dyn Fn(&Packet) -> bool + Send>,
    /// The message, given how many it dropped.
    tell: Box<dyn Fn(u64) -> String + Send>,
    advice: Option<String>,
    /// The times of which too little is left, once it is taken out, to tell of anything else.
    pub clouds: Times,
}

impl Finding {
    pub fn new(
        cause: Cause,
        facts: Facts,
        covers: impl Fn(&Packet) -> bool + Send + 'static,
        tell: impl Fn(u64) -> String + Send + 'static,
    ) -> Finding {
        Finding {
            cause,
            facts,
            covers: Box::new(covers),
            tell: Box::new(tell),
            advice: None,
            clouds: Times::default(),
        }
    }

    pub fn advising(self, advice: impl Into<String>) -> Finding {
        Finding {
            advice: Some(advice.into()),
            ..self
        }
    }

    pub fn diagnosis(&self, direction: Direction, packets: u64) -> Diagnosis {
        Diagnosis {
            direction,
            cause: self.cause,
            packets,
            message: (self.tell)(packets),
            advice: self.advice.clone(),
            facts: self.facts.clone(),
            chart: None,
        }
    }
}

pub(super) struct Inquiry<'a> {
    pub case: &'a Case,
    /// In order of time, as the next is.
    pub lost: Vec<&'a Packet>,
    pub passed: Vec<&'a Packet>,
    pub rejections: Rejections,
    pub services: Services,
}

/// One kind of packet beside all others.
#[derive(Clone, Copy, Debug)]
pub(super) struct Contrast {
    pub kind: Counts,
    pub others: Counts,
}

impl Contrast {
    pub fn chance(&self) -> Chance {
        Chance::of_excess(self.kind, self.others)
    }
}

impl<'a> Inquiry<'a> {
    pub fn new(case: &'a Case) -> Inquiry<'a> {
        let (lost, passed) = (&case.lost.packets, &case.passed.packets);
        Inquiry {
            case,
            lost: lost.iter().collect(),
            passed: passed.iter().collect(),
            rejections: Rejections::tie(&case.rejections, lost),
            services: Services::among(lost.iter().chain(passed).map(|it| it.flow)),
        }
    }

    /// Takes out what a finding covers, and returns how many lost packets that was.
    pub fn take_out(&mut self, finding: &Finding) -> usize {
        let before = self.lost.len();
        self.lost.retain(|it| !(finding.covers)(it));
        if self.lost.len() < before {
            self.lost.retain(|it| !finding.clouds.contains(it.time));
            self.passed
                .retain(|it| !(finding.covers)(it) && !finding.clouds.contains(it.time));
        }
        before - self.lost.len()
    }

    pub fn totals(&self) -> Counts {
        Counts {
            lost: self.lost.len(),
            passed: self.passed.len(),
        }
    }

    pub fn lost_of(&self, is_kind: impl Fn(&Packet) -> bool) -> Vec<&'a Packet> {
        self.lost.iter().copied().filter(|it| is_kind(it)).collect()
    }

    pub fn contrast(&self, is_kind: impl Fn(&Packet) -> bool) -> Contrast {
        self.contrast_during(&(Time::MIN..=Time::MAX), is_kind)
    }

    pub fn contrast_during(
        &self,
        times: &RangeInclusive<Time>,
        is_kind: impl Fn(&Packet) -> bool,
    ) -> Contrast {
        let count = |packets: &[&Packet]| {
            during(packets, times)
                .iter()
                .filter(|it| is_kind(it))
                .count()
        };
        let kind = Counts {
            lost: count(&self.lost),
            passed: count(&self.passed),
        };
        Contrast {
            kind,
            others: self.counts_during(times).without(kind),
        }
    }

    pub fn counts_during(&self, times: &RangeInclusive<Time>) -> Counts {
        Counts {
            lost: during(&self.lost, times).len(),
            passed: during(&self.passed, times).len(),
        }
    }

    /// The share of the real packets behind these counts that was lost.
    pub fn share(&self, counts: Counts) -> f64 {
        let lost = counts.lost as f64 * self.case.lost.weight;
        lost / (lost + counts.passed as f64 * self.case.passed.weight).max(1.0)
    }

    /// That share in words.
    pub fn percent(&self, counts: Counts) -> String {
        match (counts.lost, counts.passed) {
            (0, _) => "none".to_owned(),
            (_, 0) if self.case.passed.is_whole() => "all".to_owned(),
            _ => format!("{}%", Digits((100.0 * self.share(counts)).min(99.0), 2)),
        }
    }

    pub fn stands_out(&self, contrast: Contrast) -> bool {
        let [kind, others] = [contrast.kind, contrast.others].map(|it| self.share(it));
        kind * (1.0 - others) >= STANDS_OUT * others * (1.0 - kind)
    }

    /// Whether the loss is about this kind of packet, and not about the time or the services that
    /// its packets happen to have: the others of that time, and of those services, fared far better.
    pub fn singles_out(&self, is_kind: impl Fn(&Packet) -> bool) -> bool {
        let lost = self.lost_of(&is_kind);
        let Some(times) = span(&lost) else {
            return false;
        };
        let services = self.services_of(&lost);
        let is_akin = |it: &Packet| !is_kind(it) && services.contains(&self.services.of(&it.flow));
        let meanwhile = self.contrast_during(&times, &is_kind);
        let fared_better = |others| self.share(meanwhile.kind) >= 2.0 * self.share(others);
        fared_better(meanwhile.others) && fared_better(self.contrast_during(&times, is_akin).kind)
    }

    pub fn services_of(&self, packets: &[&Packet]) -> HashSet<Service> {
        packets
            .iter()
            .map(|it| self.services.of(&it.flow))
            .collect()
    }

    /// Whether any packet of these packets' services passed.
    pub fn has_passed_akin(&self, packets: &[&Packet]) -> bool {
        let services = self.services_of(packets);
        let is_akin = |it: &&Packet| services.contains(&self.services.of(&it.flow));
        self.passed.iter().any(is_akin)
    }

    /// Whether a kind with so many lost packets, of which none was seen to pass, lost most. A sparse
    /// sample can miss a few times as many packets as each of its own stands for.
    pub fn outweighs_the_unseen(&self, lost: usize) -> bool {
        lost as f64 * self.case.lost.weight >= 3.0 * (self.case.passed.weight - 1.0)
    }

    /// The narrowest scope that holds all these packets.
    pub fn scope_of(&self, packets: &[&Packet]) -> Option<Scope> {
        let mut scopes = Scope::around(&packets.first()?.flow, &self.services);
        scopes.find(|scope| packets.iter().all(|it| scope.holds(&it.flow)))
    }
}

/// Of packets in order of time, those of these times.
pub(super) fn during<'a, 'b>(
    packets: &'a [&'b Packet],
    times: &RangeInclusive<Time>,
) -> &'a [&'b Packet] {
    let packets = &packets[packets.partition_point(|it| it.time < *times.start())..];
    &packets[..packets.partition_point(|it| it.time <= *times.end())]
}

/// From the first of some packets in order of time to the last.
pub(super) fn span(packets: &[&Packet]) -> Option<RangeInclusive<Time>> {
    Some(packets.first()?.time..=packets.last()?.time)
}

pub(super) fn duration(packets: &[&Packet]) -> Nanos {
    span(packets).map_or(0, |it| *it.end() - *it.start())
}

pub(super) fn count_flows(packets: &[&Packet]) -> usize {
    packets
        .iter()
        .map(|it| it.flow)
        .collect::<HashSet<_>>()
        .len()
}

/// The *runs* of `lost`, between which a packet of `passed` lies, each with how many passed before it.
pub(super) fn runs<'a, 'b>(
    mut lost: &'a [&'b Packet],
    passed: &'a [&'b Packet],
) -> impl Iterator<Item = (usize, &'a [&'b Packet])> {
    let mut before = 0;
    std::iter::from_fn(move || {
        let first = lost.first()?.time;
        before += passed[before..]
            .iter()
            .take_while(|it| it.time <= first)
            .count();
        let length = match passed.get(before) {
            Some(next) => lost.iter().take_while(|it| it.time < next.time).count(),
            None => lost.len(),
        };
        let run;
        (run, lost) = lost.split_at(length);
        Some((before, run))
    })
}

/// Stretches of time, apart and in order.
#[derive(Clone, Debug, Default)]
pub(super) struct Times(Vec<RangeInclusive<Time>>);

impl Times {
    pub fn contains(&self, time: Time) -> bool {
        let place = self.0.partition_point(|it| *it.end() < time);
        self.0.get(place).is_some_and(|it| it.contains(&time))
    }
}

/// From stretches in the order of their starts. Those that meet are joined.
impl FromIterator<RangeInclusive<Time>> for Times {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<Time>>>(stretches: I) -> Times {
        let mut joined: Vec<RangeInclusive<Time>> = Vec::new();
        for next in stretches {
            match joined.last_mut().filter(|last| next.start() <= last.end()) {
                Some(last) => *last = *last.start()..=*last.end().max(next.end()),
                None => joined.push(next),
            }
        }
        Times(joined)
    }
}
