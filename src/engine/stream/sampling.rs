//! Gathers what tells the causes of a lane's loss: the lost packets, and a sample of those that passed.
//!
//! A sample costs bytes on the link, so it is taken only around a loss. Settled windows are held back
//! for a few seconds, in case one follows.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::Clocks;
use super::court::Ruling;
use super::feed::Feed;
use super::group::{Group, covering};
use super::lane::Docket;
use super::leftover::Leftover;
use super::losses::Losses;
use super::points::Points;
use super::volume::{Missing, Volume};
use crate::engine::explain::{Draw, Offset, Packet, Period};
use crate::engine::query::{Answer, Contents, Listed, MAX_KEYS, Query, Span};
use crate::engine::{Level, key_of};
use crate::model::{ByPoint, Direction, Fate, Side, Verdict};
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
/// Fewer lost packets at a time show no limit on the rate.
const FEWEST_FOR_VOLUME: u64 = 2;

/// A settled window that has no sample yet.
struct Held {
    period: Period,
    group: Group,
    /// The level of which all that did not pass is known.
    level: Option<Level>,
    volume: Volume,
    /// That of the first point's clock at about its time.
    first_offset: Nanos,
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
    /// How many of the latest of those have only their totals yet.
    unmeasured: usize,
    /// When a packet was last lost.
    latest_loss: Time,
    /// The packets a second that are wanted of the present spell of loss.
    wanted: f64,
    /// Resets and ICMP errors that are about this direction, for its next period.
    rejections: Vec<Sighting>,
    losses: Losses,
    /// Whether the latest window ended with the same packet at both points.
    was_aligned: bool,
}

