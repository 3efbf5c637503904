//! The pcap format.

use super::fault::Fault;
use super::stream::{Kind, Stream};
use super::{LONGEST_RECORD, Order};
use crate::packet::{Decoder, Frame, LinkType, Origin};
use crate::time::{SECOND, Time};

const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// The variant of some old Linux systems and of many home routers, with longer record headers.
const MODIFIED_MAGIC: u32 = 0xa1b2_cd34;

/// What the file's header said.
pub(super) struct Classic {
    order: Order,
    link: LinkType,
    nanos_per_tick: i64,
    record_header: usize,
}

impl Classic {
    pub fn open(stream: &mut Stream) -> Result<Classic, Fault> {
        if !stream.fill(FILE_HEADER)? {
            return Err(Fault::ShortHeader);
        }
        let header = stream.unread();
        let order = match header[0] {
            0xa1 => Order::Big,
            _ => Order::Little,
        };
        let magic = order.word(header, 0);
        // The high bits give the length of the frame check sequence.
        let link = LinkType(order.word(header, 20) as u16);
        if !Decoder::supports(link) {
            return Err(Fault::UnsupportedLink(link.0));
        }
        stream.consume(FILE_HEADER);
        Ok(Classic {
            order,
            link,
            nanos_per_tick: if magic == NANOSECOND_MAGIC { 1 } else { 1000 },
            record_header: RECORD_HEADER + if magic == MODIFIED_MAGIC { 8 } else { 0 },
        })
    }

    /// Goes on with a file that `cat` joined to the last; false if it ends within its header.
    #[cold]
    fn begin_again(&mut self, stream: &mut Stream) -> Result<bool, Fault> {
        let is_whole = stream.fill(FILE_HEADER)?;
        if is_whole {
            *self = Classic::open(stream)?;
        }
        Ok(is_whole)
    }

    /// Gives `each` the records that are in the buffer, and refills it; false at the end.
    #[inline(always)]
    pub fn read_batch(
        &mut self,
        stream: &mut Stream,
        number: &mut u64,
        each: &mut impl FnMut(&Frame<'_>),
    ) -> Result<bool, Fault> {
        let (mut rest, is_last_batch) = (stream.unread(), stream.is_exhausted());
        let wanted = loop {
            let Some(header) = rest.first_chunk::<RECORD_HEADER>() else {
                break self.record_header;
            };
            let word = |at| self.order.word(header, at);
            let captured = word(8);
            if !(1..=LONGEST_RECORD).contains(&captured) {
                if begins_file(header) {
                    stream.consume(stream.unread().len() - rest.len());
                    return self.begin_again(stream);
                } else if captured > 0 {
                    return Err(Fault::AbsurdLength(captured));
                }
            }
            let end = self.record_header + captured as usize;
            let Some(data) = rest.get(self.record_header..end) else {
                break end;
            };
            // Where zeros follow a record, they may have begun inside it.
            let is_zeroed = match rest[end..].first_chunk() {
                Some(next) => *next == [0; RECORD_HEADER] && rest[end - 1] == 0,
                None if is_last_batch => false,
                None => break end + RECORD_HEADER,
            };
            if is_zeroed || *header == [0; RECORD_HEADER] {
                return Ok(stream.end_at_zeros());
            }
            *number += 1;
            each(&Frame {
                number: *number,
                time: Time(i64::from(word(0)) * SECOND + i64::from(word(4)) * self.nanos_per_tick),
                link: self.link,
                interface: 0,
                origin: Origin::default(),
                wire_len: word(12),
                data,
            });
            rest = &rest[end..];
        };
        stream.consume(stream.unread().len() - rest.len());
        Ok(stream.fill(wanted)? || !is_last_batch)
    }
}

/// Whether this is a file's magic number and version. Read as a record, it has no bytes.
#[cold]
fn begins_file(header: &[u8; RECORD_HEADER]) -> bool {
    matches!(Kind::of(header), Ok(Kind::Classic))
        && matches!(header[4..8], [2, 0, 4, 0] | [0, 2, 0, 4])
}
