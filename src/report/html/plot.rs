//! Loss and delay over time, as inline SVG.

use std::io::{self, Write};

use crate::model::{Bucket, Direction, Timeline};
use crate::report::words::{Count, total};
use crate::time::{Nanos, Span};

const WIDTH: f64 = 920.0;
const HEIGHT: f64 = 170.0;
const LEFT: f64 = 64.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 24.0;
const COLUMNS: usize = 100;
const GRID_LINES: u64 = 4;

/// A timeline in columns of whole buckets.
pub(super) struct Plot<'a> {
    columns: Vec<&'a [Bucket]>,
    /// The time that one column covers.
    pub step: Nanos,
}

impl<'a> Plot<'a> {
    pub fn new(timeline: &'a Timeline) -> Plot<'a> {
        let per_column = timeline.buckets.len().div_ceil(COLUMNS).max(1);
        Plot {
            columns: timeline.buckets.chunks(per_column).collect(),
            step: timeline.step.saturating_mul(per_column as Nanos),
        }
    }

    /// Lost packets as bars, reverse on top of forward.
    pub fn loss(&self, out: &mut impl Write) -> io::Result<()> {
        let lost: Vec<_> = self
            .columns
            .iter()
            .map(|it| Direction::BOTH.map(|direction| total(it, direction).lost))
            .collect();
        let most = lost.iter().map(|it| it[0] + it[1]).max().unwrap_or(0);
        let y = self.frame(
            "Lost packets over time",
            most,
            |count| Count(count).to_string(),
            out,
        )?;
        for (column, lost) in lost.iter().enumerate() {
            let mut base = BOTTOM;
            for (direction, &lost) in Direction::BOTH
                .map(Direction::name)
                .iter()
                .zip(lost)
                .filter(|it| *it.1 > 0)
            {
                // One lost packet must show beside a million.
                let height = (BOTTOM - y(lost)).max(1.5);
                let (x, width) = (self.x(column as f64 + 0.1), self.x(0.8) - LEFT);
                base -= height;
                writeln!(
                    out,
                    r#"<rect class="{direction}" x="{x:.1}" y="{base:.1}" width="{width:.1}" height="{height:.1}"><title>{lost} lost</title></rect>"#
                )?;
            }
        }
        writeln!(out, "</svg>")
    }

    /// Each column's median delay as a line, and its 99th percentile as a dashed one.
    pub fn delay(&self, out: &mut impl Write) -> io::Result<()> {
        let of_column = |direction: Direction, (column, buckets): (usize, &&[Bucket])| {
            let mut delays: Vec<_> = buckets
                .iter()
                .filter_map(|it| it.delays[direction])
                .collect();
            delays.sort_by_key(|it| it.median);
            let slowest = delays.iter().map(|it| it.p99).max()?;
            Some((
                self.x(column as f64 + 0.5),
                [delays[delays.len() / 2].median as u64, slowest as u64],
            ))
        };
        let lines: [Vec<_>; 2] = Direction::BOTH.map(|direction| {
            self.columns
                .iter()
                .enumerate()
                .filter_map(|it| of_column(direction, it))
                .collect()
        });
        let most = lines
            .iter()
            .flatten()
            .map(|(_, delays)| delays[1])
            .max()
            .unwrap_or(0);
        let y = self.frame(
            "Delay over time",
            most.max(4000),
            |delay| Span(delay as Nanos).to_string(),
            out,
        )?;
        for (direction, line) in Direction::BOTH.map(Direction::name).iter().zip(&lines) {
            for (index, kind) in ["median", "p99"].iter().enumerate() {
                let points: Vec<_> = line
                    .iter()
                    .map(|(x, delays)| format!("{x:.1},{:.1}", y(delays[index])))
                    .collect();
                writeln!(
                    out,
                    r#"<polyline class="{direction} {kind}" points="{}"/>"#,
                    points.join(" ")
                )?;
            }
            for (x, delays) in line {
                writeln!(
                    out,
                    r#"<circle class="{direction}" cx="{x:.1}" cy="{:.1}" r="1.6"/>"#,
                    y(delays[0])
                )?;
            }
        }
        writeln!(out, "</svg>")
    }

    fn x(&self, column: f64) -> f64 {
        LEFT + (WIDTH - LEFT) * column / self.columns.len().max(1) as f64
    }

    /// Opens the picture and draws its axes. Returns where a value goes.
    fn frame<W: Write, L: Fn(u64) -> String>(
        &self,
        title: &str,
        most: u64,
        label: L,
        out: &mut W,
    ) -> io::Result<impl Fn(u64) -> f64 + use<W, L>> {
        let unit = round_up(most.div_ceil(GRID_LINES));
        let y = move |value: u64| {
            BOTTOM - (BOTTOM - TOP) * value as f64 / (unit as f64 * GRID_LINES as f64)
        };
        writeln!(
            out,
            r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#
        )?;
        for line in 0..=GRID_LINES {
            let (value, x) = (unit.saturating_mul(line), LEFT - 6.0);
            let (y, label) = (y(value), label(value));
            writeln!(
                out,
                r#"<line x1="{LEFT}" x2="{WIDTH}" y1="{y:.1}" y2="{y:.1}"/>"#
            )?;
            writeln!(
                out,
                r#"<text x="{x}" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#
            )?;
        }
        let duration = self.step.saturating_mul(self.columns.len() as Nanos) as u64;
        for time in (0..duration - duration / 20).step_by(round_up(duration / 8) as usize) {
            let (x, label) = (self.x(time as f64 / self.step as f64), Span(time as Nanos));
            writeln!(
                out,
                r#"<text x="{x:.1}" y="{HEIGHT}" dy="-6" text-anchor="middle">{label}</text>"#
            )?;
        }
        Ok(y)
    }
}

/// Up to 1, 2 or 5 times a power of ten.
fn round_up(value: u64) -> u64 {
    let power = 10u64.pow(value.max(1).ilog10());
    [1, 2, 5, 10]
        .map(|it| power.saturating_mul(it))
        .into_iter()
        .find(|&it| it >= value)
        .unwrap_or(value)
}
