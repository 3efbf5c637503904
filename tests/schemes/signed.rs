//! Differences with signs and payloads.

use std::collections::BTreeSet;

use tapdiff::iblt::{Iblt, ListError, Scheme, Sign, Signed, SignedTable};

use crate::model::{Gf, cells_of, every_set};
use crate::support::seeds;

/// Bit i of `minuses` is the sign of key i.
fn difference(rng: &mut fastrand::Rng, keys: &[u64], minuses: u8) -> Vec<Signed<2>> {
    let item = |(i, &key): (usize, &u64)| Signed {
        key,
        payload: [rng.u64(..), rng.u64(..)],
        sign: [Sign::Plus, Sign::Minus][usize::from(minuses >> i & 1)],
    };
    keys.iter().enumerate().map(item).collect()
}

fn list(bits: u32, items: &[Signed<2>]) -> Result<Vec<Signed<2>>, ListError> {
    let [mut ours, mut theirs] = [(); 2].map(|()| SignedTable::new(bits).unwrap());
    for item in items {
        let side = if item.sign == Sign::Plus {
            &mut ours
        } else {
            &mut theirs
        };
        side.insert((item.key, item.payload)).unwrap();
    }
    ours.subtract(&theirs).unwrap();
    ours.list()
}

/// Whether some of the columns (x, x³, 1) sum to zero.
fn are_dependent(field: Gf, keys: &[u64]) -> bool {
    let mut sums = vec![0];
    for &x in keys {
        let column = x | field.power(x, 3) << 16 | 1 << 32;
        if sums.contains(&column) {
            return true;
        }
        sums.extend(sums.clone().iter().map(|sum| sum ^ column));
    }
    false
}

#[test]
fn any_five_keys_list_with_any_signs() {
    let rng = &mut fastrand::Rng::with_seed(1);
    for bits in [2, 3, 4] {
        every_set(1..=(1 << bits) - 1, 5, &mut |keys| {
            for minuses in 0..1 << keys.len() {
                let items = difference(rng, keys, minuses);
                assert_eq!(list(bits, &items), Ok(items));
            }
        });
    }
}

#[test]
fn six_or_seven_keys_list_exactly_when_they_are_unique() {
    let rng = &mut fastrand::Rng::with_seed(2);
    let mut ambiguous = BTreeSet::new();
    every_set(1..=15, 7, &mut |keys| {
        let minuses = rng.u8(..);
        let items = difference(rng, keys, minuses);
        if are_dependent(Gf(4), keys) {
            assert_eq!(list(4, &items), Err(ListError::Ambiguous));
            ambiguous.insert(keys.to_vec());
        } else {
            assert_eq!(list(4, &items), Ok(items));
        }
    });
    assert!(ambiguous.contains(&vec![1, 2, 3, 6, 10, 12]));
}

#[test]
fn seven_wide_keys_list_and_eight_do_not() {
    for seed in seeds(300) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let bits = rng.u32(16..=64);
        let keys: BTreeSet<u64> = (0..=seed % 8)
            .map(|_| rng.u64(1..=u64::MAX >> (64 - bits)))
            .collect();
        let minuses = rng.u8(..);
        let items = difference(rng, &Vec::from_iter(keys), minuses);
        let listed = list(bits, &items);
        assert_eq!(
            listed,
            (items.len() <= 7)
                .then_some(items)
                .ok_or(ListError::Unlistable)
        );
    }
}

#[test]
fn a_cell_that_looks_pure_is_not_believed() {
    // +1, +2, −4 leave a count of 1 and the key 7 in the last cell.
    let items = difference(&mut fastrand::Rng::with_seed(3), &[1, 2, 4], 0b100);
    assert_eq!(list(4, &items), Ok(items));
}

#[test]
fn eight_keys_can_share_a_table() {
    let sets = [
        [16, 17, 18, 19, 20, 21, 24, 25],
        [22, 23, 26, 27, 28, 29, 30, 31],
    ];
    let [one, other] = sets.map(|keys| cells_of(&Scheme::power_sums(5).unwrap(), &keys));
    assert_eq!(one, other);
    assert!(
        list(
            5,
            &difference(&mut fastrand::Rng::with_seed(4), &sets[0], 0)
        )
        .is_err()
    );
}

#[test]
fn a_key_with_two_payloads_fails_the_listing() {
    let items = difference(&mut fastrand::Rng::with_seed(5), &[3, 9, 9], 0b100);
    assert_eq!(list(8, &items), Err(ListError::Unlistable));
}
