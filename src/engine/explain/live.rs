//! Explains loss as it goes on, from the latest windows.
//!
//! A lost packet *waits* until a mechanism covers it. That takes a second for a blocked port, and
//! several for a policer. What nothing covers in the end is random or unexplained. So the diagnoses
//! trail the verdicts, and add up to them.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::chance::quantile;
use super::clocks::Offsets;
use super::period::{Period, make_room, pooled, shared_out};
use super::signs::{HINDSIGHT, Moment, Sign, Trust};
use super::{Case, Explanation, Packet};
use crate::model::{Cause, Diagnosis, Direction, Facts};
use crate::time::{Nanos, SECOND, Time};
use crate::units::counted;

/// The longest that a lost packet waits.
const PATIENCE: Nanos = 10 * SECOND;
/// How far back the evidence goes.
const MEMORY: Nanos = 30 * SECOND;
/// How often the evidence is weighed while packets wait.
const EVERY: Nanos = SECOND;
const MAX_PERIODS: usize = 1024;
/// The packets that are held.
const MAX_LOST: usize = 4096;
const MAX_PASSED: usize = 1 << 14;
const MAX_STEPS: usize = 4096;
const MAX_REJECTIONS: usize = 1024;
/// The windows without loss that give the usual delay.
const CALM_WINDOWS: usize = 16;

struct Entry {
    period: Period,
    /// Its lost packets that no verdict has counted yet.
    uncounted: u64,
    /// Those that one has, and that have no cause yet.
    waiting: u64,
}

impl Entry {
    fn is_ripe(&self, now: Time) -> bool {
        self.waiting > 0 && self.period.end + HINDSIGHT <= now
    }
}

/// Gives the causes of one direction's loss. Its time is that of the latest period.
pub struct Explainer {
    direction: Direction,
    entries: VecDeque<Entry>,
    /// Lost packets that had to be let go, or that too little is known of.
    unknown: u64,
    calm_delays: VecDeque<Nanos>,
    offsets: Offsets,
    /// Since when each cause has been found at every weighing.
    found_since: HashMap<Cause, Time>,
    /// The causes that the held packets were given, by their times and keys.
    told: HashMap<(Time, u64), Cause>,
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
            offsets: Offsets::default(),
            found_since: HashMap::default(),
            told: HashMap::default(),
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
        self.offsets.add(period.end, period.offset);
        let arrivals = std::mem::take(&mut period.arrivals);
        let (counted, unnamed) = (period.counted, period.unnamed_arrivals);
        self.entries.push_back(Entry {
            uncounted: period.lost,
            waiting: 0,
            period,
        });
        self.count(counted);
        self.note_late(arrivals.into_iter().collect(), unnamed);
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

    /// Puts a verdict's lost packets down to the periods that lost them, the latest first.
    fn count(&mut self, mut packets: u64) {
        for entry in self.entries.iter_mut().rev() {
            let own = packets.min(entry.uncounted);
            (entry.uncounted, entry.waiting) = (entry.uncounted - own, entry.waiting + own);
            packets -= own;
        }
        // An estimate may fall short.
        match self.entries.iter_mut().rfind(|it| it.period.lost > 0) {
            Some(entry) => entry.waiting += packets,
            None => self.unknown += packets,
        }
        for entry in &mut self.entries {
            let period = &entry.period;
            if period.losses.packets.is_empty() || period.sample.is_none() && period.passed > 0 {
                self.unknown += std::mem::take(&mut entry.waiting);
            }
        }
    }

    fn note_late(&mut self, arrivals: HashMap<u64, Time>, unnamed: u64) {
        if arrivals.is_empty() {
            return;
        }
        let mut late = Vec::new();
        for lost in self.lost_packets() {
            if let Some(arrival) = arrivals.get(&lost.key).filter(|it| **it > lost.time) {
                lost.delay.get_or_insert(*arrival - lost.time);
                late.push((lost.time, *arrival));
            }
        }
        // A long stall ends with more packets at once than a table can name. If there were enough
        // of those, they are the ones that were sent between the named ones.
        late.sort_unstable();
        let [(first, arrival), _, .., (last, _)] = late[..] else {
            return;
        };
        let is_between = |it: &Packet| it.delay.is_none() && (first..=last).contains(&it.time);
        let losses =
            (self.periods()).flat_map(|it| shared_out(it.losses.packets.iter().collect(), it.lost));
        let between: u64 = losses.filter(|it| is_between(it.0)).map(|it| it.1).sum();
        if 4 * unnamed >= 3 * between {
            for lost in self.lost_packets().filter(|it| is_between(it)) {
                lost.delay = Some(arrival - lost.time).filter(|it| *it > 0);
            }
        }
    }

    fn lost_packets(&mut self) -> impl Iterator<Item = &mut Packet> {
        (self.entries.iter_mut()).flat_map(|it| &mut it.period.losses.packets)
    }

