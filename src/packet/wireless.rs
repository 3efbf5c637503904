//! Undoes what Wi-Fi does to packets: it sends a frame again until it is acknowledged, and packs
//! several packets into one.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::decode::{DataFrame, Envelope};
use super::identity::hash_bytes;
use super::{Frame, LinkType, Skip};
use crate::time::Time;

/// At least this many of the latest frames are remembered. A block acknowledgement covers 1,024.
const REMEMBERED: usize = 8192;
/// Enough of a frame to tell it from the one that had its sequence number before.
const TELLING_BYTES: usize = 48;
/// A retry follows within a few frames.
const REMEMBERED_UNREAD: usize = 64;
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
    /// The latest frames that could not be read.
    unread: VecDeque<(Envelope, Time)>,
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

    /// Notes a frame that cannot be read, and says whether it may hold a packet of the network that
    /// can be. A monitor hears the neighbours too, who must not put that network's losses in doubt.
    pub(super) fn may_hide_packet(&mut self, frame: &Frame<'_>) -> bool {
        let Some(envelope) = Envelope::of(frame.link, frame.data) else {
            return true;
        };
        let is_known = |station| self.readable_senders.contains(station);
        let knows_senders = (1..MAX_STATIONS).contains(&self.readable_senders.len());
        if knows_senders && !envelope.stations.iter().any(is_known) {
            return false;
        }
        self.unread.truncate(REMEMBERED_UNREAD);
        self.unread.push_front((envelope, frame.time));
        true
    }

    /// Gives `each` the time of every earlier try of this readable frame that could not be read.
    pub(super) fn take_failed_tries(&mut self, frame: &Frame<'_>, mut each: impl FnMut(Time)) {
        let envelope = Envelope::of(frame.link, frame.data);
        self.unread.retain(|&(tried, time)| {
            let is_same = Some(tried) == envelope;
            if is_same {
                each(time);
            }
            !is_same
        });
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
