//! Reads 802.11 frames, and the radio headers that capture programs put before them.

use super::layers::{ETHERNET_HEADER, after, is_snap};
use super::link::Carried;
use super::{be16, byte, le16, le32};
use crate::packet::{LinkType, Skip};

const HEADER: usize = 24;

/// An 802.11 frame whose data can be read.
pub(in crate::packet) struct DataFrame<'a> {
    /// Receiver, transmitter and the third address.
    pub addresses: &'a [u8],
    pub sequence: u16,
    /// Whether the transmitter has sent it before.
    pub is_retry: bool,
    /// Whether `body` is an A-MSDU, which is a series of 802.3 frames, and not one packet.
    pub is_aggregate: bool,
    pub body: &'a [u8],
}

/// What even an encrypted frame shows, and most damaged ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::packet) struct Envelope {
    /// The receiver and the transmitter.
    pub stations: [[u8; 6]; 2],
    sequence: u16,
}

impl Envelope {
    pub fn of(link: LinkType, frame: &[u8]) -> Option<Envelope> {
        let (LinkType::WIFI, frame, _) = split_radio_header(link, frame).ok()? else {
            return None;
        };
        Some(Envelope {
            stations: *frame.get(4..)?.as_chunks().0.first_chunk()?,
            sequence: le16(frame, 22).ok()?,
        })
    }
}

