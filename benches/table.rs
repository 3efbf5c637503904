//! What the agent's table costs: time to insert and to list, and bytes for each listable packet,
//! beside a textbook IBLT.

use std::hint::black_box;
use std::time::Instant;

use tapdiff::internals::{Entry, Geometry, GuaranteeRows, HashedRows, Table};

type Payload = [u64; 5];

const SEED: u64 = 0x7A9D_1FF0;
const BATCH: usize = 256;
const CAPACITY: usize = 4096;
const TRIALS: u64 = 1000;

fn payload(rng: &mut fastrand::Rng, wide: bool) -> Payload {
    std::array::from_fn(|word| if word < 2 || wide { rng.u64(..) } else { 0 })
}

fn entries(count: usize, wide: bool, seed: u64) -> Vec<Entry> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count)
        .map(|_| Entry::new(SEED, rng.u64(..), payload(&mut rng, wide)))
        .collect()
}

/// The best of many short runs, in nanoseconds: other work on the machine only ever adds time.
fn best_time<T>(runs: usize, mut prepare: impl FnMut() -> T, mut work: impl FnMut(T)) -> f64 {
    let times = (0..runs).map(|_| {
        let input = prepare();
        let start = Instant::now();
        work(black_box(input));
        start.elapsed()
    });
    times.min().unwrap_or_default().as_secs_f64() * 1e9
}

/// Nanoseconds an entry. Each batch is made afresh, as in a capture thread, and that is included.
fn insert_time(wide: bool, mut insert: impl FnMut(&[Entry])) -> f64 {
    const BATCHES: usize = 128;
    let mut rng = fastrand::Rng::with_seed(1);
    let payloads: Vec<Payload> = (0..BATCH).map(|_| payload(&mut rng, wide)).collect();
    let mut batch = [Entry::default(); BATCH];
    let mut tag = 0;
    let fill_and_insert = |()| {
        for _ in 0..BATCHES {
            for (entry, payload) in batch.iter_mut().zip(&payloads) {
                tag += 1;
                *entry = Entry::new(black_box(SEED), tag, *payload);
            }
            insert(black_box(&batch));
        }
    };
    best_time(200, || (), fill_and_insert) / (BATCHES * BATCH) as f64
}

fn filled(capacity: usize, entries: &[Entry]) -> Table {
    let mut table = Table::new(Geometry::for_capacity(capacity));
    table.insert_all(entries);
    table
}

/// Microseconds to list `count` entries from rows that are halved `folds` times.
fn list_time(capacity: usize, folds: u8, count: usize, wide: bool) -> f64 {
    let mut table = filled(capacity, &entries(count, wide, 2));
    table.hashed = table.hashed.folded(folds);
    let list = |table: Table| assert_eq!(table.list(SEED).map(|all| all.len()).ok(), Some(count));
    best_time(200, || table.clone(), list) / 1e3
}

/// A cell of the baseline: a 32-bit counter, a 64-bit checksum and the entry, with no padding.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct TextbookCell<const WORDS: usize> {
    count: i32,
    checksum: u64,
    sum: [u64; WORDS],
}

/// An IBLT with as many hashed cells as ours, and no guarantee rows.
struct Textbook<const WORDS: usize>(Vec<TextbookCell<WORDS>>);

impl<const WORDS: usize> Textbook<WORDS> {
    fn new() -> Self {
        let empty = TextbookCell {
            count: 0,
            checksum: 0,
            sum: [0; WORDS],
        };
        Textbook(vec![empty; Geometry::for_capacity(CAPACITY).cells()])
    }

    fn insert_all(&mut self, entries: &[Entry]) {
        let width = self.0.len() / 3;
        for entry in entries {
            let checksum = entry
                .key()
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                .rotate_left(32);
            let word = |i: usize| i.checked_sub(1).map_or(entry.key(), |i| entry.payload()[i]);
            for row in 0..3 {
                let hash = (entry.key() >> (21 * row)) as usize & 0x1F_FFFF;
                let cell = &mut self.0[row * width + ((hash * width) >> 21)];
                let sum = cell.sum;
                cell.count = cell.count.wrapping_add(1);
                cell.checksum ^= checksum;
                cell.sum = std::array::from_fn(|i| sum[i] ^ word(i));
            }
        }
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }
}

fn row(name: &str, measure: impl Fn(bool) -> f64) {
    println!(
        "  {name:<52}{:>10.1}{:>10.1}",
        measure(false),
        measure(true)
    );
}

fn heading(title: &str) {
    println!("{title:<54}{:>10}{:>10}", "narrow", "wide");
}

fn main() {
    heading("Make and insert an entry, ns");
    row("making it alone", |wide| insert_time(wide, |_| ()));
    row("hashed rows", |wide| {
        let mut rows = HashedRows::new(Geometry::for_capacity(CAPACITY));
        insert_time(wide, |batch| rows.insert_all(batch))
    });
    row("guarantee rows", |wide| {
        let mut rows = GuaranteeRows::default();
        insert_time(wide, |batch| rows.insert_all(batch))
    });
    for capacity in [CAPACITY, 1 << 16, 1 << 20] {
        row(&format!("both, capacity {capacity}"), |wide| {
            let mut table = filled(capacity, &[]);
            insert_time(wide, |batch| table.insert_all(batch))
        });
    }
    row("textbook IBLT", |wide| {
        let (mut narrow, mut broad) = (Textbook::<3>::new(), Textbook::<6>::new());
        insert_time(wide, |batch| {
            if wide {
                broad.insert_all(batch)
            } else {
                narrow.insert_all(batch)
            }
        })
    });

    heading("List a difference, µs");
    for (capacity, count) in [
        (16, 4),
        (CAPACITY, 0),
        (CAPACITY, 4),
        (CAPACITY, 1000),
        (CAPACITY, CAPACITY),
    ] {
        row(&format!("{count} entries, capacity {capacity}"), |wide| {
            list_time(capacity, 0, count, wide)
        });
    }
    for count in [2, 7] {
        row(
            &format!("{count} entries, by the guarantee rows alone"),
            |wide| list_time(CAPACITY, u8::MAX, count, wide),
        );
    }

    heading(&format!("At capacity {CAPACITY}"));
    let per_packet = |bytes: usize| bytes as f64 / CAPACITY as f64;
    row("bytes a listable packet", |wide| {
        per_packet(filled(CAPACITY, &entries(1, wide, 3)).bytes())
    });
    row("the same in the textbook IBLT", |wide| {
        per_packet(if wide {
            Textbook::<6>::new().bytes()
        } else {
            Textbook::<3>::new().bytes()
        })
    });
    row(&format!("full tables that list, % of {TRIALS}"), |wide| {
        let lists = |&trial: &u64| {
            filled(CAPACITY, &entries(CAPACITY, wide, trial))
                .list(SEED)
                .is_ok()
        };
        100.0 * (0..TRIALS).filter(lists).count() as f64 / TRIALS as f64
    });
}
