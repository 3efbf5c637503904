//! Explains loss as it goes on, from the latest windows.
//!
//! A lost packet *waits* until a mechanism covers it. That takes a second for a blocked port, and
//! several for a policer. What nothing covers in the end is random or unexplained. So the diagnoses
//! trail the verdicts, and add up to them.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::case::scrambled;
use super::{Case, Explanation, Load, Packet, Sample};
use crate::model::{Cause, Diagnosis, Direction, Facts};
use crate::packet::Sighting;
use crate::time::{Nanos, SECOND, Time};
use crate::units::counted;

/// How long a lost packet waits in any case, so that what passed after it has a say.
const HINDSIGHT: Nanos = 2 * SECOND;
/// Loss that has looked random for so long has had the time to show a limit on the rate.
const EVEN_FOR: Nanos = 6 * SECOND;
/// The longest that a lost packet waits.
const PATIENCE: Nanos = 10 * SECOND;
/// A sign of fewer packets may yet turn out to be the start of something else.
const FEWEST_TOLD: u64 = 30;
/// How far back the evidence goes.
const MEMORY: Nanos = 30 * SECOND;
/// How often the evidence is weighed while packets wait.
const EVERY: Nanos = SECOND;
const MAX_PERIODS: usize = 1024;
/// The packets that are held.
const MAX_LOST: usize = 4096;
const MAX_PASSED: usize = 1 << 14;
const MAX_REJECTIONS: usize = 1024;
/// The windows without loss that give the usual delay.
const CALM_WINDOWS: usize = 16;

/// Packets that were chosen without regard to their kind.
#[derive(Clone, Debug)]
pub struct Draw {
    /// Those that were chosen.
    pub packets: Vec<Packet>,
    /// The chance that each had.
    pub share: f64,
}

impl Draw {
    /// Some of `total` packets.
    pub fn of(mut packets: Vec<Packet>, total: u64) -> Draw {
        packets.truncate(usize::try_from(total).unwrap_or(usize::MAX));
        Draw {
            share: match total {
                0 => 1.0,
                _ => packets.len() as f64 / total as f64,
            },
            packets,
        }
    }

    /// So many of its packets, chosen by chance, and alike each time.
    fn thinned(&self, count: usize) -> Draw {
        let mut packets = self.packets.clone();
        if count >= packets.len() {
            return self.clone();
        }
        packets.select_nth_unstable_by_key(count, |it| scrambled(it.time.0 as u64 ^ it.key));
        packets.truncate(count);
        packets.shrink_to_fit();
        Draw {
            share: self.share * count as f64 / self.packets.len() as f64,
            packets,
        }
    }
}

/// One settled window of one direction.
#[derive(Clone, Debug)]
pub struct Period {
    /// The direction.
    pub direction: Direction,
    /// When it began at its first point.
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
    /// The lost packets of which enough is known.
    pub losses: Draw,
    /// Some of those that passed, if they were fetched.
    pub sample: Option<Draw>,
    /// The keys and times of the packets that only the second point saw. They may be late ones.
    pub arrivals: Vec<(u64, Time)>,
    /// The resets and ICMP errors that only the first point saw.
    pub rejections: Vec<Sighting>,
}

impl Period {
    /// Its sample, if that and its losses speak for it.
    fn telling_sample(&self) -> Option<&Draw> {
        self.sample.as_ref().filter(|_| self.losses.share > 0.0)
    }

    /// Its lost packets, each with how many it stands for.
    fn weighed_losses(&self) -> impl Iterator<Item = (&Packet, u64)> {
        let losses = &self.losses.packets;
        let due =
            |count: usize| (u128::from(self.lost) * count as u128 / losses.len() as u128) as u64;
        (losses.iter().enumerate()).map(move |(place, it)| (it, due(place + 1) - due(place)))
    }
}

struct Entry {
    period: Period,
    /// Whether its lost packets have no cause yet.
    waits: bool,
}

/// Gives the causes of one direction's loss. Its time is that of the latest period.
pub struct Explainer {
    direction: Direction,
    entries: VecDeque<Entry>,
    /// Lost packets that had to be let go, or that too little is known of.
    unknown: u64,
    calm_delays: VecDeque<Nanos>,
    weighed: Time,
    epoch: Nanos,
}

