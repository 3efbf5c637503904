//! The meter of a live point: it also closes windows as time passes, and marks its own blindness.

use super::lanes::Lanes;
use super::{Layout, Purpose};
use crate::engine::evidence::Register;
use crate::engine::window::{Blindness, Ending, Window, silence};
use crate::engine::{Plan, PointSettings, Settings};
use crate::model::{CaptureStatus, Doubt};
use crate::packet::{Copies, Frame, Glimpses, Observer, ProbeLinks, Rules, Sink};
use crate::time::{Nanos, SECOND, Time};

/// The packets that are glimpsed of one stretch.
const GLIMPSES: usize = 128;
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
    /// When it next looks for mirror copies by itself, since nobody takes its glimpses.
    next_mirror_look: Time,
    sees_mirror_copies: bool,
    blind_times: Vec<Blindness>,
}

impl LiveMeter {
    /// A meter whose capture has been open since `start`.
    pub fn new(settings: &Settings, plan: &Plan, point: &PointSettings, start: Time) -> LiveMeter {
        let mut meter = LiveMeter::without_evidence(settings, plan, point, start);
        meter.lanes.register = Some(Register::new(start));
        meter.observer.start_glimpsing(GLIMPSES);
        meter.next_mirror_look = Time::MAX;
        meter
    }

    /// The same for protocol 1, which has no use for conversations or glimpses.
    pub fn without_evidence(
        settings: &Settings,
        plan: &Plan,
        point: &PointSettings,
        start: Time,
    ) -> LiveMeter {
        let layout = Layout {
            identity: plan.identity,
            capacity: settings.capacity,
            interval: settings.interval,
            purpose: Purpose::Live,
        };
        let mut observer = Observer::new(Rules {
            filter: point.filter.clone(),
            mtu: point.mtu,
            copies: plan.copies.clone().or(point.dedup.then(Copies::assumed)),
            links: point.links.clone(),
            ..plan.rules()
        });
        if !point.dedup {
            observer.start_glimpsing(GLIMPSES);
        }
        LiveMeter {
            observer,
            lanes: Lanes::new(layout, &plan.sorting, start),
            interval: settings.interval,
            advanced: start,
            next_tick: start,
            next_mirror_look: start,
            sees_mirror_copies: false,
            blind_times: Vec::new(),
        }
    }

    /// What it knows of conversations.
    pub fn register(&mut self) -> Option<&mut Register> {
        self.lanes.register.as_mut()
    }

    /// The glimpses since the last call.
    pub fn take_glimpses(&mut self) -> Glimpses {
        let glimpses = self.observer.take_glimpses();
        self.sees_mirror_copies = glimpses.suggest_copies();
        glimpses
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
        let silence = silence(self.interval);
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
