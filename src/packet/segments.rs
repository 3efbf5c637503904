//! Cuts offloaded TCP packets into the segments that the wire carries.
//!
//! The segment size is a guess, from the connection's SYNs or else the MTU. A right guess makes
//! the two points' tables cancel. A wrong one only costs table space: the ledger nets byte ranges
//! however they were cut.

use super::identity::hash;
use super::{Flow, Sighting};

const REMEMBERED_CONNECTIONS: usize = 1 << 14;
/// Smaller announcements are ignored, so that one packet cannot turn into thousands.
const SMALLEST_MSS: u32 = 256;
/// BIG TCP's limit. A longer packet is left whole.
const LONGEST_PACKET: u32 = 1 << 19;
const TCP_FIXED_HEADER: u32 = 20;

/// Splits TCP packets that are longer than the MTU.
pub(super) struct Splitter {
    mtu: u32,
    /// Direct-mapped by connection: its tag, and the smaller MSS of its two SYNs.
    announced: Vec<(u32, u16)>,
}

impl Splitter {
    pub(super) fn new(mtu: u32) -> Splitter {
        Splitter {
            mtu: mtu.min(u16::MAX.into()),
            announced: vec![(0, 0); REMEMBERED_CONNECTIONS],
        }
    }

    pub(super) fn set_mtu(&mut self, mtu: u32) {
        self.mtu = mtu.min(u16::MAX.into());
    }

    /// The slot and tag of a connection, the same in both directions.
    fn locate(flow: &Flow) -> (usize, u32) {
        let (src_port, dst_port) = flow.ports().unwrap_or_default();
        let end = |address: [u64; 2], port: u16| hash(port.into(), address[0], address[1]);
        let both = end(flow.src.0, src_port) ^ end(flow.dst.0, dst_port);
        (
            both as usize % REMEMBERED_CONNECTIONS,
            (both >> 32) as u32 | 1,
        )
    }

    pub(super) fn learn(&mut self, flow: &Flow, mss: u16) {
        let (slot, tag) = Self::locate(flow);
        let (known_tag, known) = self.announced[slot];
        if u32::from(mss) >= SMALLEST_MSS {
            self.announced[slot] = (
                tag,
                if known_tag == tag {
                    known.min(mss)
                } else {
                    mss
                },
            );
        }
    }

    fn announced(&self, flow: &Flow) -> Option<u32> {
        let (slot, tag) = Self::locate(flow);
        let (known_tag, mss) = self.announced[slot];
        (known_tag == tag).then_some(mss.into())
    }

    /// Whether TCP data is no longer than its connection's SYNs allow, if they were seen.
    pub(super) fn fits_announced(&self, packet: &Sighting) -> Option<bool> {
        let mss = self
            .announced(&packet.flow)
            .filter(|_| packet.is(Sighting::STREAM))?;
        Some(packet.carried_len() <= mss + TCP_FIXED_HEADER)
    }

    /// Hands `packet`, which is TCP data longer than the MTU, to `sink` segment by segment.
    pub(super) fn split(&self, packet: Sighting, sink: &mut impl FnMut(Sighting)) {
        if packet.ip_len > LONGEST_PACKET {
            return sink(packet);
        }
        let by_mtu = self
            .mtu
            .saturating_sub(u32::from(packet.ip_header) + TCP_FIXED_HEADER);
        let mss = self
            .announced(&packet.flow)
            .map_or(by_mtu, |it| it.min(by_mtu));
        let options = u32::from(packet.tcp_header) - TCP_FIXED_HEADER;
        let size = mss.max(SMALLEST_MSS) - options;
        let length = packet.stream_len();
        for start in (0..length).step_by(size as usize) {
            sink(Sighting {
                seq: packet.seq.wrapping_add(start),
                ip_len: packet.headers_len() + size.min(length - start),
                ..packet
            });
        }
    }
}
