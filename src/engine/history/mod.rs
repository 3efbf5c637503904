//! One live point's recent windows, and the answers that it gives from them.

mod journals;
mod prints;
mod sifted;

use std::collections::VecDeque;
use std::ops::Range;

use foldhash::HashSet;

use self::journals::Named;
use self::sifted::Sifted;
use super::evidence::Register;
use super::explain::Dice;
use super::journal::{Journal, numbered_entries};
use super::plan::Format;
use super::query::{Answer, Contents, Listed, MAX_KEYS, MAX_SUMMARIES, News, Poll, Query, Span};
use super::sketch::{Level, Sketch};
use super::window::Window;
use crate::iblt::hybrid::{Entry, Geometry, GuaranteeRows, HashedRows};
use crate::model::{ByDirection, CaptureStatus};
use crate::packet::{Flow, Sighting};
use crate::time::{Nanos, Time};

/// The most sightings that one answer goes through.
const MAX_REREAD: usize = 1 << 18;

/// One point's recent windows, in bounded memory.
///
/// Short of memory it gives up detail, oldest first, and never a window's totals: first journals,
/// which are thinned to ever rarer samples, then table size. Only when that is not enough does it forget windows before their time.
pub struct History {
    format: Format,
    session: u64,
    keep: Nanos,
    max_bytes: usize,
    bytes: usize,
    lanes: ByDirection<VecDeque<Window>>,
}

impl History {
    /// `session` is random, and tells it from any other.
    pub fn new(format: Format, session: u64, keep: Nanos) -> History {
        History {
            format,
            session,
            keep,
            max_bytes: usize::MAX,
            bytes: 0,
            lanes: Default::default(),
        }
    }

    /// What names it.
    pub fn session(&self) -> u64 {
        self.session
    }

    /// Bounds its memory from the next window on.
    pub fn set_max_bytes(&mut self, max_bytes: usize) {
        self.max_bytes = max_bytes;
    }

    /// Adds a window and forgets those older than `keep`.
    pub fn push(&mut self, window: Window) {
        let oldest_kept = window.summary.end - self.keep;
        self.bytes += window.bytes();
        let lane = &mut self.lanes[window.summary.lane];
        lane.push_back(window);
        while let Some(oldest) = lane
            .front()
            .filter(|oldest| oldest.summary.end < oldest_kept)
        {
            self.bytes -= oldest.bytes();
            lane.pop_front();
        }
        while self.bytes > self.max_bytes && self.make_room() {}
    }

    fn make_room(&mut self) -> bool {
        let windows = || self.lanes.values().flatten();
        let journal_bytes: usize = windows()
            .filter_map(|window| window.journal.as_ref())
            .map(Journal::bytes)
            .sum();
        // The newest journals name packets behind a NAT, so old tables shrink before they all go.
        let spare_journals = journal_bytes <= self.max_bytes / 3;
        (!spare_journals && self.thin_a_journal())
            || self.halve_a_sketch()
            || self.thin_a_journal()
            || self.drop_oldest_window()
    }

    fn newest(&self) -> Time {
        let ends = self.lanes.values().filter_map(|lane| lane.back());
        ends.map(|it| it.summary.end).max().unwrap_or_default()
    }

    /// Thins the journal whose size times age is largest. A rare sample still tells a loss's cause.
    fn thin_a_journal(&mut self) -> bool {
        let newest = self.newest();
        let burden = |window: &Window| {
            // A tiny journal is smaller than any tables that could replace it.
            let journal = window.journal.as_ref();
            let journal = journal.filter(|it| window.sketch.is_some() || it.len() > 256)?;
            Some((i128::from(newest - window.summary.end) + 1) * journal.bytes() as i128)
        };
        let windows = self.lanes.values_mut().flatten();
        let burdened = windows.filter_map(|window| Some((burden(window)?, window)));
        let Some((_, window)) = burdened.max_by_key(|it| it.0) else {
            return false;
        };
        self.bytes -= window.bytes();
        let journal = window.journal.take();
        window.journal = journal.as_ref().and_then(Journal::thinned);
        if let (Some(journal), None) = (journal, &window.sketch) {
            let capacity = self.format.capacity;
            let entries = numbered_entries(&self.format.identity, journal.iter());
            let keys = journal
                .iter()
                .filter(|sighting| !sighting.follows())
                .map(|sighting| sighting.key);
            let keyed: Vec<_> = keys.zip(entries.iter().copied()).collect();
            let mut sketch = Sketch::new(Geometry::for_capacity(capacity), Some(capacity));
            sketch.insert_all(&entries, &keyed);
            window.sketch = Some(sketch);
        }
        self.bytes += window.bytes();
        true
    }

    /// Halves the sketch whose size times age is largest, so that detail fades with age.
    fn halve_a_sketch(&mut self) -> bool {
        let newest = self.newest();
        let mut sketches: Vec<_> = (self.lanes.values_mut().flatten())
            .filter_map(|window| Some((newest - window.summary.end, window.sketch.as_mut()?)))
            .filter(|(age, _)| *age > 0)
            .collect();
        sketches.sort_by_cached_key(|(age, sketch)| {
            std::cmp::Reverse(i128::from(*age) * sketch.bytes() as i128)
        });
        sketches.into_iter().any(|(_, sketch)| {
            self.bytes -= sketch.bytes();
            let halved = sketch.halve();
            self.bytes += sketch.bytes();
            halved
        })
    }

