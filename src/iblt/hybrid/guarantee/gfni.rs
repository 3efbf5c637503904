//! The block product on AVX-512 with GFNI.
//!
//! `gf2p8affine` multiplies each byte by an 8×8 bit matrix. With the entries of a group along the
//! inner dimension, one instruction adds a word of eight entries into eight cells.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::kernel::Counts;
use super::{Entry, LAST, NARROW, Plane};

/// The entries that are prepared at a time, in groups of eight.
const BLOCK: usize = 128;
const GROUPS: usize = BLOCK / 8;
/// The cells whose sums stay in registers together, in eights.
const TILE: usize = 4;

pub(super) fn available() -> bool {
    is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("avx512vbmi")
        && is_x86_feature_detected!("avx512bitalg")
        && is_x86_feature_detected!("gfni")
        && is_x86_feature_detected!("vpclmulqdq")
}

/// Adds `entries` to `planes`, and returns how many went to each cell.
#[target_feature(enable = "avx512bw,avx512vbmi,avx512bitalg,gfni,vpclmulqdq")]
pub(super) fn insert(planes: &mut [Plane], entries: &[Entry]) -> Counts {
    let zero = _mm512_setzero_si512();
    let mut counts = [zero; 2];
    // For each group, byte c says which of its entries go to cell c.
    let mut members = [[zero; 2]; GROUPS];
    // For each group and word, one matrix a byte, with a row for each bit of that byte.
    let mut matrices = [[zero; NARROW]; GROUPS];
    for block in entries.chunks(BLOCK) {
        let (whole, rest) = block.as_chunks::<16>();
        let mut padded;
        let mut last = None;
        if !rest.is_empty() {
            // The zero entry goes to no cell but the last, and adds nothing to its sum.
            padded = [Entry::default(); 16];
            padded[..rest.len()].copy_from_slice(rest);
            last = Some(&padded);
        }
        let groups = || {
            whole
                .iter()
                .chain(last)
                .flat_map(|pair| pair.as_chunks::<8>().0)
        };
        for (half, planes) in planes.as_chunks_mut::<NARROW>().0.iter_mut().enumerate() {
            let mut totals = [zero; NARROW];
            for ((group, members), matrices) in groups().zip(&mut members).zip(&mut matrices) {
                let words = half_by_word(group, half);
                for word in 0..NARROW {
                    totals[word] = _mm512_xor_si512(totals[word], words[word]);
                    matrices[word] = bits_by_entry(words[word], HIGHEST_FIRST);
                }
                if half == 0 {
                    for (row, bits) in [words[0], cube(words[0])].into_iter().enumerate() {
                        members[row] = bits_by_entry(bits, LOWEST_FIRST);
                        counts[row] =
                            _mm512_add_epi8(counts[row], _mm512_popcnt_epi8(members[row]));
                    }
                }
            }
            for (plane, total) in planes.iter_mut().zip(totals) {
                plane[LAST] ^= cast::<_, [u64; 8]>(total)
                    .iter()
                    .fold(0, |sum, word| sum ^ word);
            }
            let used = block.len().div_ceil(16) * 2;
            multiply(
                planes,
                bytemuck::cast_slice(&members[..used]),
                &matrices[..used],
            );
        }
    }
    cast(counts)
}

/// Adds an even number of groups into the first 128 cells.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,gfni")]
fn multiply(planes: &mut [Plane; NARROW], members: &[[u64; 16]], matrices: &[[__m512i; NARROW]]) {
    const XOR3: i32 = 0x96;
    for tile in (0..16).step_by(TILE) {
        let mut sums = [[_mm512_setzero_si512(); NARROW]; TILE];
        for (members, matrices) in members
            .as_chunks::<2>()
            .0
            .iter()
            .zip(matrices.as_chunks::<2>().0)
        {
            for (eight, sums) in sums.iter_mut().enumerate() {
                let first = _mm512_set1_epi64(members[0][tile + eight] as i64);
                let second = _mm512_set1_epi64(members[1][tile + eight] as i64);
                for (word, sum) in sums.iter_mut().enumerate() {
                    let first = _mm512_gf2p8affine_epi64_epi8::<0>(first, matrices[0][word]);
                    let second = _mm512_gf2p8affine_epi64_epi8::<0>(second, matrices[1][word]);
                    *sum = _mm512_ternarylogic_epi64::<XOR3>(*sum, first, second);
                }
            }
        }
        for (eight, sums) in sums.into_iter().enumerate() {
            for (plane, sum) in planes.iter_mut().zip(sums) {
                let cells = &mut plane.as_chunks_mut::<8>().0[tile + eight];
                *cells = cast(_mm512_xor_si512(cast(*cells), transpose_bytes(sum)));
            }
        }
    }
}

