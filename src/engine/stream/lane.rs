//! Takes one lane from paired windows to the leftovers that are to be judged.

use std::collections::VecDeque;

use super::Task;
use super::court::{Court, Locale};
use super::equals::Equals;
use super::feed::{Feed, Held};
use super::fetch::{Listing, Pair};
use super::group::Group;
use super::ledger::Ledger;
use super::leftover::{Leftover, Namer};
use super::pairing::{Cut, Path, next_cut};
use super::points::{OutOfReach, Points, subtracted_until};
use super::pool::Pool;
use super::timing::Timing;
use crate::engine::Incomparable;
use crate::engine::difference::Difference;
use crate::engine::plan::Format;
use crate::engine::query::{Answer, Contents, Query};
use crate::engine::sketch::Level;
use crate::engine::window::{SetAside, Totals};
use crate::model::{ByDirection, ByPoint, BySide, Direction, Doubt, Side};
use crate::packet::Sighting;
use crate::time::{Nanos, SECOND, Time};

/// Groups that wait in one lane; a long `--max-delay` with a short interval gets here.
const MAX_GROUPS: usize = 1 << 14;
/// Offloaded traffic that the points have cut differently is taken to go on for this long.
const RECUT_LASTS: Nanos = 20 * SECOND;
/// So many leftovers of TCP at each point are no matter of a few packets in flight.
const MANY: usize = 64;

/// What all lanes share.
#[derive(Clone, Copy)]
pub(super) struct Context {
    pub format: Format,
    pub interval: Nanos,
    pub max_delay: Nanos,
    /// How far the two points' times may be off against each other.
    pub skew: Nanos,
    /// Whether the points answer the queries of protocol 2.
    pub has_evidence: bool,
}

impl Context {
    /// The furthest that one packet's two times can be apart.
    pub fn reach(&self) -> Nanos {
        self.max_delay.saturating_add(self.skew)
    }
}

/// A group that is due, with all that is to be judged of it.
pub(super) struct Docket {
    pub lane: Direction,
    pub group: Group,
    /// The wire packets that are judged one by one.
    pub cases: Vec<Leftover>,
    /// The leftovers whose opposites may be in a part that did not list. They count as that does.
    pub pooled: Vec<Leftover>,
    /// The level at which it and its neighbours listed, and so of which `cases` are all.
    pub level: Option<Level>,
    /// Why its unlisted packets prove nothing.
    pub doubt: Option<Doubt>,
    /// How many of each side's unlisted packets may have their opposite beyond its end.
    pub margins: BySide<u64>,
    /// The first point's leftovers that it passes on to the next group.
    pub postponed: u64,
    /// Those of them that no earlier group passed on to it.
    pub newly_postponed: Vec<Leftover>,
    pub delays: ByDirection<Option<Nanos>>,
}

impl Docket {
    /// What its first point saw, the second did not, and no ruling speaks of yet.
    pub fn unjudged(&self) -> impl Iterator<Item = &Leftover> + Clone {
        let pooled = self.pooled.iter().filter(|it| self.group.saw_first(it));
        pooled.chain(&self.newly_postponed)
    }

    pub fn doubt_all(&mut self, doubt: Doubt) {
        self.doubt = self.doubt.or(Some(doubt));
        (self.cases.iter_mut()).for_each(|it| it.doubt = it.doubt.or(Some(doubt)));
    }
}

pub(super) struct Lane {
    pub direction: Direction,
    pub timing: Timing,
    pub ledger: Ledger,
    pub pool: Pool,
    /// What has been reported as sent ahead of the totals, so that no verdict loses more than it sent.
    pub owed: ByDirection<u64>,
    /// How many of the ledger's groups have been called up to be closed.
    pub called: usize,
    equals: Equals,
    /// What the leftovers of some ten to twenty seconds show, the same of the last ten, and since when.
    incomparable: ([Incomparable; 2], Time),
    /// Settled groups that did not list in full: how long they affect later ones, and their level.
    coarse: VecDeque<(Time, Option<Level>)>,
    /// When either point first saw a packet.
    earliest: Time,
    /// The latest group.
    latest: Option<Group>,
    /// The packets in the latest listing that its totals did not predict.
    unpredicted: usize,
    /// Until when the points are taken to cut TCP differently.
    recut_until: Time,
    /// Up to when both points must have been heard before the next group is listed.
    resumes: Time,
}

