//! Takes one capture from its files to sightings.

use super::Options;
use crate::capture::{Declared, Filter, Input, Reader};
use crate::engine::learn::Sampled;
use crate::model::{Direction, Notice, Point};
use crate::packet::{Frame, Observations, Observer, Rules, Sighting, Sink, Skip};
use crate::time::Time;

/// Batches from one look for mirror copies to the next.
const LOOK_EVERY: u64 = 512;
/// The packets of each file that the first plan rests on.
const HEAD: usize = 8192;

/// What reading a capture showed, besides its packets.
pub(super) struct Account {
    pub observations: Observations,
    /// The times of the first and the last frame, and the earliest and latest of any.
    pub ends: Option<(Time, Time)>,
    pub span: Option<(Time, Time)>,
    pub warnings: Vec<Notice>,
    pub declared: Declared,
}

pub(super) struct Reading<'a> {
    reader: Reader<'a>,
    filter: Option<Filter>,
    observer: Observer,
    filtered: u64,
    batches: u64,
    first: Option<Time>,
    last: Time,
    /// Brought up to date only at the first frame, and when time goes back.
    span: (Time, Time),
}

impl<'a> Reading<'a> {
    pub fn new(input: &'a Input, rules: &Rules, options: &Options) -> Reading<'a> {
        Reading {
            reader: Reader::new(input),
            filter: options
                .filter
                .as_ref()
                .map(|it| Filter::new(it, rules.decoder)),
            observer: Observer::new(rules.clone()),
            filtered: 0,
            batches: 0,
            first: None,
            last: Time::MAX,
            span: (Time::MAX, Time::MIN),
        }
    }

    /// Gives `sink` the next sightings; false once there are no more.
    #[inline(always)]
    pub fn read_batch(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        let (mut failure, mut last) = (None, self.last);
        let has_more = self.reader.read_batch(
            #[inline(always)]
            |frame: &Frame<'_>| {
                if frame.time < last {
                    self.span.0 = self.span.0.min(frame.time);
                    match self.first {
                        Some(_) => self.span.1 = self.span.1.max(last),
                        None => self.first = Some(frame.time),
                    }
                }
                last = frame.time;
                // The copy lets a frame that no filter asks for stay in registers.
                match self
                    .filter
                    .as_mut()
                    .map(|filter| filter.accepts(&Frame { ..*frame }))
                {
                    None | Some(Ok(true)) => self.observer.frame(frame, sink),
                    Some(Ok(false)) => self.filtered += 1,
                    Some(Err(error)) => failure = Some(error),
                }
            },
        )?;
        self.last = last;
        self.batches += 1;
        if self.batches.is_multiple_of(LOOK_EVERY) {
            self.observer.look_for_mirror_copies();
        }
        if !has_more {
            self.observer.flush(&mut |sighting| sink.accept(sighting));
        }
        failure.map_or(Ok(has_more), Err)
    }

    pub fn position(&self) -> u64 {
        self.reader.position()
    }

    pub fn finish(self) -> Account {
        let mut observations = self.observer.observations();
        observations.frames += self.filtered;
        observations.skipped[Skip::Filtered as usize] = self.filtered;
        Account {
            observations,
            ends: self.first.map(|first| (first, self.last)),
            span: self
                .first
                .map(|_| (self.span.0, self.span.1.max(self.last))),
            warnings: self.reader.warnings,
            declared: self.reader.declared,
        }
    }

    /// The first packets of the capture.
    pub fn head(mut self, point: Point) -> anyhow::Result<(Vec<Sampled>, Account)> {
        let mut head = Vec::new();
        let mut has_more = true;
        while has_more && head.len() < HEAD {
            has_more = self.read_batch(&mut |mut sighting: Sighting| {
                if !sighting.follows() && head.len() < 2 * HEAD {
                    sighting.set_place(point, Direction::Forward);
                    head.push(Sampled {
                        sighting,
                        copies: 1,
                    });
                }
            })?;
        }
        Ok((head, self.finish()))
    }
}

/// Whether two captures cover much the same time by their own clocks.
pub(super) fn overlap(accounts: &[Account; 2]) -> bool {
    let [Some(up), Some(down)] = accounts.each_ref().map(|it| it.span) else {
        return true;
    };
    let shared = up.1.min(down.1) - up.0.max(down.0);
    shared >= (up.1 - up.0).min(down.1 - down.0) / 2
}
