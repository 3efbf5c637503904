//! The pcapng format.

use pcap_parser::pcapng::{Block, PcapNGOption, parse_block_be, parse_block_le};

use super::fault::Fault;
use super::stream::Stream;
use super::{LONGEST_RECORD, Order};
use crate::packet::{Frame, LinkType};
use crate::time::{SECOND, Time};

pub(super) mod block {
    pub const SECTION: u32 = 0x0a0d_0d0a;
    pub const INTERFACE: u32 = 1;
    pub const OBSOLETE_PACKET: u32 = 2;
    pub const SIMPLE_PACKET: u32 = 3;
    pub const STATISTICS: u32 = 5;
    pub const PACKET: u32 = 6;
    /// Journal entries and custom blocks, which Wireshark gives frame numbers.
    pub const NUMBERED: [u32; 3] = [9, 0xbad, 0x4000_0bad];
}

pub(super) mod option {
    pub const NAME: u16 = 2;
    pub const RESOLUTION: u16 = 9;
    pub const TIME_OFFSET: u16 = 14;
    pub const INTERFACE_DROPS: u16 = 5;
    pub const SYSTEM_DROPS: u16 = 7;
}

pub(super) const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
/// Type, length, and the length again.
const SHORTEST_BLOCK: usize = 12;
/// libpcap's limit.
const LONGEST_BLOCK: u32 = 16 << 20;
const MAX_INTERFACES: usize = 1 << 14;
const LONGEST_NAME: usize = 128;

struct Interface {
    link: LinkType,
    snaplen: u32,
    ticks_per_second: u128,
    /// The same as a factor, where that is exact; else 0.
    nanos_per_tick: i64,
    offset: i64,
    name: String,
    is_chosen: bool,
    drops: u64,
}

impl Interface {
    #[inline]
    fn time(&self, ticks: u64) -> Time {
        let nanos = match self.nanos_per_tick {
            0 => (u128::from(ticks) * SECOND as u128 / self.ticks_per_second).min(i64::MAX as u128)
                as i64,
            factor => (ticks.min(i64::MAX as u64) as i64).saturating_mul(factor),
        };
        Time(nanos) + self.offset
    }
}

/// The state of a file: its current section.
pub(super) struct Ng {
    order: Order,
    interfaces: Vec<Interface>,
    /// The one interface to read, by number or name.
    choice: Option<String>,
    earlier_drops: u64,
    /// Whether any section had the chosen interface.
    pub has_choice: bool,
}

impl Ng {
    pub fn open(stream: &mut Stream, choice: Option<&str>) -> Result<Ng, Fault> {
        if !stream.fill(28)? {
            return Err(Fault::ShortHeader);
        }
        Ok(Ng {
            order: Order::Little,
            interfaces: Vec::new(),
            choice: choice.map(str::to_owned),
            earlier_drops: 0,
            has_choice: false,
        })
    }

    /// Packets that the capturing program says it dropped.
    pub fn drops(&self) -> u64 {
        let chosen = self.interfaces.iter().filter(|it| it.is_chosen);
        chosen.fold(self.earlier_drops, |sum, it| sum.saturating_add(it.drops))
    }

    /// The current section's interfaces, each as a number and any name.
    pub fn interface_names(&self) -> Vec<String> {
        let name = |(number, it): (usize, &Interface)| match it.name.as_str() {
            "" => number.to_string(),
            name => format!("{number} ({name:?})"),
        };
        self.interfaces
            .iter()
            .enumerate()
            .map(name)
            .take(32)
            .collect()
    }