impl Lane {
    pub fn new(direction: Direction, task: &Task, is_mixed: bool) -> Lane {
        Lane {
            direction,
            timing: Timing::new(direction, task, is_mixed),
            ledger: Ledger::default(),
            pool: Pool::default(),
            owed: ByDirection::default(),
            called: 0,
            equals: Equals::new(direction),
            incomparable: (Default::default(), Time::MIN),
            coarse: VecDeque::new(),
            earliest: Time::MAX,
            latest: None,
            unpredicted: 0,
            recut_until: Time::MIN,
            resumes: Time::MIN,
        }
    }

    /// Whether what is due should be settled before more is subtracted.
    pub fn is_crowded(&self, context: &Context) -> bool {
        self.ledger.waiting.len() > Ledger::size(context.format.capacity) / 4
    }

    /// Subtracts the next pair of windows; false if there is none yet, or a point is out of reach.
    /// In the last round, whatever is left makes a pair, and is unconfirmed if it cannot be fetched.
    pub fn subtract_next(
        &mut self,
        context: &Context,
        points: &mut Points<'_, '_, '_>,
        court: &mut Court,
        locale: &mut Locale,
        is_last: bool,
    ) -> bool {
        let lane = self.direction;
        if self.is_paused(points.feeds) && !is_last {
            return false;
        }
        let queues = points
            .feeds
            .each_ref()
            .map(|it| &it.queues[lane])
            .along(lane);
        let path = Path {
            interval: context.interval,
            delay: self.timing.delay,
            reach: context.reach(),
            skew: context.skew,
            capacity: context.format.capacity,
        };
        let everything = Cut {
            counts: queues.map(|queue| queue.windows.len()),
            is_aligned: true,
        };
        let rest = (is_last && everything.counts != BySide::default()).then_some(everything);
        let Some(Cut { counts, is_aligned }) = next_cut(queues, &path).or(rest) else {
            return false;
        };
        let windows = BySide::<Vec<Held>>::from_fn(|side| {
            queues[side]
                .windows
                .range(..counts[side])
                .copied()
                .collect()
        });
        let number = self.latest.as_ref().map_or(0, |it| it.number + 1);
        let mut group = Group::of(windows.each_ref().map(Vec::as_slice), is_aligned, number);
        let leftovers = match self.list(&mut group, context, points, court, locale) {
            Ok(leftovers) => leftovers,
            Err(OutOfReach)
                if is_last || points.feeds.values().any(|it| it.has_lost(group.end)) =>
            {
                (group.level, group.doubt) = (None, group.doubt.or(Some(Doubt::ProbeGap)));
                Vec::new()
            }
            Err(OutOfReach) => return false,
        };
        for (side, &count) in counts.iter() {
            points.feeds[lane.point_at(side)].queues[lane].take(count);
        }
        court.note_traffic(&group);
        if group.has_packets() {
            self.earliest = self.earliest.min(group.busy().0);
        }
        let was_crossed = (self.ledger).add(group.clone(), leftovers, |it| court.note_netted(&it));
        if let Some(before) = self.latest.as_ref().filter(|it| it.is_aligned) {
            self.equals.note_aligned_cut(before, &group, was_crossed);
        }
        self.latest = Some(group);
        true
    }

    fn is_paused(&self, feeds: &ByPoint<Feed>) -> bool {
        (feeds.values()).any(|it| it.queues[self.direction].heard_until < self.resumes)
    }

