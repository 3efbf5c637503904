//! `some_flows`: like flows lose very unequally, as on one bad member of a bundle.
//!
//! Two accounts of the flows' losses are weighed: one share for each port, against a share of *bad*
//! flows that lose much and good ones that lose little.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::Packet;
use super::chance::{Counts, quantile};
use super::inquiry::{Contrast, Finding, Inquiry, Times, duration, runs};
use crate::model::{Cause, Facts};
use crate::packet::Flow;
use crate::time::{MILLISECOND, Nanos, SECOND};
use crate::units::{Count, counted};

/// The logarithm of how much likelier the second account must make the losses. With its two more
/// numbers to fit, chance gets this far about once in 5,000 times.
const CONVINCING: f64 = 7.5;
/// This far, it is enough to doubt that the loss is random.
const SUGGESTIVE: f64 = 4.0;
const FEWEST_LOST: usize = 6;
/// Losses in a row within this time are one piece of evidence.
const BURST: Nanos = 20 * MILLISECOND;
const FITTING_ROUNDS: usize = 60;

/// Flows of one protocol and service port are alike.
type Likeness = (u8, Option<u16>);

/// The second account. Its shares are of sampled packets.
#[derive(Clone, Copy)]
struct Mixture {
    bad_flows: f64,
    bad_loss: f64,
    good_loss: f64,
}

fn ln_likelihood(counts: Counts, loss: f64) -> f64 {
    let loss = loss.clamp(1e-9, 1.0 - 1e-9);
    counts.lost as f64 * loss.ln() + counts.passed as f64 * (-loss).ln_1p()
}

impl Mixture {
    /// By expectation and maximisation. Also returns the likelihood's logarithm.
    fn fit(flows: impl Iterator<Item = Counts>) -> (Mixture, f64) {
        let mut alike = BTreeMap::<Counts, f64>::new();
        flows.for_each(|it| *alike.entry(it).or_default() += 1.0);
        let sum = |weight: &dyn Fn(Counts) -> f64| {
            alike
                .iter()
                .fold([0.0; 3], |[flows, lost, all], (it, count)| {
                    let weight = count * weight(*it);
                    [
                        flows + weight,
                        lost + weight * it.lost as f64,
                        all + weight * it.all() as f64,
                    ]
                })
        };
        let [flows, lost, all] = sum(&|_| 1.0);
        let from = |[bad_flows, bad_lost, bad_all]: [f64; 3]| Mixture {
            bad_flows: (bad_flows / flows).clamp(1e-6, 1.0 - 1e-6),
            bad_loss: bad_lost / bad_all.max(1e-9),
            good_loss: (lost - bad_lost) / (all - bad_all).max(1e-9),
        };
        let mut mixture = from(sum(&|it| {
            if it.lost as f64 * all > it.all() as f64 * lost {
                0.99
            } else {
                0.01
            }
        }));
        for _ in 0..FITTING_ROUNDS {
            mixture = from(sum(&|it| mixture.weigh(it).0));
        }
        (mixture, sum(&|it| mixture.weigh(it).1)[0])
    }

    /// The chance that a flow is bad, and the logarithm of its counts' likelihood.
    fn weigh(&self, counts: Counts) -> (f64, f64) {
        let bad = self.bad_flows.ln() + ln_likelihood(counts, self.bad_loss);
        let good = (-self.bad_flows).ln_1p() + ln_likelihood(counts, self.good_loss);
        let either = bad.max(good) + (-(bad - good).abs()).exp().ln_1p();
        ((bad - either).exp(), either)
    }

    fn is_bad(&self, counts: Counts) -> bool {
        counts.lost > 0 && self.weigh(counts).0 > 0.5
    }
}

/// Flows that were found unequal.
struct Split {
    bad: HashSet<Flow>,
    /// The like flows that are not bad.
    good: HashSet<Flow>,
    mixture: Mixture,
}