    fn forget(&mut self) {
        let oldest = self.now() - MEMORY;
        // In a long outage, the last packets that passed are what shows it to be one.
        let has_passed = |it: &Entry| it.period.passed > 0;
        let last_passed = self.entries.iter().rposition(has_passed);
        let mut places = 0..;
        (self.entries)
            .retain(|it| places.next() == last_passed || it.waiting > 0 || it.period.end >= oldest);
        if self.entries.len() > MAX_PERIODS {
            self.unknown += self.entries.pop_front().map_or(0, |it| it.waiting);
        }
        let steps = MAX_STEPS / self.periods().filter(|it| it.load.len() > 1).count().max(1);
        let rejected = self.periods().filter(|it| !it.rejections.is_empty());
        let room = MAX_REJECTIONS / rejected.count().max(1);
        for Entry { period, .. } in &mut self.entries {
            period.coarsen(steps);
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
        let mut diagnoses = match self.entries.iter().any(|it| it.is_ripe(now)) {
            true => self.weigh(now),
            false => Vec::new(),
        };
        let forgotten = std::mem::take(&mut self.unknown);
        diagnoses.extend(self.untold(forgotten, "the points kept too little of that time"));
        diagnoses
    }

    fn untold(&self, packets: u64, why: &str) -> Option<Diagnosis> {
        (packets > 0).then(|| Diagnosis {
            direction: self.direction,
            cause: Cause::Unexplained,
            packets,
            message: format!(
                "No cause can be told for {}: {why}.",
                counted(packets, "packet")
            ),
            advice: None,
            facts: Facts::default(),
            chart: None,
        })
    }

    fn weigh(&mut self, now: Time) -> Vec<Diagnosis> {
        let (explanation, epoch) = (
            Explanation::of(&self.case().later_by(self.epoch)),
            self.epoch,
        );
        let rule_for = |lost: &Packet| explanation.rule_for(&lost.later_by(epoch));
        let findings = || explanation.findings.iter().map(|it| &it.0);
        let mut signs: Vec<_> = findings().map(|it| Sign::new(it.cause)).collect();
        let earlier = std::mem::take(&mut self.told);
        for Entry { period, .. } in &self.entries {
            for (lost, packets) in shared_out(period.losses.packets.iter().collect(), period.lost) {
                let told = earlier.get(&(lost.time, lost.key)).copied();
                signs[rule_for(lost)].add(lost, packets, told);
                self.told.extend(told.map(|it| ((lost.time, lost.key), it)));
            }
        }
        let moment = self.moment(now);
        let since = |cause| (cause, self.found_since.get(&cause).copied().unwrap_or(now));
        self.found_since = findings().map(|it| since(it.cause)).collect();
        let trust: Vec<Trust> = (findings().zip(&signs))
            .map(|(finding, sign)| sign.trust(self.found_since[&finding.cause], moment))
            .collect();

        let (mut due, mut fleeting) = (vec![0; signs.len()], 0);
        for entry in self.entries.iter_mut().filter(|it| it.is_ripe(now)) {
            let can_wait = !moment.is_all_heard && entry.period.end + PATIENCE > now;
            let all = &entry.period.losses.packets;
            let is_open = |it: &&Packet| !self.told.contains_key(&(it.time, it.key));
            let open = Some(all.iter().filter(is_open).collect::<Vec<_>>());
            // A verdict may count more of them after all have had their causes.
            let open = open
                .filter(|it| !it.is_empty())
                .unwrap_or_else(|| all.iter().collect());
            for (lost, packets) in shared_out(open, entry.waiting) {
                let rule = rule_for(lost);
                let (sum, cause) = match trust[rule] {
                    Trust::Fair | Trust::Poor if can_wait => continue,
                    Trust::Clear | Trust::Fair => {
                        (&mut due[rule], explanation.findings[rule].0.cause)
                    }
                    Trust::Poor => (&mut fleeting, Cause::Unexplained),
                };
                *sum += packets;
                entry.waiting -= packets;
                self.told.insert((lost.time, lost.key), cause);
            }
        }
        let told = findings().zip(&signs).zip(due).filter(|it| it.1 > 0);
        let diagnoses = told.map(|((finding, sign), packets)| Diagnosis {
            packets,
            ..finding.diagnosis(self.direction, sign.packets)
        });
        (diagnoses.chain(self.untold(fleeting, "no sign has lasted"))).collect()
    }

    fn moment(&self, now: Time) -> Moment {
        let passing = self.periods().rfind(|it| it.passed > 0);
        let busy = self.periods().rfind(|it| it.lost + it.passed > 0);
        Moment {
            now,
            passed_until: passing.map_or(Time::MIN, |it| it.end),
            is_all_heard: busy.is_none_or(|it| it.end + HINDSIGHT <= now),
        }
    }

    fn case(&self) -> Case {
        let line = self.offsets.line();
        let sampled: Vec<_> = (self.periods())
            .filter_map(|it| Some((it, it.telling_sample(line.as_ref())?)))
            .collect();
        let lasts = (sampled.first().zip(sampled.last()))
            .map_or(0, |(first, last)| last.0.end - first.0.start);
        let rejections = self.periods().flat_map(|it| &it.rejections);
        Case {
            direction: self.direction,
            lost: pooled(sampled.iter().map(|(it, _)| (&it.losses, it.lost))),
            passed: pooled(sampled.iter().map(|(it, sample)| (&**sample, it.passed))),
            rejections: rejections.copied().collect(),
            load: self.periods().flat_map(|it| &it.load).copied().collect(),
            usual_delay: quantile(self.calm_delays.iter().copied(), 0.5),
            clock_noise: line.map_or(0, |it| it.noise(lasts)),
        }
    }
}