    /// Lists a group at the finest level that it can, which it notes there.
    fn list(
        &mut self,
        group: &mut Group,
        context: &Context,
        points: &mut Points<'_, '_, '_>,
        court: &mut Court,
        locale: &mut Locale,
    ) -> Result<Vec<Leftover>, OutOfReach> {
        if group.level.is_none() {
            return Ok(Vec::new());
        }
        let totals = group.sides.map(|it| it.totals);
        let may_sift = context.has_evidence && !context.format.is_mixed;
        let is_recut = group.oddities.offloaded && group.start < self.recut_until;
        let differs = totals[Side::First] != totals[Side::Second];
        let sifts_first = may_sift && is_recut && differs;
        if sifts_first && let Some(leftovers) = self.sift(group, context, points)? {
            return Ok(leftovers);
        }
        let net = group.net() as usize;
        let listing = self
            .pair(group, totals, context)
            .list(net + self.unpredicted, points)?;
        let (level, listing) = match listing {
            Listing::At(level, listing) => thinned(level, listing, self.room(context)),
            Listing::Unlisted => (None, Vec::new()),
            Listing::Gone => {
                group.doubt = group.doubt.or(Some(Doubt::ProbeGap));
                (None, Vec::new())
            }
        };
        group.level = level;
        self.unpredicted =
            (listing.len() * level.map_or(0, Level::scale) as usize).saturating_sub(net);
        let Some(level) = level else {
            return Ok(Vec::new());
        };
        for it in &listing {
            let listed = &mut group.sides[it.side].listed;
            *listed = listed.plus(it.totals());
        }
        let leftovers = self
            .namer(group, Contents::Recorded(level), context)
            .name(&listing, points)?;
        let leftovers = leftovers.unwrap_or_default();
        let segments = |side| {
            let is_segment = |it: &&Leftover| it.side == side && it.sighting.is(Sighting::STREAM);
            leftovers.iter().filter(is_segment).count() * level.scale() as usize
        };
        if group.oddities.offloaded && Side::BOTH.into_iter().all(|side| segments(side) >= MANY) {
            self.recut_until = group.end + RECUT_LASTS;
        }
        if level == Level::FULL || !context.has_evidence {
            return Ok(leftovers);
        }
        let fillers = court.find_fillers(&leftovers, self, points, locale)?;
        if !fillers.is_empty() {
            // They may merely be in flight. Nothing of the group would be due before this anyway.
            self.resumes = group.busy().1 + context.reach();
            if self.is_paused(points.feeds) {
                return Err(OutOfReach);
            }
            court.set_fillers_aside(fillers, group, points)?;
        }
        if may_sift
            && (court.has_set_aside(group.start) || (group.oddities.offloaded && !sifts_first))
            && let Some(leftovers) = self.sift(group, context, points)?
        {
            return Ok(leftovers);
        }
        Ok(leftovers)
    }

    /// Lists the whole of a group from sifted journals, if that can be done.
    fn sift(
        &self,
        group: &mut Group,
        context: &Context,
        points: &mut Points<'_, '_, '_>,
    ) -> Result<Option<Vec<Leftover>>, OutOfReach> {
        let mut sifted = BySide::<(Totals, SetAside)>::default();
        for (side, span) in group
            .sides
            .iter()
            .filter_map(|(side, it)| Some((side, it.span?)))
        {
            match points.ask(self.direction.point_at(side), &Query::Sift(span))? {
                Answer::Sifted(totals, aside) => sifted[side] = (totals, aside),
                _ => return Ok(None),
            }
        }
        let pair = self.pair(group, sifted.map(|it| it.0), context);
        let Listing::At(_, listing) = pair.list_one(Contents::Sifted, MANY / 4, points)? else {
            return Ok(None);
        };
        let leftovers = self
            .namer(group, Contents::Sifted, context)
            .name(&listing, points)?;
        let leftovers = leftovers.filter(|it| it.len() <= self.room(context));
        if leftovers.is_some() {
            group.level = Some(Level::FULL);
            (sifted.iter()).for_each(|(side, it)| group.leave_out(side, self.direction, it.1));
        }
        Ok(leftovers)
    }

