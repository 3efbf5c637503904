//! The data of the picture that shows each cause.

use std::collections::BTreeMap;

use super::chance::{Counts, quantile};
use super::classes::class_name;
use super::inquiry::Finding;
use super::queue::Delays;
use super::{Case, Packet, Services};
use crate::model::{Cause, Chart, KindLoss};
use crate::time::{Nanos, Time, seconds};
use crate::units::Count;

const MAX_KINDS: usize = 12;
const MAX_POINTS: usize = 1200;
const RATE_STEPS: i64 = 60;
const FEWEST_RATE_STEPS: i64 = 8;

/// `is_open` tells the packets that no earlier finding has taken.
pub(super) fn chart(
    finding: &Finding,
    case: &Case,
    services: &Services,
    is_open: &dyn Fn(&Packet) -> bool,
) -> Option<Chart> {
    let view = View { case, is_open };
    let covers = &finding.covers;
    let either = |by, kind: &str, others: &str| {
        let name = |is_other: &bool| if *is_other { others } else { kind }.to_owned();
        view.kinds(by, |it| !covers(it), name)
    };
    Some(match finding.cause {
        Cause::TooBig => {
            let limit = finding.facts.smallest_lost_bytes?;
            let below = finding.facts.largest_passed_bytes.unwrap_or(limit);
            let mut edges: Vec<u32> = [0, 128, 256, 512, 1024]
                .into_iter()
                .filter(|it| *it < below)
                .collect();
            edges.push(limit);
            let name = |band: &usize| match edges.get(*band) {
                Some(&next) => {
                    let last = if next == limit { below } else { next - 1 };
                    format!(
                        "{} to {} bytes",
                        Count(edges[band - 1].into()),
                        Count(last.into())
                    )
                }
                None => format!("{} bytes or more", Count(limit.into())),
            };
            view.kinds(
                "packet size",
                |it| edges.partition_point(|edge| *edge <= it.size).max(1),
                name,
            )
        }
        Cause::Ttl => view.kinds("TTL", |it| it.ttl, |ttl| format!("TTL {ttl}")),
        Cause::Fragments => either("kind of packet", "fragments", "whole packets"),
        Cause::NewConnections => either("kind of packet", "opening packets", "other packets"),
        Cause::IdleTimeout => either("kind of packet", "after a fatal silence", "other packets"),
        Cause::Class => view.kinds("traffic class", |it| it.dscp, |dscp| class_name(*dscp)),
        Cause::Blocked => {
            worst_first(view.kinds("service", |it| services.of(&it.flow), ToString::to_string))
        }
        Cause::SomeFlows => worst_first(view.kinds("flow", |it| it.flow, ToString::to_string)),
        Cause::Queue | Cause::Late => delay(case, &|it| is_open(it) && covers(it)),
        Cause::Policer => rate(case, covers)?,
        Cause::Random => view.over_time()?,
        Cause::Outage => Chart::Timeline,
        Cause::Unexplained => return None,
    })
}

struct View<'a> {
    case: &'a Case,
    is_open: &'a dyn Fn(&Packet) -> bool,
}

