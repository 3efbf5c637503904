//! Runs the target that the folder in `TAPDIFF_CORPUS` is named after, and seeds that folder.
#![no_main]

#[path = "../tests/support/mod.rs"]
pub mod support;
mod targets;

use std::path::PathBuf;
use std::sync::LazyLock;

use self::targets::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let corpus = PathBuf::from(std::env::var_os("TAPDIFF_CORPUS").expect("start me with fuzz/run"));
    let target = TARGETS
        .iter()
        .find(|it| corpus.ends_with(it.name))
        .expect("no such target");
    for (index, seed) in (target.seeds)().iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
    }
    target
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&TARGET); }, |bytes: &[u8]| (TARGET.check)(bytes));
