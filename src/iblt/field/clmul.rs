//! Carry-less multiplication, by the CPU where it can.
#![allow(unsafe_code)]

use super::Field;

/// The product of two elements of `field`.
#[inline]
pub(super) fn field_product(field: Field, a: u64, b: u64) -> u64 {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    if hardware::available() {
        // SAFETY: the CPU has the instruction that the function is compiled for.
        return unsafe { hardware::field_product(field, a, b) };
    }
    field.mul_with(a, b, portable)
}

/// Adds `factor` times each of `terms` to `sums`. In one loop the multiplications overlap.
pub(super) fn add_multiple(field: Field, sums: &mut [u64], terms: &[u64], factor: u64) {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    if hardware::available() {
        // SAFETY: the CPU has the instruction that the function is compiled for.
        return unsafe { hardware::add_multiple(field, sums, terms, factor) };
    }
    add_multiple_with(field, sums, terms, factor, portable);
}

/// The sum of the products of `a` and `b`, pair by pair. It is reduced once, so each pair costs a
/// third of what a product in the field does.
pub(super) fn dot(field: Field, a: &[u64], b: &[u64]) -> u64 {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    if hardware::available() {
        // SAFETY: the CPU has the instruction that the function is compiled for.
        return unsafe { hardware::dot(field, a, b) };
    }
    dot_with(field, a, b, portable)
}

#[inline(always)]
fn dot_with(field: Field, a: &[u64], b: &[u64], clmul: impl Fn(u64, u64) -> u128 + Copy) -> u64 {
    let sum = a.iter().zip(b).fold(0, |sum, (&a, &b)| sum ^ clmul(a, b));
    field.reduce_with(sum, clmul)
}

#[inline(always)]
fn add_multiple_with(
    field: Field,
    sums: &mut [u64],
    terms: &[u64],
    factor: u64,
    clmul: impl Fn(u64, u64) -> u128 + Copy,
) {
    for (sum, &term) in sums.iter_mut().zip(terms) {
        *sum ^= field.mul_with(term, factor, clmul);
    }
}

/// The product of two polynomials over GF(2), from integer multiplications.
///
/// Each operand is dealt into five parts that keep every fifth bit. At most 13 terms then meet in
/// one position, so their carries die out before the next position that is kept.
#[inline]
pub(crate) fn portable(a: u64, b: u64) -> u128 {
    const EVERY_FIFTH: u128 = 0x2108_4210_8421_0842_1084_2108_4210_8421;
    let part = |x: u64, i: usize| u128::from(x & (EVERY_FIFTH as u64) << i);
    (0..5).fold(0, |product, k| {
        let terms = (0..5).fold(0, |sum, i| sum ^ (part(a, i) * part(b, (5 + k - i) % 5)));
        product | terms & EVERY_FIFTH << k
    })
}

#[cfg(target_arch = "x86_64")]
pub(crate) mod hardware {
    use super::Field;
    use std::arch::x86_64::{_mm_clmulepi64_si128, _mm_cvtsi64_si128, _mm_xor_si128};

    #[inline]
    pub(crate) fn available() -> bool {
        is_x86_feature_detected!("pclmulqdq")
    }

    #[inline]
    #[target_feature(enable = "pclmulqdq")]
    pub(crate) fn product(a: u64, b: u64) -> u128 {
        let (a, b) = (_mm_cvtsi64_si128(a as i64), _mm_cvtsi64_si128(b as i64));
        bytemuck::cast(_mm_clmulepi64_si128::<0>(a, b))
    }

    #[target_feature(enable = "pclmulqdq")]
    pub(super) fn add_multiple(field: Field, sums: &mut [u64], terms: &[u64], factor: u64) {
        super::add_multiple_with(field, sums, terms, factor, |a, b| product(a, b));
    }

