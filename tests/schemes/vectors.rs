//! Tables that were worked out apart from this code.

use tapdiff::iblt::{Iblt, Scheme};

use crate::model::{Gf, cells_of, column_of, table_of};

#[test]
fn standard_columns() {
    for (scheme, cells, key, column) in [
        (Scheme::ternary(9), 6, 7, &[0, 1, 2, 4][..]),
        (Scheme::grid(16), 8, 7, &[3, 5]),
        (Scheme::triples(24), 15, 3, &[0, 2, 6]),
        (Scheme::latin_squares(25, 3), 15, 7, &[2, 8, 14]),
        (Scheme::array_code(25), 20, 7, &[2, 8, 14, 15]),
        (Scheme::bit_pairs(3), 12, 2, &[0, 3, 4, 7, 9, 10]),
        (Scheme::primes(16, 2), 10, 7, &[1, 3, 7]),
        (Scheme::recursive(16, 4), 15, 11, &[5, 10, 11]),
    ] {
        let scheme = scheme.unwrap();
        assert_eq!(
            (scheme.cells(), &column_of(&scheme, key)[..]),
            (cells, column),
            "{}",
            scheme.name()
        );
    }
    assert_eq!(
        [256, 65536].map(|n| Scheme::recursive(n, 4).unwrap().cells()),
        [57, 233]
    );
}

#[test]
fn short_counters() {
    let two_bits = cells_of(&Scheme::two_bit_d4(3).unwrap(), &[1, 3, 5, 6]);
    assert_eq!(
        two_bits,
        [(3, 7), (2, 5), (2, 3), (2, 7), (2, 3), (3, 0), (0, 1)]
    );
    let one_bit = cells_of(&Scheme::one_bit(3).unwrap(), &[1, 2, 4]);
    assert_eq!(one_bit, [(1, 1), (1, 2), (1, 4), (1, 7)]);
    let pairs = Scheme::constant_weight(3, 2).unwrap();
    assert_eq!(
        [0, 1, 2, 3].map(|key| column_of(&pairs, key)),
        [[0, 1], [0, 2], [1, 2], [0, 3]]
    );
}

#[test]
fn a_signed_difference() {
    let scheme = Scheme::power_sums(4).unwrap();
    let mut table = table_of(&scheme, &[1, 2]);
    table.subtract(&table_of(&scheme, &[7, 12])).unwrap();
    assert_eq!(
        table.occupied_cells().collect::<Vec<_>>(),
        [
            (0, 0, 6),
            (1, 0, 5),
            (2, 2, 11),
            (3, 3, 12),
            (4, 0, 6),
            (7, 0, 14),
            (8, 0, 8)
        ]
    );
    assert_eq!(
        Gf(4).power_sums(&[1, 2, 7, 12], &[1, 3, 5, 7, 9, 11, 13]),
        [8, 0, 0, 2, 0, 5, 3]
    );
}

#[test]
fn general_cells() {
    let sums = |scheme: &Scheme, keys: &[u64]| -> Vec<(u64, u64)> {
        table_of(scheme, keys)
            .occupied_cells()
            .map(|(index, _, sum)| (index, sum))
            .collect()
    };
    for (scheme, cells, keys, expected) in [
        (
            Scheme::bch(4, 3),
            3,
            &[1, 2, 7][..],
            &[(0, 4), (1, 8), (2, 1)][..],
        ),
        (
            Scheme::one_cell(8, 2),
            18,
            &[0, 1, 20],
            &[(0, 0x93), (1, 0x16)],
        ),
        (
            Scheme::two_cells(8, 4),
            20,
            &[0, 1, 2, 20],
            &[(0, 0xA4), (1, 0x72), (2, 0xDE)],
        ),
        (
            Scheme::two_cells_d4(8),
            18,
            &[56, 57, 240, 255],
            &[(0, 0xB4), (4, 0xA4), (5, 0x77), (13, 0xBC), (17, 0xDA)],
        ),
    ] {
        let scheme = scheme.unwrap();
        assert_eq!(
            (scheme.cells(), &sums(&scheme, keys)[..]),
            (cells, expected),
            "{}",
            scheme.name()
        );
    }
    assert_eq!(
        [16, 32].map(|bits| Scheme::two_cells_d4(bits).unwrap().cells()),
        [180, 43700]
    );
}

#[test]
fn bch_cells_are_power_sums() {
    let rng = &mut fastrand::Rng::with_seed(1);
    for bits in (2..=9).chain([64]) {
        let scheme = Scheme::bch(bits, 3).unwrap();
        for _ in 0..100 {
            let key = rng.u64(scheme.keys());
            let sums: Vec<u64> = cells_of(&scheme, &[key]).iter().map(|it| it.1).collect();
            assert_eq!(sums, Gf(bits).power_sums(&[key], &[1, 3, 5]));
        }
    }
}
