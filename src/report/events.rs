//! The lines that the live commands print.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;

use super::SCHEMA;
use super::json::{FlowName, LossyFlow};
use super::words::{Count, flow_name, printable, verdict};
use crate::model::{
    ByDirection, ByPoint, Cause, Diagnosis, Direction, Doubt, FlowCount, LostPacket, Notice,
    Outcome, Tally, Verdict,
};
use crate::time::{Nanos, Span, Time, seconds};

const FLOWS_IN_TEXT: usize = 3;

/// For whom the lines are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// People.
    Text,
    /// Programs.
    Json,
}

/// What a live run has found on one segment so far.
#[derive(Clone, Debug, Default)]
pub struct RunTotals {
    /// The packets.
    pub directions: ByDirection<Tally>,
    /// The lost ones that have been given a cause.
    pub causes: BTreeMap<(Direction, Cause), u64>,
    /// For how long each point may have missed packets.
    pub blind: ByPoint<Nanos>,
    /// The packets that each capture dropped.
    pub dropped: ByPoint<u64>,
}

/// Words one segment's events.
#[derive(Clone, Copy, Debug)]
pub struct Lines<'a> {
    /// For whom.
    pub format: Format,
    /// The segment's name.
    pub segment: &'a str,
    /// The wall clock's time at the zero of the events' clock.
    pub epoch: Nanos,
}

#[derive(Serialize)]
struct Envelope<'a, T> {
    schema: u32,
    event: &'static str,
    segment: &'a str,
    #[serde(flatten)]
    body: T,
}

#[derive(Serialize)]
struct Window {
    direction: Direction,
    start: f64,
    end: f64,
    outcome: Outcome,
    #[serde(flatten)]
    tally: Tally,
    reason: Option<&'static str>,
    flows: Vec<LossyFlow>,
    unexpected_flows: Vec<CountedFlow>,
    suspect_flows: Vec<CountedFlow>,
}

#[derive(Serialize)]
struct CountedFlow {
    direction: Direction,
    #[serde(flatten)]
    name: FlowName,
    packets: u64,
}

#[derive(Serialize)]
struct Timed<T> {
    time: f64,
    #[serde(flatten)]
    body: T,
}

impl Lines<'_> {
    /// A settled window's line, unless nothing in it calls for attention.
    pub fn window(&self, it: &Verdict) -> Option<String> {
        if !is_notable(it) {
            return None;
        }
        if self.format == Format::Text {
            return Some(self.text(it.start, it.direction, &window_text(it)));
        }
        let counted = |flows: &[FlowCount]| {
            let count = |count: &FlowCount| CountedFlow {
                direction: it.direction,
                name: count.flow.into(),
                packets: count.packets,
            };
            flows.iter().map(count).collect()
        };
        let window = Window {
            direction: it.direction,
            start: self.unix_time(it.start),
            end: self.unix_time(it.end),
            outcome: it.outcome,
            tally: it.tally,
            reason: it.doubt.map(Doubt::name),
            flows: it.flows.iter().copied().map(LossyFlow::from).collect(),
            unexpected_flows: counted(&it.unexpected_flows),
            suspect_flows: counted(&it.suspect_flows),
        };
        Some(self.json("window", window))
    }

    /// One lost packet's line.
    pub fn packet(&self, it: &LostPacket) -> String {
        if self.format == Format::Text {
            let what = format!("lost {}, {} bytes", it.flow, it.length);
            return self.text(it.time, it.direction, &what);
        }
        let mut body = json!(FlowName::from(it.flow));
        body["direction"] = json!(it.direction);
        body["length"] = json!(it.length);
        self.timed("packet", it.time, body)
    }

    /// The line for a likely cause of loss.
    pub fn cause(&self, it: &Diagnosis, now: Time) -> String {
        if self.format == Format::Text {
            return self.text(now, it.direction, &printable(&it.message));
        }
        self.timed("cause", now, it)
    }

    /// A notice as an event of this name. People read theirs in the log.
    pub fn notice(&self, event: &'static str, notice: &Notice, now: Time) -> Option<String> {
        (self.format == Format::Json).then(|| self.timed(event, now, notice))
    }

    /// The totals at the end of a run.
    pub fn summary(&self, totals: &RunTotals) -> String {
        if self.format == Format::Text {
            return summary_text(&printable(self.segment), totals);
        }
        let cause = |((direction, cause), packets)| json!({"direction": direction, "cause": cause, "packets": packets});
        let causes = totals.causes.iter().map(|(key, packets)| (*key, *packets));
        let body = json!({
            "directions": totals.directions,
            "causes": causes.map(cause).collect::<Vec<_>>(),
            "blind_seconds": totals.blind.map(seconds),
            "capture_dropped": totals.dropped,
        });
        self.json("summary", body)
    }

    fn text(&self, time: Time, direction: Direction, what: &str) -> String {
        let (time, segment) = (time + self.epoch, printable(self.segment));
        format!("{time} {segment} {}: {what}", direction.name())
    }

    fn timed(&self, event: &'static str, time: Time, body: impl Serialize) -> String {
        let time = self.unix_time(time);
        self.json(event, Timed { time, body })
    }

    fn json(&self, event: &'static str, body: impl Serialize) -> String {
        let envelope = Envelope {
            schema: SCHEMA,
            event,
            segment: self.segment,
            body,
        };
        // Every body is an object with names for keys.
        serde_json::to_string(&envelope).unwrap_or_default()
    }

    fn unix_time(&self, time: Time) -> f64 {
        seconds((time + self.epoch).0)
    }
}