    #[target_feature(enable = "pclmulqdq")]
    pub(super) fn dot(field: Field, a: &[u64], b: &[u64]) -> u64 {
        let length = a.len().min(b.len());
        let ((a_pairs, a_odd), (b_pairs, b_odd)) =
            (a[..length].as_chunks::<2>(), b[..length].as_chunks::<2>());
        let mut sum = _mm_cvtsi64_si128(0);
        for (&a, &b) in a_pairs.iter().zip(b_pairs) {
            let (a, b) = (bytemuck::cast(a), bytemuck::cast(b));
            let (low, high) = (
                _mm_clmulepi64_si128::<0>(a, b),
                _mm_clmulepi64_si128::<0x11>(a, b),
            );
            sum = _mm_xor_si128(sum, _mm_xor_si128(low, high));
        }
        let mut sum: u128 = bytemuck::cast(sum);
        if let ([a], [b]) = (a_odd, b_odd) {
            sum ^= product(*a, *b);
        }
        field.reduce_with(sum, |a, b| product(a, b))
    }

    #[target_feature(enable = "pclmulqdq")]
    pub(super) fn field_product(field: Field, a: u64, b: u64) -> u64 {
        field.mul_with(a, b, |a, b| product(a, b))
    }
}

#[cfg(target_arch = "aarch64")]
pub(crate) mod hardware {
    use super::Field;

    #[inline]
    pub(crate) fn available() -> bool {
        std::arch::is_aarch64_feature_detected!("aes")
    }

    #[inline]
    #[target_feature(enable = "neon,aes")]
    pub(crate) fn product(a: u64, b: u64) -> u128 {
        std::arch::aarch64::vmull_p64(a, b)
    }

    #[target_feature(enable = "neon,aes")]
    pub(super) fn add_multiple(field: Field, sums: &mut [u64], terms: &[u64], factor: u64) {
        super::add_multiple_with(field, sums, terms, factor, |a, b| product(a, b));
    }

    #[target_feature(enable = "neon,aes")]
    pub(super) fn dot(field: Field, a: &[u64], b: &[u64]) -> u64 {
        super::dot_with(field, a, b, |a, b| product(a, b))
    }

    #[target_feature(enable = "neon,aes")]
    pub(super) fn field_product(field: Field, a: u64, b: u64) -> u64 {
        field.mul_with(a, b, |a, b| product(a, b))
    }
}

#[cfg(all(test, any(target_arch = "x86_64", target_arch = "aarch64")))]
mod tests {
    use super::*;

    #[test]
    fn the_instruction_and_its_twin_agree_with_long_multiplication() {
        let mut rng = fastrand::Rng::with_seed(1);
        let random: Vec<u64> = (0..100).map(|_| rng.u64(..)).collect();
        let operands = || random.iter().copied().chain([0, 1, 1 << 63, u64::MAX]);
        for (a, b) in operands().flat_map(|a| operands().map(move |b| (a, b))) {
            let rows = (0..64).map(|bit| u128::from(a * (b >> bit & 1)) << bit);
            assert_eq!(portable(a, b), rows.fold(0, |sum, row| sum ^ row));
            let field = Field::new(rng.u32(1..=64));
            let (a, b) = (a & field.max(), b & field.max());
            assert_eq!(field_product(field, a, b), field.mul_with(a, b, portable));
            let mut sums = [1];
            add_multiple(field, &mut sums, &[a], b);
            assert_eq!(sums, [1 ^ field.mul_with(a, b, portable)]);
        }
    }

    #[test]
    fn a_dot_product_is_the_sum_of_the_products() {
        let mut rng = fastrand::Rng::with_seed(1);
        for field in (1..=64).flat_map(|bits| [Field::new(bits); 20]) {
            let mut row = || (0..rng.u8(..12)).map(|_| rng.u64(..=field.max())).collect();
            let (a, b): (Vec<_>, Vec<_>) = (row(), row());
            let sum = (a.iter().zip(&b)).fold(0, |sum, (&a, &b)| sum ^ field.mul(a, b));
            assert_eq!(dot(field, &a, &b), sum);
            assert_eq!(dot_with(field, &a, &b, portable), sum);
        }
    }
}
