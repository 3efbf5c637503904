//! Turns one point's sightings into windows.

mod copies;
mod cut;
mod live;

use std::mem;

use self::copies::CopyCounter;
use self::cut::Markers;
pub use self::live::LiveMeter;
use super::journal::Journal;
use super::sketch::{Level, Sketch};
use super::window::{Ending, Marker, Summary, Totals, Window};
use super::{Direction, Point, element};
use crate::iblt::hybrid::{Entry, Geometry};
use crate::packet::{Identity, Sighting};
use crate::time::{Nanos, Time};

/// A window of fewer entries gets no tables until they are needed.
const SPARSE: usize = 768;
/// Entries that go into the tables at once.
const BATCH: usize = 256;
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
    markers: Markers,
    copies: Option<CopyCounter>,
    summary: Summary,
    journal: Option<Journal>,
    sketch: Option<Sketch>,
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
            markers: Markers::new(layout.interval / 4),
            copies: (layout.purpose == Purpose::Live).then(CopyCounter::new),
            summary: Summary::open(lane, 0, start),
            journal: Some(Journal::default()),
            sketch: None,
            waiting: Vec::new(),
            sampled: Vec::new(),
        }
    }

    /// Counts a sighting that travels in `direction`, and gives it its key and place. A window that
    /// ends before it goes to `closed`.
    #[inline(always)]
    pub fn add(&mut self, sighting: &mut Sighting, direction: Direction, closed: &mut Vec<Window>) {
        let key;
        if sighting.follows() {
            key = element::key_of(&self.layout.identity, sighting);
        } else {
            let entry = element::entry(&self.layout.identity, sighting);
            key = entry.key();
            if let Some(ending) = self.ending_before(sighting, key) {
                closed.push(self.close(sighting.time, ending));
            }
            self.summary.totals = self.summary.totals.plus(Totals {
                keys: key,
                ..Totals::of(sighting)
            });
            self.enter(entry);
        }
        let summary = &mut self.summary;
        let (earliest, latest) = summary.seen.unwrap_or((sighting.time, sighting.time));
        summary.seen = Some((earliest.min(sighting.time), latest.max(sighting.time)));
        summary.packets[direction as usize] += 1;
        summary.oddities.fragments |= sighting.is(Sighting::FRAGMENT);
        summary.oddities.offloaded |= sighting.is(Sighting::OFFLOADED);
        // Copied first: reading bytes back just after writing some of them stalls the processor.
        let kept = self
            .journal
            .as_mut()
            .and_then(|journal| journal.push(sighting));
        let (point, lane) = (self.point, self.summary.lane);
        let mark = |sighting: &mut Sighting| {
            sighting.key = key;
            sighting.set_place(point, lane);
        };
        if let Some(kept) = kept {
            mark(kept);
        }
        mark(sighting);
    }

    #[inline(always)]
    fn ending_before(&mut self, sighting: &Sighting, key: u64) -> Option<Ending> {
        let by_count = self.layout.purpose == Purpose::Replay;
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

    #[inline(always)]
    fn enter(&mut self, mut entry: Entry) {
        if let Some(copies) = &mut self.copies {
            let key = entry.key();
            let copy = copies.count(key);
            if copy > 0 {
                entry = element::numbered(self.layout.identity.seed, &entry, copy);
                self.summary.oddities.repeats = true;
            }
            if Level::samples()
                .next()
                .is_some_and(|finest| finest.holds(key))
            {
                self.sampled.push((key, entry));
            }
        }
        self.waiting.push(entry);
        if self.waiting.len() >= if self.sketch.is_some() { BATCH } else { SPARSE } {
            self.fill_sketch();
        }
    }

    #[inline(never)]
    fn fill_sketch(&mut self) {
        let Layout {
            capacity, purpose, ..
        } = self.layout;
        let is_live = purpose == Purpose::Live;
        let empty = || {
            Sketch::new(
                Geometry::for_capacity(capacity),
                is_live.then_some(capacity),
            )
        };
        self.sketch
            .get_or_insert_with(empty)
            .insert_all(&self.waiting, &self.sampled);
        self.waiting.clear();
        self.sampled.clear();
        if is_live
            && self
                .journal
                .as_ref()
                .is_some_and(|journal| journal.len() > MAX_JOURNAL)
        {
            self.journal = None;
        }
    }

    /// Ends the open window at `end`, and opens the next.
    pub fn close(&mut self, end: Time, ending: Ending) -> Window {
        if self.sketch.is_some() {
            self.fill_sketch();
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
