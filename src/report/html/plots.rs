//! Loss and delay over the time that was compared.

use std::io::{self, Write};
use std::ops::Range;

use super::axes::Plot;
use crate::model::{Bucket, Chart, Delay, Direction, Findings, Timeline};
use crate::report::words::{Count, delay_caveat, total};
use crate::time::{Nanos, Time};
use crate::units::{Digits, Lasting};

const COLUMNS: Range<u64> = 20..100;
/// The packets that give a column a share worth showing.
const COLUMN_PACKETS: u64 = 30;

/// The buckets from the first in which a packet was compared to the last.
fn compared_buckets(timeline: &Timeline) -> Option<Range<usize>> {
    let has_any = |it: &Bucket| it.directions.values().any(|it| it.compared() > 0);
    Some(
        timeline.buckets.iter().position(has_any)?..timeline.buckets.iter().rposition(has_any)? + 1,
    )
}

fn times_of(timeline: &Timeline, buckets: Range<usize>) -> Range<Time> {
    let at = |bucket: usize| timeline.start + timeline.step.saturating_mul(bucket as Nanos);
    at(buckets.start)..at(buckets.end)
}

pub(super) fn compared_time(timeline: &Timeline) -> Option<Range<Time>> {
    compared_buckets(timeline).map(|it| times_of(timeline, it))
}

/// That time in about so many equal parts.
fn columns(timeline: &Timeline, count: u64) -> Vec<(Range<Time>, &[Bucket])> {
    let all = compared_buckets(timeline).unwrap_or_default();
    let each = all.len().div_ceil(count as usize).max(1);
    let column = |first: usize| {
        let buckets = first..all.end.min(first + each);
        (
            times_of(timeline, buckets.clone()),
            &timeline.buckets[buckets],
        )
    };
    all.clone().step_by(each).map(column).collect()
}

/// The sections of the plots that no cause has shown.
pub(super) fn over_time(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    for (direction, tally) in findings.directions.iter() {
        let mut causes = findings
            .causes
            .iter()
            .filter(|it| it.direction == direction);
        if tally.lost > 0 && !causes.any(|it| it.chart == Some(Chart::Timeline)) {
            writeln!(out, "<h2>Loss over time, {}</h2>", direction.name())?;
            loss(findings, direction, out)?;
        }
    }
    delay(findings, out)
}

/// The share that one direction lost, as bars.
pub(super) fn loss(
    findings: &Findings,
    direction: Direction,
    out: &mut impl Write,
) -> io::Result<()> {
    let Some(times) = compared_time(&findings.timeline) else {
        return Ok(());
    };
    let count = (findings.directions[direction].compared() / COLUMN_PACKETS)
        .clamp(COLUMNS.start, COLUMNS.end);
    let bar = |(times, buckets)| {
        let tally = total(buckets, direction);
        (tally.lost > 0).then(|| {
            (
                times,
                100.0 * tally.lost as f64 / tally.compared() as f64,
                tally,
            )
        })
    };
    let bars: Vec<_> = columns(&findings.timeline, count)
        .into_iter()
        .filter_map(bar)
        .collect();
    let most = bars.iter().map(|it| it.1).fold(0.0, f64::max);
    let mut plot = Plot::open(
        "Share of the packets lost, over time",
        times,
        most,
        |it| format!("{}%", Digits(it, 3)),
        out,
    )?;
    for (times, share, tally) in bars {
        plot.bar(
            times,
            share,
            &format!("{} lost of {}", Count(tally.lost), Count(tally.compared())),
        )?;
    }
    plot.close()
}

/// Each direction's median delay as a line, and its 99th percentile as a faint one.
fn delay(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let (Some(clock), Some(times)) = (findings.clock, compared_time(&findings.timeline)) else {
        return Ok(());
    };
    write!(out, r#"<h2>Delay over time</h2><p class="faint">"#)?;
    let mut lines = Vec::new();
    for (direction, delay) in findings
        .delays
        .iter()
        .filter_map(|(it, delay)| Some((it, (*delay)?)))
    {
        let (name, median, p99) = (direction.name(), Lasting(delay.median), Lasting(delay.p99));
        write!(
            out,
            r#"<i class="key {name}"></i>{name}: median {median}, 99th percentile (faint) {p99}. "#
        )?;
        let point = |(times, buckets): (Range<Time>, &[Bucket])| {
            let delay = Delay::combine(buckets.iter().filter_map(|it| it.delays[direction]))?;
            Some((times.start + (times.end - times.start) / 2, delay))
        };
        let points = columns(&findings.timeline, COLUMNS.end)
            .into_iter()
            .filter_map(point);
        lines.push((name, points.collect::<Vec<_>>()));
    }
    writeln!(out, "Measured {}.</p>", delay_caveat(clock.basis))?;
    let Some(most) = lines.iter().flat_map(|it| &it.1).map(|it| it.1.p99).max() else {
        return Ok(());
    };
    let mut plot = delay_plot(times, most, out)?;
    for (name, points) in &lines {
        plot.line(
            &format!("{name} tail"),
            points.iter().map(|it| (it.0, it.1.p99 as f64)),
        )?;
        plot.line(name, points.iter().map(|it| (it.0, it.1.median as f64)))?;
    }
    plot.close()
}

/// Axes for delays up to `most`.
pub(super) fn delay_plot<W: Write>(
    times: Range<Time>,
    most: Nanos,
    out: &mut W,
) -> io::Result<Plot<'_, W>> {
    // Timestamps are seldom finer than a microsecond.
    let most = most.max(4000) as f64;
    Plot::open(
        "Delay over time",
        times,
        most,
        |it| Lasting(it.round() as Nanos).to_string(),
        out,
    )
}