/// Traffic that belongs elsewhere is always there, and so is that at the edges of a run.
fn is_notable(it: &Verdict) -> bool {
    let doubtful = if it.doubt.is_some_and(Doubt::is_routine) {
        it.tally.suspect
    } else {
        it.tally.unconfirmed - it.elsewhere
    };
    it.tally.lost + it.tally.unexpected + doubtful > 0
}

fn window_text(it: &Verdict) -> String {
    let mut line = verdict(&it.tally);
    if let Some(doubt) = it.doubt {
        line += &format!(" ({})", doubt.explanation());
    }
    let lost = it.flows.iter().map(|loss| {
        let about = if loss.exact { "" } else { "about " };
        format!("{} lost {about}{}", flow_name(loss), Count(loss.packets))
    });
    add_flows(&mut line, lost);
    for (flows, what) in [
        (&it.suspect_flows, "suspect"),
        (&it.unexpected_flows, "unexpected"),
    ] {
        let name = |it: &FlowCount| format!("{} has {} {what}", it.flow, Count(it.packets));
        add_flows(&mut line, flows.iter().map(name));
    }
    line
}

fn add_flows(line: &mut String, flows: impl ExactSizeIterator<Item = String>) {
    let more = flows.len().saturating_sub(FLOWS_IN_TEXT);
    line.extend(flows.take(FLOWS_IN_TEXT).map(|flow| format!("; {flow}")));
    if more > 0 {
        *line += &format!("; and {more} more flows");
    }
}

fn summary_text(segment: &str, totals: &RunTotals) -> String {
    let mut lines = Vec::new();
    for (direction, tally) in totals.directions.iter() {
        let mut line = format!("{}: {}", direction.name(), verdict(tally));
        let mut causes: Vec<_> = (totals.causes.iter())
            .filter(|((way, _), packets)| *way == direction && **packets > 0)
            .collect();
        causes.sort_by_key(|(_, packets)| std::cmp::Reverse(**packets));
        for ((_, cause), packets) in causes {
            line += &format!("; {}: {}", cause.title(), Count(*packets));
        }
        lines.push(line);
    }
    for (point, &blind) in totals.blind.iter().filter(|(_, blind)| **blind > 0) {
        let mut line = format!("{}: blind for {}", point.name(), Span(blind));
        if let dropped @ 1.. = totals.dropped[point] {
            line += &format!(", and its capture dropped {} packets", Count(dropped));
        }
        lines.push(line);
    }
    let lines = lines.iter().map(|it| format!("summary of {segment} {it}"));
    lines.collect::<Vec<_>>().join("\n")
}
