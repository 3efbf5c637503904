//! Gathers what tells the causes of a lane's loss: the lost packets, and a sample of those that passed.
//!
//! A sample costs bytes on the link, so it is taken only around a loss. Settled windows are held back
//! for a few seconds, in case one follows.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::Clocks;
use super::court::Ruling;
use super::group::{Group, covering};
use super::lane::Docket;
use super::leftover::Leftover;
use super::points::Points;
use crate::engine::evidence::Hearing;
use crate::engine::explain::{Draw, Packet, Period, died_after};
use crate::engine::key_of;
use crate::engine::query::{Answer, Contents, Listed, MAX_KEYS, Query};
use crate::model::{Direction, Fate, Side, Verdict};
use crate::packet::{Flow, Identity, Role, Sighting};
use crate::time::{Nanos, SECOND, Time, seconds};

/// How long before a loss packets are sampled, and how long after it.
const BEFORE: Nanos = 3 * SECOND;
const AFTER: Nanos = 10 * SECOND;
/// The windows of this much time are sampled together, which saves round trips.
const BATCH: Nanos = SECOND;
const MAX_HELD: usize = 256;
/// The packets a second that are sampled. Across a link it is the least, and some for each loss.
const LEAST_WANTED: f64 = 48.0;
const WANTED_FOR_A_LOSS: f64 = 4.0;
const MOST_WANTED: f64 = 256.0;
/// Whole traffic tells far more than a sample, so it is taken up to so many times what is wanted.
const WHOLE_ACROSS_A_LINK: f64 = 1.5;
const WHOLE_ON_ONE_HOST: f64 = 5.0;
/// A sender that gets no answer tries again within this time.
const LONGEST_BACKOFF: Nanos = 120 * SECOND;
const MAX_DEATHS: usize = 1 << 13;

/// The flows whose peers have not been heard since they lost a packet.
#[derive(Default)]
struct Deaths(HashMap<Flow, (Time, Nanos)>);

impl Deaths {
    /// Notes a lost packet, and returns the silence before its flow died. Call it in order of time.
    fn note(&mut self, lost: &Sighting, hearing: &Hearing) -> Option<Nanos> {
        let earlier = self.0.remove(&lost.flow);
        let earlier = earlier.filter(|it| lost.time - it.0 <= LONGEST_BACKOFF);
        let silence = died_after(earlier.map(|it| it.1), hearing)?;
        if self.0.len() == MAX_DEATHS {
            let mut times: Vec<_> = self.0.values().map(|it| it.0).collect();
            let median = *times.select_nth_unstable(MAX_DEATHS / 2).1;
            self.0.retain(|_, it| it.0 > median);
        }
        self.0.insert(lost.flow, (lost.time, silence));
        Some(silence)
    }
}

/// A settled window that has no sample yet.
struct Held {
    period: Period,
    group: Group,
    /// The first point's leftovers, by their flows and its own times.
    missing: HashSet<(Flow, Time)>,
    /// Their keys. An equal of one cannot be timed.
    missing_keys: HashSet<u64>,
}

/// Makes the periods of one direction.
pub(super) struct Sampling {
    direction: Direction,
    clocks: Clocks,
    held: VecDeque<Held>,
    /// When a packet was last lost.
    latest_loss: Time,
    /// The packets a second that are wanted of the present spell of loss.
    wanted: f64,
    /// Resets and ICMP errors that are about this direction, for its next period.
    rejections: Vec<Sighting>,
    deaths: Deaths,
}

impl Sampling {
    pub fn new(direction: Direction, clocks: Clocks) -> Sampling {
        Sampling {
            direction,
            clocks,
            held: VecDeque::new(),
            latest_loss: Time::MIN,
            wanted: 0.0,
            rejections: Vec::new(),
            deaths: Deaths::default(),
        }
    }

