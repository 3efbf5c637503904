//! Explains loss as it goes on, from the latest windows.
//!
//! A lost packet *waits* until a mechanism covers it. That takes a second for a blocked port, and
//! several for a policer. What nothing covers after [`PATIENCE`] is random or unexplained. So the
//! diagnoses trail the verdicts, and add up to them in the end.

use std::collections::VecDeque;

use super::case::scrambled;
use super::{Case, Explanation, Load, Packet, Sample};
use crate::model::{Cause, Diagnosis, Direction, Facts};
use crate::packet::Sighting;
use crate::time::{Nanos, SECOND, Time};
use crate::units::counted;

/// How long a lost packet waits for a mechanism.
const PATIENCE: Nanos = 10 * SECOND;
/// How long it waits in any case, so that what passed after it has a say.
const HINDSIGHT: Nanos = 2 * SECOND;
/// How far back the evidence goes.
const MEMORY: Nanos = 30 * SECOND;
/// How often the evidence is weighed while packets wait.
const EVERY: Nanos = SECOND;
const MAX_PERIODS: usize = 1024;
/// The lost packets, passed packets and rejections that are held, of each.
const MAX_PACKETS: usize = 8192;

/// One settled window of one direction.
#[derive(Clone, Debug, Default)]
pub struct Period {
    /// When it began.
    pub start: Time,
    /// When it ended.
    pub end: Time,
    /// How many packets it lost.
    pub lost: u64,
    /// How many passed.
    pub passed: u64,
    /// Their IP bytes.
    pub passed_bytes: u64,
    /// The delay of one of them.
    pub delay: Option<Nanos>,
    /// The lost packets, or a fair sample of them; none if they could not be named.
    pub losses: Vec<Packet>,
    /// A fair sample of those that passed; none if it was not fetched.
    pub sample: Vec<Packet>,
    /// The resets and ICMP errors that only the first point saw.
    pub rejections: Vec<Sighting>,
}

impl Period {
    /// Whether its samples speak for it.
    fn is_sampled(&self) -> bool {
        (self.lost == 0 || !self.losses.is_empty()) && (self.passed == 0 || !self.sample.is_empty())
    }

    /// Its lost packets, each with how many it stands for.
    fn weighed_losses(&self) -> impl Iterator<Item = (&Packet, u64)> {
        let due = |count: usize| {
            (u128::from(self.lost) * count as u128 / self.losses.len() as u128) as u64
        };
        self.losses
            .iter()
            .enumerate()
            .map(move |(place, it)| (it, due(place + 1) - due(place)))
    }
}

/// Gives the causes of one direction's loss.
pub struct Explainer {
    direction: Direction,
    /// Each with whether its lost packets still wait.
    periods: VecDeque<(Period, bool)>,
    /// Lost packets that had to be let go, or that nothing is known of.
    unknown: u64,
    /// The delays of the latest windows without loss.
    calm_delays: VecDeque<Nanos>,
    weighed: Time,
}

impl Explainer {
    /// One that has heard nothing yet.
    pub fn new(direction: Direction) -> Explainer {
        Explainer {
            direction,
            periods: VecDeque::new(),
            unknown: 0,
            calm_delays: VecDeque::new(),
            weighed: Time::MIN,
        }
    }

    /// Adds the next window.
    pub fn add(&mut self, mut period: Period) {
        if let Some(delay) = period.delay.filter(|_| period.lost == 0) {
            if self.calm_delays.len() == 16 {
                self.calm_delays.pop_front();
            }
            self.calm_delays.push_back(delay);
        }
        period
            .losses
            .truncate(usize::try_from(period.lost).unwrap_or(usize::MAX));
        let waits = !period.losses.is_empty();
        self.unknown += if waits { 0 } else { period.lost };
        self.periods.push_back((period, waits));
        self.forget();
    }

    /// The diagnoses that are due. Each counts only packets that no earlier one did.
    pub fn poll(&mut self, now: Time) -> Vec<Diagnosis> {
        if now < self.weighed + EVERY {
            return Vec::new();
        }
        self.weighed = now;
        self.diagnose(now)
    }

    /// Diagnoses every packet that still waits.
    pub fn finish(&mut self) -> Vec<Diagnosis> {
        self.diagnose(Time::MAX)
    }

