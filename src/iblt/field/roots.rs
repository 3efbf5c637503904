//! Root finding in polynomial time, by Berlekamp's trace algorithm.
//!
//! The trace of βz is 0 or 1 at every root z, so a gcd with it parts the roots in two. Any two roots
//! are parted by some β of the basis 1, α, α², …. Polynomials list their coefficients from the
//! constant term up, with no zero at the end.

use super::Field;
use super::clmul::add_multiple;

/// The roots of `polynomial`, if it has as many distinct ones as its degree.
pub(super) fn distinct_roots(field: Field, mut polynomial: Vec<u64>) -> Option<Vec<u64>> {
    make_monic(field, &mut polynomial);
    let mut roots = Vec::with_capacity(polynomial.len() - 1);
    let mut factors = vec![(polynomial, 0)];
    while let Some((factor, first_basis_bit)) = factors.pop() {
        if factor.len() <= 2 {
            roots.extend(factor.iter().rev().nth(1));
            continue;
        }
        let powers = frobenius_powers(field, &factor)?;
        let (divisor, bit) = (first_basis_bit..field.bits()).find_map(|bit| {
            let divisor = gcd(field, factor.clone(), trace(field, &powers, 1 << bit));
            (1 < divisor.len() && divisor.len() < factor.len()).then_some((divisor, bit))
        })?;
        let quotient = divide(field, &mut { factor }, &divisor);
        factors.extend([(quotient, bit + 1), (divisor, bit + 1)]);
    }
    Some(roots)
}

/// z, z², z⁴, … modulo `modulus`, one for each bit of the field. `None` unless the next is z again,
/// which holds exactly when `modulus` is a product of distinct linear factors.
fn frobenius_powers(field: Field, modulus: &[u64]) -> Option<Vec<Vec<u64>>> {
    let mut powers = Vec::with_capacity(field.bits() as usize);
    let mut power = vec![0, 1];
    for _ in 0..field.bits() {
        let mut square = vec![0; 2 * power.len()];
        for (term, &c) in square.iter_mut().step_by(2).zip(&power) {
            *term = field.square(c);
        }
        divide(field, &mut square, modulus);
        powers.push(std::mem::replace(&mut power, square));
    }
    (power == [0, 1]).then_some(powers)
}

/// βz + (βz)² + (βz)⁴ + …
fn trace(field: Field, powers: &[Vec<u64>], mut beta: u64) -> Vec<u64> {
    let mut sum = vec![0; powers.iter().map(Vec::len).max().unwrap_or(0)];
    for power in powers {
        add_multiple(field, &mut sum, power, beta);
        beta = field.square(beta);
    }
    trim(&mut sum);
    sum
}

/// The monic greatest common divisor of a monic `a` and any `b`.
fn gcd(field: Field, mut a: Vec<u64>, mut b: Vec<u64>) -> Vec<u64> {
    while !b.is_empty() {
        make_monic(field, &mut b);
        divide(field, &mut a, &b);
        (a, b) = (b, a);
    }
    a
}

/// Divides by a monic `divisor`: returns the quotient and leaves the remainder in `dividend`.
fn divide(field: Field, dividend: &mut Vec<u64>, divisor: &[u64]) -> Vec<u64> {
    let degree = divisor.len() - 1;
    for top in (degree..dividend.len()).rev() {
        let factor = dividend[top];
        add_multiple(field, &mut dividend[top - degree..top], divisor, factor);
    }
    let quotient = dividend.split_off(degree.min(dividend.len()));
    trim(dividend);
    quotient
}

fn make_monic(field: Field, polynomial: &mut [u64]) {
    if let Some(&leading @ 2..) = polynomial.last() {
        let inverse = field.inverse(leading);
        polynomial
            .iter_mut()
            .for_each(|c| *c = field.mul(*c, inverse));
    }
}

fn trim(polynomial: &mut Vec<u64>) {
    while polynomial.pop_if(|c| *c == 0).is_some() {}
}
