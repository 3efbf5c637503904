//! Polynomials over a field. They list their coefficients from the constant term up, with no zero
//! at the end.

use super::Field;
use super::clmul::{add_multiple, dot};

/// A polynomial whose leading coefficient is 1, ready to divide by.
pub(super) struct Monic {
    field: Field,
    terms: Vec<u64>,
    /// The other coefficients, highest first, which makes each step of a division a dot product.
    descending: Vec<u64>,
}

impl Monic {
    /// The one with the same roots as `terms`, which is not zero.
    pub fn new(field: Field, mut terms: Vec<u64>) -> Monic {
        if let Some(&leading @ 2..) = terms.last() {
            terms = scaled(field, &terms, field.inverse(leading));
        }
        Monic {
            field,
            descending: terms.iter().rev().skip(1).copied().collect(),
            terms,
        }
    }

    pub fn degree(&self) -> usize {
        self.descending.len()
    }

    /// Its root, if it is linear.
    pub fn only_root(&self) -> Option<u64> {
        (self.degree() == 1).then(|| self.terms[0])
    }

    /// The quotient and the remainder.
    pub fn divide(&self, mut dividend: Vec<u64>) -> (Vec<u64>, Vec<u64>) {
        let degree = self.degree();
        let mut quotient = dividend.split_off(degree.min(dividend.len()));
        for at in (0..quotient.len()).rev() {
            quotient[at] ^= dot(self.field, &quotient[at + 1..], &self.descending);
        }
        for (at, term) in dividend.iter_mut().enumerate() {
            *term ^= dot(self.field, &quotient, &self.descending[degree - 1 - at..]);
        }
        (quotient, trimmed(dividend))
    }

    /// Its common divisor with `other` and the rest of it, unless one of the two is constant.
    pub fn split_by(&self, other: &[u64]) -> Option<[Monic; 2]> {
        let common = gcd(self.field, self.terms.clone(), self.divide(other.into()).1);
        (1 < common.len() && common.len() < self.terms.len()).then(|| {
            let common = Monic::new(self.field, common);
            [
                Monic::new(self.field, common.divide(self.terms.clone()).0),
                common,
            ]
        })
    }
}

/// A multiple of the greatest common divisor. An inverse costs as much as 128 products, so each
/// step scales the dividend and not the divisor.
fn gcd(field: Field, mut a: Vec<u64>, mut b: Vec<u64>) -> Vec<u64> {
    while let Some(&leading) = b.last() {
        while let Some(shift) = a.len().checked_sub(b.len()) {
            let mut next = scaled(field, &a, leading);
            add_multiple(field, &mut next[shift..], &b, a[a.len() - 1]);
            a = trimmed(next);
        }
        (a, b) = (b, a);
    }
    a
}

fn scaled(field: Field, terms: &[u64], factor: u64) -> Vec<u64> {
    let mut product = vec![0; terms.len()];
    add_multiple(field, &mut product, terms, factor);
    product
}

/// `terms` without the zeros at its end.
pub(super) fn trimmed(mut terms: Vec<u64>) -> Vec<u64> {
    while terms.pop_if(|term| *term == 0).is_some() {}
    terms
}