impl Sampling {
    pub fn new(direction: Direction, clocks: Clocks) -> Sampling {
        Sampling {
            direction,
            clocks,
            held: VecDeque::new(),
            unmeasured: 0,
            latest_loss: Time::MIN,
            wanted: 0.0,
            rejections: Vec::new(),
            losses: Losses::default(),
            was_aligned: false,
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
    pub fn hold(
        &mut self,
        docket: &Docket,
        rulings: &[Ruling],
        verdict: &Verdict,
        feeds: &ByPoint<Feed>,
    ) {
        let group = &docket.group;
        let [first, second] = feeds.each_ref().along(self.direction).into_array();
        let cases = docket.cases.iter().zip(rulings);
        let cases: Vec<_> = cases
            .filter(|it| it.1.direction == self.direction)
            .collect();
        let (lost, losses) = self.losses.draw(docket, &cases);
        let surplus = cases.iter().filter(|it| it.1.seen_at == Side::Second);
        let pooled = docket.pooled.iter().filter(|it| it.side == Side::Second);
        let arrivals: Vec<_> = (surplus.map(|it| it.0).chain(pooled))
            .filter(|it| !it.has_equal())
            .map(|it| (it.sighting.key, it.seen.0))
            .collect();
        let judged = cases.iter().filter(|it| group.saw_first(it.0));
        let judged = judged.map(|(case, it)| (*case, it.fate == Some(Fate::Lost)));
        let missing = judged.chain(docket.unjudged().map(|it| (it, true)));
        let sizes = missing.clone().map(|(it, is_lost)| Missing {
            time: it.sighting.time,
            seen: it.seen.0,
            bytes: it.sighting.ip_len.into(),
            is_lost,
        });
        let missing = missing.map(|(it, _)| &it.sighting);
        let was_aligned = std::mem::replace(&mut self.was_aligned, group.is_aligned);
        let is_clean = was_aligned && group.is_aligned && group.crossed == 0;
        let is_rough = !is_clean && docket.level != Some(Level::FULL);
        let volume = Volume::of(group, sizes, first.offset(), is_rough);
        let period = Period {
            direction: self.direction,
            start: volume.whole.start,
            end: volume.whole.end,
            counted: verdict.tally.lost,
            lost,
            passed: verdict.tally.received,
            load: vec![volume.whole],
            delay: verdict.delay,
            offset: Offset {
                value: second.offset().saturating_sub(first.offset()),
                error: first.offset_error().saturating_add(second.offset_error()),
            },
            losses,
            sample: None,
            unnamed_arrivals: group.sides[Side::Second].packets[self.direction]
                .saturating_sub(verdict.tally.received + arrivals.len() as u64),
            arrivals,
            rejections: std::mem::take(&mut self.rejections),
        };
        if lost > 0 {
            self.latest_loss = period.end;
        }
        self.unmeasured += 1;
        self.held.push_back(Held {
            period,
            group: group.clone(),
            level: docket.level,
            volume,
            first_offset: first.offset(),
            missing: missing.clone().map(|it| (it.flow, it.time)).collect(),
            missing_keys: missing.map(|it| it.key).collect(),
        });
    }

    /// The periods that are due, or all. `identity` is `None` where the points give no samples.
    pub fn release(
        &mut self,
        is_last: bool,
        identity: Option<&Identity>,
        points: &mut Points<'_, '_, '_>,
    ) -> Vec<Period> {
        // This cannot wait for a batch: a point that is short of memory soon thins its journals.
        let held = self.held.make_contiguous();
        let new = held.len() - std::mem::take(&mut self.unmeasured);
        if identity.is_some() {
            measure(&mut held[new..], self.direction, points);
        }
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
        // After an overflow, only of these packets is it known whether they passed.
        let level = batch.iter().filter_map(|it| it.level).max()?;
        let spacing = self.spacing(batch).max(level.scale() as u32);
        let mut ask = |side, query| {
            let point = self.direction.point_at(side);
            let Ok(Answer::Names(mut sightings)) = points.ask(point, &query) else {
                return None;
            };
            (sightings.iter_mut()).for_each(|it| it.key = key_of(identity, it));
            Some(sightings)
        };
        let sent = ask(
            Side::First,
            Query::Sample(span(batch, Side::First)?, spacing, level),
        )?;
        let mut keys: Vec<u64> = sent.iter().map(|it| it.key).collect();
        keys.sort_unstable();
        keys.dedup();
        let arrived = match span(batch, Side::Second).filter(|_| !keys.is_empty()) {
            Some(span) => {
                let listed = Listed {
                    cleared: Vec::new(),
                    span,
                    contents: Contents::Renumbered(Level::FULL),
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
        let (mut samples, end) = (vec![Vec::new(); batch.len()], batch.last()?.period.end);
        for first in &sent {
            let time = |held: &Held| first.time + held.first_offset;
            let place = batch[1..].partition_point(|it| it.period.start <= time(it));
            let held = &batch[place];
            let packet = Packet::new(first, time(held));
            // A packet near a cut may have been judged with either neighbour.
            let nearby = || batch.iter().chain(self.held.front());
            let is_missing = nearby().any(|it| it.missing.contains(&(first.flow, first.time)));
            let is_repeated = nearby().any(|it| it.missing_keys.contains(&first.key));
            let delay = |second: &Sighting| {
                let delay = (second.time + held.period.offset.value) - first.time;
                // What arrived after the batch's end may have been resent after it.
                let may_be_resent = first.is_tcp() && packet.time + delay > end;
                (!is_repeated && !may_be_resent && !second.is(Sighting::HAS_EQUAL)).then_some(delay)
            };
            samples[place].extend(match arrived.get(&first.key) {
                Some(second) if !is_missing => Some(packet.arriving_as(second, delay(second))),
                // It passed in other pieces, or beyond the batch's end.
                None if !is_repeated => Some(packet),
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

/// The windows of a batch at one point.
fn span(batch: &[Held], side: Side) -> Option<Span> {
    covering(batch.iter().filter_map(|it| it.group.sides[side].span))
}

/// Gives each period of a batch its load in steps, if the first point can tell.
fn measure(
    batch: &mut [Held],
    direction: Direction,
    points: &mut Points<'_, '_, '_>,
) -> Option<()> {
    let listed = batch.iter().filter(|it| it.group.is_listed());
    let lost: u64 = listed.map(|it| it.period.lost).sum();
    let mut times: Vec<Time> = batch.iter().flat_map(|it| it.volume.times()).collect();
    *times.last_mut()? = Time::MAX;
    (lost >= FEWEST_FOR_VOLUME && times.len() <= MAX_KEYS).then_some(())?;
    let query = Query::Volume(span(batch, Side::First)?, times);
    let Ok(Answer::Counts(sent)) = points.ask(direction.first_point(), &query) else {
        return None;
    };
    let mut sent = sent.into_iter();
    for held in batch {
        held.period.load = held.volume.steps(&mut sent);
    }
    Some(())
}