    /// Keeps the rejections among a docket's cases that went back to this direction's senders.
    pub fn note_rejections(&mut self, docket: &Docket) {
        let is_about_it = |it: &&Leftover| {
            it.sighting.role() == Role::Rejection
                && it.sighting.point() == self.direction.first_point()
        };
        let timed = docket.cases.iter().filter(is_about_it).map(|it| Sighting {
            time: it.seen.0,
            ..it.sighting
        });
        let room = MAX_KEYS - self.rejections.len();
        self.rejections.extend(timed.take(room));
    }

    /// Holds a settled window of this direction.
    pub fn hold(&mut self, docket: &Docket, rulings: &[Ruling], verdict: &Verdict) {
        let (group, lost) = (&docket.group, verdict.tally.lost);
        let cases = || {
            let all = docket.cases.iter().zip(rulings);
            all.filter(|(_, it)| it.direction == self.direction)
        };
        // A table's entry lacks the time, the TTL and more.
        let is_told = |it: &Leftover| it.is_whole && !it.sighting.is(Sighting::UNNAMED);
        let mut losses: Vec<_> = cases()
            .filter(|(case, it)| it.fate == Some(Fate::Lost) && is_told(case))
            .collect();
        losses.sort_by_key(|(case, _)| case.seen.0);
        let losses = losses.into_iter().map(|(case, it)| Packet {
            died_after: self.deaths.note(&case.sighting, &it.heard.hearing),
            ..Packet::new(&case.sighting, case.seen.0)
                .lost_with(&it.heard.hearing, it.heard.packets)
        });
        let arrivals: Vec<_> = cases()
            .filter(|(case, it)| it.seen_at == Side::Second && !case.has_equal())
            .map(|(case, _)| (case.sighting.key, case.seen.0))
            .collect();
        let missing = cases().filter(|(_, it)| it.seen_at == Side::First);
        let missing = missing.map(|(case, _)| &case.sighting);
        let [first, second] = group.sides.into_array();
        let (start, end) = first.times.unwrap_or((group.start, group.end));
        let period = Period {
            direction: self.direction,
            start,
            end,
            lost,
            passed: verdict.tally.received,
            passed_bytes: second.totals.bytes.min(first.totals.bytes),
            delay: verdict.delay,
            losses: Draw::of(losses.collect(), lost),
            sample: None,
            unnamed_arrivals: second.packets[self.direction]
                .saturating_sub(verdict.tally.received + arrivals.len() as u64),
            arrivals,
            rejections: std::mem::take(&mut self.rejections),
        };
        self.held.push_back(Held {
            period,
            group: group.clone(),
            missing: missing.clone().map(|it| (it.flow, it.time)).collect(),
            missing_keys: missing.map(|it| it.key).collect(),
        });
        if lost > 0 {
            self.latest_loss = end;
        }
    }

    /// The periods that are due, or all. `identity` is `None` where the points give no samples.
    pub fn release(
        &mut self,
        is_last: bool,
        identity: Option<&Identity>,
        points: &mut Points<'_, '_, '_>,
    ) -> Vec<Period> {
        let mut periods = Vec::new();
        while let (Some(oldest), Some(newest)) = (self.held.front(), self.held.back()) {
            let (start, newest) = (oldest.period.start, newest.period.end);
            let is_near_loss = (self.latest_loss - BEFORE..=self.latest_loss + AFTER)
                .contains(&oldest.period.end)
                || self.held.iter().any(|it| it.period.lost > 0);
            let patience = if is_near_loss { BATCH } else { BEFORE };
            if newest - start < patience && self.held.len() < MAX_HELD && !is_last {
                break;
            }
            let count = match is_near_loss {
                true => self
                    .held
                    .partition_point(|it| it.period.start < start + BATCH),
                false => 1,
            };
            let mut batch: Vec<Held> = self.held.drain(..count.max(1)).collect();
            match identity.filter(|_| is_near_loss) {
                Some(identity) => _ = self.sample(&mut batch, identity, points),
                None => self.wanted = 0.0,
            }
            periods.extend(batch.into_iter().map(|it| it.period));
        }
        periods
    }

