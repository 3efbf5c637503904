//! Takes one lane from paired windows to verdicts.

use std::collections::VecDeque;

use super::exempt::Exemptions;
use super::feed::{Feed, Held};
use super::fetch::OutOfReach;
use super::group::Group;
use super::ledger::Ledger;
use super::pairing::{Cut, Path, next_cut};
use super::pool::Pool;
use super::repeats::{self, Repeats};
use super::settle::{Settlement, Surroundings};
use super::timing::Timing;
use crate::engine::query::Source;
use crate::engine::sketch::Level;
use crate::engine::{Incomparable, Nets, Settings};
use crate::model::{Direction, Doubt, Verdict};
use crate::time::{Nanos, Time};

/// Groups that wait in one lane; a long `--max-delay` with a short interval gets here.
const MAX_GROUPS: usize = 1 << 14;

/// What all lanes share.
pub(super) struct Context<'a> {
    pub settings: &'a Settings,
    pub exemptions: &'a Exemptions,
    pub max_delay: Nanos,
    /// How far the two points' times may be off against each other.
    pub skew: Nanos,
    /// Until when packets look rewritten.
    pub rewritten_until: Time,
}

/// One lane. Arrays of two hold its first point, then its second.
pub(super) struct Lane {
    direction: Direction,
    pub timing: Timing,
    pub ledger: Ledger,
    pool: Pool,
    repeats: Repeats,
    incomparable: Incomparable,
    /// Settled groups that did not list in full: how long they affect later ones, and their level.
    coarse: VecDeque<(Time, Option<Level>)>,
    stamp: Time,
    /// The packets in the latest listing that its totals did not predict.
    unpredicted: usize,
    owed: [u64; 2],
}

impl Lane {
    pub fn new(direction: Direction, settings: &Settings) -> Lane {
        Lane {
            direction,
            timing: Timing::new(
                direction,
                Nets::new(&settings.upstream_nets),
                settings.mixes_directions(),
            ),
            ledger: Ledger::default(),
            pool: Pool::default(),
            repeats: Repeats::default(),
            incomparable: Incomparable::default(),
            coarse: VecDeque::new(),
            stamp: Time::MIN,
            unpredicted: 0,
            owed: [0; 2],
        }
    }

    pub fn direction(&self) -> Direction {
        self.direction
    }

    /// Puts an array that is in point order into this lane's order, or back.
    pub fn ordered<T>(&self, [upstream, downstream]: [T; 2]) -> [T; 2] {
        match self.direction {
            Direction::Forward => [upstream, downstream],
            Direction::Reverse => [downstream, upstream],
        }
    }

