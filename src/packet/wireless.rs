//! Undoes what Wi-Fi does to packets: it sends a frame again until it is acknowledged, and packs
//! several packets into one.

use foldhash::HashSet;

use super::decode::DataFrame;
use super::identity::hash_bytes;
use super::{Frame, LinkType, Skip};

/// At least this many of the latest frames are remembered. A block acknowledgement covers 1,024.
const REMEMBERED: usize = 8192;
/// Enough of a frame to tell it from the one that had its sequence number before.
const TELLING_BYTES: usize = 48;
const MAX_STATIONS: usize = 4096;
const SUBFRAME_HEADER: usize = 14;
/// No packet fits in a check sequence and a cipher's trailer.
const LONGEST_TRAILER: usize = 28;

/// The frames that were lately on the air.
#[derive(Default)]
pub(super) struct Wireless {
    newer: HashSet<u64>,
    older: HashSet<u64>,
    /// Those that have sent traffic which could be read.
    readable_senders: HashSet<[u8; 6]>,
}

impl Wireless {
    /// Whether `data` is a retry of a frame that was captured. If none was, the retry stands for it.
    pub(super) fn is_repeat(&mut self, data: &DataFrame<'_>) -> bool {
        if !data.is_handshake() && self.readable_senders.len() < MAX_STATIONS {
            self.readable_senders
                .extend(data.addresses[6..].first_chunk());
        }
        let start = &data.body[..data.body.len().min(TELLING_BYTES)];
        let print = hash_bytes(hash_bytes(data.sequence.into(), data.addresses), start);
        if self.newer.len() == REMEMBERED {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        let is_known = !self.newer.insert(print) || self.older.contains(&print);
        is_known && data.is_retry
    }

    /// Whether an encrypted frame is of a network other than the one that can be read. A monitor
    /// hears the neighbours too, whose frames must not put that network's losses in doubt.
    pub(super) fn is_neighbours(&self, frame: &Frame<'_>) -> bool {
        let is_stranger = |station| !self.readable_senders.contains(station);
        (1..MAX_STATIONS).contains(&self.readable_senders.len())
            && DataFrame::stations(frame.link, frame.data)
                .is_some_and(|it| it.iter().all(is_stranger))
    }
}

/// The frames in the aggregate `body` of `frame`, with an error for each that was not captured.
pub(super) fn subframes<'a>(
    frame: Frame<'a>,
    body: &'a [u8],
) -> impl Iterator<Item = Result<Frame<'a>, Skip>> {
    const LONGEST_AGGREGATE: usize = 11_454;
    let uncaptured = (frame.wire_len as usize).saturating_sub(frame.data.len());
    let end = (body.len() + uncaptured).min(LONGEST_AGGREGATE);
    let (mut start, mut length) = (0, end);
    std::iter::from_fn(move || {
        if start + LONGEST_TRAILER >= end {
            return None;
        }
        let rest = body.get(start..).unwrap_or_default();
        // Beyond the snapshot length, the subframes are taken to be as long as the last.
        if let Some(&[high, low]) = rest.get(12..SUBFRAME_HEADER) {
            length = SUBFRAME_HEADER + usize::from(u16::from_be_bytes([high, low]));
        }
        start += length.next_multiple_of(4);
        Some(match rest.len() {
            ..LONGEST_TRAILER => Err(Skip::Malformed),
            captured => Ok(Frame {
                link: LinkType::ETHERNET,
                wire_len: length as u32,
                data: &rest[..length.min(captured)],
                ..frame
            }),
        })
    })
}
