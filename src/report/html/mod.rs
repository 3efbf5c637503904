//! `--html`: one page with no scripts and no outside resources.

mod plot;

use std::io::{self, Write};

use self::plot::Plot;
use super::words::{Count, delay_caveat, flow_name, percent, printable, verdict};
use crate::model::{Findings, Notice};
use crate::time::{Nanos, Span};

const WORST_FLOWS: usize = 100;
const LEGEND: &str =
    r#"<span class="forward">■</span> forward <span class="reverse">■</span> reverse"#;

/// Writes the page. `max_delay` is named in its account of the method.
pub fn write_html(findings: &Findings, max_delay: Nanos, out: &mut impl Write) -> io::Result<()> {
    let [up, down] = findings
        .captures
        .each_ref()
        .map(|it| escape(&it.name))
        .into_array();
    writeln!(
        out,
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Packet loss report</title><style>{}</style></head><body>
<h1>Packet loss report</h1><p class="faint">Between <b>{up}</b> (upstream) and <b>{down}</b> (downstream)</p>"#,
        include_str!("style.css")
    )?;
    verdicts(findings, out)?;
    notices("Warnings", "warnings", &findings.warnings, out)?;
    plots(findings, out)?;
    flows(findings, out)?;
    unconfirmed(findings, out)?;
    notices(
        "Detected and allowed for",
        "detected",
        &findings.detected,
        out,
    )?;
    method(findings, max_delay, out)?;
    writeln!(out, "</body></html>")
}

fn escape(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

fn verdicts(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, r#"<div class="verdicts">"#)?;
    for (direction, tally) in findings.directions.iter() {
        let (name, from) = (direction.name(), direction.first_point());
        let headline = match (tally.lost, tally.received) {
            (0, 0) => "Nothing measured".to_owned(),
            (0, _) => "No loss found".to_owned(),
            _ => format!("{} lost", percent(tally.lost, tally.compared())),
        };
        write!(
            out,
            r#"<div class="verdict {name}"><p>{name}: {} to {}</p>"#,
            from.name(),
            from.other().name()
        )?;
        writeln!(
            out,
            "<strong>{headline}</strong><p>{}</p></div>",
            verdict(tally)
        )?;
    }
    writeln!(out, "</div>")
}

fn notices(heading: &str, class: &str, notices: &[Notice], out: &mut impl Write) -> io::Result<()> {
    if notices.is_empty() {
        return Ok(());
    }
    writeln!(out, r#"<h2>{heading}</h2><ul class="{class}">"#)?;
    notices
        .iter()
        .try_for_each(|it| writeln!(out, "<li>{}</li>", escape(&it.message)))?;
    writeln!(out, "</ul>")
}

fn plots(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let plot = Plot::new(&findings.timeline);
    let (step, start) = (Span(plot.step), findings.timeline.start);
    writeln!(
        out,
        r#"<h2>Loss over time</h2><p class="faint">{LEGEND}. Packets lost in each {step} from {start}.</p>"#
    )?;
    plot.loss(out)?;
    let Some(clock) = findings.clock else {
        return Ok(());
    };
    let caveat = delay_caveat(clock.basis);
    write!(
        out,
        r#"<h2>Delay over time</h2><p class="faint">Median and (dashed) 99th percentile, {caveat}."#
    )?;
    for (direction, delay) in findings.delays.iter() {
        if let Some(delay) = delay {
            write!(
                out,
                " In all, {}: {} and {}.",
                direction.name(),
                Span(delay.median),
                Span(delay.p99)
            )?;
        }
    }
    writeln!(out, "</p>")?;
    plot.delay(out)
}

/// A table's row. Its first `numbers` cells are numbers.
fn row(tag: &str, numbers: usize, cells: &[&dyn ToString], out: &mut impl Write) -> io::Result<()> {
    write!(out, "<tr>")?;
    for (index, cell) in cells.iter().enumerate() {
        let class = if index < numbers {
            r#" class="number""#
        } else {
            ""
        };
        write!(out, "<{tag}{class}>{}</{tag}>", escape(&cell.to_string()))?;
    }
    writeln!(out, "</tr>")
}

fn flows(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    if findings.lossy_flows == 0 {
        return Ok(());
    }
    writeln!(out, "<h2>Flows that lost packets</h2><table>")?;
    row("th", 2, &[&"Packets", &"Bytes", &"Direction", &"Flow"], out)?;
    for loss in findings.flows.iter().take(WORST_FLOWS) {
        let it = loss?;
        row(
            "td",
            2,
            &[
                &Count(it.packets),
                &Count(it.bytes),
                &it.direction.name(),
                &flow_name(&it),
            ],
            out,
        )?;
    }
    writeln!(out, "</table>")?;
    match findings.lossy_flows.saturating_sub(WORST_FLOWS as u64) {
        0 => Ok(()),
        more => writeln!(
            out,
            "<p>{} more flows lost as much or less.</p>",
            Count(more)
        ),
    }
}

fn unconfirmed(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    for reason in &findings.unconfirmed {
        writeln!(
            out,
            "<h2>{} unconfirmed: {}</h2><table>",
            Count(reason.packets),
            reason.doubt.explanation()
        )?;
        row("th", 1, &[&"Packets", &"Seen only", &"Largest flows"], out)?;
        for it in &reason.flows {
            row(
                "td",
                1,
                &[&Count(it.packets), &it.seen_at.name(), &it.flow],
                out,
            )?;
        }
        writeln!(out, "</table>")?;
    }
    Ok(())
}

fn method(findings: &Findings, max_delay: Nanos, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "<h2>Method</h2><p>Real traffic was captured at two points, and every packet was looked for at the other by the \
         fields that a network leaves alone. No test traffic was sent, and loss was counted, not sampled. A packet is \
         <i>lost</i> if its first point saw it and its second did not within {}, <i>unexpected</i> if only its second \
         point saw it, and <i>unconfirmed</i> if the other point could not have seen it. A packet that a capture \
         itself dropped without saying so looks the same as a lost one. Bytes are IP bytes. Delay is from a sample \
         of the packets.</p><table>",
        Span(max_delay)
    )?;
    row(
        "th",
        2,
        &[&"Frames", &"Not monitored", &"Capture", &"From", &"Until"],
        out,
    )?;
    for (point, capture) in findings.captures.iter() {
        let (from, until) = capture
            .span
            .map(|it| (it.0.to_string(), it.1.to_string()))
            .unwrap_or_default();
        let skipped = Count(capture.skipped.iter().sum());
        row(
            "td",
            2,
            &[
                &Count(capture.frames),
                &skipped,
                &point.name(),
                &from,
                &until,
            ],
            out,
        )?;
    }
    writeln!(
        out,
        r#"</table><p class="faint">Made by tapdiff {}.</p>"#,
        env!("CARGO_PKG_VERSION")
    )
}