impl Explainer {
    /// One that has heard nothing yet.
    pub fn new(direction: Direction) -> Explainer {
        Explainer {
            direction,
            entries: VecDeque::new(),
            unknown: 0,
            calm_delays: VecDeque::new(),
            weighed: Time::MIN,
            epoch: 0,
        }
    }

    /// Adds this much to the times in its diagnoses.
    pub fn set_epoch(&mut self, epoch: Nanos) {
        self.epoch = epoch;
    }

    /// Adds the next window.
    pub fn add(&mut self, mut period: Period) {
        if let Some(delay) = period.delay.filter(|_| period.lost == 0) {
            if self.calm_delays.len() == CALM_WINDOWS {
                self.calm_delays.pop_front();
            }
            self.calm_delays.push_back(delay);
        }
        let arrivals = std::mem::take(&mut period.arrivals);
        let is_sampled = period.sample.is_some() || period.passed == 0;
        let waits = is_sampled && !period.losses.packets.is_empty();
        self.unknown += if waits { 0 } else { period.lost };
        self.entries.push_back(Entry { period, waits });
        self.note_late(arrivals.into_iter().collect());
        self.forget();
    }

    /// The diagnoses that are due. Each counts only packets that no earlier one did.
    pub fn poll(&mut self) -> Vec<Diagnosis> {
        let now = self.now();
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

    fn periods(&self) -> impl DoubleEndedIterator<Item = &Period> + Clone {
        self.entries.iter().map(|it| &it.period)
    }

    fn now(&self) -> Time {
        self.periods().next_back().map_or(Time::MIN, |it| it.end)
    }

    fn note_late(&mut self, arrivals: HashMap<u64, Time>) {
        let periods = self.entries.iter_mut().filter(|_| !arrivals.is_empty());
        for lost in periods.flat_map(|it| &mut it.period.losses.packets) {
            let delay = arrivals.get(&lost.key).map(|it| *it - lost.time);
            lost.delay = lost.delay.or(delay.filter(|it| *it > 0));
        }
    }

    fn forget(&mut self) {
        let oldest = self.now() - MEMORY;
        // In a long outage, the last packets that passed are what shows it to be one.
        let has_passed = |it: &Entry| it.period.passed > 0;
        let last_passed = self.entries.iter().rposition(has_passed);
        let mut places = 0..;
        (self.entries)
            .retain(|it| places.next() == last_passed || it.waits || it.period.end >= oldest);
        if self.entries.len() > MAX_PERIODS
            && let Some(Entry {
                period,
                waits: true,
            }) = self.entries.pop_front()
        {
            self.unknown += period.lost;
        }
        let rejected = self.periods().filter(|it| !it.rejections.is_empty());
        let room = MAX_REJECTIONS / rejected.count().max(1);
        for Entry { period, .. } in &mut self.entries {
            period.rejections.truncate(room);
            period.rejections.shrink_to_fit();
        }
        let periods = self.entries.iter_mut().map(|it| &mut it.period);
        let (losses, samples): (Vec<_>, Vec<_>) =
            periods.map(|it| (&mut it.losses, &mut it.sample)).unzip();
        make_room(losses, MAX_LOST);
        make_room(samples.into_iter().flatten().collect(), MAX_PASSED);
    }

    fn diagnose(&mut self, now: Time) -> Vec<Diagnosis> {
        let is_ripe = |it: &Entry| it.waits && it.period.end + HINDSIGHT <= now;
        let mut diagnoses = match self.entries.iter().any(is_ripe) {
            true => self.weigh(now),
            false => Vec::new(),
        };
        if self.unknown > 0 {
            let packets = std::mem::take(&mut self.unknown);
            diagnoses.push(Diagnosis {
                direction: self.direction,
                cause: Cause::Unexplained,
                packets,
                message: format!(
                    "No cause can be told for {}: the points kept too little of that time.",
                    counted(packets, "packet")
                ),
                advice: None,
                facts: Facts::default(),
                chart: None,
            });
        }
        diagnoses
    }

    fn weigh(&mut self, now: Time) -> Vec<Diagnosis> {
        let mut explanation = Explanation::of(&self.case().later_by(self.epoch));
        let rules = explanation.findings.len();
        // Each period's packets by rule, and when each rule first and last had any.
        let (mut counts, mut spans) = (Vec::new(), vec![(Time::MAX, Time::MIN); rules]);
        for period in self.periods() {
            let mut own = vec![0; rules];
            for (lost, packets) in period.weighed_losses() {
                let rule = explanation.rule_for(&lost.later_by(self.epoch));
                own[rule] += packets;
                explanation.findings[rule].1 += packets;
                spans[rule] = (spans[rule].0.min(lost.time), spans[rule].1.max(lost.time));
            }
            counts.push(own);
        }
        let passing = self.periods().rfind(|it| it.passed > 0);
        let passed_until = passing.map_or(Time::MIN, |it| it.end);
        let is_told = |rule: usize| match explanation.findings[rule] {
            (_, ..FEWEST_TOLD) => false,
            (ref finding, _) => match finding.cause {
                Cause::Unexplained => false,
                Cause::Random => spans[rule].0 + EVEN_FOR <= now,
                // Until it is over, its packets may yet arrive.
                Cause::Outage => spans[rule].1 + HINDSIGHT <= passed_until,
                _ => true,
            },
        };
        let busy = self.periods().rfind(|it| it.lost + it.passed > 0);
        let is_all_heard = busy.is_none_or(|it| it.end + HINDSIGHT <= now);
        let mut due = vec![0; rules];
        for (Entry { period, waits }, own) in self.entries.iter_mut().zip(counts) {
            let told: u64 = (0..rules).filter(|it| is_told(*it)).map(|it| own[it]).sum();
            let wait = match 2 * told > period.lost || is_all_heard {
                true => HINDSIGHT,
                false => PATIENCE,
            };
            if *waits && period.end + wait <= now {
                *waits = false;
                due.iter_mut().zip(own).for_each(|(sum, it)| *sum += it);
            }
        }
        let found = explanation.findings.iter().zip(due).filter(|it| it.1 > 0);
        let diagnoses = found.map(|((finding, recent), packets)| Diagnosis {
            packets,
            ..finding.diagnosis(self.direction, *recent)
        });
        diagnoses.collect()
    }

    fn case(&self) -> Case {
        let sampled = || (self.periods()).filter_map(|it| Some((it, it.telling_sample()?)));
        let load = |it: &Period| Load {
            start: it.start,
            end: it.end,
            passed_bytes: it.passed_bytes,
            lost_bytes: (it.weighed_losses())
                .map(|(it, packets)| u64::from(it.size) * packets)
                .sum(),
        };
        let rejections = self.periods().flat_map(|it| &it.rejections);
        Case {
            direction: self.direction,
            lost: pooled(sampled().map(|(it, _)| (&it.losses, it.lost))),
            passed: pooled(sampled().map(|(it, sample)| (sample, it.passed))),
            rejections: rejections.copied().collect(),
            load: self.periods().map(load).collect(),
            usual_delay: super::chance::quantile(self.calm_delays.iter().copied(), 0.5),
        }
    }
}

/// Thins the densest draws until all fit, so that they end up alike. Each keeps a packet.
fn make_room(mut draws: Vec<&mut Draw>, room: usize) {
    let mut held: usize = draws.iter().map(|it| it.packets.len()).sum();
    while held > room {
        let divisible = draws.iter_mut().filter(|it| it.packets.len() > 1);
        let Some(densest) = divisible.max_by(|a, b| a.share.total_cmp(&b.share)) else {
            return;
        };
        held -= densest.packets.len() / 2;
        **densest = densest.thinned(densest.packets.len().div_ceil(2));
    }
}

/// One fair sample from several, each of so many packets: all are thinned to the sparsest.
fn pooled<'a>(draws: impl Iterator<Item = (&'a Draw, u64)> + Clone) -> Sample {
    let shares = draws.clone().map(|(draw, _)| draw.share);
    let share = shares.fold(1.0, f64::min);
    let total = draws.clone().map(|(_, total)| total).sum();
    // Rounding is carried from one to the next, so that small ones are not all rounded away.
    let mut due = 0.5;
    let kept = draws.flat_map(|(draw, _)| {
        due = due % 1.0 + draw.packets.len() as f64 * share / draw.share;
        draw.thinned(due as usize).packets
    });
    Sample::new(kept.collect(), total)
}
