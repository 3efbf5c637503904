//! A key's residues modulo the first primes.

use super::{Construction, Scheme, check, require, shape};
use crate::iblt::BuildError;

#[derive(Debug)]
struct Primes(Vec<u64>);

/// The least prime factor of a number above 1.
pub(super) fn least_factor(number: u64) -> u64 {
    (2..=number.isqrt())
        .find(|&divisor| number.is_multiple_of(divisor))
        .unwrap_or(number)
}

impl Scheme {
    /// Any d ≥ 2, by the Chinese remainder theorem: a block of cells for each prime, until the
    /// primes' product reaches n^(d − 1).
    pub fn primes(n: u128, d: usize) -> Result<Scheme, BuildError> {
        check(n, d)?;
        require(d >= 2, "d must be 2 at least")?;
        let (exact_goal, goal_bits) = (
            n.checked_pow(d as u32 - 1),
            (d - 1) as f64 * (n as f64).log2(),
        );
        let (mut primes, mut product, mut bits) = (Vec::new(), 1u128, 0.0);
        for prime in (2..).filter(|&number| least_factor(number) == number) {
            primes.push(prime);
            (product, bits) = (
                product.saturating_mul(prime.into()),
                bits + (prime as f64).log2(),
            );
            // The margin outweighs rounding, so that an error can only add a prime.
            if exact_goal.map_or(bits > goal_bits + 1e-4, |goal| product >= goal) {
                break;
            }
        }
        shape(
            "primes",
            n,
            d,
            primes.iter().sum::<u64>().into(),
            primes.len() as u64,
        )
        .with(Primes(primes))
    }
}

impl Construction for Primes {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let mut start = 0;
        for prime in &self.0 {
            add(start + key % prime, key);
            start += prime;
        }
    }
}
