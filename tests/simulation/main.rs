//! The live engine on virtual time, against an exact join. `TAPDIFF_SEEDS` runs more cases.

mod differential;
mod faults;
mod learning;
mod paths;
mod rewriting;
#[path = "../support/mod.rs"]
pub mod support;
mod vectors;

#[test]
fn seeds_that_would_run_nothing_are_refused() {
    assert_eq!(support::seed_range("3..500"), Some(3..500));
    for text in ["", "500", "5..5", "9..2", "0-500", "0..=5"] {
        assert_eq!(support::seed_range(text), None, "{text:?}");
    }
}
