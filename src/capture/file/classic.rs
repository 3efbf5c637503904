//! The pcap format.

use super::fault::Fault;
use super::stream::Stream;
use super::{LONGEST_RECORD, Order};
use crate::packet::{Decoder, Frame, LinkType};
use crate::time::{SECOND, Time};

const FILE_HEADER: usize = 24;
/// The largest snapshot length that libpcap sets by itself.
const USUAL_SNAPLEN: u32 = 1 << 18;

/// What the file's header said.
pub(super) struct Classic {
    order: Order,
    link: LinkType,
    nanos_per_tick: i64,
    record_header: usize,
    longest: u32,
}

impl Classic {
    pub fn open(stream: &mut Stream) -> Result<Classic, Fault> {
        stream.fill(FILE_HEADER)?;
        let (_, header) =
            pcap_parser::parse_pcap_header(stream.unread()).map_err(|_| Fault::ShortHeader)?;
        stream.consume(FILE_HEADER);
        // The high bits give the length of the frame check sequence.
        let link = LinkType(header.network.0 as u16);
        if !Decoder::supports(link) {
            return Err(Fault::UnsupportedLink(link.0));
        }
        Ok(Classic {
            order: if header.is_bigendian() {
                Order::Big
            } else {
                Order::Little
            },
            link,
            nanos_per_tick: if header.is_nanosecond_precision() {
                1
            } else {
                1000
            },
            record_header: if header.is_modified_format() { 24 } else { 16 },
            longest: header.snaplen.clamp(USUAL_SNAPLEN, LONGEST_RECORD),
        })
    }

    /// Gives `each` the records that are in the buffer, and refills it; false at the end.
    #[inline(always)]
    pub fn read_batch(
        &self,
        stream: &mut Stream,
        number: &mut u64,
        each: &mut impl FnMut(&Frame<'_>),
    ) -> Result<bool, Fault> {
        let mut rest = stream.unread();
        let wanted = loop {
            let Some(header) = rest.first_chunk::<16>() else {
                break self.record_header;
            };
            let word = |at| self.order.word(header, at);
            let captured = word(8);
            if captured > self.longest {
                return Err(Fault::AbsurdLength(captured));
            }
            let end = self.record_header + captured as usize;
            let Some(data) = rest.get(self.record_header..end) else {
                break end;
            };
            *number += 1;
            each(&Frame {
                number: *number,
                time: Time(i64::from(word(0)) * SECOND + i64::from(word(4)) * self.nanos_per_tick),
                link: self.link,
                interface: 0,
                wire_len: word(12),
                data,
            });
            rest = &rest[end..];
        };
        stream.consume(stream.unread().len() - rest.len());
        Ok(stream.fill(wanted)?)
    }
}
