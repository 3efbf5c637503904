//! The short path for the frames that nearly all traffic consists of: untagged Ethernet with
//! unicast TCP or UDP, and no IP options, extension headers or fragments.
//!
//! It gives what the decoder and [`super::identity::sight`] give, or declines.

use super::decode::is_plain_unicast;
use super::identity::{PREFIX, TCP_RST, TCP_STABLE_FLAGS, TCP_SYN, hash_prefix};
use super::{Address, Flow, Frame, LinkType, Sighting, protocol};

const ETHERNET_HEADER: usize = 14;

/// `None` unless `frame` is of the common kind, and all that its identity reads was captured.
#[inline(always)]
pub(super) fn sight(frame: &Frame<'_>, seed: u64) -> Option<Sighting> {
    let (ethernet, ip) = frame.data.split_first_chunk::<ETHERNET_HEADER>()?;
    if frame.link != LinkType::ETHERNET || ethernet[0] == 0xff {
        return None;
    }
    let mut sighting = Sighting {
        time: frame.time,
        frame: frame.number,
        ..Sighting::default()
    };
    let (src, dst, protocol, transport) = match be16(ethernet, 12) {
        0x0800 => {
            let (header, transport) = ip.split_first_chunk::<20>()?;
            if header[0] != 0x45 || be16(header, 6) & 0x3fff != 0 {
                return None;
            }
            (sighting.ip_header, sighting.ip_len) = (20, be16(header, 2).into());
            (sighting.id, sighting.ttl) = (be16(header, 4), header[8]);
            (
                Address::v4(be32(header, 12)),
                Address::v4(be32(header, 16)),
                header[9],
                transport,
            )
        }
        0x86dd => {
            let (header, transport) = ip.split_first_chunk::<40>()?;
            if header[0] >> 4 != 6 {
                return None;
            }
            (sighting.ip_header, sighting.ip_len) = (40, u32::from(be16(header, 4)) + 40);
            sighting.ttl = header[7];
            let address = |at| Address::from_bits(u128::from_be_bytes(bytes(header, at)));
            (address(8), address(24), header[6], transport)
        }
        _ => return None,
    };
    let length = sighting.ip_len.checked_sub(sighting.ip_header.into())? as usize;
    let transport = &transport[..transport.len().min(length)];
    let ports: &[u8; 8] = transport.first_chunk()?;
    sighting.flow = Flow::new(src, dst, protocol, Some((be16(ports, 0), be16(ports, 2))));
    let (payload_at, flags) = match protocol {
        protocol::UDP => (8, 0),
        protocol::TCP => {
            let header: &[u8; 20] = transport
                .first_chunk()
                .filter(|it: &&[u8; 20]| it[13] & (TCP_SYN | TCP_RST) == 0)?;
            (sighting.seq, sighting.ack) = (be32(header, 4), be32(header, 8));
            sighting.tcp_header = ((header[12] >> 4) * 4).max(20);
            let payload_at = usize::from(sighting.tcp_header);
            sighting.flags = if length > payload_at {
                Sighting::STREAM
            } else {
                0
            };
            (payload_at, header[13] & TCP_STABLE_FLAGS)
        }
        _ => return None,
    };
    sighting.content = hash_prefix(seed, transport, payload_at) ^ u64::from(flags);
    (transport.len() >= length.min(payload_at + PREFIX) && is_plain_unicast(src, dst))
        .then_some(sighting)
}

#[inline(always)]
fn bytes<const N: usize, const ALL: usize>(header: &[u8; ALL], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

#[inline(always)]
fn be16<const ALL: usize>(header: &[u8; ALL], at: usize) -> u16 {
    u16::from_be_bytes(bytes(header, at))
}

#[inline(always)]
fn be32<const ALL: usize>(header: &[u8; ALL], at: usize) -> u32 {
    u32::from_be_bytes(bytes(header, at))
}
