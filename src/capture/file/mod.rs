//! Capture files: pcap and pcapng, compressed or not, alone or in a set.
//!
//! Records are cut straight from the buffer, at about half the cost of a general parser.

mod backlog;
mod classic;
mod declared;
mod fault;
mod input;
mod members;
mod ng;
mod open_file;
mod reader;
mod stream;
mod writer;

pub use declared::{Declared, DeclaredDrops};
pub use input::Input;
pub use members::MemberEdge;
#[cfg(feature = "internals")]
pub use open_file::read_any;
pub use reader::Reader;
pub use writer::Writer;

use crate::time::{SECOND, Time};

/// The time of a frame that has none.
const UNSTAMPED: Time = Time(0);
/// A clock that shows less than this may have started from zero with the capture.
const A_YEAR: Time = Time(365 * 86_400 * SECOND);
/// No link carries a longer packet; Linux's BIG TCP stops at half of it.
const LONGEST_RECORD: u32 = 1 << 20;

/// The byte order of a file or section.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Little,
    Big,
}

impl Order {
    /// The word at `at`; 0 past the end.
    #[inline(always)]
    fn word(self, bytes: &[u8], at: usize) -> u32 {
        let word = bytes.get(at..).and_then(<[u8]>::first_chunk);
        let word = word.map_or(0, |word| u32::from_le_bytes(*word));
        if self == Order::Big {
            word.swap_bytes()
        } else {
            word
        }
    }

    /// The two 16-bit fields at `at`.
    #[inline(always)]
    fn halves(self, bytes: &[u8], at: usize) -> (u16, u16) {
        let word = self.word(bytes, at);
        match self {
            Order::Little => (word as u16, (word >> 16) as u16),
            Order::Big => ((word >> 16) as u16, word as u16),
        }
    }

    /// The pcapng timestamp at `at`, whose high word comes first in either order.
    #[inline(always)]
    fn ticks(self, bytes: &[u8], at: usize) -> u64 {
        u64::from(self.word(bytes, at)) << 32 | u64::from(self.word(bytes, at + 4))
    }
}
