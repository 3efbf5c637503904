//! Verifies checksums, and knows those that a network card was left to fill in.

use serde::{Deserialize, Serialize};

use super::{Packet, protocol};

/// The state of a packet's checksums. The worse of two is the greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Checksum {
    /// They add up, or were left blank.
    Sound,
    /// Not all of what they cover was captured.
    #[default]
    Unknown,
    /// A receiver would discard the packet.
    Bad,
}

impl Checksum {
    /// Those of the IPv4 header, and of TCP, UDP or ICMP.
    pub(super) fn of(packet: &Packet<'_>) -> Checksum {
        of_header(packet).max(of_transport(packet))
    }

    fn sound_if(is_sound: bool) -> Checksum {
        match is_sound {
            true => Checksum::Sound,
            false => Checksum::Bad,
        }
    }
}

fn of_header(packet: &Packet<'_>) -> Checksum {
    if !packet.flow.src.is_v4() {
        return Checksum::Sound;
    }
    let length = packet.bytes.first().map_or(0, |first| first & 0xf) * 4;
    match packet.bytes.get(..length.into()) {
        Some(header) if header.len() >= 20 => {
            Checksum::sound_if(header[10..12] == [0, 0] || fold(sum(header)) == u16::MAX)
        }
        _ => Checksum::Unknown,
    }
}

fn of_transport(packet: &Packet<'_>) -> Checksum {
    let (flow, bytes) = (&packet.flow, packet.transport);
    let at = match flow.protocol() {
        protocol::TCP => 16,
        protocol::UDP => 6,
        protocol::ICMP | protocol::ICMPV6 => 2,
        _ => return Checksum::Unknown,
    };
    // A routing header changes the destination that the sum covers.
    let is_plain = packet.fragment.is_none() && (flow.src.is_v4() || packet.header_len == 40);
    let is_whole = packet.bytes.len() == packet.ip_len as usize;
    let (Some(&[high, low]), true) = (bytes.get(at..at + 2), is_plain && is_whole) else {
        return Checksum::Unknown;
    };
    // An IPv4 address is mapped under all ones, which add nothing.
    let addresses = [flow.src, flow.dst].map(|it| sum(&it.bits().to_be_bytes()));
    let unsized_header = addresses[0] + addresses[1] + u64::from(flow.protocol());
    let pseudo_header = match flow.protocol() {
        protocol::ICMP => 0,
        _ => unsized_header + bytes.len() as u64,
    };
    // What a sender leaves for its card: nothing, or the sum of the pseudo-header.
    let blanks = [0, fold(pseudo_header), fold(unsized_header)];
    let is_blank = blanks.contains(&u16::from_be_bytes([high, low]));
    Checksum::sound_if(is_blank || fold(pseudo_header + sum(bytes)) == u16::MAX)
}

fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let value = |word: &[u8; 4]| u64::from(u32::from_be_bytes(*word));
    words.iter().map(value).sum::<u64>() + value(&last)
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}
