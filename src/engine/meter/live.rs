//! The meter of a live point: it also closes windows as time passes, and marks its own blindness.

use super::{Layout, Meter, Purpose};
use crate::engine::window::{Blindness, Ending, Window};
use crate::engine::{Nets, PointSettings, Settings};
use crate::model::{CaptureStatus, Direction, Doubt, Point};
use crate::packet::{Batch, Copies, Decoder, Frame, Observer, ProbeLinks, Rules, Sighting, Sink};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// However long the interval, a silence this long closes the window.
const LONGEST_SILENCE: Nanos = 500 * MILLISECOND;
/// The packets in one look for mirror copies.
const GLIMPSES: usize = 256;
/// Blind times beyond this many are merged.
const MAX_BLIND_TIMES: usize = 64;

/// Turns one live point's frames into windows. Times are on a clock that never steps.
pub struct LiveMeter {
    observer: Observer,
    lanes: Lanes,
    interval: Nanos,
    /// The time up to which windows have been closed, and when that may next be needed.
    advanced: Time,
    next_tick: Time,
    next_mirror_look: Time,
    sees_mirror_copies: bool,
    blind_times: Vec<Blindness>,
}

struct Lanes {
    nets: Nets,
    waiting: [Batch; 2],
    meters: Vec<Meter>,
    closed: Vec<Window>,
}

impl Sink for Lanes {
    #[inline(always)]
    fn accept(&mut self, sighting: Sighting) {
        let lane = if self.meters.len() == 1 {
            0
        } else {
            self.nets.direction(sighting.flow.src) as usize
        };
        if self.waiting[lane].push(sighting) {
            self.count(lane);
        }
    }
}

impl Lanes {
    #[inline(never)]
    fn count(&mut self, lane: usize) {
        let (sightings, closed) = (self.waiting[lane].take(), &mut self.closed);
        match &mut self.meters[..] {
            [only] => only.add_all(sightings, |it| self.nets.direction(it.flow.src), closed),
            both => both[lane].add_all(sightings, |_| Direction::BOTH[lane], closed),
        }
    }

    fn count_all(&mut self) {
        (0..self.meters.len()).for_each(|lane| self.count(lane));
    }
}

impl LiveMeter {
    /// A meter whose capture has been open since `start`.
    pub fn new(settings: &Settings, point: &PointSettings, start: Time) -> LiveMeter {
        let identity = settings.live_identity();
        let layout = Layout {
            identity,
            capacity: settings.capacity,
            interval: settings.interval,
            purpose: Purpose::Live,
        };
        let rules = Rules {
            decoder: Decoder {
                as_protocol_1: true,
                ..settings.decoder
            },
            filter: point.filter.clone(),
            mtu: point.mtu,
            copies: point.dedup.then(Copies::assumed),
            links: point.links.clone(),
            ..Rules::new(identity)
        };
        let mut observer = Observer::new(rules);
        if !point.dedup {
            observer.start_glimpsing(GLIMPSES);
        }
        // A live point may be upstream in one segment and downstream in another; its reconciler knows which.
        let meter = |&lane| Meter::new(layout, Point::Upstream, lane, start);
        LiveMeter {
            observer,
            sees_mirror_copies: false,
            lanes: Lanes {
                nets: Nets::new(&settings.upstream_nets),
                meters: settings.live_lanes().iter().map(meter).collect(),
                waiting: Default::default(),
                closed: Vec::new(),
            },
            interval: settings.interval,
            advanced: start,
            next_tick: start,
            next_mirror_look: start,
            blind_times: Vec::new(),
        }
    }

    /// Counts a frame of this [`class`](crate::model::class).
    #[inline(always)]
    pub fn frame(&mut self, frame: &Frame<'_>, class: u16) {
        if frame.time >= self.next_tick {
            self.advance(frame.time);
        }
        self.observer.set_class(class);
        self.observer.frame(frame, &mut self.lanes);
    }

