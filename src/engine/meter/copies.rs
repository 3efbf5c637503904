//! Numbers identical packets within a window.
//!
//! Two equal entries cancel under XOR, so two lost copies of a keepalive would vanish. Each copy
//! gets its own number instead, and the ledger nets them without it. The cache may forget or
//! confuse keys: that makes the listing longer, or fail, but never wrong.

const SETS: usize = 1 << 13;
const WAYS: usize = 4;
const COUNT_MASK: u32 = 0xfff;
/// Up to this many sets are cleared one by one.
const FEW: usize = 512;

/// How often each recent key has come.
pub(super) struct CopyCounter {
    /// A tag in the high bits and the latest copy's number in the low; zero when free.
    sets: Vec<[u32; WAYS]>,
    touched: Vec<u16>,
}

impl CopyCounter {
    pub(super) fn new() -> CopyCounter {
        CopyCounter {
            sets: vec![[0; WAYS]; SETS],
            touched: Vec::with_capacity(FEW),
        }
    }

    /// Fetches the sets into the cache, if that pays for so many keys.
    pub(super) fn warm(&self, keys: usize) {
        crate::cpu::warm(&self.sets, keys);
    }

    /// How many times this key came before.
    #[inline]
    pub(super) fn count(&mut self, key: u64) -> u32 {
        let index = (key >> 16) as usize % SETS;
        let tag = (key >> 20) as u32 & !COUNT_MASK | 1 << 31;
        if self.touched.len() < FEW {
            self.touched.push(index as u16);
        }
        let set = &mut self.sets[index];
        if let Some(slot) = set.iter_mut().find(|slot| **slot & !COUNT_MASK == tag) {
            *slot = tag | slot.wrapping_add(1) & COUNT_MASK;
            return *slot & COUNT_MASK;
        }
        // A key that has repeated stays, so that a flood of unique packets cannot push it out.
        let [newest, second, third, oldest] = *set;
        *set = if oldest & COUNT_MASK == 0 {
            [tag, newest, second, third]
        } else if third & COUNT_MASK == 0 {
            [tag, newest, second, oldest]
        } else {
            [tag, newest, third, oldest]
        };
        0
    }

    pub(super) fn clear(&mut self) {
        if self.touched.len() < FEW {
            self.touched
                .iter()
                .for_each(|&index| self.sets[usize::from(index)] = [0; WAYS]);
        } else {
            self.sets.fill([0; WAYS]);
        }
        self.touched.clear();
    }
}
