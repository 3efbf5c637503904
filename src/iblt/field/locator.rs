//! From a set's power sums back to the set.
//!
//! Consecutive power sums obey a linear recurrence whose characteristic polynomial has the set's
//! elements as its roots. An answer is only a candidate: callers check it by encoding it again.

use super::clmul::{add_multiple, dot};
use super::{Field, roots::distinct_roots};

/// The set of at most `odd.len()` nonzero elements whose power sums S₁, S₃, S₅, … are `odd`.
pub(crate) fn set_with_odd_power_sums(field: Field, odd: &[u64]) -> Option<Vec<u64>> {
    set_with_power_sums(field, &field.with_even_sums(odd))
}

impl Field {
    /// S₁, S₂, S₃, … from S₁, S₃, …. Squaring is additive here, so S(2j) = S(j)².
    pub(crate) fn with_even_sums(self, odd: &[u64]) -> Vec<u64> {
        let mut sums = Vec::with_capacity(2 * odd.len());
        for (index, &sum) in odd.iter().enumerate() {
            sums.push(sum);
            sums.push(self.square(sums[index]));
        }
        sums
    }
}

/// The set of at most `sums.len() / 2` nonzero elements with these consecutive power sums. The
/// first may be of any exponent.
pub(crate) fn set_with_power_sums(field: Field, sums: &[u64]) -> Option<Vec<u64>> {
    let mut locator = shortest_recurrence(field, sums);
    locator.reverse();
    if locator.len() - 1 > sums.len() / 2 || locator[0] == 0 {
        return None;
    }
    distinct_roots(field, locator)
}

/// Berlekamp–Massey, without divisions: a multiple of 1, C₁, …, C_L.
fn shortest_recurrence(field: Field, sums: &[u64]) -> Vec<u64> {
    let latest_first: Vec<u64> = sums.iter().rev().copied().collect();
    let mut current = vec![1];
    let (mut previous, mut previous_error, mut gap) = (vec![1], 1, 0);
    for n in 0..sums.len() {
        gap += 1;
        let error = dot(field, &current, &latest_first[sums.len() - 1 - n..]);
        if error == 0 {
            continue;
        }
        let mut next = vec![0; current.len().max(previous.len() + gap)];
        add_multiple(field, &mut next, &current, previous_error);
        add_multiple(field, &mut next[gap..], &previous, error);
        if next.len() > current.len() {
            (previous, previous_error, gap) = (current, error, 0);
        }
        current = next;
    }
    current
}