    /// Changes the longest IP packet on the wire.
    pub fn set_mtu(&mut self, mtu: u32) {
        self.observer.set_mtu(mtu);
    }

    /// Changes the probe links that are skipped.
    pub fn set_links(&mut self, links: &ProbeLinks) {
        self.observer.set_links(links);
    }

    /// Declares that every frame stamped before `now` has been given, so that windows close on a
    /// silent link. Also call it while the capture is down.
    pub fn advance(&mut self, now: Time) {
        if now < self.advanced {
            return;
        }
        self.advanced = now;
        self.observer
            .expire(now, &mut |sighting| self.lanes.accept(sighting));
        self.lanes.count_all();
        if now >= self.next_mirror_look {
            self.sees_mirror_copies |= self.observer.take_glimpses().suggest_copies();
            self.next_mirror_look = now + SECOND;
        }
        let half = (self.interval / 2).max(1);
        let silence = half.min(LONGEST_SILENCE);
        // Forced cuts fall on a grid, so that two points with one clock make them together.
        let grid_line = Time(now.0 - now.0.rem_euclid(half));
        self.next_tick = (grid_line + half).min(now + silence / 4);
        for meter in &mut self.lanes.meters {
            let open = &meter.summary;
            let busy_until = open.seen.map_or(open.start, |(_, latest)| latest);
            if now - busy_until >= silence {
                self.lanes.closed.push(meter.close(now, Ending::Quiet));
            } else if open.seen.is_some() && grid_line - open.start >= half {
                self.lanes
                    .closed
                    .push(meter.close(grid_line.max(busy_until), Ending::Forced));
            }
        }
    }

    /// Declares that packets may have been missed between `from` and `until`. Call it before
    /// `take_windows`: it also marks windows that are closed but not yet taken.
    pub fn blind(&mut self, why: Doubt, from: Time, until: Time) {
        let is_full = self.blind_times.len() >= MAX_BLIND_TIMES;
        match self.blind_times.last_mut() {
            Some(last) if is_full || from <= last.until => {
                *last = Blindness {
                    why,
                    from: last.from.min(from),
                    until: last.until.max(until),
                };
            }
            _ => self.blind_times.push(Blindness { why, from, until }),
        }
    }

    /// Closes the open windows for good.
    pub fn finish(&mut self, now: Time) {
        self.observer
            .flush(&mut |sighting| self.lanes.accept(sighting));
        self.lanes.count_all();
        for meter in &mut self.lanes.meters {
            let end = meter
                .summary
                .seen
                .map_or(meter.summary.start, |(_, latest)| latest)
                .max(now);
            self.lanes.closed.push(meter.close(end, Ending::Forced));
        }
    }

    /// The windows closed since the last call, oldest first.
    pub fn take_windows(&mut self) -> Vec<Window> {
        self.lanes.count_all();
        let mut windows = std::mem::take(&mut self.lanes.closed);
        for Window { summary, .. } in &mut windows {
            // News of a blindness may come after its first windows have left; the next carries all of it.
            let begun = self
                .blind_times
                .iter()
                .filter(|blind| blind.from <= summary.end);
            summary.blindness = begun
                .filter(|blind| blind.until >= summary.start)
                .copied()
                .reduce(|all, next| Blindness {
                    why: next.why,
                    from: all.from.min(next.from),
                    until: all.until.max(next.until),
                });
        }
        let oldest_open = self
            .lanes
            .meters
            .iter()
            .map(|meter| meter.summary.start)
            .min();
        self.blind_times
            .retain(|blind| Some(blind.until) >= oldest_open);
        windows
    }

    /// Skip counts and the mirror hint; the caller fills in `up` and `dropped`.
    pub fn status(&self) -> CaptureStatus {
        let observations = self.observer.observations();
        CaptureStatus {
            skipped: observations.skipped,
            sees_mirror_copies: self.sees_mirror_copies,
            ..CaptureStatus::default()
        }
    }
}
