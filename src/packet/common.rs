//! The short path for the frames that nearly all traffic consists of: untagged Ethernet with
//! unicast TCP or UDP, and no IP options, extension headers, fragments or tunnels.
//!
//! It gives what the decoder and [`super::identity::sight`] give, or declines.

use super::decode::{is_plain_unicast, is_tunnel_port};
use super::identity::{PREFIX, dscp, hash_flags, hash_prefix};
use super::role::tcp_flag::{RST, SYN};
use super::{Address, Flow, Frame, LinkType, Sighting, protocol};

const ETHERNET_HEADER: usize = 14;

#[inline(always)]
fn ip_packet<'a>(frame: &Frame<'a>, ether_type: u16) -> Option<&'a [u8]> {
    let (ethernet, ip) = frame.data.split_first_chunk::<ETHERNET_HEADER>()?;
    (be16(ethernet, 12) == ether_type && frame.link == LinkType::ETHERNET && ethernet[0] != 0xff)
        .then_some(ip)
}

/// `None` unless `frame` is IPv4 of the common kind, and all that its identity reads was captured.
#[inline(always)]
pub(super) fn sight_v4(frame: &Frame<'_>, seed: u64) -> Option<Sighting> {
    let (header, transport) = ip_packet(frame, 0x0800)?.split_first_chunk::<20>()?;
    if header[0] != 0x45 || be16(header, 6) & 0x3fff != 0 {
        return None;
    }
    let address = |at| Address::v4(be32(header, at));
    let sighting = Sighting {
        flow: Flow::new(address(12), address(16), header[9], None),
        ip_header: 20,
        ip_len: be16(header, 2).into(),
        id: be16(header, 4),
        ttl: header[8],
        dscp: dscp(bytes(header, 0)),
        ..Sighting::default()
    };
    complete(sighting, frame, transport, seed)
}

/// The same for IPv6. They are apart so that what their callers inline is compiled for one version.
#[inline(always)]
pub(super) fn sight_v6(frame: &Frame<'_>, seed: u64) -> Option<Sighting> {
    let (header, transport) = ip_packet(frame, 0x86dd)?.split_first_chunk::<40>()?;
    if header[0] >> 4 != 6 {
        return None;
    }
    let address = |at| Address::from_bits(u128::from_be_bytes(bytes(header, at)));
    let sighting = Sighting {
        flow: Flow::new(address(8), address(24), header[6], None),
        ip_header: 40,
        ip_len: u32::from(be16(header, 4)) + 40,
        ttl: header[7],
        dscp: dscp(bytes(header, 0)),
        ..Sighting::default()
    };
    complete(sighting, frame, transport, seed)
}

/// The link header and the transport bytes of a frame that gave `sighting`.
#[inline(always)]
pub(super) fn parts<'a>(frame: &Frame<'a>, sighting: &Sighting) -> (&'a [u8], &'a [u8]) {
    let (link_header, ip) = frame.data.split_at(ETHERNET_HEADER);
    (link_header, &ip[sighting.ip_header.into()..])
}

/// Adds to what the IP header told.
#[inline(always)]
fn complete(
    mut sighting: Sighting,
    frame: &Frame<'_>,
    transport: &[u8],
    seed: u64,
) -> Option<Sighting> {
    let (src, dst, protocol) = (
        sighting.flow.src,
        sighting.flow.dst,
        sighting.flow.protocol(),
    );
    if !is_plain_unicast(src, dst) {
        return None;
    }
    (sighting.time, sighting.frame) = (frame.time, frame.number);
    let length = sighting.ip_len.checked_sub(sighting.ip_header.into())? as usize;
    let transport = &transport[..transport.len().min(length)];
    let ports: &[u8; 8] = transport.first_chunk()?;
    sighting.flow = Flow::new(src, dst, protocol, Some((be16(ports, 0), be16(ports, 2))));
    let (payload_at, flags) = match protocol {
        protocol::UDP if !is_tunnel_port(be16(ports, 2)) => {
            sighting.read_dns(transport);
            (8, 0)
        }
        protocol::TCP => {
            let header: &[u8; 20] = transport
                .first_chunk()
                .filter(|it: &&[u8; 20]| it[13] & (SYN | RST) == 0)?;
            (sighting.seq, sighting.ack) = (be32(header, 4), be32(header, 8));
            sighting.control = header[13];
            sighting.tcp_header = ((header[12] >> 4) * 4).max(20);
            let payload_at = usize::from(sighting.tcp_header);
            sighting.flags = if length > payload_at {
                Sighting::STREAM
            } else {
                0
            };
            (payload_at, hash_flags(header[13]))
        }
        _ => return None,
    };
    sighting.content = hash_prefix(seed, transport, payload_at) ^ flags;
    (transport.len() >= length.min(payload_at + PREFIX)).then_some(sighting)
}

#[inline(always)]
fn bytes<const N: usize, const ALL: usize>(header: &[u8; ALL], at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&header[at..at + N]);
    bytes
}

#[inline(always)]
fn be16<const ALL: usize>(header: &[u8; ALL], at: usize) -> u16 {
    u16::from_be_bytes(bytes(header, at))
}

#[inline(always)]
fn be32<const ALL: usize>(header: &[u8; ALL], at: usize) -> u32 {
    u32::from_be_bytes(bytes(header, at))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::{Decoder, identity};
    use crate::time::Time;

    fn frame_of(rng: &mut fastrand::Rng) -> Vec<u8> {
        let (protocol, length) = (
            [protocol::TCP, protocol::UDP][rng.usize(..2)],
            rng.u8(20..90),
        );
        let mut bytes = vec![2; 12];
        if rng.bool() {
            bytes.extend([
                8,
                0,
                0x45,
                0,
                0,
                20 + length,
                1,
                2,
                0x40,
                0,
                64,
                protocol,
                0,
                0,
                10,
                0,
                0,
                1,
                10,
                0,
                0,
                2,
            ]);
        } else {
            bytes.extend([0x86, 0xdd, 0x60, 0, 0, 0, 0, length, protocol, 64]);
            bytes.extend([[0x20; 16], [0x21; 16]].as_flattened());
        }
        bytes.extend((0..length + rng.u8(..5)).map(|_| rng.u8(..)));
        bytes
    }

    #[test]
    fn the_short_path_gives_what_the_long_one_does_or_declines() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut taken = 0;
        for _ in 0..300_000 {
            let mut bytes = frame_of(rng);
            let wire_len = bytes.len() as u32;
            for _ in 0..rng.u8(..4) {
                bytes[rng.usize(..54)] =
                    [0, 0xff, 0xfe, 0x80, 169, 224, rng.u8(..)][rng.usize(..7)];
            }
            bytes.truncate(rng.usize(..400));
            let frame = Frame {
                number: 1,
                time: Time(2),
                link: LinkType::ETHERNET,
                interface: 0,
                origin: Default::default(),
                wire_len,
                data: &bytes,
            };
            if let Some(short) = sight_v4(&frame, 3).or(sight_v6(&frame, 3)) {
                let decoder = Decoder::default();
                let packet = decoder
                    .find(&frame)
                    .and_then(|it| decoder.scope(&it).map(|()| it));
                let long = packet.map(|packet| identity::sight(&frame, &packet, u32::MAX, 3).0);
                assert_eq!(Ok(short), long, "{bytes:02x?}");
                taken += 1;
            }
        }
        assert!(taken > 50_000);
    }
}
