//! Generated traffic with known drops, for the tests, the benchmarks and `captures/`. Only
//! `meters`, `schemes`, `world` and `results` use tapdiff's own code.
#![allow(missing_docs)]

pub mod chain;
pub mod files;
pub mod frames;
pub mod harness;
pub mod meters;
pub mod network;
pub mod oracle;
pub mod packet;
pub mod path;
pub mod report;
pub mod results;
pub mod samples;
pub mod schemes;
pub mod talks;
pub mod tcp;
pub mod traffic;
pub mod tunnels;
pub mod wifi;
pub mod world;

pub const MS: i64 = 1_000_000;
pub const SECOND: i64 = 1_000_000_000;
/// When generated traffic begins: 2026-01-01.
pub const START: i64 = 1_767_225_600 * SECOND;
pub const UPSTREAM_NETS: [&str; 2] = ["10.0.0.0/8", "2001:db8:1::/48"];

/// The seeds of a property test: `usual` many, or the range in `TAPDIFF_SEEDS`, such as `0..500`.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let Some(text) = std::env::var_os("TAPDIFF_SEEDS") else {
        return 0..usual;
    };
    let range = text.to_str().and_then(seed_range);
    range.unwrap_or_else(|| panic!("TAPDIFF_SEEDS is {text:?}, and must be a range such as 0..500"))
}

/// Seeds that once showed a fault. They join the usual ones, but not those of `TAPDIFF_SEEDS`.
pub fn known(seeds: &[u64]) -> impl Iterator<Item = u64> {
    let is_usual = std::env::var_os("TAPDIFF_SEEDS").is_none();
    seeds.iter().copied().filter(move |_| is_usual)
}

/// `None` unless `text` is a range that holds a seed.
pub fn seed_range(text: &str) -> Option<std::ops::Range<u64>> {
    let (from, to) = text.split_once("..")?;
    Some(from.parse().ok()?..to.parse().ok()?).filter(|it| !it.is_empty())
}

/// Traffic and a path with any mix of loss, bursts, delay, jitter, reordering, duplicates,
/// identical packets and silences.
pub fn random_case(seed: u64) -> (traffic::Traffic, path::Path) {
    fn pick<T: Copy>(rng: &mut fastrand::Rng, choices: &[T]) -> T {
        choices[rng.usize(..choices.len())]
    }
    let rng = &mut fastrand::Rng::with_seed(seed);
    let per_second = pick(rng, &[3, 40, 1000, 5000]);
    let traffic = traffic::Traffic {
        seed,
        per_second,
        packets: (per_second as usize * 5).max(300),
        identical: pick(rng, &[0.0, 0.0, 0.05, 0.6]),
        flows: pick(rng, &[1, 8, 300]),
        idle: (
            pick(rng, &[0.0, 0.5]) / per_second as f64,
            pick(rng, &[300 * MS, 2500 * MS]),
        ),
        ..Default::default()
    };
    let path = path::Path {
        seed: !seed,
        loss: pick(rng, &[0.0, 0.001, 0.02, 0.3, 0.9, 1.0]),
        burst: pick(rng, &[1, 1, 20, 700]),
        spared: 0,
        delay: pick(rng, &[MS / 20, 3 * MS, 200 * MS, 600 * MS]),
        jitter: pick(rng, &[0, MS, 40 * MS, 250 * MS]),
        reorders: rng.bool(),
        // A copy that is made and an identical one that is lost cannot be told from neither.
        duplicates: if traffic.identical > 0.0 {
            0.0
        } else {
            pick(rng, &[0.0, 0.02])
        },
        hops: 1,
    };
    (traffic, path)
}
