//! The pcapng format.

mod interface;
pub(super) mod options;

use self::interface::Interface;
use self::options::Options;
use super::fault::Fault;
use super::stream::Stream;
use super::{Declared, LONGEST_RECORD, Order, UNSTAMPED};
use crate::packet::{Frame, LinkType, Origin};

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

pub(super) const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
/// Type, length, and the length again.
const SHORTEST_BLOCK: usize = 12;
/// libpcap's limit.
const LONGEST_BLOCK: u32 = 16 << 20;
const MAX_INTERFACES: usize = 1 << 14;

/// The state of a file: its current section.
pub(super) struct Ng {
    order: Order,
    interfaces: Vec<Interface>,
    /// The one interface to read, by number or name.
    choice: Option<String>,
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
            has_choice: false,
        })
    }

    /// Adds the current section's time to `declared`, and forgets its interfaces.
    pub fn end_section(&mut self, declared: &mut Declared) {
        let chosen = self.interfaces.iter().filter(|it| it.is_chosen);
        if !chosen.clone().any(Interface::was_edited) {
            let spans = chosen.filter_map(Interface::span);
            spans.for_each(|span| declared.cover(span));
        }
        self.interfaces.clear();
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
        declared: &mut Declared,
        each: &mut impl FnMut(&Frame<'_>),
    ) -> Result<bool, Fault> {
        let mut rest = stream.unread();
        let (wanted, is_skipped) = loop {
            if rest.len() < SHORTEST_BLOCK {
                break (SHORTEST_BLOCK, false);
            }
            let kind = self.order.word(rest, 0);
            if kind == block::SECTION {
                self.end_section(declared);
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
                if rest[4..SHORTEST_BLOCK] == [0; 8] {
                    return Ok(stream.end_at_zeros());
                }
                return Err(Fault::AbsurdLength(length));
            }
            let length = (length as usize).next_multiple_of(4);
            *number += u64::from(block::NUMBERED.contains(&kind));
            let Some((bytes, after)) = rest.split_at_checked(length) else {
                break (length, !is_needed);
            };
            if self.order.word(bytes, length - 4) != self.order.word(bytes, 4) {
                if bytes.ends_with(&[0; 4]) {
                    return Ok(stream.end_at_zeros());
                }
                return Err(Fault::Corrupt("a block's two lengths differ"));
            }
            let bytes = &bytes[..length - 4];
            match kind {
                block::PACKET | block::OBSOLETE_PACKET | block::SIMPLE_PACKET => {
                    *number += 1;
                    if let Some(frame) = self.frame(kind, bytes, *number, declared)? {
                        each(&frame);
                    }
                }
                block::INTERFACE => self.add_interface(bytes)?,
                block::STATISTICS => self.count_statistics(bytes, declared),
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
        Ok(())
    }

    #[inline(always)]
    fn frame<'a>(
        &mut self,
        kind: u32,
        bytes: &'a [u8],
        number: u64,
        declared: &mut Declared,
    ) -> Result<Option<Frame<'a>>, Fault> {
        let order = self.order;
        let word = |at| order.word(bytes, at);
        let (index, obsolete_drops) = match kind {
            block::PACKET => (word(8), 0),
            block::SIMPLE_PACKET => (0, 0),
            _ => match order.halves(bytes, 8) {
                // All ones stand for an unknown count.
                (index, u16::MAX) => (index.into(), 0),
                (index, drops) => (index.into(), drops),
            },
        };
        let Some(interface) = self.interfaces.get_mut(index as usize) else {
            return Err(Fault::Corrupt(
                "a packet is from an interface that was never described",
            ));
        };
        let (time, start, captured, wire_len) = match kind {
            block::SIMPLE_PACKET => (UNSTAMPED, 12, word(8).min(interface.snaplen), word(8)),
            _ => (
                interface.time(order.ticks(bytes, 12)),
                28,
                word(20),
                word(24),
            ),
        };
        let end = start + captured as usize;
        let Some(data) = bytes.get(start..end).filter(|_| captured <= LONGEST_RECORD) else {
            return Err(Fault::AbsurdLength(captured));
        };
        if !interface.is_chosen {
            return Ok(None);
        }
        let options = Options::at(order, bytes, end.next_multiple_of(4));
        let mut origin = Origin::default();
        if !options.bytes.is_empty() || obsolete_drops > 0 {
            let flags = options
                .value(options::FLAGS)
                .map_or(0, |it| order.word(it, 0));
            origin.is_outgoing = Origin::is_outgoing_by_bits(flags as u8);
            let drops = match kind {
                block::PACKET => options.number(options::DROPS_BEFORE_PACKET).unwrap_or(0),
                _ => obsolete_drops.into(),
            };
            declared.add(interface.drops_before(time, drops));
        }
        interface.count_packet(time);
        Ok(Some(Frame {
            number,
            time,
            link: interface.link,
            interface: index,
            origin,
            wire_len,
            data,
        }))
    }

    #[inline(never)]
    fn add_interface(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        const OPTIONS: usize = 16;
        let index = self.interfaces.len();
        if bytes.len() < OPTIONS || index >= MAX_INTERFACES {
            return Err(Fault::Corrupt("an interface description cannot be read"));
        }
        let mut interface = Interface::new(
            LinkType(self.order.halves(bytes, 8).0),
            self.order.word(bytes, 12),
            Options::at(self.order, bytes, OPTIONS),
        );
        let is_it = |choice: &String| *choice == interface.name || choice.parse() == Ok(index);
        interface.is_chosen = self.choice.as_ref().is_none_or(is_it);
        self.has_choice |= interface.is_chosen;
        self.interfaces.push(interface);
        Ok(())
    }

    #[inline(never)]
    fn count_statistics(&mut self, bytes: &[u8], declared: &mut Declared) {
        let interface = self.interfaces.get_mut(self.order.word(bytes, 8) as usize);
        if let Some(interface) = interface.filter(|it| it.is_chosen) {
            let options = Options::at(self.order, bytes, 20);
            declared.add(interface.count_statistics(self.order.ticks(bytes, 12), options));
        }
    }
}
