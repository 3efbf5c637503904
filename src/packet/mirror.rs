//! Tells the copies that a mirror port or `-i any` adds from packets that really repeat.
//!
//! A copy taken elsewhere in the device differs in its *view*: interface, link header or TTL. A
//! packet that was sent n times shows n times in each view, so the fullest view holds the real
//! ones. A copy in the same view is byte for byte the same and comes at once. That proves it a
//! copy if it has an IPv4 ID, which a sender would have changed. Without one it is taken for a
//! copy only while much of the traffic is doubled, and then only every other time.

use super::identity::{hash, hash_bytes};
use super::{Frame, Identity, Packet, Sighting};
use crate::time::{MILLISECOND, Nanos, Time};

/// The longest stay in a device between two views.
const BETWEEN_VIEWS: Nanos = 10 * MILLISECOND;
/// The longest gap between a frame and its exact copy.
const SAME_VIEW: Nanos = MILLISECOND / 2;
const SETS: usize = 4096;
const WAYS: usize = 4;
const VIEWS: usize = 4;
/// The share of doubled frames is taken over about this many.
const MEMORY: u32 = 1024;

#[derive(Clone, Copy, Default)]
struct View {
    tag: u16,
    count: u16,
    /// Whether the latest frame already has its exact copy.
    doubled: bool,
}

#[derive(Clone, Copy, Default)]
struct Recent {
    print: u64,
    time: Time,
    last_view: u8,
    views: [View; VIEWS],
}

/// The packets of the last few milliseconds.
pub(super) struct MirrorFilter {
    recent: Vec<[Recent; WAYS]>,
    originals: u32,
    doubles: u32,
}

impl MirrorFilter {
    pub(super) fn new() -> MirrorFilter {
        MirrorFilter {
            recent: vec![Default::default(); SETS],
            originals: 0,
            doubles: 0,
        }
    }

    pub(super) fn is_copy(
        &mut self,
        frame: &Frame<'_>,
        packet: &Packet<'_>,
        sighting: &Sighting,
    ) -> bool {
        let print = strictest_print(packet, sighting);
        let tag = hash_bytes(
            hash(0, frame.interface.into(), packet.ttl.into()),
            packet.link_header,
        ) as u16;
        let set = &mut self.recent[print as usize % SETS];
        let age = |recent: &Recent| (frame.time - recent.time).abs();
        let found = set
            .iter()
            .position(|recent| recent.print == print && age(recent) <= BETWEEN_VIEWS);
        let way = found.unwrap_or_else(|| {
            let oldest = (0..WAYS)
                .max_by_key(|&way| (set[way].print == 0, age(&set[way])))
                .unwrap_or(0);
            set[oldest] = Recent {
                print,
                time: frame.time,
                ..Recent::default()
            };
            oldest
        });
        let recent = &mut set[way];
        let fullest = recent
            .views
            .iter()
            .map(|view| view.count)
            .max()
            .unwrap_or(0);
        let index = recent
            .views
            .iter()
            .position(|view| view.count == 0 || view.tag == tag)
            .unwrap_or(VIEWS - 1);
        let at_once = usize::from(recent.last_view) == index && age(recent) <= SAME_VIEW;
        let view = &mut recent.views[index];
        let has_id = packet.id != 0;
        if view.count > 0 && at_once && (has_id || !view.doubled) {
            self.doubles = self.doubles.saturating_add(1);
            if has_id || self.doubles >= self.originals.div_ceil(4) {
                view.doubled = true;
                return true;
            }
        }
        *view = View {
            tag,
            count: view.count + 1,
            doubled: false,
        };
        let is_copy = view.count <= fullest;
        if view.count == u16::MAX {
            recent
                .views
                .iter_mut()
                .for_each(|view| view.count = view.count.saturating_sub(u16::MAX / 2));
        }
        recent.time = frame.time;
        recent.last_view = index as u8;
        self.originals += 1;
        if self.originals == MEMORY {
            self.originals /= 2;
            self.doubles /= 2;
        }
        is_copy
    }
}

/// Within one device the TCP window and options stay as they are, and tell duplicate ACKs apart.
fn strictest_print(packet: &Packet<'_>, sighting: &Sighting) -> u64 {
    let identity = Identity::default();
    let print = hash(
        packet.id.into(),
        identity.fingerprint(sighting),
        identity.flow_hash(&sighting.flow),
    );
    let header = &packet.transport[..packet.transport.len().min(sighting.tcp_header.into())];
    let (window, options) = (header.get(14..16), header.get(20..));
    let is_syn = header.get(13).is_some_and(|flags| flags & 0x02 != 0);
    // A router may clamp a SYN's MSS between two views.
    let options = options.filter(|_| !is_syn);
    hash_bytes(
        hash_bytes(print, window.unwrap_or_default()),
        options.unwrap_or_default(),
    )
}
