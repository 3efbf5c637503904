//! Capture files: pcap and pcapng, compressed or not, alone or in a rotated set.
//!
//! pcap-parser reads the headers and options. Packet records are cut straight from the buffer, at
//! about half its cost for each.

mod classic;
mod fault;
mod input;
mod ng;
mod reader;
mod stream;
mod writer;

pub use input::Input;
pub use reader::*;
pub use writer::Writer;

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
}
