//! How often chance alone gives a sign.
//!
//! The tests count sampled packets, never estimates. If loss takes no notice of a kind of packet,
//! that kind is as common in a fair sample of the lost as in one of the passed, however different
//! the samples' sizes. So the tests are exact at any scale.

use std::ops::{Add, Mul};

/// Each family may be fooled this rarely by random loss, so that all together are less than once in
/// a hundred.
const RARE: f64 = 5e-4;

/// A probability, kept as its logarithm, since a million losses make it too small for a float.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) struct Chance(f64);

impl Chance {
    pub const CERTAIN: Chance = Chance(0.0);

    /// That of `times` independent events of this probability.
    pub fn of_run(probability: f64, times: usize) -> Chance {
        Chance(probability.max(f64::MIN_POSITIVE).ln() * times as f64)
    }

    /// That of at least `hits` in `tries`, each of this probability.
    pub fn of_hits(hits: usize, tries: usize, probability: f64) -> Chance {
        let (k, n, p) = (
            hits as f64,
            tries as f64,
            probability.max(f64::MIN_POSITIVE),
        );
        if k <= n * p || hits > tries {
            return Chance::CERTAIN;
        }
        let first = ln_choose(n, k) + k * p.ln() + (n - k) * (-p).ln_1p();
        let ratio = |more: f64| (n - k - more) / (k + more + 1.0) * p / (1.0 - p);
        Chance(first + tail(ratio).ln())
    }

    /// That a kind of packet has so many of the lost ones, or more: Fisher's exact test.
    pub fn of_excess(kind: Counts, others: Counts) -> Chance {
        let [a, b, c, d] = [kind.lost, kind.passed, others.lost, others.passed].map(|it| it as f64);
        if a * d <= b * c {
            return Chance::CERTAIN;
        }
        let first = ln_choose(a + b, a) + ln_choose(c + d, c) - ln_choose(a + b + c + d, a + c);
        let ratio = |more: f64| (b - more) * (c - more) / ((a + more + 1.0) * (d + more + 1.0));
        Chance(first + tail(ratio).ln())
    }

    /// Whether it is too small to believe in.
    pub fn is_rare(self) -> bool {
        self.0 <= RARE.ln()
    }

    /// The one that speaks less against chance.
    pub fn max(self, other: Chance) -> Chance {
        Chance(self.0.max(other.0))
    }

    /// For sorting.
    pub fn order(&self, other: &Chance) -> std::cmp::Ordering {
        self.0.total_cmp(&other.0)
    }
}

/// The chance that any of so many places shows it, at most.
impl Mul<f64> for Chance {
    type Output = Chance;
    #[expect(
        clippy::suspicious_arithmetic_impl,
        reason = "it is kept as a logarithm"
    )]
    fn mul(self, places: f64) -> Chance {
        Chance(self.0 + places.ln())
    }
}

/// The sum of a falling series that begins with 1, from the ratio of each term to the one before.
fn tail(ratio: impl Fn(f64) -> f64) -> f64 {
    let (mut sum, mut term, mut index) = (1.0, 1.0, 0.0);
    while term > 1e-9 * sum {
        term *= ratio(index).max(0.0);
        sum += term;
        index += 1.0;
    }
    sum
}

fn ln_choose(n: f64, k: f64) -> f64 {
    ln_factorial(n) - ln_factorial(k) - ln_factorial(n - k)
}

/// By Stirling's series, which is within 0.3% from 1 on.
fn ln_factorial(n: f64) -> f64 {
    match n {
        ..2.0 => 0.0,
        _ => n * n.ln() - n + (std::f64::consts::TAU * n).ln() / 2.0 + 1.0 / (12.0 * n),
    }
}

/// The sampled packets of some kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Counts {
    pub lost: usize,
    pub passed: usize,
}

impl Counts {
    pub fn all(self) -> usize {
        self.lost + self.passed
    }

    /// Those that are not in `part`.
    pub fn without(self, part: Counts) -> Counts {
        Counts {
            lost: self.lost.saturating_sub(part.lost),
            passed: self.passed.saturating_sub(part.passed),
        }
    }

    /// The chance that one more sampled packet is a lost one. It is never quite 0 or 1.
    pub fn next_lost(self) -> f64 {
        (self.lost as f64 + 0.5) / (self.all() as f64 + 1.0)
    }
}

impl Add for Counts {
    type Output = Counts;
    fn add(self, more: Counts) -> Counts {
        Counts {
            lost: self.lost + more.lost,
            passed: self.passed + more.passed,
        }
    }
}

/// The value that this share of the others lie below.
pub(super) fn quantile<T: Copy + PartialOrd>(
    values: impl IntoIterator<Item = T>,
    share: f64,
) -> Option<T> {
    let mut values: Vec<T> = values.into_iter().collect();
    let place = ((values.len() as f64 * share) as usize).min(values.len().checked_sub(1)?);
    let order = |a: &T, b: &T| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal);
    Some(*values.select_nth_unstable_by(place, order).1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chances_agree_with_counting() {
        let is_near = |chance: Chance, exact: f64| (chance.0.exp() / exact - 1.0).abs() < 0.005;
        let counts = |lost, passed| Counts { lost, passed };
        // Of the 70 ways to lose four of eight, 17 take three or more of a given four.
        assert!(is_near(
            Chance::of_excess(counts(3, 1), counts(1, 3)),
            17.0 / 70.0
        ));
        assert!(is_near(
            Chance::of_excess(counts(9, 0), counts(0, 7)),
            1.0 / 11_440.0
        ));
        assert!(is_near(Chance::of_hits(8, 10, 0.5), 56.0 / 1024.0));
        let even = Chance::of_excess(counts(500_100, 7000), counts(499_900, 7000));
        assert!(!even.is_rare());
        assert!(Chance::of_excess(counts(600_000, 7000), counts(400_000, 7000)).is_rare());
    }
}
