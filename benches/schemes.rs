//! Listing time of the BCH scheme, whose root finding is the costly part.

use std::time::Instant;

use tapdiff::iblt::{Iblt, Scheme};

const RUNS: usize = 21;

fn main() {
    println!("BCH with 64-bit keys, median time to list d random keys");
    let mut rng = fastrand::Rng::with_seed(1);
    for d in [8, 32, 128, 512] {
        let time = |_| {
            let mut keys: Vec<u64> = (0..d).map(|_| rng.u64(1..)).collect();
            keys.sort_unstable();
            let mut table = Scheme::bch(64, d).unwrap().table().unwrap();
            keys.iter().for_each(|&key| table.insert(key).unwrap());
            let started = Instant::now();
            assert_eq!(table.list(), Ok(keys));
            started.elapsed()
        };
        let mut times: Vec<_> = (0..RUNS).map(time).collect();
        times.sort_unstable();
        println!(
            "  d = {d:<4}{:>10.3} ms",
            times[RUNS / 2].as_secs_f64() * 1e3
        );
    }
}
