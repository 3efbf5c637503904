//! The agent's table at full width: hashed rows, and guarantee rows that finish their stalls.

use std::collections::{HashMap, HashSet};

use tapdiff::internals::{Entry, Geometry, HashedRows, Sign, Table};

use crate::support::seeds;

const SEED: u64 = 7;

fn entry(rng: &mut fastrand::Rng) -> Entry {
    let words = if rng.bool() { 2 } else { 5 };
    Entry::new(
        SEED,
        rng.u64(..),
        std::array::from_fn(|i| if i < words { rng.u64(..) } else { 0 }),
    )
}

fn signed(rng: &mut fastrand::Rng, entries: &[Entry]) -> Vec<(Entry, Sign)> {
    let sign = |&it: &Entry| (it, if rng.bool() { Sign::Plus } else { Sign::Minus });
    sorted(entries.iter().map(sign).collect())
}

fn sorted(mut items: Vec<(Entry, Sign)>) -> Vec<(Entry, Sign)> {
    items.sort_by_key(|it| it.0.key());
    items
}

fn entries(rng: &mut fastrand::Rng, count: usize) -> Vec<Entry> {
    (0..count).map(|_| entry(rng)).collect()
}

/// Two tables that share much, subtracted.
fn difference(geometry: Geometry, items: &[(Entry, Sign)]) -> Table {
    let shared = entries(&mut fastrand::Rng::with_seed(u64::MAX), 500);
    let [mut ours, theirs] = [Sign::Plus, Sign::Minus].map(|side| {
        let own = items.iter().filter(|it| it.1 == side).map(|it| it.0);
        let mut table = Table::new(geometry);
        table.insert_all(&own.chain(shared.iter().copied()).collect::<Vec<_>>());
        table
    });
    ours.subtract(&theirs).unwrap();
    ours
}

/// Entries that all fall into the same three cells, found by the rows' public behaviour.
fn colliding(rng: &mut fastrand::Rng, geometry: Geometry, count: usize) -> Vec<Entry> {
    let mut by_cells = HashMap::<Vec<u8>, Vec<Entry>>::new();
    loop {
        let (entry, mut rows) = (entry(rng), HashedRows::new(geometry));
        rows.insert_all(&[entry]);
        // The counters follow the geometry's two bytes and the length's two.
        let counters =
            postcard::to_stdvec(&rows).unwrap()[4..][..geometry.cells().div_ceil(4)].to_vec();
        let same = by_cells.entry(counters).or_default();
        same.push(entry);
        if same.len() == count {
            return same.clone();
        }
    }
}

#[test]
fn a_constructed_stall_of_up_to_seven_is_finished() {
    let geometry = Geometry::for_capacity(16);
    for seed in seeds(60) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut set = colliding(rng, geometry, 2 + seed as usize % 6);
        if set.len() < 5 {
            set.extend(entries(rng, 3));
        }
        let items = signed(rng, &set);
        let table = difference(geometry, &items);
        assert!(
            table.hashed.clone().list(SEED, None).is_err(),
            "seed {seed} peels"
        );
        assert_eq!(sorted(table.list(SEED).unwrap()), items, "seed {seed}");
    }
}

#[test]
fn a_table_lists_its_capacity() {
    for capacity in [1, 5, 60, 1000, 20_000] {
        for seed in seeds(8) {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let set = entries(rng, capacity);
            let items = signed(rng, &set);
            let listed = difference(Geometry::for_capacity(capacity), &items).list(SEED);
            assert!(sorted(listed.unwrap()) == items, "{capacity}, seed {seed}");
        }
    }
}

#[test]
fn any_load_and_fold_lists_everything_or_says_what_is_left() {
    let mut outcomes = HashSet::new();
    for seed in seeds(2000) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let count = rng.usize(..400) >> rng.u8(..7);
        let set = entries(rng, count);
        let items = signed(rng, &set);
        let mut table = difference(Geometry::for_capacity(200), &items);
        table.hashed = table.hashed.folded(rng.u8(..9));
        let listed = table.list(SEED);
        outcomes.insert(listed.is_ok());
        match listed {
            Ok(listed) => assert!(sorted(listed) == items, "seed {seed}"),
            Err(left) => assert!(
                count > 7 && left.cells_left > 0 && left.at_least <= count,
                "seed {seed}"
            ),
        }
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn rows_survive_the_wire_and_damage_invents_nothing() {
    let rng = &mut fastrand::Rng::with_seed(1);
    let set = entries(rng, 12);
    let items = signed(rng, &set);
    let table = difference(Geometry::for_capacity(16), &items);
    let bytes = postcard::to_stdvec(&(&table.hashed, &table.guarantee)).unwrap();
    let list = |bytes: &[u8]| {
        let (hashed, guarantee) = postcard::from_bytes(bytes).ok()?;
        Table { hashed, guarantee }.list(SEED).ok().map(sorted)
    };
    assert_eq!(list(&bytes).as_ref(), Some(&items));
    for position in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[position] ^= 1 << rng.u8(..8);
        assert!(
            list(&damaged).is_none_or(|listed| listed == items),
            "byte {position}"
        );
    }
}
