//! A plot over clock time, with axes in round units.
//!
//! The marks stretch with the page and the labels do not, so a plot reads at any width.

use std::io::{self, Write};
use std::ops::Range;

use crate::time::{MILLISECOND, Nanos, SECOND, Time};

const HEIGHT: f64 = 150.0;
/// The marks' own units across.
const WIDTH: f64 = 1000.0;
const MAX_LEVELS: f64 = 4.0;
const MAX_TICKS: i64 = 8;
const MINUTE: Nanos = 60 * SECOND;
const DAY: Nanos = 1440 * MINUTE;

/// An open plot. Marks are drawn in the order of the calls.
pub(super) struct Plot<'a, W> {
    times: Range<Time>,
    top: f64,
    out: &'a mut W,
}

impl<'a, W: Write> Plot<'a, W> {
    /// Draws the axes, for values from 0 to `most`.
    pub fn open(
        title: &str,
        times: Range<Time>,
        most: f64,
        label: impl Fn(f64) -> String,
        out: &'a mut W,
    ) -> io::Result<Self> {
        let unit = round_up(most / MAX_LEVELS);
        let levels = (most / unit).ceil().max(1.0);
        let times = times.start..times.end.max(times.start + MILLISECOND);
        let plot = Plot {
            times,
            top: levels * unit,
            out,
        };
        writeln!(
            plot.out,
            r#"<div class="plot"><svg role="img" aria-label="{title}">"#
        )?;
        for value in (0..=levels as u32).map(|level| unit * f64::from(level)) {
            let (y, label) = (plot.y(value), label(value));
            writeln!(
                plot.out,
                r#"<line x2="100%" y1="{y:.1}" y2="{y:.1}"/><text class="level" x="-6" y="{y:.1}" dy="4">{label}</text>"#
            )?;
        }
        for (index, (time, label)) in ticks(&plot.times).enumerate() {
            let (x, class) = (
                100.0 * plot.x(time) / WIDTH,
                ["tick", "tick minor"][index % 2],
            );
            writeln!(
                plot.out,
                r#"<line x1="{x:.2}%" x2="{x:.2}%" y1="{HEIGHT}" y2="{}"/><text class="{class}" x="{x:.2}%" y="{HEIGHT}" dy="18">{label}</text>"#,
                HEIGHT + 5.0
            )?;
        }
        writeln!(
            plot.out,
            r#"<svg height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" preserveAspectRatio="none">"#
        )?;
        Ok(plot)
    }

    /// A bar that shows however small it is, and tells `hint` to a pointer.
    pub fn bar(&mut self, times: Range<Time>, value: f64, hint: &str) -> io::Result<()> {
        let (x, height) = (self.x(times.start), (HEIGHT - self.y(value)).max(1.5));
        let (width, y) = (0.9 * (self.x(times.end) - x), HEIGHT - height);
        writeln!(
            self.out,
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}"><title>{hint}</title></rect>"#
        )
    }

    /// A line through the points.
    pub fn line(
        &mut self,
        class: &str,
        points: impl Iterator<Item = (Time, f64)>,
    ) -> io::Result<()> {
        self.path(class, points, |index| if index == 0 { 'M' } else { 'L' })
    }

    /// A dot at each point.
    pub fn dots(
        &mut self,
        class: &str,
        points: impl Iterator<Item = (Time, f64)>,
    ) -> io::Result<()> {
        self.path(class, points, |_| 'M')
    }

    /// A dashed line across.
    pub fn ceiling(&mut self, value: f64) -> io::Result<()> {
        self.line(
            "ceiling",
            [(self.times.start, value), (self.times.end, value)].into_iter(),
        )
    }

    pub fn close(self) -> io::Result<()> {
        writeln!(self.out, "</svg></svg></div>")
    }

    /// A step of no length after each point shows a point that stands alone.
    fn path(
        &mut self,
        class: &str,
        points: impl Iterator<Item = (Time, f64)>,
        command: fn(usize) -> char,
    ) -> io::Result<()> {
        write!(self.out, r#"<path class="{class}" d=""#)?;
        for (index, (time, value)) in points.enumerate() {
            write!(
                self.out,
                "{}{:.1} {:.1}h0",
                command(index),
                self.x(time),
                self.y(value)
            )?;
        }
        writeln!(self.out, r#""/>"#)
    }

    fn x(&self, time: Time) -> f64 {
        let part =
            (time - self.times.start) as f64 / (self.times.end - self.times.start).max(1) as f64;
        WIDTH * part.clamp(0.0, 1.0)
    }

    fn y(&self, value: f64) -> f64 {
        HEIGHT * (1.0 - (value / self.top).clamp(0.0, 1.0))
    }
}

/// Up to 1, 2, 2.5 or 5 times a power of ten.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.max(1e-9).log10().floor());
    let mut rounds = [1.0, 2.0, 2.5, 5.0].into_iter().map(|it| it * power);
    rounds.find(|it| *it >= value).unwrap_or(10.0 * power)
}

/// A few round times of the clock, each with as many digits as tell them apart.
fn ticks(times: &Range<Time>) -> impl Iterator<Item = (Time, String)> + use<> {
    let least = (times.end - times.start) / MAX_TICKS;
    let steps = [
        (MILLISECOND, &[1, 2, 5, 10, 20, 50, 100, 200, 500][..]),
        (SECOND, &[1, 2, 5, 10, 15, 30]),
        (MINUTE, &[1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720]),
    ];
    let mut steps = steps
        .into_iter()
        .flat_map(|(unit, counts)| counts.iter().map(move |it| it * unit));
    let step = steps
        .find(|it| *it > least)
        .unwrap_or((least / DAY + 1) * DAY);
    // Places in "2026-01-01T09:30:00.250000Z".
    let digits = match step {
        DAY.. => 0..10,
        MINUTE.. => 11..16,
        SECOND.. => 11..19,
        _ if step >= 100 * MILLISECOND => 11..21,
        _ => 11..23,
    };
    let numbers = (times.start - 1).0.div_euclid(step) + 1..=times.end.0.div_euclid(step);
    numbers.map(move |number| {
        let time = Time(number.saturating_mul(step));
        (
            time,
            time.to_string()
                .get(digits.clone())
                .unwrap_or_default()
                .to_owned(),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_times_of_the_clock() {
        let labels = |start: Nanos, length: Nanos| {
            let labels = ticks(&(Time(start)..Time(start + length))).map(|it| it.1);
            labels.collect::<Vec<_>>().join(" ")
        };
        assert_eq!(
            labels(58_300 * MILLISECOND, 9 * SECOND),
            "00:01:00 00:01:02 00:01:04 00:01:06"
        );
        assert_eq!(
            labels(0, 900 * MILLISECOND),
            "00:00:00.0 00:00:00.2 00:00:00.4 00:00:00.6 00:00:00.8"
        );
        assert_eq!(
            labels(DAY - 7 * MINUTE, 17 * MINUTE),
            "23:55 00:00 00:05 00:10"
        );
        assert_eq!(
            labels(1, 9 * DAY),
            "1970-01-03 1970-01-05 1970-01-07 1970-01-09"
        );
        assert!(ticks(&(Time::MIN..Time::MAX)).count() <= 2 * MAX_TICKS as usize + 1);
    }
}
