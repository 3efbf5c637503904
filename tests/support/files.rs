//! Capture files.

use super::SECOND;
use super::frames::{Frame, Link};

/// How a file is written.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub link: Link,
    pub snaplen: usize,
    pub big_endian: bool,
    /// For pcap, 10^6 or 10^9. For pcapng, any power of ten or of two.
    pub ticks_per_second: i64,
}

impl Default for Format {
    fn default() -> Format {
        Format {
            link: Link::Ethernet,
            snaplen: 256,
            big_endian: false,
            ticks_per_second: 1_000_000,
        }
    }
}

impl Format {
    fn words(&self, words: &[u32], out: &mut Vec<u8>) {
        out.extend(words.iter().flat_map(|word| {
            if self.big_endian {
                word.to_be_bytes()
            } else {
                word.to_le_bytes()
            }
        }));
    }

    /// Two 16-bit fields as one word.
    fn pair(&self, first: u16, second: u16) -> u32 {
        let (first, second) = (u32::from(first), u32::from(second));
        if self.big_endian {
            first << 16 | second
        } else {
            second << 16 | first
        }
    }

    fn cut<'a>(&self, frame: &'a Frame) -> (&'a [u8], [u32; 2]) {
        let kept = &frame.bytes[..frame.bytes.len().min(self.snaplen)];
        (
            kept,
            [
                kept.len() as u32,
                (frame.bytes.len() + frame.missing) as u32,
            ],
        )
    }

    pub fn pcap(&self, frames: &[Frame]) -> Vec<u8> {
        let magic = if self.ticks_per_second == SECOND {
            0xa1b2_3c4d
        } else {
            0xa1b2_c3d4
        };
        let mut out = Vec::new();
        self.words(
            &[
                magic,
                self.pair(2, 4),
                0,
                0,
                self.snaplen as u32,
                self.link.number().into(),
            ],
            &mut out,
        );
        frames
            .iter()
            .for_each(|frame| self.pcap_record(frame, &mut out));
        out
    }

    pub fn pcap_record(&self, frame: &Frame, out: &mut Vec<u8>) {
        let (kept, [captured, length]) = self.cut(frame);
        let ticks = frame.time % SECOND / (SECOND / self.ticks_per_second);
        self.words(
            &[(frame.time / SECOND) as u32, ticks as u32, captured, length],
            out,
        );
        out.extend(kept);
    }

    fn block(&self, kind: u32, words: &[u32], rest: &[u8]) -> Vec<u8> {
        let length = 12 + 4 * words.len() + rest.len().next_multiple_of(4);
        let mut out = Vec::new();
        self.words(&[&[kind, length as u32], words].concat(), &mut out);
        out.extend(rest);
        out.resize(length - 4, 0);
        self.words(&[length as u32], &mut out);
        out
    }

    pub fn ng_section(&self) -> Vec<u8> {
        self.block(
            0x0a0d_0d0a,
            &[0x1a2b_3c4d, self.pair(1, 0), u32::MAX, u32::MAX],
            &[],
        )
    }

    /// `name` has four bytes.
    pub fn ng_interface(&self, name: &str) -> Vec<u8> {
        let ticks = self.ticks_per_second as u64;
        let resolution = if ticks.is_power_of_two() {
            0x80 | ticks.ilog2()
        } else {
            ticks.ilog10()
        };
        let mut options = Vec::new();
        for (code, value) in [(2, name.as_bytes()), (9, &[resolution as u8]), (0, &[])] {
            self.words(&[self.pair(code, value.len() as u16)], &mut options);
            options.extend(value);
            options.resize(options.len().next_multiple_of(4), 0);
        }
        self.block(
            1,
            &[self.pair(self.link.number(), 0), self.snaplen as u32],
            &options,
        )
    }

    pub fn ng_packet(&self, interface: u32, frame: &Frame) -> Vec<u8> {
        let (kept, [captured, length]) = self.cut(frame);
        let ticks = i128::from(frame.time) * i128::from(self.ticks_per_second) / i128::from(SECOND);
        self.block(
            6,
            &[
                interface,
                (ticks >> 32) as u32,
                ticks as u32,
                captured,
                length,
            ],
            kept,
        )
    }

    /// Says that interface 0 dropped packets.
    pub fn ng_drops(&self, drops: u32) -> Vec<u8> {
        let [first, second] = if self.big_endian {
            [0, drops]
        } else {
            [drops, 0]
        };
        self.block(5, &[0, 0, 0, self.pair(5, 8), first, second, 0], &[])
    }

    pub fn pcapng(&self, frames: &[Frame]) -> Vec<u8> {
        let packets = frames.iter().flat_map(|frame| self.ng_packet(0, frame));
        self.ng_section()
            .into_iter()
            .chain(self.ng_interface("eth0"))
            .chain(packets)
            .collect()
    }
}
