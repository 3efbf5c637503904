//! Arithmetic in GF(2^r) for r up to 64. Bit j of an element is the coefficient of α^j, with α = 2.

pub(crate) mod clmul;
mod locator;
mod polynomial;
mod roots;

pub(crate) use locator::{set_with_odd_power_sums, set_with_power_sums};

/// The modulus of GF(2^r) without its leading term, at index r − 1. Up to r = 9 these are the
/// customary primitive polynomials, and beyond that the least irreducible ones.
const MODULI: [u8; 64] = [
    0x01, 0x03, 0x03, 0x03, 0x05, 0x03, 0x03, 0x1D, 0x11, 0x09, 0x05, 0x09, 0x1B, 0x21, 0x03, 0x2B,
    0x09, 0x09, 0x27, 0x09, 0x05, 0x03, 0x21, 0x1B, 0x09, 0x1B, 0x27, 0x03, 0x05, 0x03, 0x09, 0x8D,
    0x4B, 0x1B, 0x05, 0x35, 0x3F, 0x63, 0x11, 0x39, 0x09, 0x27, 0x59, 0x21, 0x1B, 0x03, 0x21, 0x2D,
    0x71, 0x1D, 0x4B, 0x09, 0x47, 0x7D, 0x47, 0x95, 0x11, 0x63, 0x7B, 0x03, 0x27, 0x69, 0x03, 0x1B,
];

/// The field GF(2^r).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    bits: u32,
    modulus: u64,
}

impl Field {
    /// GF(2^64), modulo x^64 + x^4 + x^3 + x + 1.
    pub(crate) const WIDEST: Field = Field::new(64);

    /// The field of `bits`-bit elements. Callers have checked that `bits` is in 1..=64.
    pub(crate) const fn new(bits: u32) -> Field {
        Field {
            bits,
            modulus: MODULI[bits as usize - 1] as u64,
        }
    }

    pub(crate) fn bits(self) -> u32 {
        self.bits
    }

    /// The element with every bit set.
    #[inline]
    pub(crate) fn max(self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }

    #[inline]
    pub(crate) fn mul(self, a: u64, b: u64) -> u64 {
        clmul::field_product(self, a, b)
    }

    /// `a·b`, given a carry-less multiplier.
    #[inline(always)]
    fn mul_with(self, a: u64, b: u64, clmul: impl Fn(u64, u64) -> u128) -> u64 {
        self.reduce_with(clmul(a, b), clmul)
    }

    /// The element that a sum of carry-less products is. The moduli are low enough for two steps.
    #[inline(always)]
    fn reduce_with(self, product: u128, clmul: impl Fn(u64, u64) -> u128) -> u64 {
        let once = clmul((product >> self.bits) as u64, self.modulus);
        let twice = clmul((once >> self.bits) as u64, self.modulus);
        (product ^ once ^ twice) as u64 & self.max()
    }

    #[inline]
    pub(crate) fn square(self, a: u64) -> u64 {
        self.mul(a, a)
    }

    #[inline]
    pub(crate) fn cube(self, a: u64) -> u64 {
        self.mul(self.square(a), a)
    }

    /// The inverse of a nonzero element: a^(2^r − 2).
    pub(crate) fn inverse(self, a: u64) -> u64 {
        let (mut inverse, mut power) = (1, a);
        for _ in 1..self.bits {
            power = self.square(power);
            inverse = self.mul(inverse, power);
        }
        inverse
    }

    /// x, x³, x⁵, … without end.
    pub(crate) fn odd_powers(self, x: u64) -> impl Iterator<Item = u64> {
        let square = self.square(x);
        std::iter::successors(Some(x), move |&power| Some(self.mul(power, square)))
    }
}
