//! Counters modulo 4, four to a byte, the first in the lowest bits.

use super::Sign;

const LOW_BITS: u8 = 0b0101_0101;

pub(super) const fn bytes_for(counters: usize) -> usize {
    counters.div_ceil(4)
}

#[inline]
pub(super) fn get(counters: &[u8], index: usize) -> u8 {
    counters[index / 4] >> (index % 4 * 2) & 3
}

/// Adds `amount`, which is below 4, to one counter.
#[inline]
pub(super) fn add(counters: &mut [u8], index: usize, amount: u8) {
    let byte = &mut counters[index / 4];
    *byte = sum(*byte, amount << (index % 4 * 2));
}

/// Adds one to one counter, by a table: that is the work of every insertion.
#[inline(always)]
pub(super) fn increment(counters: &mut [u8], index: usize) {
    static NEXT: [[u8; 4]; 256] = {
        let (mut next, mut at) = ([[0; 4]; 256], 0);
        while at < 1024 {
            next[at / 4][at % 4] = sum((at / 4) as u8, 1 << (at % 4 * 2));
            at += 1;
        }
        next
    };
    let byte = &mut counters[index / 4];
    *byte = NEXT[usize::from(*byte)][index % 4];
}

/// Adds one amount to each counter, four at a time.
#[inline]
pub(super) fn add_each(counters: &mut [u8], amounts: &[u8]) {
    for (byte, four) in counters.iter_mut().zip(amounts.as_chunks().0) {
        let spread = u32::from_le_bytes(*four) & 0x0303_0303;
        let pairs = spread | spread >> 6;
        *byte = sum(*byte, (pairs | pairs >> 12) as u8);
    }
}

/// Adds or subtracts `others`, counter by counter.
#[inline]
pub(super) fn merge(counters: &mut [u8], others: &[u8], sign: Sign) {
    let negated_bits = if sign == Sign::Minus { LOW_BITS } else { 0 };
    for (byte, other) in counters.iter_mut().zip(others) {
        *byte = sum(*byte, other ^ (other & negated_bits) << 1);
    }
}

pub(super) fn negate(counters: &mut [u8]) {
    counters
        .iter_mut()
        .for_each(|byte| *byte ^= (*byte & LOW_BITS) << 1);
}

/// The indices of the odd counters.
pub(super) fn odd(counters: &[u8]) -> impl Iterator<Item = usize> {
    counters.chunks(8).enumerate().flat_map(|(chunk, bytes)| {
        let word = bytes
            .iter()
            .rev()
            .fold(0, |word, &byte| word << 8 | u64::from(byte & LOW_BITS));
        crate::iblt::set_bits(word.into()).map(move |bit| chunk * 32 + bit / 2)
    })
}

/// Whether the bits after the first `used` counters are zero.
pub(super) fn padding_is_clear(counters: &[u8], used: usize) -> bool {
    (used..counters.len() * 4).all(|index| get(counters, index) == 0)
}

#[inline]
const fn sum(a: u8, b: u8) -> u8 {
    a ^ b ^ (a & b & LOW_BITS) << 1
}
