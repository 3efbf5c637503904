//! Takes one capture from its files to sightings.

use anyhow::bail;

use crate::capture::{Declared, DeclaredDrops, Input, Reader};
use crate::engine::learn::Sampled;
use crate::model::{ByPoint, Direction, Doubt, Notice, Point};
use crate::packet::{Frame, Glimpses, InnerFlows, Observations, Observer, Rules, Sighting, Sink};
use crate::time::Time;

/// What a hash map of 2^12 slots holds.
const GLIMPSES: usize = 3500;
/// The packets of each file that the first plan rests on.
const HEAD: usize = 8192;

/// What reading a capture showed, besides its packets.
pub(super) struct Readout {
    pub observations: Observations,
    pub glimpses: Glimpses,
    pub inner_flows: InnerFlows,
    /// The times of the first and the last frame, and the earliest and latest of any.
    pub ends: Option<(Time, Time)>,
    pub span: Option<(Time, Time)>,
    pub warnings: Vec<Notice>,
    pub declared: Declared,
}

pub(super) struct Reading<'a> {
    name: &'a str,
    reader: Reader<'a>,
    observer: Observer,
    first: Option<Time>,
    last: Time,
    /// Brought up to date only at the first frame, and when time goes back.
    span: (Time, Time),
}

impl<'a> Reading<'a> {
    pub fn new(input: &'a Input, rules: &Rules) -> Reading<'a> {
        let mut observer = Observer::new(rules.clone());
        observer.start_glimpsing(GLIMPSES);
        Reading {
            name: input.name(),
            reader: Reader::new(input),
            observer,
            first: None,
            last: Time::MAX,
            span: (Time::MAX, Time::MIN),
        }
    }

    /// Gives `sink` the next sightings; false once there are no more.
    #[inline(always)]
    pub fn read_batch(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        let mut last = self.last;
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
                self.observer.frame(frame, sink);
            },
        )?;
        self.last = last;
        if let Some(failure) = self.observer.filter_failure() {
            bail!("{}: {failure}", self.name);
        }
        for time in self.observer.take_unreadable() {
            self.reader.declared.add(DeclaredDrops {
                from: time,
                until: time,
                packets: 1,
                doubt: Doubt::Unreadable,
            });
        }
        if !has_more {
            self.observer.flush(&mut |sighting| sink.accept(sighting));
        }
        Ok(has_more)
    }

    pub fn position(&self) -> u64 {
        self.reader.position()
    }

    pub fn finish(mut self) -> Readout {
        Readout {
            observations: self.observer.observations(),
            glimpses: self.observer.take_glimpses(),
            inner_flows: self.observer.into_inner_flows(),
            ends: self.first.map(|first| (first, self.last)),
            span: self
                .first
                .map(|_| (self.span.0, self.span.1.max(self.last))),
            warnings: self.reader.warnings,
            declared: self.reader.declared,
        }
    }

    /// The first packets of the capture.
    pub fn head(mut self, point: Point) -> anyhow::Result<(Vec<Sampled>, Readout)> {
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
pub(super) fn overlap(readouts: &ByPoint<Readout>) -> bool {
    let [Some(up), Some(down)] = readouts.each_ref().map(|it| it.span).into_array() else {
        return true;
    };
    let shared = up.1.min(down.1) - up.0.max(down.0);
    shared >= (up.1 - up.0).min(down.1 - down.0) / 2
}