    /// One packet in how many is to be sampled of a batch.
    fn spacing(&mut self, batch: &[Held]) -> u32 {
        let all = || batch.iter().chain(&self.held).map(|it| &it.period);
        let lasts = |first: &Period, last: &Period| seconds((last.end - first.start).max(BATCH));
        let lost = all().map(|it| it.lost as f64).sum::<f64>()
            / lasts(
                &batch[0].period,
                all().next_back().unwrap_or(&batch[0].period),
            );
        let (wanted, whole) = match self.clocks {
            Clocks::Shared => (MOST_WANTED, WHOLE_ON_ONE_HOST),
            Clocks::Separate => (LEAST_WANTED + WANTED_FOR_A_LOSS * lost, WHOLE_ACROSS_A_LINK),
        };
        // It does not fall within a spell, whose samples are all thinned to the sparsest.
        self.wanted = self.wanted.max(wanted.min(MOST_WANTED));
        let sent = batch.iter().map(|it| it.group.sides[Side::First].packets);
        let sent = sent.map(|it| it[self.direction] as f64).sum::<f64>()
            / lasts(&batch[0].period, &batch[batch.len() - 1].period);
        match sent <= whole * self.wanted {
            true => 1,
            false => (sent / self.wanted).ceil() as u32,
        }
    }

    /// Gives each period of a batch its sample, if the points can tell.
    fn sample(
        &mut self,
        batch: &mut [Held],
        identity: &Identity,
        points: &mut Points<'_, '_, '_>,
    ) -> Option<()> {
        let spacing = self.spacing(batch);
        let span = |side| covering(batch.iter().filter_map(|it| it.group.sides[side].span));
        let mut ask = |side, query| {
            let point = self.direction.point_at(side);
            let Ok(Answer::Names(mut sightings)) = points.ask(point, &query) else {
                return None;
            };
            (sightings.iter_mut()).for_each(|it| it.key = key_of(identity, it));
            Some((sightings, points.feeds[point].offset()))
        };
        let (sent, first_offset) = ask(Side::First, Query::Sample(span(Side::First)?, spacing))?;
        let mut keys: Vec<u64> = sent.iter().map(|it| it.key).collect();
        keys.sort_unstable();
        keys.dedup();
        let (arrived, second_offset) = match span(Side::Second).filter(|_| !keys.is_empty()) {
            Some(span) => {
                let listed = Listed {
                    cleared: Vec::new(),
                    span,
                    contents: Contents::Renumbered,
                    keys,
                    is_complete: false,
                };
                ask(Side::Second, Query::Listed(listed))?
            }
            None => Default::default(),
        };
        let arrived: HashMap<u64, &Sighting> = (arrived.iter().filter(|it| !it.follows()))
            .map(|it| (it.key, it))
            .collect();
        let mut samples = vec![Vec::new(); batch.len()];
        for first in &sent {
            let time = first.time + first_offset;
            let place = batch[1..].partition_point(|it| it.period.start <= time);
            let (held, packet) = (&batch[place], Packet::new(first, time));
            // A packet near a cut may have been judged with either neighbour.
            let nearby = || batch.iter().chain(self.held.front());
            let is_missing = nearby().any(|it| it.missing.contains(&(first.flow, first.time)));
            let is_repeated = nearby().any(|it| it.missing_keys.contains(&first.key));
            samples[place].extend(match arrived.get(&first.key) {
                Some(second) if !is_repeated && !second.is(Sighting::HAS_EQUAL) => {
                    Some(packet.arriving_as(second, Some(second.time + second_offset - time)))
                }
                Some(second) if !is_missing => Some(packet.arriving_as(second, None)),
                // It passed in other pieces, or beyond the batch's end.
                None if held.group.is_listed() && !is_repeated => Some(packet),
                _ => None,
            });
        }
        for (held, packets) in batch.iter_mut().zip(samples) {
            held.period.sample = Some(Draw {
                packets,
                share: 1.0 / f64::from(spacing),
            });
        }
        Some(())
    }
}
