//! Explains loss as it goes on, from the latest windows.
//!
//! A lost packet *waits* until a mechanism covers it. That takes a second for a blocked port, and
//! several for a policer. What nothing covers in the end is random or unexplained. So the diagnoses
//! trail the verdicts, and add up to them.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::period::{Period, make_room, pooled};
use super::{Case, Explanation, Load, Packet};
use crate::model::{Cause, Diagnosis, Direction, Facts};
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
/// Weighing every second gives a fluke many chances, so a sign of fewer must last so long.
const STANDING: Nanos = 4 * SECOND;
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

struct Entry {
    period: Period,
    /// Whether its lost packets have no cause yet.
    waits: bool,
    /// The limit on the rate that most of them were last put down to. Its sign can fade once the
    /// load is over, and then it stands in for `unexplained`.
    limit: Option<Diagnosis>,
}

/// Gives the causes of one direction's loss. Its time is that of the latest period.
pub struct Explainer {
    direction: Direction,
    entries: VecDeque<Entry>,
    /// Lost packets that had to be let go, or that too little is known of.
    unknown: u64,
    calm_delays: VecDeque<Nanos>,
    /// Since when each cause has been found at every weighing.
    found_since: HashMap<Cause, Time>,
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
            found_since: HashMap::default(),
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
        let unnamed = period.unnamed_arrivals;
        self.entries.push_back(Entry {
            period,
            waits,
            limit: None,
        });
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
        let losses = self.periods().flat_map(Period::weighed_losses);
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
            .retain(|it| places.next() == last_passed || it.waits || it.period.end >= oldest);
        if self.entries.len() > MAX_PERIODS
            && let Some(Entry {
                period,
                waits: true,
                ..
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
        let (mut due, mut diagnoses) = (vec![0; rules], Vec::<Diagnosis>::new());
        let is_open = explanation.findings[rules - 1].0.cause == Cause::Unexplained;
        let waiting = self.entries.iter_mut().zip(counts).filter(|it| it.0.waits);
        for (
            Entry {
                period,
                waits,
                limit,
            },
            mut own,
        ) in waiting
        {
            let main = (0..rules).find(|it| is_told(*it) && 2 * own[*it] > period.lost);
            if let Some((finding, recent)) = main.map(|it| &explanation.findings[it]) {
                let is_limit = matches!(finding.cause, Cause::Policer | Cause::Queue);
                *limit = is_limit.then(|| finding.diagnosis(self.direction, *recent));
            }
            let told: u64 = (0..rules).filter(|it| is_told(*it)).map(|it| own[it]).sum();
            let wait = match 2 * told > period.lost || is_all_heard {
                true => HINDSIGHT,
                false => PATIENCE,
            };
            if period.end + wait <= now {
                *waits = false;
                if let Some(limit) = limit.take().filter(|_| is_open && main.is_none()) {
                    let packets = std::mem::take(&mut own[rules - 1]);
                    match diagnoses.iter_mut().find(|it| it.cause == limit.cause) {
                        Some(same) => same.packets += packets,
                        None if packets > 0 => diagnoses.push(Diagnosis { packets, ..limit }),
                        None => {}
                    }
                }
                due.iter_mut().zip(own).for_each(|(sum, it)| *sum += it);
            }
        }
        let mut fleeting = 0;
        let earlier = std::mem::take(&mut self.found_since);
        for ((finding, recent), packets) in explanation.findings.iter().zip(due) {
            let since = earlier.get(&finding.cause).copied().unwrap_or(now);
            self.found_since.insert(finding.cause, since);
            let stands = *recent >= FEWEST_TOLD || is_all_heard || since + STANDING <= now;
            if !stands && finding.cause != Cause::Unexplained {
                fleeting += packets;
            } else if packets > 0 {
                diagnoses.push(Diagnosis {
                    packets,
                    ..finding.diagnosis(self.direction, *recent)
                });
            }
        }
        diagnoses.extend(self.untold(fleeting, "no sign has lasted"));
        diagnoses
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
