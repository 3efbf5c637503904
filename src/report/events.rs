//! The lines that the live commands print.

use serde::Serialize;
use serde_json::json;

use super::SCHEMA;
use super::json::LossyFlow;
use super::words::{Count, flow_name, printable, verdict};
use crate::model::{ByDirection, Direction, Doubt, Outcome, Tally, Verdict};
use crate::time::{Nanos, Time, seconds};

const FLOWS_IN_TEXT: usize = 3;

/// For whom the lines are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// People.
    Text,
    /// Programs.
    Json,
}

#[derive(Serialize)]
struct Window<'a> {
    schema: u32,
    event: &'static str,
    segment: &'a str,
    direction: Direction,
    start: f64,
    end: f64,
    outcome: Outcome,
    #[serde(flatten)]
    tally: Tally,
    reason: Option<&'static str>,
    flows: Vec<LossyFlow>,
}

/// A settled window's line, unless all its packets were received. `epoch` is the wall clock's time
/// at the zero of the verdict's clock.
pub fn verdict_line(format: Format, segment: &str, it: &Verdict, epoch: Nanos) -> Option<String> {
    if it.tally.lost + it.tally.unexpected + it.tally.unconfirmed == 0 {
        return None;
    }
    if format == Format::Text {
        return Some(text(segment, it, it.start + epoch));
    }
    let window = Window {
        schema: SCHEMA,
        event: "window",
        segment,
        direction: it.direction,
        start: seconds((it.start + epoch).0),
        end: seconds((it.end + epoch).0),
        outcome: it.outcome,
        tally: it.tally,
        reason: it.doubt.map(Doubt::name),
        flows: it.flows.iter().copied().map(LossyFlow::from).collect(),
    };
    serde_json::to_string(&window).ok()
}

fn text(segment: &str, it: &Verdict, start: Time) -> String {
    let mut line = format!(
        "{start} {} {}: {}",
        printable(segment),
        it.direction.name(),
        verdict(&it.tally)
    );
    if let Some(doubt) = it.doubt {
        line += &format!(" ({})", doubt.explanation());
    }
    for loss in it.flows.iter().take(FLOWS_IN_TEXT) {
        line += &format!(
            "; {} {}{}",
            flow_name(loss),
            if loss.exact { "lost " } else { "lost about " },
            Count(loss.packets)
        );
    }
    match it.flows.len().saturating_sub(FLOWS_IN_TEXT) {
        0 => line,
        more => format!("{line}; and {more} more flows"),
    }
}

/// A segment's totals at the end of a run.
pub fn summary_lines(format: Format, segment: &str, totals: [Tally; 2]) -> String {
    if format == Format::Json {
        let directions = ByDirection::from(totals);
        return json!({"schema": SCHEMA, "event": "summary", "segment": segment, "directions": directions}).to_string();
    }
    let line = |it: Direction| {
        format!(
            "summary of {} {}: {}",
            printable(segment),
            it.name(),
            verdict(&totals[it as usize])
        )
    };
    Direction::BOTH.map(line).join("\n")
}