    fn room(&self, context: &Context) -> usize {
        Ledger::size(context.format.capacity).saturating_sub(self.ledger.waiting.len())
    }

    fn pair(&self, group: &Group, totals: BySide<Totals>, context: &Context) -> Pair {
        Pair {
            lane: self.direction,
            format: context.format,
            spans: group.sides.map(|it| it.span),
            totals,
            has_repeats: group.has_repeats(),
            has_evidence: context.has_evidence,
        }
    }

    fn namer<'a>(&self, group: &'a Group, contents: Contents, context: &'a Context) -> Namer<'a> {
        Namer {
            lane: self.direction,
            group,
            contents,
            context,
        }
    }

    /// How many of the oldest groups are due: both points are subtracted to `--max-delay` past them,
    /// and their conversations are known up to `heard_until`.
    pub fn due(&self, context: &Context, feeds: &ByPoint<Feed>, heard_until: Time) -> usize {
        // A missing packet is not called lost while a card may yet own up to dropping it.
        let drop_lags = feeds.values().map(|feed| feed.status.drop_lag);
        let patience = drop_lags.fold(context.max_delay, Nanos::max);
        let ripe_until = subtracted_until(feeds, self.direction) - patience - context.skew;
        let excess = self.ledger.groups.len().saturating_sub(MAX_GROUPS);
        let first_leftover = self.ledger.oldest_with_leftovers().unwrap_or(u64::MAX);
        let mut all_is_listed = self.coarse.is_empty() && self.pool.is_empty();
        let is_due = |(place, group): &(usize, &Group)| {
            all_is_listed &= group.is_listed();
            let is_balanced = all_is_listed && group.number < first_leftover;
            is_balanced || group.busy().1 <= ripe_until.min(heard_until) || *place < excess
        };
        self.ledger
            .groups
            .iter()
            .enumerate()
            .take_while(is_due)
            .count()
    }

    /// Makes the `due` oldest groups ready to be closed. True if they have leftovers.
    pub fn call_up(&mut self, due: usize, points: &mut Points<'_, '_, '_>) -> bool {
        self.called = due;
        let last = self.last_called().filter(|&last| {
            (self.ledger.oldest_with_leftovers()).is_some_and(|oldest| oldest <= last)
        });
        last.inspect(|&last| self.equals.mark(&mut self.ledger, last, points))
            .is_some()
    }

    /// The number of the latest group that has been called up.
    pub fn last_called(&self) -> Option<u64> {
        Some(self.ledger.groups.get(self.called.checked_sub(1)?)?.number)
    }

