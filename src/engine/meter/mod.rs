//! Turns one point's sightings into windows.

mod batches;
mod copies;
mod cut;
mod lanes;
mod live;

use std::mem;

pub use self::batches::Batches;
use self::copies::CopyCounter;
use self::cut::{Calm, Markers};
pub use self::live::LiveMeter;
use super::element;
use super::journal::Journal;
use super::sketch::{Level, Sketch};
use super::window::{Ending, Marker, Summary, Totals, Window};
use crate::cpu::tuned;
use crate::iblt::hybrid::{Entry, Geometry};
use crate::model::{Direction, Point};
use crate::packet::{Identity, Sighting};
use crate::time::{Nanos, Time};

/// A window of fewer entries gets no tables until they are needed.
const SPARSE: usize = 768;
/// Entries that go into the tables at once. A live point's tables leave the cache while it waits for
/// frames, and so many are worth fetching them for.
const BATCH: usize = 4096;
/// The most sightings that a window's journal holds.
pub const MAX_JOURNAL: usize = 1 << 15;
/// In a file, one packet in this many is a marker, whatever the rate.
const MARKER_SPACING: u64 = 8192;

/// What the windows are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Windows follow time and may hold any number of packets, so they number copies and keep samples.
    Live,
    /// Windows are also cut by count, so that each keeps its whole journal.
    Replay,
}

/// How a meter cuts and fills windows.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// What identifies a packet.
    pub identity: Identity,
    /// How many differing packets a table can list.
    pub capacity: usize,
    /// The longest that a window stays open.
    pub interval: Nanos,
    /// What the windows are for.
    pub purpose: Purpose,
}

/// Cuts one direction's sightings into windows and fills their tables.
pub struct Meter {
    layout: Layout,
    point: Point,
    /// The difference that the next tables are to list.
    room: usize,
    markers: Markers,
    copies: Option<CopyCounter>,
    summary: Summary,
    journal: Option<Journal>,
    sketch: Option<Sketch>,
    /// Those of the sightings that are being added.
    entries: Vec<Entry>,
    /// Entries that are not in the sketch yet.
    waiting: Vec<Entry>,
    sampled: Vec<(u64, Entry)>,
}

impl Meter {
    /// A meter whose first window opens at `start`.
    pub fn new(layout: Layout, point: Point, lane: Direction, start: Time) -> Meter {
        Meter {
            layout,
            point,
            room: layout.capacity,
            markers: Markers::new(layout.interval / 4),
            copies: (layout.purpose == Purpose::Live).then(CopyCounter::new),
            summary: Summary::open(lane, 0, start),
            journal: Some(Journal::default()),
            sketch: None,
            entries: Vec::new(),
            waiting: Vec::new(),
            sampled: Vec::new(),
        }
    }

    /// Makes the next tables no larger than this difference needs, so that they stay in the cache.
    pub fn expect(&mut self, difference: usize) {
        self.room = difference;
    }

    /// Counts sightings, and gives each its key and place. Windows that end go to `closed`.
    /// `direction` tells which way one travels.
    pub fn add_all(
        &mut self,
        sightings: &mut [Sighting],
        direction: impl Fn(&Sighting) -> Direction,
        closed: &mut Vec<Window>,
    ) {
        let mut entries = mem::take(&mut self.entries);
        entries.resize(entries.len().max(sightings.len()), Entry::default());
        let (identity, place) = (&self.layout.identity, (self.point, self.summary.lane));
        tuned(
            #[inline(always)]
            || element::make_entries(identity, place, sightings, &mut entries),
        );
        // Runs of sightings that cannot end the window are counted in one go.
        let (mut counted, mut next) = (0, 0);
        loop {
            let calm = self.calm(sightings.len() - counted);
            next += sightings[next..]
                .iter()
                .take_while(|it| calm.has(it.time, it.key))
                .count();
            self.count(
                &sightings[counted..next],
                &entries[counted..next],
                &direction,
            );
            let Some(sighting) = sightings.get_mut(next) else {
                break;
            };
            if self.layout.purpose == Purpose::Live {
                // A late packet joins the open window, whose end must not come before its start.
                sighting.time = sighting.time.max(self.summary.start);
            }
            if let Some(ending) = self.ending_before(sighting) {
                closed.push(self.close(sighting.time, ending));
            }
            (counted, next) = (next, next + 1);
        }
        self.entries = entries;
    }

    /// The sightings, of the next `count`, for which [`Meter::ending_before`] would do nothing.
    #[inline]
    fn calm(&self, count: usize) -> Calm {
        let (start, interval) = (self.summary.start, self.layout.interval);
        let Calm { above, from, until } = self.markers.calm();
        match self.layout.purpose {
            Purpose::Live => Calm {
                above,
                from: from.max(start),
                until,
            },
            Purpose::Replay if self.summary.packet_count() as usize + count > MAX_JOURNAL => {
                Calm::NEVER
            }
            Purpose::Replay => Calm {
                above: above.max(u64::MAX / MARKER_SPACING),
                from: from.max(start - interval),
                until: until.min(start + interval),
            },
        }
    }

