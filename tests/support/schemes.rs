//! One scheme of each construction.

use tapdiff::iblt::Scheme;

/// For keys of 4 to 16 bits.
pub fn catalogue(bits: u32) -> Vec<Scheme> {
    let n = 1 << bits;
    [
        Scheme::ternary(n),
        Scheme::grid(n),
        Scheme::triples(n),
        Scheme::latin_squares(n, 3),
        Scheme::array_code(n),
        Scheme::bit_pairs(bits),
        Scheme::primes(n, 3),
        Scheme::recursive(n, 3),
        Scheme::from_matrix(vec![vec![0], vec![1], vec![0, 1]], 2),
        Scheme::two_bit_d3(bits),
        Scheme::two_bit_d4(bits),
        Scheme::power_sums(bits),
        Scheme::one_bit(bits),
        Scheme::constant_weight(bits, 3),
        Scheme::constant_weight_with_total(bits, 3),
        Scheme::bch(bits, 5),
        Scheme::one_cell(bits, 2),
        Scheme::two_cells(bits, 4),
        Scheme::two_cells_d4(bits),
    ]
    .map(Result::unwrap)
    .into()
}
