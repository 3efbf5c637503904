//! The block product in plain Rust, by the method of four Russians.
//!
//! The 16 XORs of every four entries are tabled, so a cell takes one look-up for each four where
//! the definition takes two read-modify-writes, and its sum stays in registers.

use bytemuck::{Pod, cast, cast_slice, pod_read_unaligned};

use super::kernel::Counts;
use super::{CELLS, Entry, LAST, NARROW, Plane};
use crate::iblt::field::Field;
use crate::iblt::xor_into;

/// The groups of four entries that are tabled at a time; their tables fill half of the first cache.
const GROUPS: usize = 32;
/// Half of an entry, and a fourth word to fill the vector register.
const WORDS: usize = NARROW + 1;
const GROUP_WORDS: usize = 16 * WORDS;

/// The 128 bits (x, x³) of a key.
type Column = [u64; 2];
/// For one group, where each cell's subset begins in its table. Cell 8j + k is at byte 16k + j.
type Places = [Column; 8];

/// Adds `entries` to `planes`, and returns how many went to each cell. It is inlined so that each
/// caller compiles it for its own instructions, and its own vector `V` of four words.
#[inline(always)]
pub(super) fn insert<V: Pod>(
    planes: &mut [Plane],
    entries: &[Entry],
    clmul: impl Fn(u64, u64) -> u128,
    xor: impl Fn(V, V) -> V + Copy,
) -> Counts {
    let mut sums = Aligned([[[0; WORDS]; CELLS]; 2]);
    // The spare words let any byte be a place, so that no look-up needs a check.
    let mut tables = Aligned([0; GROUPS * GROUP_WORDS + 256]);
    let mut places = [Places::default(); GROUPS];
    let (mut ones, mut twos) = (Column::default(), Column::default());
    for block in entries.chunks(4 * GROUPS) {
        let mut columns = [Column::default(); 4 * GROUPS];
        for (column, entry) in columns.iter_mut().zip(block) {
            let key = entry.key();
            *column = [key, reduce(clmul(reduce(clmul(key, key)), key))];
        }
        for (four, places) in columns.as_chunks().0.iter().zip(&mut places) {
            *places = places_of(*four);
            for column in four {
                xor_into(&mut twos, &[ones[0] & column[0], ones[1] & column[1]]);
                xor_into(&mut ones, column);
            }
        }
        for (half, sums) in sums.0.iter_mut().enumerate().take(planes.len() / NARROW) {
            let total = tabulate(bytemuck::cast_slice_mut(&mut tables.0), block, half, xor);
            xor_into(&mut sums[LAST], &total);
            look_up(sums, &tables.0, bytemuck::cast_ref(&places), xor);
        }
    }
    for (index, plane) in planes.iter_mut().enumerate() {
        // The wide half is tabled with the word before it.
        let (half, word) = (index / NARROW, index % NARROW + index / NARROW);
        for (cell, sum) in plane.iter_mut().enumerate() {
            *sum ^= sums.0[half][if cell == LAST {
                LAST
            } else {
                cell % 8 * 16 + cell / 8
            }][word];
        }
    }
    let bit = |bits: Column, cell: usize| (bits[cell / 64] >> (cell % 64)) as u8 & 1;
    std::array::from_fn(|cell| bit(ones, cell) + 2 * bit(twos, cell))
}

/// Fills the tables with one half of the entries, and returns the XOR of them all.
#[inline(always)]
fn tabulate<V: Pod>(
    tables: &mut [[V; 16]],
    block: &[Entry],
    half: usize,
    xor: impl Fn(V, V) -> V,
) -> [u64; WORDS] {
    let mut total = V::zeroed();
    for (four, table) in block.chunks(4).zip(tables) {
        let [a, b, c, d] = std::array::from_fn(|member| {
            four.get(member)
                .map_or(V::zeroed(), |entry| load(entry.words(), 2 * half))
        });
        for (subsets, rest) in
            table
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip([V::zeroed(), c, d, xor(c, d)])
        {
            *subsets = [rest, xor(rest, a), xor(rest, b), xor(xor(rest, a), b)];
        }
        total = xor(total, table[15]);
    }
    cast(total)
}

#[inline(always)]
fn look_up<V: Pod>(
    sums: &mut [[u64; WORDS]; CELLS],
    tables: &[u64; GROUPS * GROUP_WORDS + 256],
    places: &[[u8; LAST]; GROUPS],
    xor: impl Fn(V, V) -> V,
) {
    // Eight cells at a time, so that no sum waits for the one before.
    for (eight, sums) in sums.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let mut vectors: [V; 8] = cast(*sums);
        for (group, places) in places.iter().enumerate() {
            let table = &tables[group * GROUP_WORDS..][..256 + WORDS];
            for (vector, &place) in vectors.iter_mut().zip(&places[8 * eight..]) {
                *vector = xor(*vector, load(table, place.into()));
            }
        }
        *sums = cast(vectors);
    }
}

#[inline(always)]
fn load<V: Pod>(words: &[u64], at: usize) -> V {
    pod_read_unaligned(cast_slice(&words[at..at + WORDS]))
}

/// Transposes the 4×4 bit blocks of four columns, so that each nibble names a subset.
#[inline(always)]
fn places_of(mut columns: [Column; 4]) -> Places {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    for (upper, lower, shift, mask) in [
        (0, 2, 2, 0x33),
        (1, 3, 2, 0x33),
        (0, 1, 1, 0x55),
        (2, 3, 1, 0x55),
    ] {
        let differing: Column = std::array::from_fn(|word| {
            (columns[upper][word] >> shift ^ columns[lower][word]) & (mask * EACH_BYTE)
        });
        xor_into(&mut columns[upper], &differing.map(|bits| bits << shift));
        xor_into(&mut columns[lower], &differing);
    }
    std::array::from_fn(|bit| {
        columns[bit % 4]
            .map(|word| ((word >> (bit / 4 * 4) & (0x0f * EACH_BYTE)) * WORDS as u64).to_le())
    })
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
