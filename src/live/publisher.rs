//! Takes a segment's events to the metrics and the two outputs.

use std::io;

use super::printer::Printer;
use super::{OutputOptions, clock};
use crate::export::{Metrics, SegmentMetrics, Server};
use crate::model::{Event, Tally};
use crate::report::{Format, summary_lines, verdict_line};

/// The outputs of the process.
pub(super) struct Outputs {
    pub metrics: Metrics,
    pub log: Printer,
    events: Printer,
    format: Format,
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
            totals: Default::default(),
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
    totals: [Tally; 2],
}

impl Publisher<'_> {
    pub fn publish(&mut self, events: Vec<Event>) {
        for event in events {
            self.metrics.record(&event);
            match event {
                Event::Verdict(verdict) => {
                    self.totals[verdict.direction as usize] += verdict.tally;
                    let line =
                        verdict_line(self.outputs.format, self.name, &verdict, clock::epoch());
                    if line.is_some_and(|line| !self.outputs.events.print(line)) {
                        self.outputs.metrics.add_dropped_events(1);
                    }
                }
                Event::Warning(notice) => self.warn(&notice.message),
                Event::Detected(notice) => self.inform(&notice.message),
                Event::Status(..) => {}
            }
        }
    }

    pub fn warn(&self, message: &str) {
        self.outputs
            .log
            .say(&format!("warning: {}: {message}", self.name));
    }

    pub fn inform(&self, message: &str) {
        self.outputs.log.say(&format!("{}: {message}", self.name));
    }

    pub fn summarise(&self) {
        self.outputs
            .events
            .print(summary_lines(self.outputs.format, self.name, self.totals));
    }
}
