//! The fuzz targets on seeded mutations of their seeds, without a fuzzer.

pub mod support;
#[path = "../fuzz/targets/mod.rs"]
mod targets;

fn mutate(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..bytes.len());
    match rng.u8(..8) {
        0 => bytes.truncate(at + 1),
        1 => _ = bytes.splice(at..at, vec![0xff; rng.usize(..10)]),
        2 => bytes[at] = 0,
        3 => bytes[at] = 0xff,
        4 => bytes[at] ^= 1 << rng.u8(..8),
        _ => bytes[at] = rng.u8(..),
    }
}

#[test]
fn no_mutation_causes_a_panic() {
    for target in &targets::TARGETS {
        let seeds = (target.seeds)();
        for seed in support::seeds(5000) {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut bytes = rng.choice(&seeds).unwrap().clone();
            (0..rng.u8(1..6)).for_each(|_| mutate(rng, &mut bytes));
            let outcome = std::panic::catch_unwind(|| (target.check)(&bytes));
            assert!(outcome.is_ok(), "{}, seed {seed}", target.name);
        }
    }
}
