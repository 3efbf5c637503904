//! The block product in plain Rust, by the method of four Russians.
//!
//! The 16 XORs of every four entries are tabled, so a cell takes one look-up for each four where
//! the definition takes two read-modify-writes, and its sum stays in registers.

use super::kernel::Counts;
use super::{Entry, LAST, NARROW, Plane, WIDE};
use crate::iblt::field::Field;
use crate::iblt::xor_into;

const BLOCK: usize = u64::BITS as usize;

/// Adds `entries` to `planes`, and returns how many went to each cell. It is inlined so that each
/// caller compiles it for its own instructions.
#[inline(always)]
pub(super) fn insert(
    planes: &mut [Plane],
    entries: &[Entry],
    clmul: impl Fn(u64, u64) -> u128,
) -> Counts {
    if planes.len() == NARROW {
        // A fourth word fills the vector register.
        insert_words::<{ NARROW + 1 }>(planes, entries, clmul)
    } else {
        insert_words::<WIDE>(planes, entries, clmul)
    }
}

#[inline(always)]
fn insert_words<const WORDS: usize>(
    planes: &mut [Plane],
    entries: &[Entry],
    clmul: impl Fn(u64, u64) -> u128,
) -> Counts {
    let mut counts = [0u8; LAST];
    let mut subsets = Aligned([[[0; WORDS]; 16]; BLOCK / 4]);
    for block in entries.chunks(BLOCK) {
        let mut columns = [[0; 2]; BLOCK];
        for (column, entry) in columns.iter_mut().zip(block) {
            let key = entry.key();
            *column = [key, reduce(clmul(reduce(clmul(key, key)), key))];
        }
        let members = transpose(columns);
        for (four, subsets) in block.chunks(4).zip(&mut subsets.0) {
            for (i, entry) in four.iter().enumerate().take(4) {
                for without in 0..1 << i {
                    let mut sum = subsets[without];
                    xor_into(&mut sum, entry.words());
                    subsets[without | 1 << i] = sum;
                }
            }
        }
        for cell in 0..=LAST {
            let members = match cell {
                LAST => u64::MAX >> (BLOCK - block.len()),
                _ => members[cell % 64][cell / 64],
            };
            let mut sum = [0; WORDS];
            for (four, subsets) in subsets.0.iter().enumerate() {
                xor_into(&mut sum, &subsets[(members >> (4 * four)) as usize & 15]);
            }
            for (plane, word) in planes.iter_mut().zip(sum) {
                plane[cell] ^= word;
            }
            if let Some(count) = counts.get_mut(cell) {
                *count = count.wrapping_add(members.count_ones() as u8);
            }
        }
    }
    counts
}

/// Keeps a look-up within as few cache lines as it can take.
#[repr(align(64))]
struct Aligned<T>(T);

/// A carry-less product as an element of [`Field::WIDEST`], where x^64 = x^4 + x^3 + x + 1.
#[inline(always)]
fn reduce(product: u128) -> u64 {
    let high = (product >> Field::WIDEST.bits()) as u64;
    let high = high ^ high >> 60 ^ high >> 61;
    product as u64 ^ high ^ high << 1 ^ high << 3 ^ high << 4
}

/// Transposes two 64×64 bit matrices side by side, by swapping ever smaller blocks.
#[inline(always)]
fn transpose(mut rows: [[u64; 2]; 64]) -> [[u64; 2]; 64] {
    let mut mask = u64::MAX;
    for size in [32, 16, 8, 4, 2, 1] {
        mask ^= mask << size;
        for block in rows.chunks_exact_mut(2 * size) {
            let (upper, lower) = block.split_at_mut(size);
            for (upper, lower) in upper
                .as_flattened_mut()
                .iter_mut()
                .zip(lower.as_flattened_mut())
            {
                let differing = (*upper >> size ^ *lower) & mask;
                *upper ^= differing << size;
                *lower ^= differing;
            }
        }
    }
    rows
}
