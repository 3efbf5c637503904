//! The causes that `tapdiff replay` names, against a record of what really dropped the packets.

mod cases;
mod live;
mod network;
#[path = "../support/mod.rs"]
pub mod support;
mod sweep;

use support::files::Format;
use support::frames::{Frame, Link};
use support::packet::Packet;
use support::report::Pair;

/// Files with the headers and a little payload.
fn captures(points: &[Vec<Packet>; 2]) -> Pair {
    let format = Format {
        link: Link::Raw,
        ..Format::default()
    };
    Pair::new(points.each_ref().map(|packets| {
        let (mut file, mut frame) = (format.pcap(&[]), Frame::default());
        for packet in packets {
            frame.bytes.clear();
            packet.write_at_most(40, &mut frame.bytes);
            (frame.time, frame.missing) = (packet.time, packet.ip_len() - frame.bytes.len());
            format.pcap_record(&frame, &mut file);
        }
        file
    }))
}
