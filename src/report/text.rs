//! The report for a terminal.

use std::io::{self, Write};

use super::doubts::{aside, remedy, suspect_flow, suspicion};
use super::path::diagram;
use super::sufferers::{Sufferers, sent_and_share, service_name};
use super::words::{Count, delay_caveat, flow_name, percent, printable, short_verdict, total};
use crate::model::{Cause, Direction, Findings, Hop};
use crate::packet::Skip;
use crate::time::Span;

const WORST_FLOWS: usize = 10;
const SUSPECT_FLOWS: usize = 5;
const UNEXPECTED_FLOWS: usize = 5;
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
    match &findings.path {
        Some(path) => {
            diagram(path, out)?;
            let is_told = |hop: &Hop<'_>| {
                hop.findings
                    .causes
                    .iter()
                    .any(|it| it.cause != Cause::Unexplained)
            };
            for hop in path.iter().filter(is_told) {
                causes(
                    hop.findings,
                    &format!(" on {}", printable(&hop.name())),
                    out,
                )?;
            }
        }
        None => causes(findings, "", out)?,
    }
    suspects(findings, out)?;
    sufferers(findings, out)?;
    inner_flows(findings, out)?;
    unexpected(findings, out)?;
    if findings.lossy_flows > 0 {
        timeline(findings, out)?;
    }
    writeln!(out)?;
    for line in findings.unconfirmed.iter().filter_map(aside) {
        writeln!(out, "Not compared: {line}")?;
    }
    context(findings, out)?;
    if with_packets && findings.with_hops().any(|it| it.lossy_flows > 0) {
        packets(findings, out)?;
    }
    Ok(())
}

fn packets(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "\nLost packets\n{:>10}  {:<27}  direction  length  {:<15}  flow",
        "frame", "time", "cause"
    )?;
    for packet in findings.last_sightings() {
        let (point, it) = packet?;
        write!(
            out,
            "{:>10}  {}  {:<9}  {:>6}  {:<15}  {}",
            it.frame,
            it.captured,
            it.direction.name(),
            it.length,
            it.cause.map_or("", Cause::name),
            it.flow
        )?;
        it.inner
            .map_or(Ok(()), |it| write!(out, ", carrying {it}"))?;
        point.map_or(Ok(()), |it| {
            write!(out, ", last seen at {}", printable(&it.name))
        })?;
        writeln!(out)?;
    }
    Ok(())
}

fn causes(findings: &Findings, place: &str, out: &mut impl Write) -> io::Result<()> {
    for causes in findings.causes.chunk_by(|a, b| a.direction == b.direction) {
        writeln!(out, "\nWhy, {}{place}", causes[0].direction.name())?;
        for it in causes {
            writeln!(out, "  {}", it.message)?;
            it.advice
                .iter()
                .try_for_each(|advice| writeln!(out, "    {advice}"))?;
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

fn sufferers(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let Sufferers {
        services,
        flows,
        more,
    } = Sufferers::of(findings, WORST_FLOWS)?;
    let row = |[lost, sent, share, direction, name]: [&str; 5]| {
        format!("{lost:>10}  {sent:>11}  {share:>8}  {direction:<9}  {name}")
    };
    let heading = |name| row(["lost", "of sent", "share", "direction", name]);
    if !services.is_empty() {
        writeln!(out, "\nWorst services\n{}", heading("service"))?;
    }
    for it in services {
        let [lost, sent] = [it.lost, it.sent].map(|it| Count(it).to_string());
        let share = percent(it.lost, it.compared);
        writeln!(
            out,
            "{}",
            row([&lost, &sent, &share, it.direction.name(), &service_name(it)])
        )?;
    }
    if !flows.is_empty() {
        writeln!(out, "\nWorst flows\n{}", heading("flow"))?;
    }
    for it in &flows {
        let (lost, (sent, share)) = (Count(it.packets).to_string(), sent_and_share(it));
        writeln!(
            out,
            "{}",
            row([&lost, &sent, &share, it.direction.name(), &flow_name(it)])
        )?;
    }
    match more {
        0 => Ok(()),
        more => writeln!(out, "  and {} more; --json lists them all", Count(more)),
    }
}

fn inner_flows(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let flows = &findings.inner_flows;
    if !flows.is_empty() {
        writeln!(out, "\nInside the tunnels\n{:>10}  direction  flow", "lost")?;
    }
    for it in flows.iter().take(WORST_FLOWS) {
        let (lost, direction) = (Count(it.packets), it.direction.name());
        writeln!(out, "{lost:>10}  {direction:<9}  {}", it.flow)?;
    }
    if flows.len() > WORST_FLOWS {
        writeln!(out, "  and more; --json lists the largest")?;
    }
    Ok(())
}

fn unexpected(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let flows = &findings.unexpected_flows;
    if !flows.is_empty() {
        writeln!(
            out,
            "\nUnexpected: seen only at their second point\n{:>10}  direction  flow",
            "packets"
        )?;
    }
    for it in flows.iter().take(UNEXPECTED_FLOWS) {
        let (direction, kind) = (it.direction.name(), it.kind.description());
        writeln!(
            out,
            "{:>10}  {direction:<9}  {}: {kind}",
            Count(it.packets),
            it.flow
        )?;
    }
    if flows.len() > UNEXPECTED_FLOWS {
        writeln!(out, "  and more; --json lists the largest")?;
    }
    Ok(())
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
    // A path's diagram has said it, hop by hop.
    for notice in findings.detected.iter().filter(|_| findings.path.is_none()) {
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
