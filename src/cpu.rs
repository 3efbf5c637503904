//! Runs hot loops with the newer instructions that the CPU has, and keeps its cores and caches fed.

/// The bytes that a cache fetches at once.
pub(crate) const CACHE_LINE: usize = 64;

/// Does `work`, which is compiled twice: for any CPU, and for x86-64 since about 2013. Only what is
/// inlined into it gains, so the closure should be `#[inline(always)]`.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+movbe+popcnt"))]
pub(crate) fn tuned<R, F: FnOnce() -> R>(work: F) -> R {
    work()
}

/// Does two pieces of work at once.
pub(crate) fn side_by_side<A, B: Send>(
    one: impl FnOnce() -> A,
    other: impl FnOnce() -> B + Send,
) -> (A, B) {
    std::thread::scope(|scope| {
        let other = scope.spawn(other);
        let one = one();
        let other = other.join();
        (
            one,
            other.unwrap_or_else(|it| std::panic::resume_unwind(it)),
        )
    })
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

/// Starts to fetch all of `value`.
#[inline(always)]
pub(crate) fn prefetch_all<T: ?Sized>(value: &T) {
    let (start, bytes) = (std::ptr::from_ref(value).cast::<u8>(), size_of_val(value));
    for at in (0..bytes).step_by(CACHE_LINE) {
        prefetch(start.wrapping_add(at));
    }
    prefetch(start.wrapping_add(bytes.saturating_sub(1)));
}

/// Reads a table into the cache from end to end, if it is about to be used at so many random places
/// that this costs less than their misses.
pub(crate) fn warm<T: bytemuck::Pod>(table: &[T], uses: usize) {
    /// How many lines come in order for the price of one out of order.
    const GAIN: usize = 4;
    let bytes: &[u8] = bytemuck::cast_slice(table);
    if bytes.len() / CACHE_LINE <= uses * GAIN {
        std::hint::black_box(bytes.iter().step_by(CACHE_LINE).fold(0, |all, it| all | it));
    }
}