impl View<'_> {
    /// The kinds that lost most and the largest that did not, in the kinds' own order.
    fn kinds<K: Ord>(
        &self,
        by: &'static str,
        kind_of: impl Fn(&Packet) -> K,
        name: impl Fn(&K) -> String,
    ) -> Chart {
        let Case { lost, passed, .. } = self.case;
        let mut counts = BTreeMap::<K, Counts>::new();
        for it in lost.packets.iter().filter(|it| (self.is_open)(it)) {
            counts.entry(kind_of(it)).or_default().lost += 1;
        }
        for it in passed.packets.iter().filter(|it| (self.is_open)(it)) {
            counts.entry(kind_of(it)).or_default().passed += 1;
        }
        let mut kinds: Vec<_> = counts.into_iter().collect();
        kinds.sort_by_key(|(_, it)| usize::MAX - it.lost);
        if let Some(others) = kinds.get_mut(MAX_KINDS * 2 / 3..) {
            others.sort_by_key(|(_, it)| usize::MAX - it.passed);
        }
        kinds.truncate(MAX_KINDS);
        kinds.sort_by(|a, b| a.0.cmp(&b.0));
        let scaled = |count: usize, weight: f64| (count as f64 * weight).round() as u64;
        let kind = |(kind, counts): (K, Counts)| KindLoss {
            label: name(&kind),
            lost: scaled(counts.lost, lost.weight),
            compared: scaled(counts.lost, lost.weight) + scaled(counts.passed, passed.weight),
        };
        Chart::Kinds {
            by,
            kinds: kinds.into_iter().map(kind).collect(),
            is_estimate: !lost.is_whole() || !passed.is_whole(),
        }
    }

    /// Equal parts of the traffic, which random loss treats alike.
    fn over_time(&self) -> Option<Chart> {
        const PARTS: [&str; 4] = ["first", "second", "third", "last"];
        let times = || self.case.passed.packets.iter().map(|it| it.time);
        let edges = [
            quantile(times(), 0.25)?,
            quantile(times(), 0.5)?,
            quantile(times(), 0.75)?,
        ];
        let part = |it: &Packet| edges.partition_point(|edge| *edge <= it.time);
        Some(self.kinds("time", part, |part| {
            format!("{} quarter of the traffic", PARTS[*part])
        }))
    }
}

fn worst_first(mut chart: Chart) -> Chart {
    if let Chart::Kinds { kinds, .. } = &mut chart {
        let share = |it: &KindLoss| it.lost as f64 / it.compared.max(1) as f64;
        kinds.sort_by(|a, b| share(b).total_cmp(&share(a)));
    }
    chart
}

fn delay(case: &Case, is_its: &dyn Fn(&Packet) -> bool) -> Chart {
    let delays = Delays::of(case.passed.packets.iter());
    let thinned = |points: Vec<(Time, Nanos)>, most: usize| {
        let step = points.len().div_ceil(most).max(1);
        points.into_iter().step_by(step).collect()
    };
    let passed = case
        .passed
        .packets
        .iter()
        .filter_map(|it| Some((it.time, it.delay?)));
    let lost = case.lost.packets.iter().filter(|it| is_its(it));
    let lost = lost.filter_map(|it| Some((it.time, it.delay.or_else(|| delays.at(it.time))?)));
    Chart::Delay {
        passed: thinned(passed.collect(), MAX_POINTS),
        lost: thinned(lost.collect(), MAX_POINTS / 8),
    }
}

/// Around the time of the drops, from the exact totals.
fn rate(case: &Case, covers: &dyn Fn(&Packet) -> bool) -> Option<Chart> {
    let drops = case.lost.packets.iter().filter(|it| covers(it));
    let drops: Vec<Time> = drops.map(|it| it.time).collect();
    let pause = drops.windows(2).map(|it| it[1] - it[0]).max()?;
    let (first, last) = (drops[0], drops[drops.len() - 1]);
    let shown = first - (last - first)..=last + (last - first);
    let load: Vec<_> = case
        .load
        .iter()
        .filter(|it| it.end > *shown.start() && it.start < *shown.end())
        .collect();
    // A sender that bursts and pauses keeps to the rate only over both.
    let count =
        ((load.last()?.end - load[0].start) / pause.max(1)).clamp(FEWEST_RATE_STEPS, RATE_STEPS);
    let steps = load.chunks_exact(load.len().div_ceil(count as usize));
    let (start, mut step) = (load.first()?.start, 0);
    let mut bits = |steps: &[&super::Load]| {
        step = steps[steps.len() - 1].end - steps[0].start;
        let sum = |bytes: fn(&super::Load) -> u64| {
            (8.0 * steps.iter().map(|it| bytes(it) as f64).sum::<f64>() / seconds(step.max(1)))
                as u64
        };
        (
            sum(|it| it.passed_bytes + it.lost_bytes),
            sum(|it| it.passed_bytes),
        )
    };
    let (offered, passed) = steps.map(&mut bits).unzip();
    Some(Chart::Rate {
        start,
        step,
        offered,
        passed,
    })
}
