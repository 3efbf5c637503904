//! One live point's recent windows, and the answers that it gives from them.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::Settings;
use super::journal::{Journal, numbered_entries};
use super::query::{Answer, Contents, MAX_KEYS, MAX_NAMES, MAX_SUMMARIES, News, Query, Span};
use super::sketch::{Level, Sketch};
use super::window::Window;
use crate::iblt::hybrid::{Entry, Geometry, GuaranteeRows, HashedRows};
use crate::model::CaptureStatus;
use crate::packet::Sighting;
use crate::time::{Nanos, Time};

/// The most sightings that one answer goes through.
const MAX_REREAD: usize = 1 << 18;

/// One point's recent windows, in bounded memory.
///
/// Short of memory it gives up detail, oldest first, and never a window's totals: first journals,
/// then table size. Only when that is not enough does it forget windows before their time.
pub struct History {
    settings: Settings,
    session: u64,
    keep: Nanos,
    max_bytes: usize,
    bytes: usize,
    status: CaptureStatus,
    lanes: [VecDeque<Window>; 2],
}

impl History {
    /// `session` is random, and tells a restarted point from its earlier self.
    pub fn new(settings: &Settings, session: u64, keep: Nanos, max_bytes: usize) -> History {
        History {
            settings: settings.clone(),
            session,
            keep,
            max_bytes,
            bytes: 0,
            status: CaptureStatus::default(),
            lanes: Default::default(),
        }
    }