/// The narrow (0) or wide (1) half of eight entries, one vector a word.
#[inline]
#[target_feature(enable = "avx512f")]
fn half_by_word(group: &[Entry; 8], half: usize) -> [__m512i; NARROW] {
    // Four words of each entry. For the wide half, the first of them is surplus.
    let four =
        |entry: usize| group[entry].words().as_chunks::<2>().0[half..half + 2].as_flattened();
    let load =
        |entry: usize| bytemuck::pod_read_unaligned::<__m256i>(bytemuck::cast_slice(four(entry)));
    let pair = |entry: usize| {
        _mm512_inserti64x4::<1>(_mm512_castsi256_si512(load(entry)), load(entry + 1))
    };
    let pick = |a, indices: [u64; 8], b| {
        let indices = _mm512_add_epi64(cast(indices), _mm512_set1_epi64(half as i64));
        _mm512_permutex2var_epi64(a, indices, b)
    };
    let pairs = [pair(0), pair(2), pair(4), pair(6)];
    let first_two = |i: usize| pick(pairs[i], [0, 4, 8, 12, 1, 5, 9, 13], pairs[i + 1]);
    let third = |i: usize| pick(pairs[i], [2, 6, 10, 14, 2, 6, 10, 14], pairs[i + 1]);
    let (low, high) = (first_two(0), first_two(2));
    [
        _mm512_shuffle_i64x2::<0x44>(low, high),
        _mm512_shuffle_i64x2::<0xEE>(low, high),
        _mm512_mask_blend_epi64(0xF0, third(0), third(2)),
    ]
}

const LOWEST_FIRST: u64 = 0x8040_2010_0804_0201;
const HIGHEST_FIRST: u64 = LOWEST_FIRST.swap_bytes();

/// Turns eight words into 64 bytes that each hold one bit of all eight. Lane j has the bits of byte
/// j, in the given order.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi,gfni")]
fn bits_by_entry(words: __m512i, order: u64) -> __m512i {
    _mm512_gf2p8affine_epi64_epi8::<0>(_mm512_set1_epi64(order as i64), transpose_bytes(words))
}

/// Byte j of lane i becomes byte i of lane j.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi")]
fn transpose_bytes(words: __m512i) -> __m512i {
    let sources: [u64; 8] =
        std::array::from_fn(|lane| 0x3830_2820_1810_0800 + 0x0101_0101_0101_0101 * lane as u64);
    _mm512_permutexvar_epi8(cast(sources), words)
}

#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn cube(x: __m512i) -> __m512i {
    product(product(x, x), x)
}

/// Eight products in GF(2^64), where x^64 = x^4 + x^3 + x + 1.
#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn product(a: __m512i, b: __m512i) -> __m512i {
    let xor = |a, b| _mm512_xor_si512(a, b);
    let (even, odd) = (
        _mm512_clmulepi64_epi128::<0x00>(a, b),
        _mm512_clmulepi64_epi128::<0x11>(a, b),
    );
    let (low, high) = (
        _mm512_unpacklo_epi64(even, odd),
        _mm512_unpackhi_epi64(even, odd),
    );
    // What the shifts below push out comes back in the same way. The top bit of `high` is zero.
    let high = xor(
        high,
        xor(_mm512_srli_epi64::<60>(high), _mm512_srli_epi64::<61>(high)),
    );
    let times_x_plus_1 = xor(high, _mm512_slli_epi64::<1>(high));
    xor(
        low,
        xor(times_x_plus_1, _mm512_slli_epi64::<3>(times_x_plus_1)),
    )
}
