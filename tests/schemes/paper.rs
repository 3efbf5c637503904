//! Where the paper is wrong as printed: each counterexample breaks its form, and not ours.

use tapdiff::iblt::{Iblt, Scheme};

use crate::model::{Gf, cells_of, column_of, every_set, table_of};

/// What Algorithm 1 may output: the XOR of any two cells whose counters differ by one.
fn printed_candidates(cells: &[(u64, u64)], differ_by_one: fn(u64, u64) -> bool) -> Vec<u64> {
    let pairs = cells.iter().flat_map(|a| cells.iter().map(move |b| (a, b)));
    pairs
        .filter(|(a, b)| differ_by_one(a.0, b.0))
        .map(|(a, b)| a.1 ^ b.1)
        .collect()
}

#[test]
fn algorithm_1_names_keys_that_are_not_there() {
    let modulo_4: fn(u64, u64) -> bool = |a, b| a == (b + 1) % 4;
    let as_integers: fn(u64, u64) -> bool = |a, b| a == b + 1;
    for (scheme, set, reading, stranger) in [
        (Scheme::two_bit_d3(3), &[1, 2, 3][..], modulo_4, Some(0)),
        (Scheme::two_bit_d4(2), &[1, 2, 3], modulo_4, Some(0)),
        (Scheme::two_bit_d4(3), &[1, 3, 5, 6], as_integers, Some(2)),
        (Scheme::two_bit_d4(4), &[3, 9, 10, 11], as_integers, None),
    ] {
        let scheme = scheme.unwrap();
        let cells = cells_of(&scheme, set);
        assert!(
            cells.iter().all(|cell| cell.0 != 1),
            "plain peeling would do"
        );
        let candidates = printed_candidates(&cells, reading);
        assert!(
            stranger.map_or(candidates.is_empty(), |key| candidates.contains(&key)),
            "{set:?}"
        );
        assert_eq!(table_of(&scheme, set).list().unwrap(), set);
    }
}

#[test]
fn one_key_can_look_like_three_in_the_last_cell() {
    let scheme = Scheme::one_bit(2).unwrap();
    for set in [&[0][..], &[1, 2, 3]] {
        assert_eq!(cells_of(&scheme, set).last(), Some(&(1, 0)));
        assert_eq!(table_of(&scheme, set).list().unwrap(), set);
    }
}

/// The printed Construction 2 for the x values of each block: every cell's power sums.
fn printed_chain(field: Gf, d: u32, blocks: [&[u64]; 2]) -> [Vec<u64>; 3] {
    let exponents = |from: u32| (from + 1..from + d).step_by(2).collect::<Vec<_>>();
    let [upper, lower] = [0, d].map(|from| blocks.map(|it| field.power_sums(it, &exponents(from))));
    let middle = lower[0].iter().zip(&upper[1]).map(|(a, b)| a ^ b).collect();
    [upper[0].clone(), middle, lower[1].clone()]
}

/// Checks that `scheme` tells apart the two halves of a set of keys that the paper confuses.
fn assert_told_apart(scheme: Scheme, mut keys: Vec<u64>) {
    keys.sort_unstable();
    for half in keys.chunks(keys.len().div_ceil(2)) {
        assert_eq!(table_of(&scheme, half).list().unwrap(), half);
    }
}

#[test]
fn construction_2_gives_two_sets_one_table() {
    assert_eq!(Gf(4).power_sums(&[1, 6, 7], &[5, 7]), [0, 0]);
    assert_eq!(
        printed_chain(Gf(4), 4, [&[1, 2, 3], &[6]]).map(|it| it[0] | it[1] << 4),
        [0x60, 0x67, 0x67]
    );
    for (s, d, blocks) in [
        (9, 4, [&[2, 84, 200, 304, 430][..], &[1, 41, 227]]),
        (4, 6, [&[1, 2, 3, 4, 5, 6, 7], &[1, 2, 3, 4, 5]]),
        (
            8,
            6,
            [&[6, 11, 68, 165, 209, 221, 224], &[11, 15, 30, 150, 200]],
        ),
    ] {
        assert!(
            printed_chain(Gf(s), d, blocks)
                .concat()
                .iter()
                .all(|&sum| sum == 0)
        );
        let block_size = (1 << s) - 1;
        let keys =
            (0..2).flat_map(|i| blocks[i].iter().map(move |x| i as u64 * block_size + x - 1));
        assert_told_apart(
            Scheme::two_cells(s * d / 2, d as usize).unwrap(),
            keys.collect(),
        );
    }
}

#[test]
fn construction_3_gives_two_sets_one_table() {
    const TRIANGLE: [[usize; 2]; 3] = [[0, 1], [1, 2], [0, 2]];
    for (s, edges) in [
        (3, [&[2, 3, 4, 7][..], &[], &[2, 3, 4, 7]]),
        (4, [&[5, 8, 13], &[], &[5, 8, 13]]),
        (5, [&[2], &[15, 18, 25, 28, 29], &[2]]),
    ] {
        let mut cells = [0; 3];
        for (ends, values) in TRIANGLE.iter().zip(edges) {
            for (&end, exponents) in ends.iter().zip([[1, 3], [5, 7]]) {
                let sums = Gf(s).power_sums(values, &exponents);
                cells[end] ^= sums[0] | sums[1] << s;
            }
        }
        assert_eq!(cells, [0; 3]);
        let block_size = (1 << s) - 2;
        let keys = (0..3).flat_map(|i| edges[i].iter().map(move |x| i as u64 * block_size + x - 2));
        assert_told_apart(Scheme::two_cells_d4(2 * s).unwrap(), keys.collect());
    }
}

fn has_stopping_set(columns: Vec<Vec<u64>>, d: usize) -> bool {
    let scheme = Scheme::from_matrix(columns, d).unwrap();
    let mut stops = false;
    every_set(scheme.keys(), d, &mut |set| {
        stops = stops || table_of(&scheme, set).list().is_err()
    });
    stops
}

#[test]
fn the_array_code_needs_a_prime_above_3() {
    let column = |u: u64| (0..4).map(|j| 3 * j + (u % 3 + j * (u / 3)) % 3).collect();
    assert!(has_stopping_set((0..6).map(column).collect(), 7));
    assert_eq!(Scheme::array_code(9).unwrap().cells(), 4 * 5);
}

#[test]
fn the_whole_triple_system_would_stall() {
    let scheme = Scheme::triples(24).unwrap();
    let q = scheme.cells() as u64 / 3;
    let kept = scheme.keys().map(|key| column_of(&scheme, key));
    let left_out = (0..q).map(|x| vec![x, q + x, 2 * q + x]);
    assert!(has_stopping_set(kept.chain(left_out).collect(), 5));
}
