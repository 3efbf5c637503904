//! Orthogonal Latin squares: key aq + b is the line b + ja over GF(q), so two keys share one cell at most.

use super::primes::least_factor;
use super::{Construction, Scheme, ceil_sqrt, check, shape};
use crate::iblt::BuildError;
use crate::iblt::field::Field;

#[derive(Debug)]
struct Lines {
    order: u64,
    k: u64,
    arithmetic: Arithmetic,
}

/// GF(q). An element's digits in base p are the coefficients of a polynomial.
#[derive(Debug)]
enum Arithmetic {
    Binary(Field),
    Prime,
    OddPower { p: u64, modulus: Vec<u64> },
}

impl Scheme {
    /// Any d with d cells a key, in dq cells: q is the least prime power with q² ≥ n and q ≥ d − 1.
    pub fn latin_squares(n: u128, d: usize) -> Result<Scheme, BuildError> {
        check(n, d)?;
        let mut order = ceil_sqrt(n).max(d as u64 - 1);
        while least_factor(order).pow(order.ilog(least_factor(order))) != order {
            order += 1;
        }
        lines("latin-squares", n, d, d as u64, order)
    }

    /// d = 7 with four cells a key, in 4q cells: q is the least prime with q² ≥ n and q ≥ 5.
    pub fn array_code(n: u128) -> Result<Scheme, BuildError> {
        check(n, 7)?;
        let mut order = ceil_sqrt(n).max(5);
        while least_factor(order) != order {
            order += 1;
        }
        lines("array-code", n, 7, 4, order)
    }
}

fn lines(name: &'static str, n: u128, d: usize, k: u64, order: u64) -> Result<Scheme, BuildError> {
    let arithmetic = match least_factor(order) {
        p if p == order => Arithmetic::Prime,
        2 => Arithmetic::Binary(Field::new(order.ilog2())),
        p => Arithmetic::OddPower {
            p,
            modulus: irreducible(p, order),
        },
    };
    shape(name, n, d, u128::from(k * order), k).with(Lines {
        order,
        k,
        arithmetic,
    })
}

fn digits(number: u64, p: u64) -> Vec<u64> {
    std::iter::successors(Some(number), |rest| Some(rest / p))
        .take_while(|&rest| rest > 0)
        .map(|rest| rest % p)
        .collect()
}

/// The remainder by a monic polynomial.
fn remainder(mut polynomial: Vec<u64>, divisor: &[u64], p: u64) -> Vec<u64> {
    while polynomial.len() >= divisor.len() {
        let factor = polynomial.pop().unwrap_or(0);
        for (term, c) in polynomial
            .iter_mut()
            .rev()
            .zip(divisor.iter().rev().skip(1))
        {
            *term = (*term + (p - factor) * c) % p;
        }
    }
    polynomial
}

/// The least monic irreducible polynomial whose degree is that of `order` over `p`.
fn irreducible(p: u64, order: u64) -> Vec<u64> {
    let monic = |degree| (p.pow(degree)..2 * p.pow(degree)).map(|number| digits(number, p));
    let degree = order.ilog(p);
    let has_factor = |candidate: &Vec<u64>| {
        (1..=degree / 2).flat_map(monic).any(|divisor| {
            remainder(candidate.clone(), &divisor, p)
                .iter()
                .all(|&c| c == 0)
        })
    };
    monic(degree)
        .find(|candidate| !has_factor(candidate))
        .unwrap_or_default()
}

impl Lines {
    /// b + ja
    fn at(&self, b: u64, j: u64, a: u64) -> u64 {
        match &self.arithmetic {
            Arithmetic::Binary(field) => b ^ field.mul(j, a),
            Arithmetic::Prime => (b + j * a) % self.order,
            Arithmetic::OddPower { p, modulus } => {
                let (mut sum, a) = (digits(b, *p), digits(a, *p));
                sum.resize(2 * modulus.len(), 0);
                for (shift, factor) in digits(j, *p).into_iter().enumerate() {
                    sum[shift..]
                        .iter_mut()
                        .zip(&a)
                        .for_each(|(term, c)| *term = (*term + factor * c) % p);
                }
                remainder(sum, modulus, *p)
                    .iter()
                    .rev()
                    .fold(0, |number, digit| number * p + digit)
            }
        }
    }
}

impl Construction for Lines {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let (q, a, b) = (self.order, key / self.order, key % self.order);
        (0..self.k).for_each(|j| add(j * q + if j < q { self.at(b, j, a) } else { a }, key));
    }
}
