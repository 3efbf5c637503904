//! `replay --openmetrics`: a comparison as time series, for `promtool tsdb create-blocks-from`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufWriter, Write};

use super::catalog::{self, Family, Kind, Labels, Sample};
use super::segment::Segment;
use super::steps::{STILL, Steps, begin};
use crate::model::{Findings, Path};
use crate::packet::Skip;
use crate::time::{MILLISECOND, Nanos, SECOND};

/// Enough samples to fill a panel.
const WANTED_SAMPLES: Nanos = 300;
/// Prometheus keeps milliseconds and promtool rounds, so closer samples could collide.
const MIN_SPACING_MS: i64 = 10;
/// The usual scrape interval, which `$__rate_interval` allows for.
const MAX_SPACING: Nanos = 15 * SECOND;

/// One series, as the samples at which its value changes.
type Changes = Vec<(usize, f64)>;

/// Every series over time. OpenMetrics wants each in one piece, so none can be written early.
#[derive(Default)]
struct History {
    /// Of each sample, in milliseconds since 1970.
    times: Vec<i64>,
    families: BTreeMap<&'static Family, BTreeMap<Labels, Changes>>,
}

/// Writes the series of `findings` with the capture's own times. Counters start at zero and end
/// at the report's totals. Each hop of a path is a further segment, on the first point's clock.
///
/// Flows advance with their packets if `keep_packets` was set, and otherwise at the end.
pub fn write_openmetrics(
    findings: &Findings,
    segment: &str,
    max_flows: usize,
    out: impl Write,
) -> io::Result<()> {
    let hops = findings.path.iter().flat_map(Path::iter);
    let offsets = [0]
        .into_iter()
        .chain(hops.map(|it| it.upstream.clock_offset));
    let segments = findings.segments(segment).into_iter().zip(offsets);
    let histories =
        segments.map(|((name, findings), offset)| history(findings, &name, offset, max_flows));
    write(
        &histories.collect::<io::Result<Vec<_>>>()?,
        &mut BufWriter::new(out),
    )
}

fn history(
    findings: &Findings,
    segment: &str,
    clock_offset: Nanos,
    max_flows: usize,
) -> io::Result<History> {
    let timeline = &findings.timeline;
    let duration = timeline
        .step
        .saturating_mul(timeline.buckets.len() as Nanos);
    let spacing = (duration / WANTED_SAMPLES).clamp(2 * MIN_SPACING_MS * MILLISECOND, MAX_SPACING);
    let mut steps = Steps::new(findings, max_flows, spacing)?;
    let mut history = History::default();
    // With nothing monitored there is no time to put a sample at.
    if !timeline.buckets.is_empty() {
        let mut segment = Segment::new(segment, max_flows);
        begin(&mut segment);
        let mut time = (timeline.start - clock_offset).0.max(0) / MILLISECOND;
        let start = time;
        history.add(time, segment.samples(STILL));
        for number in 1..=steps.count() {
            time = (start + steps.covered(number) / MILLISECOND).max(time + MIN_SPACING_MS);
            steps.advance()?.apply(&mut segment, time as f64 / 1000.0);
            history.add(time, segment.samples(STILL));
        }
    }
    Ok(history)
}

fn write(histories: &[History], out: &mut impl Write) -> io::Result<()> {
    let families: BTreeSet<&Family> = histories
        .iter()
        .flat_map(|it| it.families.keys().copied())
        .collect();
    for family in families {
        // OpenMetrics names a counter's family without the suffix of its samples.
        let (name, kind) = match family.kind {
            Kind::Counter => (family.name.trim_end_matches("_total"), "counter"),
            Kind::Gauge => (family.name, "gauge"),
        };
        writeln!(out, "# HELP {name} {}\n# TYPE {name} {kind}", family.help)?;
        histories
            .iter()
            .try_for_each(|it| it.write_family(family, out))?;
    }
    writeln!(out, "# EOF")?;
    out.flush()
}

impl History {
    fn add(&mut self, time: i64, samples: Vec<Sample>) {
        let index = self.times.len();
        self.times.push(time);
        for Sample {
            family,
            labels,
            value,
        } in samples
        {
            let changes = self
                .families
                .entry(family)
                .or_default()
                .entry(labels)
                .or_default();
            if changes.is_empty() && index > 0 && family.kind == Kind::Counter {
                // A zero before a flow's first losses lets `rate()` see them.
                changes.push((index - 1, 0.0));
            }
            if changes.last().is_none_or(|&(_, last)| last != value) {
                changes.push((index, value));
            }
        }
    }

    fn write_family(&self, family: &Family, out: &mut impl Write) -> io::Result<()> {
        for (labels, changes) in self.families.get(family).into_iter().flatten() {
            // Reasons for skipping that never applied would be a third of the file. One stays,
            // so that a sum over them is zero and not absent.
            let stays = || labels.iter().any(|(_, value)| value == Skip::NonIp.name());
            if *family != catalog::SKIPPED || changes.len() > 1 || stays() {
                self.write_series(&series_name(family, labels), changes, out)?;
            }
        }
        Ok(())
    }

    fn write_series(&self, name: &str, changes: &Changes, out: &mut impl Write) -> io::Result<()> {
        let ends = changes.iter().skip(1).map(|&(index, _)| index);
        for (&(from, value), to) in changes.iter().zip(ends.chain([self.times.len()])) {
            for time in &self.times[from..to] {
                writeln!(out, "{name} {value} {}.{:03}", time / 1000, time % 1000)?;
            }
        }
        Ok(())
    }
}

fn series_name(family: &Family, labels: &Labels) -> String {
    let escape = |text: &str| {
        text.replace('\\', r"\\")
            .replace('"', "\\\"")
            .replace('\n', r"\n")
    };
    // To Prometheus an empty label is no label.
    let pairs: Vec<String> = labels
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| format!("{name}=\"{}\"", escape(value)))
        .collect();
    format!("{}{{{}}}", family.name, pairs.join(","))
}