impl<'a> DataFrame<'a> {
    /// Reads a frame of any link type for which [`LinkType::may_be_wifi`] holds.
    pub fn read(link: LinkType, frame: &'a [u8]) -> Result<DataFrame<'a>, Skip> {
        match without_radio_header(link, frame)? {
            (LinkType::WIFI, frame) => DataFrame::bare(frame),
            _ => Err(Skip::UnsupportedLink),
        }
    }

    /// Whether it is of the key exchange, which an encrypted network sends in the clear.
    pub fn is_handshake(&self) -> bool {
        const EAPOL: u16 = 0x888e;
        !self.is_aggregate && be16(self.body, 6) == Ok(EAPOL)
    }

    fn bare(frame: &'a [u8]) -> Result<DataFrame<'a>, Skip> {
        const QOS: u8 = 0x80;
        const FOUR_ADDRESSES: u8 = 0x03;
        const RETRY: u8 = 0x08;
        const PROTECTED: u8 = 0x40;
        const HAS_HT_CONTROL: u8 = 0x80;
        const AGGREGATE: u8 = 0x80;
        if !has_data(frame)? {
            return Err(Skip::NonIp);
        }
        let (flags, sequence) = (byte(frame, 1)?, le16(frame, 22)?);
        let mut end = HEADER + 6 * usize::from(flags & FOUR_ADDRESSES == FOUR_ADDRESSES);
        let mut says_aggregate = false;
        if frame[0] & QOS != 0 {
            says_aggregate = byte(frame, end)? & AGGREGATE != 0;
            end += if flags & HAS_HT_CONTROL == 0 { 2 } else { 6 };
        }
        // Drivers pad the header, and leave the cipher's header on a frame that they decrypted,
        // with or without saying so. A mesh adds a header too. The LLC header shows where all end.
        let extras = [0, 4, 8, 6, 12, 18].into_iter();
        let mut starts = extras.flat_map(|it| [end + it, end.next_multiple_of(4) + it]);
        let found = starts.find_map(|start| match is_snap(frame, start) {
            true => Some((start, false)),
            false => {
                (says_aggregate && is_snap(frame, start + ETHERNET_HEADER)).then_some((start, true))
            }
        });
        let is_later_fragment = sequence & 0xf != 0;
        match found {
            Some((start, is_aggregate)) => Ok(DataFrame {
                addresses: &frame[4..22],
                sequence,
                is_retry: flags & RETRY != 0,
                is_aggregate,
                body: &frame[start..],
            }),
            None if flags & PROTECTED != 0 => Err(Skip::Encrypted),
            None if frame.len() < end + 8 && !is_later_fragment => Err(Skip::Malformed),
            None => Err(Skip::NonIp),
        }
    }
}

/// The one packet in a bare 802.11 frame. An aggregate must be taken apart first.
pub(super) fn find_ip(frame: &[u8]) -> Result<Carried<'_>, Skip> {
    let data = DataFrame::bare(frame)?;
    if data.is_aggregate {
        return Err(Skip::UnknownEncapsulation);
    }
    Ok(Carried {
        link_header: data.addresses,
        is_broadcast: data.addresses[..6] == [0xff; 6],
        ..after(data.body, be16(data.body, 6)?, 8)?
    })
}

fn has_data(frame: &[u8]) -> Result<bool, Skip> {
    const VERSION_TYPE_AND_NULL: u8 = 0x4f;
    const DATA: u8 = 0x08;
    Ok(byte(frame, 0)? & VERSION_TYPE_AND_NULL == DATA)
}

/// What follows the radio header, and its link type.
pub(super) fn without_radio_header(
    link: LinkType,
    frame: &[u8],
) -> Result<(LinkType, &[u8]), Skip> {
    match split_radio_header(link, frame)? {
        (LinkType::WIFI, rest, true) if has_data(rest)? => Err(Skip::Malformed),
        (inner, rest, _) => Ok((inner, rest)),
    }
}

/// The same, and whether the frame failed its check sequence.
fn split_radio_header(link: LinkType, frame: &[u8]) -> Result<(LinkType, &[u8], bool), Skip> {
    const AVS_MAGIC: u16 = 0x8021;
    let (inner, length, is_damaged) = match link {
        LinkType::RADIOTAP => (LinkType::WIFI, le16(frame, 2)?, radiotap_is_damaged(frame)?),
        LinkType::PPI => (
            LinkType(le16(frame, 4)?),
            le16(frame, 2)?,
            ppi_is_damaged(frame)?,
        ),
        // Some drivers write the one header under the other's link type.
        LinkType::PRISM | LinkType::AVS if be16(frame, 0)? == AVS_MAGIC => {
            (LinkType::WIFI, be16(frame, 6)?, false)
        }
        LinkType::PRISM | LinkType::AVS => (LinkType::WIFI, 144, false),
        _ => (link, 0, false),
    };
    let rest = frame.get(length.into()..).ok_or(Skip::Malformed)?;
    match inner {
        // A radio header may also tell of a transmission that had no frame.
        LinkType::WIFI if rest.is_empty() && length > 0 => Err(Skip::NonIp),
        _ => Ok((inner, rest, is_damaged)),
    }
}

/// Whether the frame failed its check sequence.
fn radiotap_is_damaged(frame: &[u8]) -> Result<bool, Skip> {
    const HAS_TIMER: u32 = 1;
    const HAS_FLAGS: u32 = 2;
    const HAS_MORE_WORDS: u32 = 1 << 31;
    const BAD_CHECK: u8 = 0x40;
    let present = le32(frame, 4)?;
    let mut at: usize = 8;
    while le32(frame, at - 4)? & HAS_MORE_WORDS != 0 {
        at += 4;
    }
    if present & HAS_TIMER != 0 {
        at = at.next_multiple_of(8) + 8;
    }
    Ok(present & HAS_FLAGS != 0 && byte(frame, at)? & BAD_CHECK != 0)
}

fn ppi_is_damaged(frame: &[u8]) -> Result<bool, Skip> {
    const IS_ALIGNED: u8 = 1;
    const WIFI_COMMON: u16 = 2;
    const BAD_CHECK: u16 = 0x04;
    let alignment = if byte(frame, 1)? & IS_ALIGNED == 0 {
        1
    } else {
        4
    };
    let mut at = 8;
    while at + 4 <= usize::from(le16(frame, 2)?) {
        if le16(frame, at)? == WIFI_COMMON {
            return Ok(le16(frame, at + 12)? & BAD_CHECK != 0);
        }
        at += 4 + usize::from(le16(frame, at + 2)?).next_multiple_of(alignment);
    }
    Ok(false)
}
