//! Instants as plain numbers, so that the engine needs no clock.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// A signed length of time in nanoseconds.
pub type Nanos = i64;

/// One millisecond.
pub const MILLISECOND: Nanos = 1_000_000;
/// One second.
pub const SECOND: Nanos = 1_000_000_000;

/// Two clocks part by less than one part in this many: NTP slews each by 500 ppm at most.
pub const MAX_DRIFT: Nanos = 1000;
/// Two clocks that nothing slews part by less than one part in this many: 100 ppm for each crystal.
pub const CRYSTAL_DRIFT: Nanos = 5000;

/// Nanoseconds on one clock: since 1970 in a file, since an arbitrary start on a live point.
///
/// Arithmetic saturates, because a damaged file may hold any timestamp.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Pod,
    Zeroable,
    Serialize,
    Deserialize,
)]
#[repr(transparent)]
pub struct Time(pub i64);

impl Time {
    /// Before everything.
    pub const MIN: Time = Time(i64::MIN);
    /// After everything.
    pub const MAX: Time = Time(i64::MAX);

    /// The time of day to the millisecond, as in "09:30:00.250 UTC".
    pub fn of_day(self) -> String {
        let whole = self.to_string();
        format!("{} UTC", whole.get(11..23).unwrap_or(&whole))
    }
}

impl Add<Nanos> for Time {
    type Output = Time;
    fn add(self, span: Nanos) -> Time {
        Time(self.0.saturating_add(span))
    }
}

impl Sub<Nanos> for Time {
    type Output = Time;
    fn sub(self, span: Nanos) -> Time {
        Time(self.0.saturating_sub(span))
    }
}

impl Sub for Time {
    type Output = Nanos;
    fn sub(self, earlier: Time) -> Nanos {
        // Stopping short of `i64::MIN` keeps negation and `abs` safe.
        self.0.saturating_sub(earlier.0).max(-i64::MAX)
    }
}

/// A duration in nanoseconds, saturating.
pub fn nanos(duration: Duration) -> Nanos {
    Nanos::try_from(duration.as_nanos()).unwrap_or(Nanos::MAX)
}

/// A length of time in seconds, for reports and metrics.
pub fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}

/// Shows a length of time to three or four digits, in the unit that suits it.
pub struct Span(pub Nanos);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (value, unit) = match self.0.saturating_abs() {
            0 => return f.pad("0 s"),
            ..MILLISECOND => (self.0 as f64 / 1e3, "µs"),
            MILLISECOND..SECOND => (self.0 as f64 / 1e6, "ms"),
            _ => return f.pad(&format!("{:.3} s", seconds(self.0))),
        };
        let decimals = 2 - (value.abs().log10().max(0.0) as usize).min(2);
        f.pad(&format!("{value:.decimals$} {unit}"))
    }
}

impl fmt::Display for Time {
    /// As UTC, to the microsecond; a time before 1970 shows as 1970.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = std::time::UNIX_EPOCH + Duration::from_nanos(self.0.max(0) as u64);
        humantime::format_rfc3339_micros(time).fmt(f)
    }
}
