//! Knowing a packet again, whatever the path or the capture did to it.

mod altered;
mod copies;
mod multicast;
mod offload;
mod tunnels;

use crate::support::files::Format;
use crate::support::frames::{Frame, Link};
use crate::support::packet::Packet;
use crate::support::path::{Path, Trace};
use crate::support::report::Pair;
use crate::support::traffic::Traffic;

/// More packets than the first look at a capture takes in, or a sample holds.
fn long() -> Trace {
    Path::default().trace(Traffic {
        packets: 12_000,
        ..Traffic::default()
    })
}

/// The captures of a trace, where `shown` gives the frames that a point makes of a packet.
fn captures(trace: &Trace, link: Link, shown: impl Fn(usize, &Packet) -> Vec<Frame>) -> Pair {
    let format = Format {
        link,
        ..Format::default()
    };
    Pair::new([0, 1].map(|point| {
        let packets = trace.points[point].iter();
        let mut frames: Vec<_> = packets.flat_map(|it| shown(point, it)).collect();
        frames.sort_by_key(|it| it.time);
        format.pcap(&frames)
    }))
}

/// The same packet a few microseconds later.
fn later(packet: &Packet, microseconds: i64) -> Packet {
    Packet {
        time: packet.time + 1000 * microseconds,
        ..*packet
    }
}

/// Moves the downstream clock.
fn set_clock(trace: &mut Trace, offset: i64) {
    trace.rewrite(1, |it| it.time += offset);
}
