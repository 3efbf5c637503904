//! What a table holds.

use bytemuck::{Pod, Zeroable};

/// What an entry carries. Tables are half the size while words 2..5 of every payload are zero.
pub type Payload = [u64; 5];

/// The width of the tag that tells entries with the same payload apart.
pub const TAG_BITS: u32 = 48;
const CHECK_BITS: u32 = u64::BITS - TAG_BITS;

/// Words in a narrow entry, the key included. A wide one has twice as many.
pub(super) const NARROW: usize = 3;
pub(super) const WIDE: usize = 2 * NARROW;

/// Digits of π, so that no ordinary payload word makes a factor of zero under any ordinary seed.
const SALTS: [u64; 6] = [
    0x243F_6A88_85A3_08D3,
    0x1319_8A2E_0370_7344,
    0xA409_3822_299F_31D0,
    0x082E_FA98_EC4E_6C89,
    0x4528_21E6_38D0_1377,
    0xBE54_66CF_34E9_0C6C,
];
/// The multipliers of MurmurHash3's finaliser, and their inverses modulo 2^64.
const MIX: [u64; 2] = [0xFF51_AFD7_ED55_8CCD, 0xC4CE_B9FE_1A85_EC53];
const UNMIX: [u64; 2] = [0x9CB4_B2F8_1293_37DB, 0x4F74_430C_22A5_4005];

/// A payload and a key that fingerprints all of it.
///
/// The key is an invertible mix of the tag, 16 zero bits and a seeded hash of the payload. Undoing
/// the mix recovers the tag, and the zero bits tell an entry from an XOR of several. Keys travel
/// between hosts, so this function must not change within a protocol version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    key: u64,
    payload: Payload,
}

impl Entry {
    /// The entry for `payload` and the lowest [`TAG_BITS`] bits of `tag`.
    #[inline(always)]
    pub fn new(seed: u64, tag: u64, payload: Payload) -> Entry {
        Entry {
            key: mix(tag << CHECK_BITS ^ hash(seed, &payload), MIX),
            payload,
        }
    }

    /// A uniform fingerprint of the seed, the tag and the payload.
    #[inline]
    pub fn key(&self) -> u64 {
        self.key
    }

    /// The payload.
    #[inline]
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// The tag, given the seed that the entry was made with.
    #[inline]
    pub fn tag(&self, seed: u64) -> u64 {
        self.unmixed(seed) >> CHECK_BITS
    }

    /// Whether [`Entry::new`] can have made this. An XOR of several entries passes once in 2^16.
    #[inline]
    pub(super) fn passes_check(&self, seed: u64) -> bool {
        self.unmixed(seed).trailing_zeros() >= CHECK_BITS
    }

    #[inline]
    fn unmixed(&self, seed: u64) -> u64 {
        mix(self.key, UNMIX) ^ hash(seed, &self.payload)
    }

    /// The key, then the payload.
    #[inline]
    pub(super) fn words(&self) -> &[u64; WIDE] {
        bytemuck::cast_ref(self)
    }

    #[inline]
    pub(super) fn from_words(words: [u64; WIDE]) -> Entry {
        bytemuck::cast(words)
    }

    #[inline]
    pub(super) fn is_wide(&self) -> bool {
        self.payload[2] | self.payload[3] | self.payload[4] != 0
    }
}

#[inline]
fn hash(seed: u64, payload: &Payload) -> u64 {
    let salted = |i: usize| payload.get(i).unwrap_or(&0) ^ seed ^ SALTS[i];
    let folded = |i: usize| {
        let product = u128::from(salted(i)) * u128::from(salted(i + 1));
        product as u64 ^ (product >> 64) as u64
    };
    folded(0) ^ folded(2) ^ folded(4)
}

#[inline]
fn mix(mut x: u64, multipliers: [u64; 2]) -> u64 {
    for multiplier in multipliers {
        x = (x ^ x >> 33).wrapping_mul(multiplier);
    }
    x ^ x >> 33
}
