//! `--html`: one page with no scripts and no outside resources.

mod axes;
mod causes;
mod markup;
mod path;
mod plots;
mod tables;
mod verdicts;

use std::io::{self, Write};

use self::markup::{Table, escape};
use super::words::Count;
use crate::model::{Findings, Notice};
use crate::time::{Nanos, Time};
use crate::units::Lasting;

/// Writes the page. `max_delay` is named in its account of the method.
pub fn write_html(findings: &Findings, max_delay: Nanos, out: &mut impl Write) -> io::Result<()> {
    let [up, down] = findings
        .captures
        .each_ref()
        .map(|it| escape(&it.name))
        .into_array();
    let when = plots::compared_time(&findings.timeline).map_or(String::new(), |it| {
        format!(
            ", for {} from {}",
            Lasting(it.end - it.start),
            date(it.start)
        )
    });
    writeln!(
        out,
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Packet loss report</title><style>{}</style></head><body>
<h1>Packet loss report</h1><p class="faint">Between <b>{up}</b> (upstream) and <b>{down}</b> (downstream){when}</p>"#,
        include_str!("style.css")
    )?;
    verdicts::write(findings, out)?;
    match &findings.path {
        Some(path) => {
            path::drawing(path, out)?;
            notices("Warnings", "warnings", &findings.warnings, out)?;
            verdicts::suspects(findings, out)?;
            path::hops(path, out)?;
        }
        None => comparison(findings, out)?,
    }
    method(findings, max_delay, out)?;
    writeln!(out, "</body></html>")
}

/// The sections that follow one comparison's verdict.
fn comparison(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    causes::write(findings, out)?;
    verdicts::suspects(findings, out)?;
    notices("Warnings", "warnings", &findings.warnings, out)?;
    tables::sufferers(findings, out)?;
    tables::inner_flows(findings, out)?;
    tables::unexpected(findings, out)?;
    plots::over_time(findings, out)?;
    tables::not_compared(findings, out)?;
    notices(
        "Detected and allowed for",
        "detected",
        &findings.detected,
        out,
    )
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

/// "2026-01-01 09:30:00 UTC"
fn date(time: Time) -> String {
    let whole = time.to_string().replace('T', " ");
    format!("{} UTC", whole.split('.').next().unwrap_or_default())
}

fn method(findings: &Findings, max_delay: Nanos, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "<h2>Method</h2><p>Real traffic was captured at each point, and every packet was looked for at the next by the \
         fields that a network leaves alone. No test traffic was sent, and loss was counted, not sampled. A packet is \
         <i>lost</i> if its first point saw it, its second did not within {}, and nothing shows that it arrived or \
         belonged elsewhere. It is <i>unexpected</i> if only its second point saw it, and <i>suspect</i> if it is missing \
         but the other capture may not have been able to see it. Percentages are of the packets that were received or \
         lost. A cause is a likelihood: it comes from comparing the lost packets with those that passed. Sizes and \
         rates are of IP bytes. Delay is from a sample of the packets. Times are UTC, by the upstream capture's clock.</p>",
        Lasting(max_delay)
    )?;
    let mut table = Table::open(&["Frames", "Not monitored"], &["Capture"], out)?;
    let later = findings.path.iter().flat_map(|it| &it.hops).skip(1);
    let middle = later.map(|it| &it.captures[crate::model::Point::Upstream]);
    let [first, last] = findings.captures.each_ref().into_array();
    for capture in [first].into_iter().chain(middle).chain([last]) {
        let span = capture.span.map_or(String::new(), |(from, until)| {
            format!(", {} from {}", Lasting(until - from), date(from))
        });
        let name = format!("{}{span}", capture.name);
        table.row(&[
            &Count(capture.frames),
            &Count(capture.skipped.iter().sum()),
            &name,
        ])?;
    }
    table.close()?;
    writeln!(
        out,
        r#"<p class="faint">Made by tapdiff {}.</p>"#,
        env!("CARGO_PKG_VERSION")
    )
}
