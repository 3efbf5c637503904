//! Every scheme lists every set of up to d keys: all of them in small fields, samples in large ones.

use std::collections::BTreeSet;

use tapdiff::iblt::{BuildError, Family, Iblt, KeyError, ListError, Mismatch, Scheme};

use crate::model::{column_of, every_set, table_of};
use crate::support::seeds;

type Built = Result<Scheme, BuildError>;

fn exhaust(schemes: impl IntoIterator<Item = Built>) {
    for scheme in schemes.into_iter().map(Result::unwrap) {
        every_set(scheme.keys(), scheme.d(), &mut |set| {
            assert_eq!(
                table_of(&scheme, set).list().as_deref(),
                Ok(set),
                "{scheme:?}"
            );
        });
    }
}

#[test]
fn standard_schemes_of_fixed_d_list_every_set() {
    exhaust((2..=30).chain([81]).map(Scheme::ternary));
    exhaust((2..=26).chain([36, 100]).map(Scheme::grid));
    exhaust([2, 9, 30].map(Scheme::triples));
    exhaust([2, 25].map(Scheme::array_code));
    exhaust((2..=5).map(Scheme::bit_pairs));
}

#[test]
fn standard_schemes_of_any_d_list_every_set() {
    for (n, most) in [(4, 4), (9, 5), (16, 6), (25, 5), (64, 3)] {
        exhaust((1..=most).map(|d| Scheme::latin_squares(n, d)));
        exhaust((2..=most).map(|d| Scheme::primes(n, d)));
        exhaust((1..=most).map(|d| Scheme::recursive(n, d)));
    }
}

#[test]
fn short_counters_list_every_set() {
    exhaust((2..=6).map(Scheme::two_bit_d3));
    exhaust((2..=6).map(Scheme::two_bit_d4));
    exhaust((2..=5).map(Scheme::power_sums));
    exhaust((1..=6).map(Scheme::one_bit));
    for k in 1..=5 {
        exhaust((3..=5).map(|bits| Scheme::constant_weight(bits, k)));
        exhaust((3..=5).map(|bits| Scheme::constant_weight_with_total(bits, k)));
    }
}

#[test]
fn general_schemes_list_every_set() {
    exhaust(
        [(2, 3), (3, 2), (3, 7), (4, 4), (4, 9), (5, 5), (6, 3)]
            .map(|(bits, d)| Scheme::bch(bits, d)),
    );
    exhaust([(3, 1), (4, 2), (4, 4), (6, 3), (8, 2)].map(|(bits, d)| Scheme::one_cell(bits, d)));
    exhaust([(4, 4), (5, 4)].map(|(bits, d)| Scheme::two_cells(bits, d)));
    exhaust([4, 5].map(Scheme::two_cells_d4));
}

#[test]
fn the_repaired_chain_lists_every_set_in_gf_8() {
    exhaust([Scheme::two_cells(6, 4)]);
}

#[test]
fn the_repaired_graph_lists_every_set_in_gf_8() {
    exhaust([Scheme::two_cells_d4(6)]);
}

fn large_schemes() -> impl Iterator<Item = Scheme> {
    let built = [
        Scheme::ternary(1 << 64),
        Scheme::grid(1 << 24),
        Scheme::triples(1 << 24),
        Scheme::latin_squares(1 << 20, 9),
        Scheme::latin_squares(729 * 729, 5),
        Scheme::array_code(1 << 24),
        Scheme::bit_pairs(64),
        Scheme::primes(1 << 64, 5),
        Scheme::recursive(1 << 32, 6),
        Scheme::two_bit_d3(64),
        Scheme::two_bit_d4(64),
        Scheme::power_sums(64),
        Scheme::one_bit(64),
        Scheme::constant_weight(32, 3),
        Scheme::constant_weight(64, 8),
        Scheme::constant_weight_with_total(32, 4),
        Scheme::bch(64, 24),
        Scheme::bch(33, 7),
        Scheme::one_cell(20, 2),
        Scheme::one_cell(18, 3),
        // With GF(2^9) and with d = 6 the paper's own form fails.
        Scheme::two_cells(18, 4),
        Scheme::two_cells(15, 6),
        Scheme::two_cells(20, 10),
        Scheme::two_cells_d4(8),
        Scheme::two_cells_d4(18),
    ];
    built.into_iter().map(Result::unwrap)
}

/// Keys from a stretch of the universe. Close keys share cells, so they are the harder case.
fn random_set(rng: &mut fastrand::Rng, scheme: &Scheme, most: usize) -> Vec<u64> {
    let (first, last) = scheme.keys().into_inner();
    let span = ((last - first) >> rng.u32(..=last.ilog2())).max(4 * most as u64);
    let start = rng.u64(first..=last - span);
    let keys: BTreeSet<u64> = (0..most).map(|_| start + rng.u64(..=span)).collect();
    keys.into_iter().collect()
}

