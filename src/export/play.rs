//! `replay --listen`: serves a finished comparison as if it were happening now.

use std::time::{Duration, Instant};

use anyhow::Context;

use super::process::unix_time;
use super::steps::{STILL, Steps, begin};
use super::{Metrics, SegmentMetrics, Server};
use crate::model::Findings;
use crate::stop::Stop;
use crate::time::{Nanos, nanos, seconds};

/// How often the metrics advance and signals are looked for.
const TICK: Duration = Duration::from_millis(50);

/// Plays `findings` at `speed` times the capture's pace, calls `finished`, and serves the final
/// totals until SIGINT or SIGTERM. A signal during the play skips to its end.
///
/// Flows advance with their packets if `keep_packets` was set, and otherwise at the end.
pub fn play(
    findings: &Findings,
    server: Server,
    segment: &str,
    max_flows: usize,
    speed: f64,
    finished: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let stop = Stop::on_signal()?;
    let metrics = Metrics::new(max_flows);
    let register = |(name, findings): (String, _)| (metrics.lasting_segment(&name), findings);
    let segments: Vec<_> = findings
        .segments(segment)
        .into_iter()
        .map(register)
        .collect();
    segments
        .iter()
        .for_each(|(segment, _)| begin(&mut segment.lock()));
    metrics.set_ready(true);
    server.serve(metrics)?;
    let played: std::io::Result<()> = std::thread::scope(|scope| {
        let stop = &stop;
        let players = segments.iter().map(|(segment, findings)| {
            scope.spawn(move || play_steps(findings, segment, max_flows, speed, stop))
        });
        let mut players = players.collect::<Vec<_>>().into_iter();
        players.try_for_each(|it| {
            it.join()
                .map_err(|_| std::io::Error::other("a thread failed"))?
        })
    });
    played.context("cannot read the lost packets back")?;
    finished()?;
    while !stop.is_asked() {
        std::thread::sleep(TICK);
    }
    Ok(())
}

fn play_steps(
    findings: &Findings,
    segment: &SegmentMetrics,
    max_flows: usize,
    speed: f64,
    stop: &Stop,
) -> std::io::Result<()> {
    let mut steps = Steps::new(findings, max_flows, (nanos(TICK) as f64 * speed) as Nanos)?;
    let started = Instant::now();
    for number in 1..=steps.count() {
        let step = steps.advance()?;
        let due = seconds(steps.covered(number)) / speed;
        while started.elapsed().as_secs_f64() < due && !stop.is_asked() {
            std::thread::sleep(TICK);
        }
        let mut segment = segment.lock();
        step.apply(&mut segment, unix_time());
        if number == steps.count() {
            // What stays on show is the report, whose delays cover the whole capture.
            for (state, delay) in segment
                .directions
                .iter_mut()
                .zip(findings.delays.into_array())
            {
                delay
                    .into_iter()
                    .for_each(|delay| state.delays.set(delay, STILL));
            }
        }
    }
    Ok(())
}
