//! Feeding tapdiff's live engine directly.

use tapdiff::internals::{self, LinkType, Memory, PointSettings, Settings, Station, Time};

use super::frames::Frame;

/// A point on plain Ethernet.
pub fn plain_point() -> PointSettings {
    PointSettings {
        filter: None,
        dedup: false,
        mtu: 1500,
        links: Default::default(),
    }
}

/// The station of such a point, with a probe's memory.
pub fn station(settings: &Settings, keep: i64, session: u64, start: Time) -> Station {
    let memory = Memory {
        keep,
        history_bytes: 36 << 20,
    };
    Station::new(settings, plain_point(), memory, session, start)
}

/// An Ethernet frame as a capture delivers it, stamped with the point's own `time`.
#[inline(always)]
pub fn captured(frame: &Frame, time: Time) -> internals::Frame<'_> {
    internals::Frame {
        number: 0,
        time,
        link: LinkType::ETHERNET,
        interface: 0,
        origin: Default::default(),
        wire_len: (frame.bytes.len() + frame.missing) as u32,
        data: &frame.bytes,
    }
}