    fn drop_oldest_window(&mut self) -> bool {
        let lanes = self.lanes.values_mut().filter(|lane| lane.len() > 1);
        let oldest = lanes
            .min_by_key(|lane| lane[0].summary.end)
            .and_then(VecDeque::pop_front);
        oldest.map(|window| self.bytes -= window.bytes()).is_some()
    }

    /// Answers a query about its windows, however malformed.
    pub fn answer(&self, query: &Query, register: Option<&mut Register>) -> Option<Answer> {
        Some(match query {
            Query::Rows(span, contents, folds) => {
                Answer::Rows(self.rows(span, *contents, *folds, register.as_deref())?)
            }
            Query::Guarantee(span, contents) => {
                let rows = self.guarantee(span, *contents, register.as_deref())?;
                Answer::Guarantee(Box::new(rows))
            }
            Query::Names(span, keys) => {
                Answer::Names(journals::names(self.sightings(span)?, keys)?)
            }
            Query::Counts(span, keys) => {
                Answer::Counts(journals::counts(self.sightings(span)?, keys))
            }
            Query::Listed(listed) => Answer::Names(self.name_listed(listed, register?)?),
            Query::Sift(span) => {
                let sifted = self.sifted(span, register.as_deref())?;
                Answer::Sifted(sifted.totals(&self.format.identity), sifted.aside)
            }
            Query::Alike(_, wanted) => Answer::Names(prints::alike(self.latest(), wanted)),
            Query::Sample(span, spacing, level) => {
                Answer::Names(self.sample(span, *spacing, *level, register?)?)
            }
            Query::Volume(span, times) => {
                let register = register?;
                let measured =
                    (self.sightings(span)?).filter(|it| register.aside(&it.flow).is_none());
                Answer::Counts(journals::volumes(measured, times))
            }
            _ => return None,
        })
    }

    /// The prints of a few packets of each of its latest flows.
    pub fn prints(&self) -> Vec<u32> {
        prints::pick(self.latest())
    }

    /// The summaries that `poll` asks for. `now` is on the meter's clock.
    pub fn news(&self, poll: &Poll, status: CaptureStatus, now: Time) -> News {
        let next = poll.known.filter(|&(session, _)| session == self.session);
        let mut summaries = Vec::new();
        for (direction, lane) in self.lanes.iter() {
            let wanted = next.map_or(0, |(_, next)| next[direction]);
            let first = lane.partition_point(|window| {
                window.summary.number < wanted || window.summary.end < now - poll.max_age
            });
            summaries.extend(
                lane.range(first..)
                    .take(MAX_SUMMARIES)
                    .map(|window| window.summary),
            );
        }
        summaries.sort_by_key(|summary| summary.end);
        summaries.truncate(MAX_SUMMARIES);
        News {
            session: self.session,
            now,
            started: None,
            keep: self.keep,
            status,
            summaries,
        }
    }

    /// Tells the register that every packet of these windows has crossed.
    pub fn clear(&self, spans: &[Span], register: &mut Register) {
        for (span, ordinals) in spans.iter().filter_map(|it| Some((it, self.ordinals(it)?))) {
            register.acknowledge(span.lane, ordinals, |_, _, _| true);
        }
    }

    fn name_listed(&self, listed: &Listed, register: &mut Register) -> Option<Vec<Sighting>> {
        let Listed { span, contents, .. } = listed;
        let is_sifted = *contents == Contents::Sifted;
        let Named { names, crossed } = match is_sifted {
            true => self.sifted(span, Some(register))?.name(&listed.keys),
            false => journals::copies(self.kept_sightings(span)?, &listed.keys),
        };
        if listed.is_complete {
            let named = names.iter().map(|it| it.key);
            let mut left: HashSet<u64> = named.chain(listed.keys.iter().copied()).collect();
            crossed.iter().for_each(|key| _ = left.remove(key));
            let has_crossed = |key, register: &Register, flow: &Flow| {
                let is_in_table =
                    contents.level().holds(key) && !(is_sifted && register.aside(flow).is_some());
                is_in_table && !left.contains(&key)
            };
            register.acknowledge(span.lane, self.ordinals(span)?, has_crossed);
        }
        journals::bounded(names)
    }

    /// `None` unless every window has a journal, and one answer holds the sample.
    fn sample(
        &self,
        span: &Span,
        spacing: u32,
        level: Level,
        register: &Register,
    ) -> Option<Vec<Sighting>> {
        let (mut sample, mut dice) = (Vec::new(), Dice::new(span.first << 32));
        for window in self.windows(span)? {
            let journal = window.journal.as_ref()?;
            let share = journal.level().max(level).scale() as f64 / f64::from(spacing);
            let mut place = dice.failures(share);
            while let Some(sighting) = journal.get(place) {
                let is_wanted =
                    level.holds(sighting.key) && register.aside(&sighting.flow).is_none();
                sample.extend(is_wanted.then_some(*sighting));
                place = place.saturating_add(1).saturating_add(dice.failures(share));
            }
            (sample.len() <= MAX_KEYS).then_some(())?;
        }
        Some(sample)
    }