    /// Takes the oldest group that has been called up out of the ledger.
    pub fn close_next(
        &mut self,
        context: &Context,
        points: &mut Points<'_, '_, '_>,
    ) -> Option<Docket> {
        self.called = self.called.checked_sub(1)?;
        let is_hurried = self.ledger.groups.len() > MAX_GROUPS;
        let ((from, until), reach) = (self.ledger.groups.front()?.busy(), context.reach());
        self.coarse.retain(|&(reaches, _)| reaches >= from);
        let later = self.ledger.coarsest_level(until + reach);
        let level = (self.coarse.iter()).fold(later, |coarsest, it| Some(coarsest?.max(it.1?)));
        let group = self.ledger.groups.pop_front()?;
        if !group.is_listed() {
            self.coarse.push_back((until + reach, group.level));
        }

        // Nothing was in flight much before the lane's earliest packet.
        let since = (from - reach).max(self.earliest.min(from) - self.timing.overdue(context));
        let near = |feed: &Feed| feed.blind_between(since, until + reach).next();
        let blind = group.doubt.or(points.feeds.values().find_map(near));
        let gap_before = self.equals.gap();
        let postponed = self
            .equals
            .settle(&group, blind, reach, &mut self.ledger, points);
        if let Some(next) = self.ledger.groups.front_mut() {
            next.inherited = postponed;
        }
        let is_postponed =
            |it: &&Leftover| it.has_equal() && it.group > group.number && group.saw_first(it);
        let mut docket = Docket {
            lane: self.direction,
            cases: Vec::new(),
            pooled: Vec::new(),
            level,
            doubt: gap_before.filter(|&why| why != Doubt::Overflow && level == Some(Level::FULL)),
            margins: self.margins(&group, level, reach),
            postponed,
            newly_postponed: (self.ledger.waiting.iter().filter(is_postponed).cloned()).collect(),
            delays: std::mem::take(&mut self.timing.unreported),
            group,
        };
        match level {
            Some(Level::FULL) => self.take_all(&mut docket, context),
            _ => self.take_sample(&mut docket, context, points.feeds),
        }
        if is_hurried {
            docket.doubt_all(Doubt::Overflow);
        }
        Some(docket)
    }

    fn take_all(&mut self, docket: &mut Docket, context: &Context) {
        let (identity, number) = (&context.format.identity, docket.group.number);
        docket.pooled = self
            .ledger
            .take(number, |it| it.doubt == Some(Doubt::Overflow));
        docket.cases = self.ledger.take_wire_packets(identity, number);
        let ([longer, shorter], since) = &mut self.incomparable;
        if docket.group.start - *since > RECUT_LASTS / 2 {
            (*longer, *since) = (std::mem::take(shorter), docket.group.start);
        }
        if docket.group.oddities.offloaded && !docket.cases.is_empty() {
            for it in docket.cases.iter().chain(&self.ledger.waiting) {
                longer.note(identity, &it.sighting);
                shorter.note(identity, &it.sighting);
            }
        }
        for case in &mut docket.cases {
            let is_incomparable = longer.covers(identity, &case.sighting);
            case.doubt = case.doubt.or(is_incomparable.then_some(Doubt::Boundaries));
        }
    }

    /// Only packets of the docket's level can be judged: any other's opposite may be unlisted.
    fn take_sample(&mut self, docket: &mut Docket, context: &Context, feeds: &ByPoint<Feed>) {
        let (group, level) = (&docket.group, docket.level);
        let is_sampled = |it: &Leftover| level.is_some_and(|level| level.holds(it.sighting.key));
        let is_certain = |it: &Leftover| match it.doubt {
            Some(why) => why != Doubt::Overflow,
            None => is_sampled(it),
        };
        let has_surplus = |among: &[Leftover]| {
            among
                .iter()
                .any(|it| it.side == Side::Second && is_sampled(it))
        };
        docket.cases = self.ledger.take(group.number, is_certain);
        docket.pooled = self.ledger.take(group.number, |_| true);

        // How many packets a point sees of such traffic is a guess, and a wrong one looks like loss.
        let may_be_recut = group.oddities.offloaded || group.oddities.fragments;
        let may_hide_surplus = docket.cases.len() < MANY / 4 && group.entries()[Side::Second] > 0;
        let is_recut = group.start < self.recut_until
            || (may_be_recut && (may_hide_surplus || has_surplus(&docket.cases)));
        let (from, until) = group.busy();
        let blind = |side, from, until| {
            feeds[self.direction.point_at(side)]
                .blind_between(from, until)
                .next()
        };
        let missed_later = blind(Side::Second, from - context.skew, until + context.reach());
        // A capture that began late hides loss only if the other one has packets from before.
        let has_gained = group.entries()[Side::Second] > group.entries()[Side::First];
        let has_earlier = has_gained || has_surplus(&docket.cases);
        let missed_before = blind(Side::First, from - context.reach(), until + context.skew)
            .filter(|&why| why != Doubt::OutsideCommonTime || has_earlier);
        docket.doubt = (group.doubt.or(missed_later).or(missed_before))
            .or(self
                .equals
                .gap()
                .filter(|&why| why != Doubt::Overflow && group.has_repeats()))
            .or(is_recut.then_some(Doubt::Boundaries))
            .or((has_gained && !group.sides[Side::First].aside.is_empty())
                .then_some(Doubt::Learning))
            .or(context.format.is_mixed.then_some(Doubt::Overflow));

        let parts = self
            .ledger
            .take_wire_packets(&context.format.identity, group.number);
        let is_divisible = |it: &Leftover| {
            it.sighting
                .is(Sighting::STREAM | Sighting::FRAGMENT | Sighting::OFFLOADED)
        };
        let whole = docket.cases.len();
        docket.cases.extend(parts);
        for (place, case) in docket.cases.iter_mut().enumerate() {
            let is_cut =
                place >= whole || (is_recut && (group.oddities.fragments || is_divisible(case)));
            case.doubt = case.doubt.or(is_cut.then_some(Doubt::Boundaries));
        }
    }