    /// Adds a window and forgets those older than `keep`.
    pub fn push(&mut self, window: Window) {
        let oldest_kept = window.summary.end - self.keep;
        self.bytes += window.bytes();
        let lane = &mut self.lanes[window.summary.lane as usize];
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

    /// Records the capture's state.
    pub fn set_status(&mut self, status: CaptureStatus) {
        self.status = status;
    }

    fn make_room(&mut self) -> bool {
        let windows = || self.lanes.iter().flatten();
        let journal_bytes: usize = windows()
            .filter_map(|window| window.journal.as_ref())
            .map(Journal::bytes)
            .sum();
        // The newest journals name packets behind a NAT, so old tables shrink before they all go.
        let spare_journals = journal_bytes <= self.max_bytes / 3;
        (!spare_journals && self.drop_oldest_journal())
            || self.halve_a_sketch()
            || self.drop_oldest_journal()
            || self.drop_oldest_window()
    }

    fn drop_oldest_journal(&mut self) -> bool {
        // A tiny journal is smaller than any tables that could replace it.
        let is_worth_it = |window: &&mut Window| {
            window
                .journal
                .as_ref()
                .is_some_and(|journal| window.sketch.is_some() || journal.len() > 256)
        };
        let Some(window) = self
            .lanes
            .iter_mut()
            .flatten()
            .filter(is_worth_it)
            .min_by_key(|window| window.summary.end)
        else {
            return false;
        };
        self.bytes -= window.bytes();
        if let (Some(journal), None) = (window.journal.take(), &window.sketch) {
            let capacity = self.settings.capacity;
            let entries = numbered_entries(&self.settings.live_identity(), journal.iter());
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
        let newest = self
            .lanes
            .iter()
            .flatten()
            .map(|window| window.summary.end)
            .max()
            .unwrap_or_default();
        let mut sketches: Vec<_> = (self.lanes.iter_mut().flatten())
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
        let lanes = self.lanes.iter_mut().filter(|lane| lane.len() > 1);
        let oldest = lanes
            .min_by_key(|lane| lane[0].summary.end)
            .and_then(VecDeque::pop_front);
        oldest.map(|window| self.bytes -= window.bytes()).is_some()
    }

    /// Answers any query, however malformed. `now` is on the meter's clock.
    pub fn answer(&self, query: &Query, now: Time) -> Answer {
        let answer = match query {
            Query::Windows { known, max_age } => {
                Some(Answer::Windows(self.news(*known, now - *max_age, now)))
            }
            Query::Rows(span, contents, folds) => {
                self.rows(span, *contents, *folds).map(Answer::Rows)
            }
            Query::Guarantee(span, contents) => self
                .guarantee(span, *contents)
                .map(Box::new)
                .map(Answer::Guarantee),
            Query::Names(span, keys) => self.names(span, keys).map(Answer::Names),
            Query::Counts(span, keys) => self.counts(span, keys).map(Answer::Counts),
        };
        answer.unwrap_or(Answer::Gone)
    }

    fn news(&self, known: Option<(u64, [u64; 2])>, since: Time, now: Time) -> News {
        let next = known
            .filter(|&(session, _)| session == self.session)
            .map(|(_, next)| next);
        let mut summaries = Vec::new();
        for (index, lane) in self.lanes.iter().enumerate() {
            let wanted = next.map_or(0, |next| next[index]);
            let first = lane.partition_point(|window| {
                window.summary.number < wanted || window.summary.end < since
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
            keep: self.keep,
            status: self.status,
            summaries,
        }
    }

    fn windows(&self, span: &Span) -> Option<impl Iterator<Item = &Window> + Clone> {
        let lane = &self.lanes[span.lane as usize];
        let first = usize::try_from(span.first.checked_sub(lane.front()?.summary.number)?).ok()?;
        let end = first.checked_add(span.count as usize)?;
        (span.session == self.session && end <= lane.len()).then(|| lane.range(first..end))
    }

    fn sightings(&self, span: &Span) -> Option<impl Iterator<Item = &Sighting>> {
        let journals: Vec<&Journal> = self
            .windows(span)?
            .map(|window| window.journal.as_ref())
            .collect::<Option<_>>()?;
        let count: usize = journals.iter().map(|journal| journal.len()).sum();
        (count <= MAX_REREAD).then(|| journals.into_iter().flat_map(Journal::iter))
    }

    /// A table as the sketches that exist, and the entries that are in none of them.
    fn parts(&self, span: &Span, contents: Contents) -> Option<(Vec<&Sketch>, Vec<Entry>)> {
        let identity = self.settings.live_identity();
        let Contents::Recorded(level) = contents else {
            return Some((
                Vec::new(),
                numbered_entries(&identity, self.sightings(span)?),
            ));
        };
        let (mut sketches, mut entries) = (Vec::new(), Vec::new());
        for window in self.windows(span)? {
            match (&window.sketch, &window.journal) {
                (Some(sketch), _) => sketches.push(sketch),
                (None, journal) => {
                    let held = journal
                        .as_ref()?
                        .iter()
                        .filter(|sighting| level.holds(sighting.key));
                    entries.extend(numbered_entries(&identity, held));
                }
            }
            if entries.len() > MAX_REREAD {
                return None;
            }
        }
        Some((sketches, entries))
    }

    fn rows(&self, span: &Span, contents: Contents, folds: u8) -> Option<HashedRows> {
        let (sketches, entries) = self.parts(span, contents)?;
        let mut rows = HashedRows::new(contents.geometry(&self.settings).folded(folds));
        rows.insert_all(&entries);
        if let Contents::Recorded(level) = contents {
            for sketch in sketches {
                rows.add(sketch.rows(level)?).ok()?;
            }
        }
        Some(rows)
    }

    fn guarantee(&self, span: &Span, contents: Contents) -> Option<GuaranteeRows> {
        if matches!(contents, Contents::Recorded(level) if level != Level::FULL) {
            return None;
        }
        let (sketches, entries) = self.parts(span, contents)?;
        let mut rows = GuaranteeRows::default();
        rows.insert_all(&entries);
        sketches
            .iter()
            .flat_map(|sketch| &sketch.guarantee)
            .for_each(|more| rows.add(more));
        Some(rows)
    }

    fn names(&self, span: &Span, keys: &[u64]) -> Option<Vec<Sighting>> {
        let mut named: HashMap<u64, Vec<Sighting>> = keys
            .iter()
            .take(MAX_KEYS)
            .map(|&key| (key, Vec::new()))
            .collect();
        let mut names = Vec::new();
        for sighting in self.sightings(span)? {
            // Of identical packets one is enough, unless a NAT hides that they differ in flow.
            let is_new = |known: &Vec<Sighting>| {
                !known
                    .iter()
                    .any(|other| (other.flow, other.offset) == (sighting.flow, sighting.offset))
            };
            if let Some(known) = named
                .get_mut(&sighting.key)
                .filter(|known| known.len() < 256 && is_new(known))
            {
                known.push(*sighting);
                names.push(Sighting {
                    time: Time(0),
                    frame: 0,
                    content: 0,
                    ..*sighting
                });
            }
        }
        (names.len() <= MAX_NAMES).then_some(names)
    }

    fn counts(&self, span: &Span, keys: &[u64]) -> Option<Vec<u32>> {
        let keys = keys.get(..keys.len().min(MAX_KEYS))?;
        let mut counts: HashMap<u64, u32> = keys.iter().map(|&key| (key, 0)).collect();
        for sighting in self.sightings(span)?.filter(|sighting| !sighting.follows()) {
            if let Some(count) = counts.get_mut(&sighting.key) {
                *count += 1;
            }
        }
        Some(keys.iter().map(|key| counts[key]).collect())
    }
}