    fn windows(&self, span: &Span) -> Option<impl Iterator<Item = &Window> + Clone> {
        let lane = &self.lanes[span.lane];
        let first = usize::try_from(span.first.checked_sub(lane.front()?.summary.number)?).ok()?;
        let end = first.checked_add(span.count as usize)?;
        (span.session == self.session && end <= lane.len()).then(|| lane.range(first..end))
    }

    /// How many packets of their lane came before these windows, and before their end.
    fn ordinals(&self, span: &Span) -> Option<Range<u64>> {
        let mut summaries = self.windows(span)?.map(|window| &window.summary).peekable();
        let first = summaries.peek()?.packets_before;
        Some(first..first + summaries.map(|it| it.packet_count()).sum::<u64>())
    }

    /// What the journals still hold of these windows.
    fn kept_sightings(&self, span: &Span) -> Option<impl Iterator<Item = &Sighting>> {
        let journals = self.windows(span)?.filter_map(|it| it.journal.as_ref());
        let count: usize = journals.clone().map(Journal::len).sum();
        (count <= MAX_REREAD).then(|| journals.flat_map(Journal::iter))
    }

    /// Every sighting of these windows, if all are kept.
    fn sightings(&self, span: &Span) -> Option<impl Iterator<Item = &Sighting>> {
        self.sightings_at(span, Level::FULL)
    }

    /// What is kept of them, if that includes all of one level.
    fn sightings_at(&self, span: &Span, level: Level) -> Option<impl Iterator<Item = &Sighting>> {
        let has_level = |it: &Window| it.journal.as_ref().is_some_and(|it| it.level() <= level);
        self.windows(span)?.all(has_level).then_some(())?;
        self.kept_sightings(span)
    }

    /// The sightings of the last few seconds in each lane, newest first.
    fn latest(&self) -> impl Iterator<Item = &Sighting> + Clone {
        self.lanes.values().flat_map(|lane| {
            let newest = lane.back().map_or(Time::MIN, |it| it.summary.end);
            let is_recent = move |it: &&Window| it.summary.end >= newest - prints::RECENT;
            let windows = lane.iter().rev().take_while(is_recent);
            let journals = windows.filter_map(|it| it.journal.as_ref());
            journals.flat_map(|it| it.iter().rev()).take(MAX_REREAD / 4)
        })
    }

    fn sifted(&self, span: &Span, register: Option<&Register>) -> Option<Sifted> {
        Some(Sifted::new(
            &self.format.identity,
            self.sightings(span)?,
            register?,
        ))
    }

    /// A table as the sketches that exist, and the entries that are in none of them.
    fn parts(
        &self,
        span: &Span,
        contents: Contents,
        register: Option<&Register>,
    ) -> Option<(Vec<&Sketch>, Vec<Entry>)> {
        let identity = &self.format.identity;
        let (mut sketches, mut entries) = (Vec::new(), Vec::new());
        let level = match contents {
            Contents::Recorded(level) => level,
            Contents::Renumbered(level) => {
                let held = self
                    .sightings_at(span, level)?
                    .filter(|it| level.holds(it.key));
                return Some((sketches, numbered_entries(identity, held)));
            }
            Contents::Sifted => {
                let sifted = self.sifted(span, register)?;
                return Some((sketches, numbered_entries(identity, sifted.entries())));
            }
        };
        for window in self.windows(span)? {
            match (&window.sketch, &window.journal) {
                (Some(sketch), _) => sketches.push(sketch),
                (None, journal) => {
                    let held = journal.as_ref()?.iter().filter(|it| level.holds(it.key));
                    entries.extend(numbered_entries(identity, held));
                }
            }
            if entries.len() > MAX_REREAD {
                return None;
            }
        }
        Some((sketches, entries))
    }

    fn rows(
        &self,
        span: &Span,
        contents: Contents,
        folds: u8,
        register: Option<&Register>,
    ) -> Option<HashedRows> {
        let (sketches, entries) = self.parts(span, contents, register)?;
        let mut rows = HashedRows::new(contents.geometry(&self.format).folded(folds));
        rows.insert_all(&entries);
        for sketch in sketches {
            rows.add(sketch.rows(contents.level())?).ok()?;
        }
        Some(rows)
    }

    fn guarantee(
        &self,
        span: &Span,
        contents: Contents,
        register: Option<&Register>,
    ) -> Option<GuaranteeRows> {
        if contents.level() != Level::FULL {
            return None;
        }
        let (sketches, entries) = self.parts(span, contents, register)?;
        let mut rows = GuaranteeRows::default();
        rows.insert_all(&entries);
        sketches
            .iter()
            .flat_map(|sketch| &sketch.guarantee)
            .for_each(|more| rows.add(more));
        Some(rows)
    }
}
