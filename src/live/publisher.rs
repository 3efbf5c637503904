//! Takes a segment's events to the metrics and the two outputs.

use std::collections::BTreeMap;
use std::io;

use super::distant::DistantCapture;
use super::printer::Printer;
use super::unseen::Unseen;
use super::{OutputOptions, clock};
use crate::export::{Metrics, SegmentMetrics, Server};
use crate::model::{
    ByPoint, CaptureStatus, Cause, Diagnosis, Direction, Event, Notice, Point, Verdict,
};
use crate::report::{Format, Lines, RunTotals};
use crate::time::{Nanos, SECOND, Time};

/// While a cause goes on, people are told of it this often.
const REPEAT_CAUSE: Nanos = 10 * SECOND;

/// The outputs of the process.
pub(super) struct Outputs {
    pub metrics: Metrics,
    log: Printer,
    events: Printer,
    format: Format,
    lists_packets: bool,
}

impl Outputs {
    pub fn new(options: &OutputOptions) -> Outputs {
        Outputs {
            metrics: Metrics::new(options.max_flows),
            log: Printer::stderr(),
            events: Printer::new(io::stdout()),
            format: if options.json {
                Format::Json
            } else {
                Format::Text
            },
            lists_packets: options.packets,
        }
    }

    pub fn serve(&self, server: Server) -> anyhow::Result<()> {
        let address = server.local_addr();
        server.serve(self.metrics.clone())?;
        self.log
            .say(&format!("metrics on http://{address}/metrics"));
        Ok(())
    }

    pub fn segment<'a>(&'a self, name: &'a str) -> Publisher<'a> {
        Publisher {
            outputs: self,
            name,
            metrics: self.metrics.segment(name),
            totals: RunTotals::default(),
            heard: ByPoint::default(),
            distant: ByPoint::default(),
            unseen: Unseen::default(),
            causes_told: BTreeMap::new(),
        }
    }

    pub fn flush(&self) {
        self.events.flush();
        self.log.flush();
    }
}

/// The outputs of one segment.
pub(super) struct Publisher<'a> {
    outputs: &'a Outputs,
    name: &'a str,
    pub metrics: SegmentMetrics,
    totals: RunTotals,
    heard: ByPoint<CaptureStatus>,
    distant: ByPoint<DistantCapture>,
    unseen: Unseen,
    causes_told: BTreeMap<(Direction, Cause), Time>,
}

impl Publisher<'_> {
    pub fn publish(&mut self, events: Vec<Event>) {
        for event in events {
            self.metrics.record(&event);
            match event {
                Event::Verdict(verdict) => self.add_verdict(&verdict),
                Event::Cause(diagnosis) => self.add_cause(&diagnosis),
                Event::Status(point, status) => self.add_status(point, status),
                Event::Warning(notice) => self.warn(&notice),
                Event::Detected(notice) => self.inform(&notice),
            }
        }
    }

    pub fn warn(&self, notice: &Notice) {
        let Notice { message, .. } = notice;
        (self.outputs.log).say(&format!("warning: {}: {message}", self.name));
        self.print(self.lines().notice("warning", notice, clock::now()));
    }

    pub fn inform(&self, notice: &Notice) {
        let Notice { message, .. } = notice;
        self.outputs.log.say(&format!("{}: {message}", self.name));
        self.print(self.lines().notice("detected", notice, clock::now()));
    }

    /// Says what has changed at the capture of a probe that has just answered.
    pub fn relay_capture(&mut self, point: Point) {
        let news = self.distant[point].news(point, &self.heard[point], clock::now());
        self.publish(news);
    }

    pub fn summarise(&mut self) {
        self.count_unseen();
        self.print(Some(self.lines().summary(&self.totals)));
    }

    fn add_verdict(&mut self, verdict: &Verdict) {
        self.totals.directions[verdict.direction] += verdict.tally;
        let lines = self.lines();
        self.print(lines.window(verdict));
        if self.outputs.lists_packets {
            self.print(verdict.lost_packets.iter().map(|it| lines.packet(it)));
        }
        if self.unseen.is_due_after(verdict) {
            self.count_unseen();
        }
    }

    fn count_unseen(&mut self) {
        let verdicts = self.unseen.take(&self.totals.directions);
        self.publish(verdicts.into_iter().map(Event::Verdict).collect());
    }

    fn add_cause(&mut self, diagnosis: &Diagnosis) {
        let (key, now) = ((diagnosis.direction, diagnosis.cause), clock::now());
        *self.totals.causes.entry(key).or_default() += diagnosis.packets;
        let told = self.causes_told.entry(key).or_insert(Time::MIN);
        // The windows' lines have said all that is known of unexplained loss.
        let is_news = now - *told >= REPEAT_CAUSE && diagnosis.cause != Cause::Unexplained;
        if is_news || self.outputs.format == Format::Json {
            *told = now;
            self.print(Some(self.lines().cause(diagnosis, now)));
        }
    }

    fn add_status(&mut self, point: Point, status: CaptureStatus) {
        let before = std::mem::replace(&mut self.heard[point], status);
        // The counts begin afresh when a collector's probes change their settings.
        let dropped = status.dropped.saturating_sub(before.dropped);
        self.unseen.add_drops(point, dropped, clock::now());
        self.totals.dropped[point] = self.totals.dropped[point].saturating_add(dropped);
        let blind = (status.blind - before.blind).max(0);
        self.totals.blind[point] = self.totals.blind[point].saturating_add(blind);
    }

    fn lines(&self) -> Lines<'_> {
        Lines {
            format: self.outputs.format,
            segment: self.name,
            epoch: clock::epoch(),
        }
    }

    fn print(&self, lines: impl IntoIterator<Item = String>) {
        for line in lines {
            if !self.outputs.events.print(line) {
                self.outputs.metrics.add_dropped_events(1);
            }
        }
    }
}