    fn ending_before(&mut self, sighting: &Sighting) -> Option<Ending> {
        if sighting.follows() {
            return None;
        }
        let (key, by_count) = (sighting.key, self.layout.purpose == Purpose::Replay);
        let is_record = self.markers.is_marker(sighting.time, key);
        // The count keeps one small key that repeats from ending a window each time.
        let is_rare =
            by_count && key < u64::MAX / MARKER_SPACING && self.summary.totals.entries >= 16;
        if is_record || is_rare {
            return Some(Ending::Marker(Marker {
                key,
                src: sighting.flow.src,
                dst: sighting.flow.dst,
                ttl: sighting.ttl,
            }));
        }
        let is_old = (sighting.time - self.summary.start).abs() > self.layout.interval;
        (by_count && (is_old || self.summary.packet_count() >= MAX_JOURNAL as u64))
            .then_some(Ending::Forced)
    }

    #[inline]
    fn count(
        &mut self,
        sightings: &[Sighting],
        entries: &[Entry],
        direction: impl Fn(&Sighting) -> Direction,
    ) {
        let Some(first) = sightings.first() else {
            return;
        };
        let summary = &mut self.summary;
        let (mut earliest, mut latest) = summary.seen.unwrap_or((first.time, first.time));
        let (mut totals, mut reverse, mut flags) = (summary.totals, 0, 0);
        for sighting in sightings {
            (earliest, latest) = (earliest.min(sighting.time), latest.max(sighting.time));
            reverse += direction(sighting) as u64;
            flags |= sighting.flags;
            if !sighting.follows() {
                totals = totals.plus(Totals::of(&self.layout.identity, sighting));
            }
        }
        let has_followers = totals.entries - summary.totals.entries != sightings.len() as u64;
        (summary.seen, summary.totals) = (Some((earliest, latest)), totals);
        summary.packets[Direction::Forward] += sightings.len() as u64 - reverse;
        summary.packets[Direction::Reverse] += reverse;
        summary.oddities.fragments |= flags & Sighting::FRAGMENT != 0;
        summary.oddities.offloaded |= flags & Sighting::OFFLOADED != 0;
        if let Some(journal) = &mut self.journal {
            journal.extend(sightings);
        }

        // A replay's table has no rows that gain from a larger batch.
        if let (Some(sketch), None, false) = (&mut self.sketch, &self.copies, has_followers) {
            return sketch.hashed.insert_all(entries);
        }
        if has_followers {
            let leads = sightings
                .iter()
                .zip(entries)
                .filter(|(it, _)| !it.follows());
            self.waiting.extend(leads.map(|(_, entry)| entry));
        } else {
            self.waiting.extend_from_slice(entries);
        }
        if self.waiting.len() >= if self.sketch.is_some() { BATCH } else { SPARSE } {
            self.fill_sketch();
        }
    }

    /// Does a live window's work on the waiting entries.
    fn number_and_sample(&mut self) {
        let Some(copies) = &mut self.copies else {
            return;
        };
        copies.warm(self.waiting.len());
        for entry in &mut self.waiting {
            let key = entry.key();
            if let copy @ 1.. = copies.count(key) {
                *entry = element::numbered(self.layout.identity.seed, entry, copy);

                self.summary.copies += 1;
            }
            if Level::FINEST.holds(key) {
                self.sampled.push((key, *entry));
            }
        }
    }

    #[inline(never)]
    fn fill_sketch(&mut self) {
        self.number_and_sample();
        let Layout {
            capacity, purpose, ..
        } = self.layout;
        let is_live = purpose == Purpose::Live;
        let empty = || {
            Sketch::new(
                Geometry::for_capacity(capacity).folded_for(self.room),
                is_live.then_some(capacity),
            )
        };
        self.sketch
            .get_or_insert_with(empty)
            .insert_all(&self.waiting, &self.sampled);
        self.waiting.clear();
        self.sampled.clear();
        if is_live && let Some(long) = self.journal.take_if(|it| it.len() > MAX_JOURNAL) {
            self.journal = long.thinned();
        }
    }

    /// Ends the open window at `end`, and opens the next.
    pub fn close(&mut self, end: Time, ending: Ending) -> Window {
        if self.sketch.is_some() {
            self.fill_sketch();
        } else {
            self.number_and_sample();
        }
        self.waiting.clear();
        self.sampled.clear();
        if let Some(copies) = &mut self.copies {
            copies.clear();
        }
        let next = Summary {
            packets_before: self.summary.packets_before + self.summary.packet_count(),
            ..Summary::open(self.summary.lane, self.summary.number + 1, end)
        };
        Window {
            summary: Summary {
                end,
                ending,
                ..mem::replace(&mut self.summary, next)
            },
            journal: self.journal.replace(Journal::default()),
            sketch: self.sketch.take(),
        }
    }
}
