//! Runs hot loops with the newer instructions that the CPU has, and keeps its caches fed.

/// The bytes that a cache fetches at once.
pub(crate) const CACHE_LINE: usize = 64;

/// Does `work`, which is compiled twice: for any CPU, and for x86-64 since about 2013. Only what is
/// inlined into it gains, so the closure should be `#[inline(always)]`.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+movbe+popcnt"))]
pub(crate) fn tuned<R, F: FnOnce() -> R>(work: F) -> R {
    work()
}

/// Starts to fetch `place` into the cache, where the CPU has an instruction for that.
#[inline(always)]
#[allow(unsafe_code)]
pub(crate) fn prefetch<T>(place: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch reads nothing and never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(place.cast());
    }
    _ = place;
}