fn split(inquiry: &Inquiry<'_>, proof: f64, is_kind: impl Fn(&Packet) -> bool) -> Option<Split> {
    let lost = inquiry.lost_of(&is_kind);
    if lost.len() < FEWEST_LOST {
        return None;
    }
    // Flows that ran while nothing was being lost prove nothing by being spared.
    let reach = quantile(lost.windows(2).map(|it| it[1].time - it[0].time), 0.9)?.saturating_mul(3);
    let lossy_times: Times = lost
        .iter()
        .map(|it| it.time - reach..=it.time + reach)
        .collect();
    let mut packets = HashMap::<Flow, (Vec<&Packet>, Vec<&Packet>)>::default();
    for it in &lost {
        packets.entry(it.flow).or_default().0.push(it);
    }
    for it in inquiry
        .passed
        .iter()
        .filter(|it| is_kind(it) && lossy_times.contains(it.time))
    {
        packets.entry(it.flow).or_default().1.push(it);
    }
    let count = |(flow, (lost, passed)): (Flow, (Vec<&Packet>, Vec<&Packet>))| {
        let service = inquiry.services.of(&flow);
        let counts = Counts {
            lost: runs(&lost, &passed).map(|(_, run)| bursts(run)).sum(),
            passed: passed.len(),
        };
        (flow, (service.protocol, service.port), counts)
    };
    let flows: Vec<(Flow, Likeness, Counts)> = packets.into_iter().map(count).collect();

    let (rough, _) = Mixture::fit(flows.iter().map(|it| it.2));
    let mut ports = BTreeMap::<Likeness, Counts>::new();
    ports.extend(
        flows
            .iter()
            .filter(|it| rough.is_bad(it.2))
            .map(|it| (it.1, Counts::default())),
    );
    let alike: Vec<_> = flows
        .iter()
        .filter(|it| ports.contains_key(&it.1))
        .collect();
    for (_, port, counts) in &alike {
        ports.entry(*port).and_modify(|sum| *sum = *sum + *counts);
    }
    if alike.is_empty() {
        return None;
    }
    let by_port: f64 = ports
        .values()
        .map(|it| ln_likelihood(*it, it.lost as f64 / it.all() as f64))
        .sum();
    let (mixture, by_flow) = Mixture::fit(alike.iter().map(|it| it.2));
    let odds = |loss: f64| loss / (1.0 - loss).max(1e-9);
    let is_unequal =
        by_flow - by_port >= proof && odds(mixture.bad_loss) >= 4.0 * odds(mixture.good_loss);
    let (bad, good): (Vec<&(Flow, Likeness, Counts)>, Vec<_>) =
        alike.into_iter().partition(|it| mixture.is_bad(it.2));
    let is_unequal = is_unequal && bad.iter().map(|it| it.2.lost).sum::<usize>() >= FEWEST_LOST;
    let names = |flows: Vec<&(Flow, Likeness, Counts)>| flows.into_iter().map(|it| it.0).collect();
    is_unequal.then(|| Split {
        bad: names(bad),
        good: names(good),
        mixture,
    })
}

fn bursts(run: &[&Packet]) -> usize {
    let mut began = None;
    let begins = |it: &&&Packet| {
        let is_new = began.is_none_or(|began| it.time - began >= BURST);
        began = if is_new { Some(it.time) } else { began };
        is_new
    };
    run.iter().filter(begins).count()
}

/// Whether like flows lose very unequally, among one kind of packet.
pub(super) fn are_unequal(inquiry: &Inquiry<'_>, is_kind: impl Fn(&Packet) -> bool) -> bool {
    split(inquiry, CONVINCING, is_kind).is_some()
}

pub(super) fn may_be_unequal(inquiry: &Inquiry<'_>) -> bool {
    split(inquiry, SUGGESTIVE, |_| true).is_some()
}

pub(super) fn some_flows(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let Split { bad, good, mixture } = split(inquiry, CONVINCING, |_| true)?;
    // A flow or two that lost much in a moment met a burst.
    let lost = inquiry.lost_of(|it| bad.contains(&it.flow));
    if good.is_empty() || duration(&lost) < if bad.len() < 3 { SECOND } else { 5 * BURST } {
        return None;
    }
    let contrast = Contrast {
        kind: inquiry.contrast(|it| bad.contains(&it.flow)).kind,
        others: inquiry.contrast(|it| good.contains(&it.flow)).kind,
    };
    let (lossy_flows, flows) = (bad.len() as u64, (bad.len() + good.len()) as u64);
    let facts = Facts {
        lossy_flows: Some(lossy_flows),
        flows: Some(flows),
        ..Facts::default()
    };
    let case = inquiry.case;
    let is_sampled = !case.lost.is_whole() || !case.passed.is_whole();
    let [theirs, others] = [contrast.kind, contrast.others].map(|it| inquiry.percent(it));
    let tell = move |packets| {
        format!(
            "Looks like one bad path of several: {} of {} like flows{} lost {} ({theirs} of theirs), and the others {others}.",
            Count(lossy_flows),
            Count(flows),
            if is_sampled { " in a sample" } else { "" },
            counted(packets, "packet"),
        )
    };
    // The flows that the sample of the lost has missed are bad ones, if hardly any others lose.
    let takes_the_rest = !case.lost.is_whole()
        && mixture.bad_flows * mixture.bad_loss
            >= 4.0 * (1.0 - mixture.bad_flows) * mixture.good_loss;
    let covers =
        move |it: &Packet| bad.contains(&it.flow) || takes_the_rest && !good.contains(&it.flow);
    Some(
        Finding::new(Cause::SomeFlows, facts, covers, tell)
            .advising("Check each member of the bundle or ECMP group."),
    )
}
