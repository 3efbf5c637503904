//! Feeding tapdiff's live meter directly.

use tapdiff::internals::{self, LinkType, LiveMeter, PointSettings, Settings, Time};

use super::frames::Frame;

/// The meter of a point on plain Ethernet.
pub fn live_meter(settings: &Settings, start: Time) -> LiveMeter {
    let point = PointSettings {
        filter: None,
        dedup: false,
        mtu: 1500,
        links: Default::default(),
    };
    LiveMeter::new(settings, &point, start)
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
