//! Sizes against the formulas of the paper's Table I, for n = 2^r.

use tapdiff::iblt::{BuildError, Scheme};

fn widths(from: u32) -> impl Iterator<Item = (u32, f64, u128)> {
    // Beyond this the formulas would need more than a float's precision.
    (from..=48).map(|r| (r, f64::from(r).exp2(), 1 << r))
}

fn bits(scheme: Result<Scheme, BuildError>) -> f64 {
    scheme.unwrap().table_bits() as f64
}

#[test]
fn standard_schemes() {
    for (r, n, keys) in widths(4) {
        let (cell, root) = (2.0 * f64::from(r), n.sqrt());
        assert_eq!(
            bits(Scheme::ternary(keys)),
            (3.0 * n.log(3.0)).ceil() * cell
        );
        assert_eq!(bits(Scheme::grid(keys)), (2.0 * root).ceil() * cell);
        assert_eq!(
            bits(Scheme::triples(keys)),
            3.0 * (2.0 * (n / 6.0).sqrt().ceil() + 1.0) * cell
        );
        assert!(bits(Scheme::array_code(keys)) <= 4.0 * (2.0 * n).sqrt().ceil() * cell);
        assert_eq!(bits(Scheme::bit_pairs(r)), 4.0 * f64::from(r) * cell);
        // The formula needs ⌈√n⌉ to be a prime power, as it is for even r.
        let excess = bits(Scheme::latin_squares(keys, 5)) / (5.0 * root.ceil() * cell);
        assert!(if r % 2 == 0 {
            excess == 1.0
        } else {
            (1.0..1.2).contains(&excess)
        });
    }
}

#[test]
fn standard_schemes_of_polylogarithmic_size() {
    for ((r, _, keys), d) in widths(4).flat_map(|width| (2..=5).map(move |d| (width, d))) {
        let cells = |scheme: Result<Scheme, BuildError>| scheme.unwrap().cells();
        assert!(cells(Scheme::primes(keys, d)) <= (d as u128 * u128::from(r)).pow(2));
        assert!(cells(Scheme::recursive(keys, d)) <= 3 * u128::from(r).pow(d.ilog2()));
    }
}

#[test]
fn standard_indel_schemes() {
    for (width, n, _) in widths(2) {
        let r = f64::from(width);
        assert_eq!(bits(Scheme::two_bit_d3(width)), (r + 2.0) * (r + 1.0));
        assert_eq!(bits(Scheme::two_bit_d4(width)), (r + 2.0) * (2.0 * r + 1.0));
        assert_eq!(bits(Scheme::power_sums(width)), (r + 2.0) * (2.0 * r + 1.0));
        assert_eq!(bits(Scheme::one_bit(width)), (r + 1.0) * (r + 1.0));
        for k in 3..=6 {
            let choices = |m: u32| (0..k).fold(1, |c, i| c * u128::from(m - i) / u128::from(i + 1));
            let lambda = f64::from((k..).find(|&m| choices(m) as f64 >= n).unwrap());
            assert_eq!(bits(Scheme::constant_weight(width, k)), (r + 1.0) * lambda);
            assert_eq!(
                bits(Scheme::constant_weight_with_total(width, k)),
                (r + 1.0) * (lambda + 1.0)
            );
        }
    }
}

#[test]
fn general_schemes() {
    for (width, n, _) in widths(8) {
        let r = f64::from(width);
        for d in 1..=12 {
            let blocks = |k: f64| (2.0 * n / (n.powf(k / d as f64) - 2.0)).ceil();
            assert_eq!(bits(Scheme::bch(width, d)), d as f64 * r);
            if width as usize > d {
                assert!(bits(Scheme::one_cell(width, d)) <= blocks(1.0) * r);
            }
            if d >= 4 && d % 2 == 0 && width as usize >= 2 * d {
                assert!(bits(Scheme::two_cells(width, d)) <= (blocks(2.0) + 1.0) * r);
            }
        }
        let triangles = (2.0 * n / (3.0 * n.sqrt() - 4.0)).ceil();
        assert!(bits(Scheme::two_cells_d4(width)) <= (2.0 * triangles + 1.0) * r);
    }
}
