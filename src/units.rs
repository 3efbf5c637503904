//! Numbers as people read them.

use std::fmt;

use crate::time::{MILLISECOND, Nanos, SECOND, seconds};

/// Shows a count with its thousands marked.
pub struct Count(pub u64);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = self.0.to_string();
        (1..digits.len())
            .rev()
            .skip(2)
            .step_by(3)
            .for_each(|at| digits.insert(at, ','));
        f.pad(&digits)
    }
}

/// A count and a noun whose plural takes an s: "1 packet", "2 packets".
pub fn counted(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        Count(count),
        if count == 1 { "" } else { "s" }
    )
}

/// Never rounds some to none, or most to all.
pub fn percent(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole.max(1) as f64;
    let decimals = match part {
        _ if part == 0 || part >= whole => 0,
        _ => (1.0 - percent.min(100.0 - percent).log10().floor()).max(2.0) as usize,
    };
    format!("{percent:.decimals$}%")
}

/// Shows a number to so many significant digits, without zeros after the point at its end.
pub struct Digits(pub f64, pub usize);

impl fmt::Display for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Digits(value, digits) = *self;
        let decimals =
            (digits as f64 - 1.0 - value.abs().log10().floor()).clamp(0.0, 12.0) as usize;
        let text = format!("{value:.decimals$}");
        f.pad(match decimals {
            0 => &text,
            _ => text.trim_end_matches('0').trim_end_matches('.'),
        })
    }
}

/// Shows bits a second in the unit that suits them.
pub struct BitRate(pub u64);

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog10() / 3).min(3);
        let value = Digits(self.0 as f64 / 1000f64.powi(power as i32), 3);
        f.pad(&format!(
            "{value} {}bit/s",
            ["", "k", "M", "G"][power as usize]
        ))
    }
}

/// Shows how long something lasted, as a person would say it: "250 ms", "1.11 s", "17 min 4 s".
pub struct Lasting(pub Nanos);

impl fmt::Display for Lasting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole = seconds(self.0).round() as i64;
        let pair = |large, name, small, small_name| match small {
            0 => format!("{large} {name}"),
            _ => format!("{large} {name} {small} {small_name}"),
        };
        f.pad(&match self.0 {
            _ if whole >= 3600 => pair(whole / 3600, "h", whole / 60 % 60, "min"),
            _ if whole >= 120 => pair(whole / 60, "min", whole % 60, "s"),
            SECOND.. | ..=0 => format!("{} s", Digits(seconds(self.0), 3)),
            MILLISECOND.. => format!("{} ms", Digits(self.0 as f64 / 1e6, 3)),
            _ => format!("{} µs", Digits(self.0 as f64 / 1e3, 3)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_what_matters() {
        assert_eq!(
            [0, 999, 1000, 1_234_567].map(|it| Count(it).to_string()),
            ["0", "999", "1,000", "1,234,567"]
        );
        let shares = [
            (0, 0),
            (1, 3),
            (1, 40_000_000),
            (999_999, 1_000_000),
            (5, 5),
        ];
        assert_eq!(
            shares.map(|(part, whole)| percent(part, whole)),
            ["0%", "33.33%", "0.0000025%", "99.99990%", "100%"]
        );
        assert_eq!(
            [0, 950, 5_961_234, 100_000_000].map(|it| BitRate(it).to_string()),
            ["0 bit/s", "950 bit/s", "5.96 Mbit/s", "100 Mbit/s"]
        );
        assert_eq!(
            [0, 5, 100_400, 1_114_000, 1_023_999_000, 7_200_000_000]
                .map(|it| Lasting(it * 1000).to_string()),
            ["0 s", "5 µs", "100 ms", "1.11 s", "17 min 4 s", "2 h"]
        );
    }
}