    /// How many of each side's unlisted packets may have their opposite beyond the group's end.
    fn margins(&self, group: &Group, level: Option<Level>, reach: Nanos) -> BySide<u64> {
        // So many packets can cross a cut with none of them in the sample, once in ten million.
        const UNSEEN: u64 = 16;
        let later = || {
            self.ledger
                .groups
                .iter()
                .take_while(|it| it.start <= group.end + reach)
        };
        // Packets of earlier groups may be in flight too; the later group that takes them has counted them.
        let crossed = later().fold(group.crossed, |most, it| most.max(it.crossed));
        let by_sample = match level {
            Some(Level::FULL) => 0,
            Some(level) => (2 * crossed + UNSEEN) * level.scale(),
            None => u64::MAX,
        };
        // A sample holds all copies of a packet or none, so it says nothing of them. Those that
        // were listed may yet join the pool.
        let has_equals = self.equals.gap().is_some()
            || (level != Some(Level::FULL) && !self.equals.is_clean(group));
        BySide::from_fn(|side: Side| {
            let opposites = || later().map(|it| &it.sides[side.other()]);
            let entries: u64 = opposites().map(|it| it.totals.entries).sum();
            let copies: u64 = opposites().filter(|_| has_equals).map(|it| it.copies).sum();
            let waiting = self.ledger.waiting.iter();
            let unpooled = waiting
                .filter(|it| it.side != side && it.has_equal())
                .count() as u64;
            by_sample.saturating_add(copies + unpooled).min(entries)
        })
    }

    /// Whether all that waits, and all that it could net against, was listed in full.
    pub fn is_all_listed(&self) -> bool {
        self.coarse.is_empty() && self.ledger.groups.iter().all(Group::is_listed)
    }

    /// The level at which all that waits, and all that it could net against, was listed.
    pub fn common_level(&self) -> Option<Level> {
        let waiting = self.ledger.groups.iter().map(|group| group.level);
        (waiting.chain(self.coarse.iter().map(|&(_, level)| level)))
            .flatten()
            .max()
    }

    /// The earliest time that an unsettled packet can have.
    pub fn unsettled_since(&self, feeds: &ByPoint<Feed>) -> Time {
        let oldest = self.ledger.groups.front().map_or(Time::MAX, |it| it.start);
        oldest.min(subtracted_until(feeds, self.direction))
    }
}

/// The finest part of a listing that has room in the ledger.
fn thinned(
    level: Level,
    mut listing: Vec<Difference>,
    room: usize,
) -> (Option<Level>, Vec<Difference>) {
    for level in std::iter::once(level).chain(Level::samples().filter(|&it| it > level)) {
        listing.retain(|it| level.holds(it.sighting.key));
        if listing.len() <= room {
            return (Some(level), listing);
        }
    }
    (None, Vec::new())
}
