//! The report for a terminal.

use std::io::{self, Write};

use super::doubts::{aside, remedy, suspect_flow, suspicion};
use super::words::{Count, delay_caveat, flow_name, printable, short_verdict, total};
use crate::model::{Direction, Findings};
use crate::packet::Skip;
use crate::time::Span;

const WORST_FLOWS: usize = 10;
const SUSPECT_FLOWS: usize = 5;
const TIMELINE_WIDTH: usize = 60;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Writes the verdict, then the details. Warnings are for the caller to show.
pub fn write_text(findings: &Findings, with_packets: bool, out: &mut impl Write) -> io::Result<()> {
    if findings.knows_directions {
        for (direction, tally) in findings.directions.iter() {
            writeln!(out, "{}: {}", direction.name(), short_verdict(tally))?;
        }
    } else {
        writeln!(
            out,
            "both directions: {}",
            short_verdict(&findings.directions[Direction::Forward])
        )?;
    }
    suspects(findings, out)?;
    if findings.lossy_flows > 0 {
        flows(findings, out)?;
        timeline(findings, out)?;
    }
    writeln!(out)?;
    for line in findings.unconfirmed.iter().filter_map(aside) {
        writeln!(out, "Not compared: {line}")?;
    }
    context(findings, out)?;
    if with_packets && findings.lossy_flows > 0 {
        writeln!(
            out,
            "\nLost packets\n{:>10}  {:<27}  direction  length  flow",
            "frame", "time"
        )?;
        for packet in findings.lost_packets.iter() {
            let it = packet?;
            writeln!(
                out,
                "{:>10}  {}  {:<9}  {:>6}  {}",
                it.frame,
                it.captured,
                it.direction.name(),
                it.length,
                it.flow
            )?;
        }
    }
    Ok(())
}

fn suspects(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    for reason in findings.unconfirmed.iter().filter(|it| it.suspect > 0) {
        writeln!(out, "\n{}\n{}", suspicion(reason), remedy(reason.doubt))?;
        for it in reason.suspect_flows.iter().take(SUSPECT_FLOWS) {
            writeln!(out, "{:>10}  {}", Count(it.suspect), suspect_flow(it))?;
        }
    }
    Ok(())
}

fn flows(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "\nWorst flows\n{:>10}  {:>12}  direction  flow",
        "lost", "bytes"
    )?;
    for loss in findings.flows.iter().take(WORST_FLOWS) {
        let it = loss?;
        writeln!(
            out,
            "{:>10}  {:>12}  {:<9}  {}",
            Count(it.packets),
            Count(it.bytes),
            it.direction.name(),
            flow_name(&it)
        )?;
    }
    match findings.lossy_flows.saturating_sub(WORST_FLOWS as u64) {
        0 => Ok(()),
        more => writeln!(out, "  and {} more; --json lists them all", Count(more)),
    }
}

fn timeline(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let timeline = &findings.timeline;
    let per_column = timeline.buckets.len().div_ceil(TIMELINE_WIDTH).max(1);
    let step = Span(timeline.step.saturating_mul(per_column as i64));
    writeln!(
        out,
        "\nLoss over time, from {} in steps of {step}",
        timeline.start
    )?;
    for direction in Direction::BOTH {
        let lost: Vec<u64> = timeline
            .buckets
            .chunks(per_column)
            .map(|it| total(it, direction).lost)
            .collect();
        let Some(&most @ 1..) = lost.iter().max() else {
            continue;
        };
        let bar = |&lost: &u64| {
            if lost == 0 {
                '·'
            } else {
                BARS[(lost * 8).div_ceil(most) as usize - 1]
            }
        };
        writeln!(
            out,
            "  {}  {}  peak {}",
            direction.name(),
            lost.iter().map(bar).collect::<String>(),
            Count(most)
        )?;
    }
    Ok(())
}

fn context(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let timed = findings
        .delays
        .iter()
        .filter_map(|(it, delay)| Some((it.name(), (*delay)?)));
    let delays: Vec<_> = timed
        .map(|(name, it)| format!("{name} median {}, p99 {}", Span(it.median), Span(it.p99)))
        .collect();
    if let Some(clock) = findings.clock {
        writeln!(
            out,
            "Delay: {} ({})",
            delays.join("; "),
            delay_caveat(clock.basis)
        )?;
    }
    for notice in &findings.detected {
        writeln!(out, "Detected: {}", notice.message)?;
    }
    for capture in findings.captures.values() {
        let reasons = Skip::ALL
            .into_iter()
            .zip(capture.skipped)
            .filter(|(_, frames)| *frames > 0);
        let reasons: Vec<_> = reasons
            .map(|(reason, frames)| format!("{} {}", Count(frames), reason.name()))
            .collect();
        if !reasons.is_empty() {
            writeln!(
                out,
                "Skipped in {}: {}",
                printable(&capture.name),
                reasons.join(", ")
            )?;
        }
    }
    Ok(())
}