    /// Subtracts the next pair of windows; false if there is none yet, or a point is out of reach.
    /// In the last round, whatever is left makes a pair, and is unconfirmed if it cannot be fetched.
    pub fn subtract_next<'s>(
        &mut self,
        context: &Context<'_>,
        feeds: [&mut Feed; 2],
        sources: [&mut (dyn Source + 's); 2],
        is_last: bool,
    ) -> bool {
        let mut queues = self
            .ordered(feeds)
            .map(|feed| &mut feed.queues[self.direction as usize]);
        let path = Path {
            interval: context.settings.interval,
            delay: self.timing.delay,
            reach: context.max_delay + context.skew,
            capacity: context.settings.capacity,
        };
        let everything = Cut {
            counts: queues.each_ref().map(|queue| queue.windows.len()),
            is_aligned: true,
        };
        let rest = (is_last && everything.counts != [0; 2]).then_some(everything);
        let Some(Cut { counts, is_aligned }) =
            next_cut(queues.each_ref().map(|queue| &**queue), &path).or(rest)
        else {
            return false;
        };
        let windows: [Vec<Held>; 2] = [0, 1].map(|side| {
            queues[side]
                .windows
                .range(..counts[side])
                .copied()
                .collect()
        });
        let mut group = Group::of([&windows[0], &windows[1]], is_aligned, self.stamp);
        let net = group.sides[0]
            .totals
            .entries
            .abs_diff(group.sides[1].totals.entries) as usize;
        let room = self.ledger.room(context.settings.capacity);
        let listed = match group.list(
            self.direction,
            context.settings,
            self.ordered(sources),
            net + self.unpredicted,
            room,
        ) {
            Ok(listed) => listed,
            Err(OutOfReach)
                if is_last
                    || is_stale(
                        &group,
                        queues.each_ref().map(|queue| queue.windows.as_slices()),
                    ) =>
            {
                (group.level, group.doubt) = (None, group.doubt.or(Some(Doubt::ProbeGap)));
                Vec::new()
            }
            Err(OutOfReach) => return false,
        };
        for (queue, taken) in queues.iter_mut().zip(&windows) {
            queue.windows.drain(..taken.len());
            queue.taken_until = taken
                .last()
                .map_or(queue.taken_until, |held| held.summary.end);
        }
        self.unpredicted =
            (listed.len() * group.level.map_or(0, Level::scale) as usize).saturating_sub(net);
        self.stamp = group.stamp;
        self.ledger.add(group, listed);
        true
    }

    /// Whether the oldest group can be settled: both points are subtracted to `--max-delay` past it.
    pub fn is_due(&self, context: &Context<'_>, feeds: &[Feed; 2]) -> bool {
        let Some(group) = self.ledger.groups.front() else {
            return false;
        };
        let is_balanced = group.level == Some(Level::FULL)
            && self.pool.is_empty()
            && !self.ledger.holds(group.stamp);
        let known_until = feeds
            .iter()
            .map(|feed| feed.queues[self.direction as usize].taken_until)
            .min();
        // A missing packet is not called lost while a card may yet own up to dropping it.
        let drop_lags = feeds.iter().map(|feed| feed.status.drop_lag);
        let patience = drop_lags.fold(context.max_delay, Nanos::max);
        is_balanced
            || known_until >= Some(group.busy().1 + patience + context.skew)
            || self.ledger.groups.len() > MAX_GROUPS
    }

    /// Settles the oldest group.
    pub fn settle_next<'s>(
        &mut self,
        context: &Context<'_>,
        feeds: &[Feed; 2],
        sources: [&mut (dyn Source + 's); 2],
    ) -> Vec<Verdict> {
        let Some(oldest) = self.ledger.groups.front() else {
            return Vec::new();
        };
        let mut around = self.surroundings(context, feeds, oldest);
        let Some(group) = self.ledger.groups.pop_front() else {
            return Vec::new();
        };
        let (from, until) = group.busy();
        self.coarse.retain(|&(reaches, _)| reaches >= from);
        if group.level != Some(Level::FULL) {
            self.coarse
                .push_back((until + context.max_delay + context.skew, group.level));
        }

        let mut sources = self.ordered(sources);
        self.repeats
            .carry_doubt(&group, &mut self.ledger, super::reborrow(&mut sources));
        around.chained = self.repeats.doubt();
        let doubt = group.doubt.or(around.doubts[0]).or(around.doubts[1]);
        self.repeats.note(
            &group,
            doubt,
            &self.ledger,
            context.max_delay + context.skew,
        );
        around.splits_repeats = group.has_repeats() && repeats::may_split(&group, &self.ledger);
        let postponed = if around.level == Some(Level::FULL) {
            repeats::postpone(&mut self.ledger, &group, around.doubts, sources)
        } else {
            0
        };
        if let Some(next) = self.ledger.groups.front_mut() {
            next.inherited = postponed as u64;
        }
        let delays = std::mem::take(&mut self.timing.unreported);
        let mut settlement = Settlement::new(self.direction, context, &self.timing);
        settlement.moved = group.inherited as i64 - postponed as i64;
        settlement.settle(
            &group,
            &around,
            &mut self.ledger,
            &mut self.pool,
            &mut self.incomparable,
        );
        settlement.verdicts(&group, delays, &mut self.owed)
    }

    fn surroundings(
        &self,
        context: &Context<'_>,
        feeds: &[Feed; 2],
        group: &Group,
    ) -> Surroundings {
        let (from, until) = group.busy();
        let Context {
            max_delay, skew, ..
        } = *context;
        let earlier = self.coarse.iter().filter(|&&(reaches, _)| reaches >= from);
        let later = self.ledger.coarsest_level(until + max_delay + skew);
        let is_balanced = group.level == Some(Level::FULL)
            && self.pool.is_empty()
            && !self.ledger.holds(group.stamp);
        let level = earlier.fold(later, |coarsest, &(_, level)| Some(coarsest?.max(level?)));
        let [first, second] = self.ordered(feeds.each_ref());
        // Where directions mix, either point may be a packet's first.
        let either_way = if context.settings.mixes_directions() {
            max_delay
        } else {
            0
        };
        let recent = |why: &Doubt| *why != Doubt::OutsideCommonTime;
        let [sent, arrived] = group.seen.map(|seen| seen.unwrap_or((from, until)));
        let missed_later = second
            .blind_between(sent.0 - skew, sent.1 + max_delay + skew)
            .or(second
                .blind_between(sent.0 - either_way - skew, sent.1)
                .filter(recent));
        let missed_before = match either_way {
            0 => first.blind_between(arrived.0 - max_delay - skew, arrived.1 + skew),
            _ => first
                .blind_between(arrived.0 - skew, arrived.1 + max_delay + skew)
                .or(first
                    .blind_between(arrived.0 - max_delay - skew, arrived.1)
                    .filter(recent)),
        };
        let is_hurried = self.ledger.groups.len() > MAX_GROUPS;
        let general = (from <= context.rewritten_until)
            .then_some(Doubt::Rewritten)
            .or(is_hurried.then_some(Doubt::Overflow));
        Surroundings {
            level: if is_balanced {
                Some(Level::FULL)
            } else {
                level
            },
            doubts: [missed_later.or(general), missed_before.or(general)],
            chained: None,
            splits_repeats: false,
        }
    }

    /// The level at which all that waits, and all that it could net against, was listed.
    pub fn common_level(&self) -> Option<Level> {
        let waiting = self.ledger.groups.iter().map(|group| group.level);
        waiting
            .chain(self.coarse.iter().map(|&(_, level)| level))
            .flatten()
            .max()
    }

    /// The earliest time that an unsettled packet can have.
    pub fn unsettled_since(&self, feeds: &[Feed; 2]) -> Time {
        let taken = feeds
            .iter()
            .map(|feed| feed.queues[self.direction as usize].taken_until);
        taken
            .chain(self.ledger.groups.front().map(|group| group.start))
            .min()
            .unwrap_or(Time::MIN)
    }
}

/// Whether a point has been given up on since this group, so that its tables will never come.
fn is_stale(group: &Group, queues: [(&[Held], &[Held]); 2]) -> bool {
    let is_stand_in = |held: &Held| held.session.is_none() && held.summary.end >= group.end;
    queues
        .iter()
        .any(|(front, back)| back.last().or(front.last()).is_some_and(is_stand_in))
}