#[test]
fn large_schemes_list_random_differences() {
    for scheme in large_schemes() {
        for seed in seeds(200) {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let size = if rng.bool() {
                scheme.d()
            } else {
                rng.usize(1..=scheme.d())
            };
            let missing = random_set(rng, &scheme, size);
            let mut shared = random_set(rng, &scheme, 20);
            shared.retain(|key| !missing.contains(key));
            let mut table = table_of(&scheme, &[&missing[..], &shared].concat());
            table.subtract(&table_of(&scheme, &shared)).unwrap();
            assert_eq!(
                table.list().as_ref(),
                Ok(&missing),
                "{}, seed {seed}",
                scheme.name()
            );
            missing.iter().for_each(|&key| table.delete(key).unwrap());
            assert_eq!(table.occupied_cells().count(), 0);
        }
    }
}

#[test]
fn bch_lists_in_every_field() {
    let rng = &mut fastrand::Rng::with_seed(1);
    for (bits, d) in (6..=64).map(|bits| (bits, 8)).chain([(64, 128)]) {
        let scheme = Scheme::bch(bits, d).unwrap();
        let set = random_set(rng, &scheme, d);
        assert_eq!(table_of(&scheme, &set).list(), Ok(set), "{bits} bits");
    }
}

#[test]
fn a_general_difference_lists_the_keys_of_both_sides() {
    for scheme in large_schemes().filter(|it| it.family() == Family::General) {
        let mut table = table_of(&scheme, &[5, 9]);
        table.subtract(&table_of(&scheme, &[9, 200])).unwrap();
        assert_eq!(table.list(), Ok(vec![5, 200]));
    }
}

#[test]
fn an_overfull_table_fails_or_gives_a_set_with_the_same_table() {
    for scheme in large_schemes() {
        let mut failures = 0;
        for seed in seeds(30) {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let table = table_of(
                &scheme,
                &random_set(rng, &scheme, scheme.d() + 1 + seed as usize % 9),
            );
            match table.list() {
                Ok(set) => assert!(set.len() <= scheme.d() && table_of(&scheme, &set) == table),
                Err(error) => failures += u32::from(error == ListError::Unlistable),
            }
        }
        assert!(failures > 0, "{}", scheme.name());
    }
}

#[test]
fn keys_touch_as_many_cells_as_the_scheme_says() {
    for scheme in large_schemes().filter(|it| it.family() != Family::General) {
        for key in [*scheme.keys().start(), 77, *scheme.keys().end()] {
            let touched = column_of(&scheme, key).len() as u64;
            assert!(touched <= scheme.most_cells_per_key(), "{}", scheme.name());
            assert_eq!(
                scheme.cells_per_key().unwrap_or(touched),
                touched,
                "{}",
                scheme.name()
            );
        }
    }
}

#[test]
fn tables_take_the_memory_that_they_report() {
    for scheme in large_schemes() {
        let table = scheme.table().unwrap();
        assert_eq!(
            table.allocated_bytes() as u128,
            table.size_bits().div_ceil(64) * 8
        );
    }
}

#[test]
fn what_cannot_work_gives_a_typed_error() {
    for built in [
        Scheme::ternary(0),
        Scheme::grid((1 << 64) + 1),
        Scheme::primes(100, 1),
        Scheme::latin_squares(100, 0),
        Scheme::two_bit_d4(0),
        Scheme::one_bit(65),
        Scheme::constant_weight(8, 0),
        Scheme::bch(64, 0),
        Scheme::bch(64, usize::MAX),
        Scheme::one_cell(4, 5),
        Scheme::two_cells(16, 5),
        Scheme::two_cells(4, 8),
        Scheme::two_cells_d4(3),
        Scheme::from_matrix(vec![], 1),
        Scheme::from_matrix(vec![vec![0], vec![]], 1),
    ] {
        assert!(matches!(built, Err(BuildError::Parameters(_))), "{built:?}");
    }
    let huge = Scheme::one_cell(64, 8).unwrap();
    assert_eq!(
        huge.table().unwrap_err(),
        BuildError::TooLarge {
            bits: huge.table_bits()
        }
    );

    let mut table = table_of(&Scheme::bch(8, 3).unwrap(), &[7]);
    assert_eq!(table.insert(0), Err(KeyError(0)));
    assert_eq!(table.delete(256), Err(KeyError(256)));
    assert_eq!(
        table.subtract(&table_of(&Scheme::bch(8, 4).unwrap(), &[7])),
        Err(Mismatch)
    );
    assert_eq!(table.list(), Ok(vec![7]));
}

#[test]
fn a_users_matrix_lists_what_peels() {
    let triangle = vec![vec![0, 1], vec![1, 2], vec![0, 2], vec![3]];
    exhaust([Scheme::from_matrix(triangle.clone(), 2)]);
    let overrated = Scheme::from_matrix(triangle, 3).unwrap();
    assert_eq!(
        table_of(&overrated, &[0, 1, 2]).list(),
        Err(ListError::Unlistable)
    );
}
