//! The options at the end of a pcapng block.

use crate::capture::file::Order;

pub const NAME: u16 = 2;
pub const RESOLUTION: u16 = 9;
pub const TIME_OFFSET: u16 = 14;

pub const FLAGS: u16 = 2;
pub const DROPS_BEFORE_PACKET: u16 = 4;

pub const START_TIME: u16 = 2;
pub const END_TIME: u16 = 3;
pub const RECEIVED: u16 = 4;
pub const INTERFACE_DROPS: u16 = 5;
pub const ACCEPTED: u16 = 6;
pub const SYSTEM_DROPS: u16 = 7;
pub const DELIVERED: u16 = 8;

const END_OF_OPTIONS: u16 = 0;

#[derive(Clone, Copy)]
pub(super) struct Options<'a> {
    order: Order,
    pub bytes: &'a [u8],
}

impl<'a> Options<'a> {
    /// Those that follow the first `start` bytes of a block.
    #[inline]
    pub fn at(order: Order, block: &'a [u8], start: usize) -> Options<'a> {
        let bytes = block.get(start..).unwrap_or_default();
        Options { order, bytes }
    }

    pub fn value(self, wanted: u16) -> Option<&'a [u8]> {
        let mut rest = self.bytes;
        loop {
            let (code, length) = self.order.halves(rest, 0);
            let value = rest.get(4..4 + usize::from(length))?;
            match code {
                END_OF_OPTIONS => return None,
                _ if code == wanted => return Some(value),
                _ => rest = rest.get(4 + value.len().next_multiple_of(4)..)?,
            }
        }
    }

    pub fn number(self, code: u16) -> Option<u64> {
        let bytes = *self.value(code)?.first_chunk()?;
        Some(match self.order {
            Order::Little => u64::from_le_bytes(bytes),
            Order::Big => u64::from_be_bytes(bytes),
        })
    }

    pub fn ticks(self, code: u16) -> Option<u64> {
        let value = self.value(code).filter(|value| value.len() == 8)?;
        Some(self.order.ticks(value, 0))
    }
}
