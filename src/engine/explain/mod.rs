//! Tells the likely cause of each lost packet, by comparing the lost packets with those that passed.
//!
//! A [`Case`] holds a fair, bounded sample of each. Every family of causes looks in it for its
//! sign, the most specific first. What one explains is taken out, with the like packets that passed,
//! and the next goes on with the rest. The result is a list of rules, which gives a cause to every
//! lost packet, sampled or not.
//!
//! A wrong cause sends someone to the wrong device, so a sign must pass three tests: chance would
//! hardly give it ([`chance`]), it is large, and no other mechanism that fits would give it too.
//! The first test guards three losses, and the second a million.

mod blocked;
mod case;
mod chance;
mod charts;
mod classes;
mod clocks;
mod congestion;
mod curve;
mod direct;
mod flows;
mod idle;
mod inquiry;
mod live;
mod outage;
mod period;
mod queue;
mod rejections;
mod rest;
mod scope;
mod signs;
mod size;
mod steady;

pub use case::{Case, Dice, Load, Packet, Reservoir, Sample, died_after};
pub use clocks::Offset;
pub use live::Explainer;
pub use period::{Draw, Period};
pub use scope::Services;

use self::inquiry::{Finding, Inquiry};
use crate::model::{Cause, Diagnosis, Direction};

/// Looks for one sign among the packets that are not explained yet.
type Family = fn(&Inquiry<'_>) -> Option<Finding>;

/// What drops every packet of a kind comes before what drops some. A limit on the rate comes before
/// the rest of those, since it hits the heavy senders most, whatever else they have in common.
/// All of those take the odd long run, so runs that are a small part of the loss come last.
const FAMILIES: [Family; 16] = [
    direct::late,
    direct::ttl,
    size::too_big,
    classes::most_fragments,
    idle::idle_timeout,
    classes::whole_class,
    |inquiry| blocked::blocked(inquiry, MAJOR),
    |inquiry| outage::outage(inquiry, MAJOR),
    classes::new_connections,
    blocked::rejected,
    congestion::congestion,
    classes::some_fragments,
    classes::part_of_a_class,
    flows::some_flows,
    |inquiry| blocked::blocked(inquiry, 0.0),
    |inquiry| outage::outage(inquiry, 0.0),
];
/// A part of the loss that is not small.
const MAJOR: f64 = 0.05;
/// How often one family may find something, as for several blocked services.
const MAX_REPEATS: usize = 6;

/// Rules that give each lost packet of one direction a cause, and how many each has been given.
pub struct Explanation {
    direction: Direction,
    /// The last one covers every packet.
    findings: Vec<(Finding, u64)>,
    services: Services,
}

impl Explanation {
    /// Finds the causes of a case.
    pub fn of(case: &Case) -> Explanation {
        let mut inquiry = Inquiry::new(case);
        let mut findings = Vec::new();
        for family in FAMILIES {
            for _ in 0..MAX_REPEATS {
                let found = (!inquiry.lost.is_empty()).then(|| family(&inquiry));
                let Some(finding) = found.flatten() else {
                    break;
                };
                if inquiry.take_out(&finding) == 0 {
                    break;
                }
                findings.push((finding, 0));
            }
        }
        findings.push((rest::rest(&mut inquiry), 0));
        Explanation {
            direction: case.direction,
            findings,
            services: inquiry.services,
        }
    }

    /// The cause of a lost packet. Counts `packets` like it for the diagnoses.
    pub fn count(&mut self, lost: &Packet, packets: u64) -> Cause {
        let rule = self.rule_for(lost);
        let (finding, count) = &mut self.findings[rule];
        *count += packets;
        finding.cause
    }

    /// The causes of the packets that were counted, each with its picture. The largest comes first.
    pub fn diagnoses(&self, case: &Case) -> Vec<Diagnosis> {
        let mut diagnoses = Vec::new();
        for (rule, (finding, count)) in self.findings.iter().enumerate() {
            if *count > 0 {
                let earlier = &self.findings[..rule];
                let is_open = |it: &Packet| !earlier.iter().any(|(other, _)| (other.covers)(it));
                diagnoses.push(Diagnosis {
                    chart: charts::chart(finding, case, &self.services, &is_open),
                    ..finding.diagnosis(self.direction, *count)
                });
            }
        }
        diagnoses.sort_by_key(|it| (it.cause == Cause::Unexplained, u64::MAX - it.packets));
        diagnoses
    }

    /// Which end of each flow it takes for the service.
    pub fn into_services(self) -> Services {
        self.services
    }

    fn rule_for(&self, lost: &Packet) -> usize {
        let covers = |(finding, _): &(Finding, u64)| (finding.covers)(lost);
        let rule = self.findings.iter().position(covers);
        rule.unwrap_or(self.findings.len() - 1)
    }
}
