//! Ways to insert a batch, and the choice among them at run time.
//!
//! A batch is a product over GF(2): a matrix of 129 rows, with the entries' columns, times a matrix
//! with the entries' words as rows.
#![allow(unsafe_code)]

use super::{Entry, LAST, Plane, lookup};
use crate::iblt::field::clmul;

/// How many entries went to each cell but the last, modulo 4 at least.
pub(super) type Counts = [u8; LAST];

/// A kernel that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub(super) struct Kernel {
    insert: unsafe fn(&mut [Plane], &[Entry]) -> Counts,
    /// Smaller batches are quicker one entry at a time.
    pub least_batch: usize,
}

impl Kernel {
    const PORTABLE: Kernel = Kernel {
        insert: portable,
        least_batch: 16,
    };

    #[inline]
    pub(super) fn best() -> Kernel {
        Kernel::supported().next().unwrap_or(Kernel::PORTABLE)
    }

    /// The fastest first.
    #[inline]
    pub(super) fn supported() -> impl Iterator<Item = Kernel> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            super::gfni::available().then_some(Kernel {
                insert: super::gfni::insert,
                least_batch: 1,
            }),
            #[cfg(target_arch = "x86_64")]
            (clmul::hardware::available()
                && is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("popcnt"))
            .then_some(Kernel {
                insert: avx2,
                ..Kernel::PORTABLE
            }),
            #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
            clmul::hardware::available().then_some(Kernel {
                insert: carry_less,
                ..Kernel::PORTABLE
            }),
            Some(Kernel::PORTABLE),
        ];
        kernels.into_iter().flatten()
    }

    /// Adds `entries` to `planes`, which have room for every word that is not zero.
    #[inline]
    pub(super) fn insert(self, planes: &mut [Plane], entries: &[Entry]) -> Counts {
        // SAFETY: a kernel asks only that the CPU has its instructions, which `supported` checked.
        unsafe { (self.insert)(planes, entries) }
    }
}

#[inline(always)]
fn xor(a: [u64; 4], b: [u64; 4]) -> [u64; 4] {
    std::array::from_fn(|word| a[word] ^ b[word])
}

fn portable(planes: &mut [Plane], entries: &[Entry]) -> Counts {
    lookup::insert(planes, entries, clmul::portable, xor)
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[cfg_attr(target_arch = "x86_64", target_feature(enable = "pclmulqdq"))]
#[cfg_attr(target_arch = "aarch64", target_feature(enable = "neon,aes"))]
fn carry_less(planes: &mut [Plane], entries: &[Entry]) -> Counts {
    lookup::insert(planes, entries, |a, b| clmul::hardware::product(a, b), xor)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt,pclmulqdq")]
fn avx2(planes: &mut [Plane], entries: &[Entry]) -> Counts {
    lookup::insert(
        planes,
        entries,
        |a, b| clmul::hardware::product(a, b),
        |a, b| std::arch::x86_64::_mm256_xor_si256(a, b),
    )
}
