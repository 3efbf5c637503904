//! Root finding in polynomial time, by Berlekamp's trace algorithm.
//!
//! The trace of βz is 0 or 1 at every root z, so a gcd with it parts the roots in two. Any two roots
//! are parted by some β of a basis. The powers of z that a trace is made of cost most of the time,
//! so they are found once, modulo the whole polynomial, and each trace then splits every factor.

use super::Field;
use super::clmul::dot;
use super::polynomial::{Monic, trimmed};

/// The basis is this times 1, α, α², …. Without it most traces of small keys would be 0.
const DENSE: u64 = 0x9e37_79b9_7f4a_7c15;

/// The roots of `polynomial`, if it has as many distinct ones as its degree.
pub(super) fn distinct_roots(field: Field, polynomial: Vec<u64>) -> Option<Vec<u64>> {
    let whole = Monic::new(field, polynomial);
    let degree = whole.degree();
    if degree <= 1 {
        return Some(whole.only_root().into_iter().collect());
    }
    let powers = frobenius_powers(field, &whole)?;
    let mut factors = vec![whole];
    for bit in 0..field.bits() {
        let trace = trace(field, &powers, field.mul(DENSE & field.max(), 1 << bit));
        for at in 0..factors.len() {
            if factors[at].degree() > 1
                && let Some([one, other]) = factors[at].split_by(&trace)
            {
                factors[at] = one;
                factors.push(other);
            }
        }
        if factors.len() == degree {
            break;
        }
    }
    factors.iter().map(Monic::only_root).collect()
}

/// z, z², z⁴, … modulo `modulus`, one for each bit of the field: the constant terms of all, then
/// the linear ones, and so on. `None` unless the next is z again, which holds exactly when `modulus`
/// is a product of distinct linear factors.
fn frobenius_powers(field: Field, modulus: &Monic) -> Option<Vec<u64>> {
    let bits = field.bits() as usize;
    let mut powers = vec![0; bits * modulus.degree()];
    let mut power = vec![0, 1];
    for step in 0..bits {
        let mut square = vec![0; (2 * power.len()).saturating_sub(1)];
        for (at, &term) in power.iter().enumerate() {
            powers[at * bits + step] = term;
            square[2 * at] = field.square(term);
        }
        power = modulus.divide(square).1;
    }
    (power == [0, 1]).then_some(powers)
}

/// βz + (βz)² + (βz)⁴ + …
fn trace(field: Field, powers: &[u64], beta: u64) -> Vec<u64> {
    let squares = std::iter::successors(Some(beta), |&it| Some(field.square(it)));
    let betas: Vec<u64> = squares.take(field.bits() as usize).collect();
    trimmed(
        powers
            .chunks(betas.len())
            .map(|terms| dot(field, terms, &betas))
            .collect(),
    )
}