    fn forget(&mut self) {
        let latest = self.periods.back().map_or(Time::MIN, |it| it.0.end);
        // In a long outage, the last packets that passed are what shows it to be one.
        let last_passed = self.periods.iter().rposition(|it| !it.0.sample.is_empty());
        let is_old = |(period, waits): &(Period, bool)| period.end < latest - MEMORY && !waits;
        let mut places = 0..;
        self.periods
            .retain(|it| places.next() == last_passed || !is_old(it));
        if self.periods.len() > MAX_PERIODS
            && let Some((period, true)) = self.periods.pop_front()
        {
            self.unknown += period.lost;
        }
        let share = MAX_PACKETS
            / self
                .periods
                .iter()
                .filter(|it| !it.0.rejections.is_empty())
                .count()
                .max(1);
        self.periods
            .iter_mut()
            .for_each(|it| it.0.rejections.truncate(share));
        for list in [
            (|it| &mut it.losses) as fn(&mut Period) -> &mut Vec<Packet>,
            |it| &mut it.sample,
        ] {
            while self
                .periods
                .iter_mut()
                .map(|it| list(&mut it.0).len())
                .sum::<usize>()
                > MAX_PACKETS
            {
                let lists = self.periods.iter_mut().map(|it| list(&mut it.0));
                if let Some(longest) = lists.max_by_key(|it| it.len()) {
                    *longest = thinned(longest, longest.len().div_ceil(2));
                }
            }
        }
    }

    fn diagnose(&mut self, now: Time) -> Vec<Diagnosis> {
        let mut diagnoses = Vec::new();
        if self
            .periods
            .iter()
            .any(|(period, waits)| *waits && period.end + HINDSIGHT <= now)
        {
            let mut explanation = Explanation::of(&self.case());
            let mut new = vec![0; explanation.findings.len()];
            for (period, waits) in &mut self.periods {
                let mut counts = vec![0; new.len()];
                for (lost, packets) in period.weighed_losses() {
                    counts[explanation.rule_for(lost)] += packets;
                }
                // The last rule takes what no mechanism does, so most of a window must be under others.
                let is_explained = 2 * counts[new.len() - 1] < period.lost;
                let is_due =
                    *waits && period.end + if is_explained { HINDSIGHT } else { PATIENCE } <= now;
                *waits &= !is_due;
                for (rule, count) in counts.into_iter().enumerate() {
                    explanation.findings[rule].1 += count;
                    new[rule] += if is_due { count } else { 0 };
                }
            }
            let found = explanation
                .findings
                .iter()
                .zip(new)
                .filter(|(_, packets)| *packets > 0);
            diagnoses.extend(found.map(|((finding, recent), packets)| Diagnosis {
                packets,
                ..finding.diagnosis(self.direction, *recent)
            }));
        }
        if self.unknown > 0 {
            let packets = std::mem::take(&mut self.unknown);
            diagnoses.push(Diagnosis {
                direction: self.direction,
                cause: Cause::Unexplained,
                packets,
                message: format!(
                    "No cause can be told for {}: they were counted, but not named.",
                    counted(packets, "packet")
                ),
                advice: None,
                facts: Facts::default(),
                chart: None,
            });
        }
        diagnoses
    }

    fn case(&self) -> Case {
        let periods = || self.periods.iter().map(|it| &it.0);
        let sampled = || periods().filter(|it| it.is_sampled());
        let load = |it: &Period| Load {
            start: it.start,
            end: it.end,
            passed_bytes: it.passed_bytes,
            lost_bytes: it
                .weighed_losses()
                .map(|(it, packets)| u64::from(it.size) * packets)
                .sum(),
        };
        Case {
            direction: self.direction,
            lost: pooled(sampled().map(|it| (&it.losses[..], it.lost))),
            passed: pooled(sampled().map(|it| (&it.sample[..], it.passed))),
            rejections: periods()
                .flat_map(|it| it.rejections.iter().copied())
                .collect(),
            load: periods().map(load).collect(),
            usual_delay: super::chance::quantile(self.calm_delays.iter().copied(), 0.5),
        }
    }
}

/// One fair sample from several, each of so many packets: all are thinned to the sparsest.
fn pooled<'a>(samples: impl Iterator<Item = (&'a [Packet], u64)> + Clone) -> Sample {
    let samples = samples.filter(|(packets, _)| !packets.is_empty());
    let weights = samples
        .clone()
        .map(|(packets, total)| total as f64 / packets.len() as f64);
    let weight = weights.fold(1.0, f64::max);
    let total = samples.clone().map(|(_, total)| total).sum();
    // Rounding is carried from one to the next, so that small ones are not all rounded away.
    let mut due = 0.5;
    let kept = samples.flat_map(|(packets, total)| {
        due = due % 1.0 + total as f64 / weight;
        thinned(packets, due as usize)
    });
    Sample::new(kept.collect(), total)
}

/// So many of some packets, chosen by chance, and alike each time.
fn thinned(packets: &[Packet], count: usize) -> Vec<Packet> {
    let mut packets = packets.to_vec();
    if count < packets.len() {
        packets.select_nth_unstable_by_key(count, |it| {
            scrambled(it.time.0 as u64 ^ it.flow.service())
        });
        packets.truncate(count);
        packets.shrink_to_fit();
    }
    packets
}
