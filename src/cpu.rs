//! Runs hot loops with the newer instructions that the CPU has.

/// Does `work`, which is compiled twice: for any CPU, and for x86-64 since about 2013. Only what is
/// inlined into it gains, so the closure should be `#[inline(always)]`.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+movbe+popcnt"))]
pub(crate) fn tuned<R, F: FnOnce() -> R>(work: F) -> R {
    work()
}
