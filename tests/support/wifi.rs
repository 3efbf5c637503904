//! 802.11 frames with no radio header.

use super::frames::{Frame, Link};
use super::packet::Packet;

pub const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];
/// Flags in a frame's second byte.
pub const RETRY: u8 = 0x08;
pub const PROTECTED: u8 = 0x40;
pub const HEADER: usize = 26;

/// The header of a QoS data frame between a station and its access point.
pub fn header(packet: &Packet, padding: usize) -> Vec<u8> {
    let mac = |station: usize| [2, 0, 0, 0, 0, station as u8];
    let stations = [1 - packet.direction, packet.direction, 2].map(mac);
    let sequence = (((packet.time / 1000) as u16) << 4).to_le_bytes();
    let control = [0x88, 1 << packet.direction, 44, 0];
    [
        &control,
        stations.as_flattened(),
        &sequence,
        &vec![0; 2 + padding],
    ]
    .concat()
}

/// An A-MSDU of packets that are made whole.
pub fn aggregate(packets: &[Packet]) -> Frame {
    let mut body = Vec::new();
    for packet in packets {
        let alone = Link::Wifi.frame(packet);
        let length = alone.bytes.len() + alone.missing - HEADER;
        body.resize(body.len().next_multiple_of(4), 0);
        body.extend(
            [
                &alone.bytes[4..16],
                &(length as u16).to_be_bytes(),
                &alone.bytes[HEADER..],
            ]
            .concat(),
        );
        body.resize(body.len() + alone.missing, 0);
    }
    let mut bytes = [header(&packets[0], 0), body].concat();
    bytes[HEADER - 2] = 0x80;
    Frame {
        time: packets[packets.len() - 1].time,
        bytes,
        missing: 0,
    }
}

/// `frame` as one sees it who lacks the key.
pub fn encrypted(mut frame: Frame) -> Frame {
    frame.bytes[1] |= PROTECTED;
    frame.bytes[HEADER..]
        .iter_mut()
        .for_each(|byte| *byte ^= 0x5a);
    frame
}
