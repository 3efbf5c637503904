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

/// What a pcapng statistics block says. Its counts are since the capture began.
#[derive(Clone, Copy, Debug, Default)]
pub struct Statistics {
    pub interface: u32,
    pub time: i64,
    pub span: Option<(i64, i64)>,
    pub received: Option<u64>,
    pub drops: u64,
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
        let options = self.options(&[(2, name.into()), (9, vec![resolution as u8])]);
        self.block(
            1,
            &[self.pair(self.link.number(), 0), self.snaplen as u32],
            &options,
        )
    }

    fn options(&self, options: &[(u16, Vec<u8>)]) -> Vec<u8> {
        let mut out = Vec::new();
        for (code, value) in options.iter().chain([&(0, Vec::new())]) {
            self.words(&[self.pair(*code, value.len() as u16)], &mut out);
            out.extend(value);
            out.resize(out.len().next_multiple_of(4), 0);
        }
        out
    }

    fn count(&self, count: u64) -> Vec<u8> {
        match self.big_endian {
            true => count.to_be_bytes().into(),
            false => count.to_le_bytes().into(),
        }
    }

    fn ticks(&self, time: i64) -> [u32; 2] {
        let ticks = i128::from(time) * i128::from(self.ticks_per_second) / i128::from(SECOND);
        [(ticks >> 32) as u32, ticks as u32]
    }

    pub fn ng_packet(&self, interface: u32, frame: &Frame) -> Vec<u8> {
        self.ng_packet_after_drops(interface, frame, 0)
    }

    /// A packet that says how many were dropped since the interface's last one.
    pub fn ng_packet_after_drops(&self, interface: u32, frame: &Frame, drops: u64) -> Vec<u8> {
        let (kept, [captured, length]) = self.cut(frame);
        let mut rest = kept.to_vec();
        if drops > 0 {
            rest.resize(rest.len().next_multiple_of(4), 0);
            rest.extend(self.options(&[(4, self.count(drops))]));
        }
        let [high, low] = self.ticks(frame.time);
        self.block(6, &[interface, high, low, captured, length], &rest)
    }

    /// A packet of interface 0 with no timestamp.
    pub fn ng_simple_packet(&self, frame: &Frame) -> Vec<u8> {
        let (kept, [_, length]) = self.cut(frame);
        self.block(3, &[length], kept)
    }

    pub fn ng_statistics(&self, statistics: Statistics) -> Vec<u8> {
        let mut options = vec![(5, self.count(statistics.drops))];
        if let Some((start, end)) = statistics.span {
            for (code, time) in [(2, start), (3, end)] {
                let mut value = Vec::new();
                self.words(&self.ticks(time), &mut value);
                options.push((code, value));
            }
        }
        options.extend(statistics.received.map(|it| (4, self.count(it))));
        let [high, low] = self.ticks(statistics.time);
        self.block(
            5,
            &[statistics.interface, high, low],
            &self.options(&options),
        )
    }

    /// Says that interface 0 dropped packets, and not when.
    pub fn ng_drops(&self, drops: u32) -> Vec<u8> {
        self.ng_statistics(Statistics {
            drops: drops.into(),
            ..Statistics::default()
        })
    }

    /// Says when the capture of interface 0 ran, as dumpcap does when it stops.
    pub fn ng_span(&self, start: i64, end: i64) -> Vec<u8> {
        self.ng_statistics(Statistics {
            time: end,
            span: Some((start, end)),
            ..Statistics::default()
        })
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
