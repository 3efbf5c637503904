//! Each cause, with the picture that shows it.

use std::io::{self, Write};

use super::axes::Plot;
use super::markup::escape;
use super::plots::{compared_time, delay_plot, loss};
use crate::model::{Cause, Chart, Diagnosis, Findings, KindLoss};
use crate::time::{Nanos, Time};
use crate::units::{BitRate, Count, counted, percent};

pub(super) fn write(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    for it in &findings.causes {
        let (title, packets) = (it.cause.title(), counted(it.packets, "packet"));
        writeln!(
            out,
            r#"<section class="cause"><h2>{title} <span class="faint">{packets}, {}</span></h2><p>{}</p>"#,
            it.direction.name(),
            escape(&it.message)
        )?;
        it.advice
            .iter()
            .try_for_each(|advice| writeln!(out, r#"<p class="faint">{}</p>"#, escape(advice)))?;
        picture(findings, it, out)?;
        writeln!(out, "</section>")?;
    }
    Ok(())
}

fn picture(findings: &Findings, diagnosis: &Diagnosis, out: &mut impl Write) -> io::Result<()> {
    match &diagnosis.chart {
        Some(Chart::Kinds {
            by,
            kinds,
            is_estimate,
        }) => {
            let caveat = if *is_estimate {
                ", estimated from a sample"
            } else {
                ""
            };
            writeln!(out, "<h3>Loss by {by}{caveat}</h3>")?;
            shares(kinds, out)
        }
        Some(Chart::Delay { passed, lost }) => {
            let Some(times) = compared_time(&findings.timeline) else {
                return Ok(());
            };
            let fate = if diagnosis.cause == Cause::Late {
                "late"
            } else {
                "lost, at the delay of their neighbours"
            };
            writeln!(
                out,
                r#"<h3>Delay: <i class="key passed"></i>passed <i class="key lost"></i>{fate}</h3>"#
            )?;
            let most = passed.iter().chain(lost).map(|it| it.1).max().unwrap_or(0);
            let mut plot = delay_plot(times, most, out)?;
            let point = |it: &(Time, Nanos)| (it.0, it.1 as f64);
            plot.dots("passed", passed.iter().map(point))?;
            plot.dots("lost", lost.iter().map(point))?;
            plot.close()
        }
        Some(Chart::Rate {
            start,
            step,
            offered,
            passed,
        }) => {
            let limit = diagnosis.facts.rate_bps.unwrap_or(0);
            writeln!(
                out,
                r#"<h3>Rate: <i class="key offered"></i>sent <i class="key passed"></i>passed, and the ceiling of {} (dashed)</h3>"#,
                BitRate(limit)
            )?;
            let at = |halves: usize| *start + step.saturating_mul(halves as Nanos) / 2;
            let most = offered.iter().copied().fold(limit, u64::max) as f64;
            let label = |it: f64| BitRate(it.round() as u64).to_string();
            let mut plot = Plot::open(
                "Rate over time",
                *start..at(2 * offered.len()),
                most,
                label,
                out,
            )?;
            for (class, rates) in [("offered", offered), ("passed", passed)] {
                plot.line(
                    class,
                    rates
                        .iter()
                        .enumerate()
                        .map(|(index, rate)| (at(2 * index + 1), *rate as f64)),
                )?;
            }
            plot.ceiling(limit as f64)?;
            plot.close()
        }
        Some(Chart::Timeline) => {
            writeln!(out, "<h3>Loss over time</h3>")?;
            loss(findings, diagnosis.direction, out)
        }
        None => Ok(()),
    }
}

/// A bar for each kind. The scale ends at all packets, or at twice the largest share.
fn shares(kinds: &[KindLoss], out: &mut impl Write) -> io::Result<()> {
    let share = |it: &KindLoss| it.lost as f64 / it.compared.max(1) as f64;
    let full = (2.0 * kinds.iter().map(share).fold(0.0, f64::max)).clamp(f64::MIN_POSITIVE, 1.0);
    writeln!(out, r#"<div class="shares">"#)?;
    for it in kinds {
        let width = if it.lost == 0 {
            0.0
        } else {
            (100.0 * share(it) / full).max(0.5)
        };
        writeln!(
            out,
            r#"<span>{}</span><div><div style="width:{width:.1}%"></div></div><span class="number">{} <span class="faint">({} of {})</span></span>"#,
            escape(&it.label),
            percent(it.lost, it.compared),
            Count(it.lost),
            Count(it.compared)
        )?;
    }
    writeln!(out, "</div>")
}