    /// Gives `each` the packets that are in the buffer, and refills it; false at the end.
    #[inline(always)]
    pub fn read_batch(
        &mut self,
        stream: &mut Stream,
        number: &mut u64,
        each: &mut impl FnMut(&Frame<'_>),
    ) -> Result<bool, Fault> {
        let mut rest = stream.unread();
        let (wanted, is_skipped) = loop {
            if rest.len() < SHORTEST_BLOCK {
                break (SHORTEST_BLOCK, false);
            }
            let kind = self.order.word(rest, 0);
            if kind == block::SECTION {
                self.begin_section(rest)?;
            }
            let length = self.order.word(rest, 4);
            let is_needed = matches!(kind, 1..=3 | block::STATISTICS | block::PACKET);
            let longest = if is_needed {
                2 * LONGEST_RECORD
            } else {
                LONGEST_BLOCK
            };
            if !(SHORTEST_BLOCK as u32..=longest).contains(&length) {
                return Err(Fault::AbsurdLength(length));
            }
            let length = (length as usize).next_multiple_of(4);
            *number += u64::from(block::NUMBERED.contains(&kind));
            let Some((bytes, after)) = rest.split_at_checked(length) else {
                break (length, !is_needed);
            };
            if self.order.word(bytes, length - 4) != self.order.word(bytes, 4) {
                return Err(Fault::Corrupt("a block's two lengths differ"));
            }
            match kind {
                block::PACKET | block::OBSOLETE_PACKET | block::SIMPLE_PACKET => {
                    *number += 1;
                    if let Some(frame) = self.frame(kind, &bytes[..length - 4], *number)? {
                        each(&frame);
                    }
                }
                block::INTERFACE | block::STATISTICS => self.describe(kind, bytes)?,
                _ => {}
            }
            rest = after;
        };
        stream.consume(stream.unread().len() - rest.len());
        if is_skipped {
            stream.skip(wanted)?;
            return Ok(true);
        }
        Ok(stream.fill(wanted)?)
    }

    fn begin_section(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        let mut orders = [Order::Little, Order::Big].into_iter();
        self.order = orders
            .find(|order| order.word(bytes, 8) == BYTE_ORDER_MAGIC)
            .ok_or(Fault::Corrupt("a pcapng section has no byte-order mark"))?;
        self.earlier_drops = self.drops();
        self.interfaces.clear();
        Ok(())
    }

    #[inline(always)]
    fn frame<'a>(
        &self,
        kind: u32,
        bytes: &'a [u8],
        number: u64,
    ) -> Result<Option<Frame<'a>>, Fault> {
        let word = |at| self.order.word(bytes, at);
        let index = match (kind, self.order) {
            (block::PACKET, _) => word(8),
            (block::SIMPLE_PACKET, _) => 0,
            (_, Order::Little) => word(8) & 0xffff,
            (_, Order::Big) => word(8) >> 16,
        };
        let Some(interface) = self.interfaces.get(index as usize) else {
            return Err(Fault::Corrupt(
                "a packet is from an interface that was never described",
            ));
        };
        let (time, start, captured, wire_len) = match kind {
            // It has no timestamp.
            block::SIMPLE_PACKET => (Time(0), 12, word(8).min(interface.snaplen), word(8)),
            _ => {
                let ticks = u64::from(word(12)) << 32 | u64::from(word(16));
                (interface.time(ticks), 28, word(20), word(24))
            }
        };
        let Some(data) = bytes.get(start..start + captured as usize) else {
            return Err(Fault::AbsurdLength(captured));
        };
        Ok(interface.is_chosen.then_some(Frame {
            number,
            time,
            link: interface.link,
            interface: index,
            wire_len,
            data,
        }))
    }

    #[inline(never)]
    fn describe(&mut self, kind: u32, bytes: &[u8]) -> Result<(), Fault> {
        let parsed = match self.order {
            Order::Little => parse_block_le(bytes),
            Order::Big => parse_block_be(bytes),
        };
        match parsed {
            Ok((_, Block::InterfaceDescription(it))) if self.interfaces.len() < MAX_INTERFACES => {
                let interface =
                    self.interface(LinkType(it.linktype.0 as u16), it.snaplen, &it.options);
                self.has_choice |= interface.is_chosen;
                self.interfaces.push(interface);
            }
            Ok((_, Block::InterfaceStatistics(it))) => {
                let drops = [option::INTERFACE_DROPS, option::SYSTEM_DROPS]
                    .map(|code| self.number(&it.options, code));
                if let Some(interface) = self.interfaces.get_mut(it.if_id as usize) {
                    interface.drops = drops[0].saturating_add(drops[1]);
                }
            }
            _ if kind == block::INTERFACE => {
                return Err(Fault::Corrupt("an interface description cannot be read"));
            }
            _ => {}
        }
        Ok(())
    }

    fn interface(&self, link: LinkType, snaplen: u32, options: &[PcapNGOption<'_>]) -> Interface {
        let ticks_per_second = match value(options, option::RESOLUTION).first() {
            None => 1_000_000,
            Some(&decimal @ ..0x80) => 10u128.saturating_pow(decimal.into()),
            Some(binary) => 1 << (binary & 0x7f),
        };
        let name = value(options, option::NAME);
        let name = String::from_utf8_lossy(&name[..name.len().min(LONGEST_NAME)]);
        let name = name.trim_end_matches('\0').to_owned();
        let is_it =
            |choice: &String| *choice == name || choice.parse() == Ok(self.interfaces.len());
        let is_exact = (SECOND as u128).is_multiple_of(ticks_per_second);
        Interface {
            link,
            snaplen: if snaplen == 0 { u32::MAX } else { snaplen },
            ticks_per_second,
            nanos_per_tick: if is_exact {
                SECOND / ticks_per_second as i64
            } else {
                0
            },
            offset: (self.number(options, option::TIME_OFFSET) as i64).saturating_mul(SECOND),
            is_chosen: self.choice.as_ref().is_none_or(is_it),
            name,
            drops: 0,
        }
    }

    /// A 64-bit option; 0 if it is absent. pcap-parser would read it as little-endian regardless.
    fn number(&self, options: &[PcapNGOption<'_>], code: u16) -> u64 {
        value(options, code)
            .first_chunk()
            .map_or(0, |&bytes| match self.order {
                Order::Little => u64::from_le_bytes(bytes),
                Order::Big => u64::from_be_bytes(bytes),
            })
    }
}

fn value<'a>(options: &'a [PcapNGOption<'_>], code: u16) -> &'a [u8] {
    let option = options.iter().find(|option| option.code.0 == code);
    option
        .and_then(|option| option.as_bytes().ok())
        .unwrap_or_default()
}
