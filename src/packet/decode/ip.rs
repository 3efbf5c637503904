//! Reads IPv4 and IPv6 headers, of packets that may be cut short.

use etherparse::{Ipv4HeaderSlice, Ipv6FragmentHeaderSlice, Ipv6HeaderSlice};

use super::link::Carried;
use crate::packet::{Address, Flow, Fragment, Packet, Skip, protocol};

const IPV6_HEADER: usize = 40;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const NO_NEXT_HEADER: u8 = 59;
const DESTINATION_OPTIONS: u8 = 60;
const JUMBO_PAYLOAD: u8 = 0xc2;

/// What either version's header says.
struct Header {
    src: Address,
    dst: Address,
    protocol: u8,
    /// 0 where an offload engine will fill it in.
    ip_len: u32,
    len: usize,
    /// Bytes of the header that the offload engine takes out.
    off_wire: u32,
    ttl: u8,
    id: u32,
    fragment: Option<Fragment>,
}

/// `uncaptured` is how much the snapshot length cut off the end.
#[inline(always)]
pub(super) fn parse(carried: Carried<'_>, uncaptured: u32) -> Result<Packet<'_>, Skip> {
    let mut bytes = carried.bytes;
    let header = match bytes.first().map(|first| first >> 4) {
        Some(4) => v4(bytes)?,
        Some(6) => v6(bytes)?,
        Some(_) => return Err(Skip::NonIp),
        None => return Err(Skip::Malformed),
    };
    let length = match header.ip_len {
        0 => (bytes.len() as u32).saturating_add(uncaptured),
        stated => stated,
    };
    if length as usize <= bytes.len() {
        bytes = &bytes[..length as usize];
    } else if uncaptured == 0 {
        bytes = without_check_sequence(carried, header.len);
    }
    let transport = bytes.get(header.len..).ok_or(Skip::Malformed)?;
    let is_first = header.fragment.is_none_or(|it| it.offset == 0);
    let ports = match *transport {
        [a, b, c, d, ..] if is_first && protocol::has_ports(header.protocol) => {
            Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
        }
        _ => None,
    };
    Ok(Packet {
        flow: Flow::new(header.src, header.dst, header.protocol, ports),
        ip_len: length - header.off_wire,
        header_len: header.len as u32 - header.off_wire,
        ttl: header.ttl,
        id: header.id,
        fragment: header.fragment,
        link_header: carried.link_header,
        is_broadcast: carried.is_broadcast,
        bytes,
        transport,
    })
}

/// A packet broker that cuts a frame short gives it a new check sequence, which is no payload.
#[cold]
#[inline(never)]
fn without_check_sequence(carried: Carried<'_>, header_len: usize) -> &[u8] {
    let Some((kept, last)) = carried.bytes.split_last_chunk() else {
        return carried.bytes;
    };
    let mut check = flate2::Crc::new();
    check.update(carried.link_header);
    check.update(kept);
    if kept.len() >= header_len && check.sum().to_le_bytes() == *last {
        kept
    } else {
        carried.bytes
    }
}

/// The length that a packet's header gives.
pub(super) fn stated_length(bytes: &[u8]) -> Option<usize> {
    match *bytes {
        [0x45..=0x4f, _, high, low, ..] => Some(u16::from_be_bytes([high, low]).into()),
        [0x60..=0x6f, _, _, _, high, low, ..] => {
            Some(IPV6_HEADER + usize::from(u16::from_be_bytes([high, low])))
        }
        _ => None,
    }
}

/// Whether bytes that nothing says are an IP packet look like one, as chance would seldom have it.
pub(super) fn is_sound(bytes: &[u8]) -> bool {
    if let Ok(header) = Ipv4HeaderSlice::from_slice(bytes) {
        let words = header.slice().as_chunks().0.iter();
        let sum: u32 = words.map(|&it| u32::from(u16::from_be_bytes(it))).sum();
        // Offload leaves the checksum blank.
        return sum.is_multiple_of(0xffff) || header.header_checksum() == 0;
    }
    // IPv6 has no checksum, but few protocols and few first bytes of an address are in use.
    let is_usual = |next| {
        protocol::has_ports(next)
            || is_extension(next)
            || matches!(next, 4 | 41 | 47 | 50 | 51 | 58 | 89 | 103 | 112)
    };
    matches!(*bytes, [0x60..=0x6f, _, _, _, _, _, next, _, 0 | 0x20..=0x3f | 0xfc..=0xfe, ..] if is_usual(next))
}

#[inline(always)]
fn v4(bytes: &[u8]) -> Result<Header, Skip> {
    let Ok(header) = Ipv4HeaderSlice::from_slice(bytes) else {
        return v4_cut_in_options(bytes);
    };
    Ok(Header {
        src: Address::v4(u32::from_be_bytes(header.source())),
        dst: Address::v4(u32::from_be_bytes(header.destination())),
        protocol: header.protocol().0,
        ip_len: header.total_len().into(),
        len: header.slice().len(),
        off_wire: 0,
        ttl: header.ttl(),
        id: header.identification().into(),
        fragment: header.is_fragmenting_payload().then(|| Fragment {
            offset: u32::from(header.fragments_offset().value()) * 8,
            more: header.more_fragments(),
        }),
    })
}

/// The other point may have captured all of it, so skipping it here would look like loss.
#[cold]
#[inline(never)]
fn v4_cut_in_options(bytes: &[u8]) -> Result<Header, Skip> {
    let mut fixed: [u8; 20] = *bytes.first_chunk().ok_or(Skip::Malformed)?;
    if fixed[0] < 0x45 {
        return Err(Skip::Malformed);
    }
    fixed[0] = 0x45;
    Ok(Header {
        len: bytes.len(),
        ..v4(&fixed)?
    })
}

#[inline(always)]
fn v6(bytes: &[u8]) -> Result<Header, Skip> {
    let fixed = Ipv6HeaderSlice::from_slice(bytes).map_err(|_| Skip::Malformed)?;
    let protocol = fixed.next_header().0;
    let is_offloaded = fixed.payload_length() == 0 && protocol != NO_NEXT_HEADER;
    let header = Header {
        src: Address::from_bits(u128::from_be_bytes(fixed.source())),
        dst: Address::from_bits(u128::from_be_bytes(fixed.destination())),
        protocol,
        ip_len: if is_offloaded {
            0
        } else {
            u32::from(fixed.payload_length()) + IPV6_HEADER as u32
        },
        len: IPV6_HEADER,
        off_wire: 0,
        ttl: fixed.hop_limit(),
        id: 0,
        fragment: None,
    };
    Ok(if is_extension(protocol) {
        after_extensions(header, bytes)
    } else {
        header
    })
}

#[inline(always)]
fn is_extension(protocol: u8) -> bool {
    matches!(
        protocol,
        HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS
    )
}

/// Stops after a fragment header, from which offsets count, or where the capture does.
#[inline(never)]
fn after_extensions(mut header: Header, bytes: &[u8]) -> Header {
    while is_extension(header.protocol) && header.fragment.is_none() {
        let rest = &bytes[header.len..];
        let length = match *rest {
            _ if header.protocol == FRAGMENT => 8,
            [_, words, ..] => (usize::from(words) + 1) * 8,
            _ => usize::MAX,
        };
        if length > rest.len() {
            header.len = bytes.len();
            break;
        }
        if header.protocol == FRAGMENT
            && let Ok(part) = Ipv6FragmentHeaderSlice::from_slice(rest)
        {
            header.id = part.identification();
            header.fragment = part.is_fragmenting_payload().then(|| Fragment {
                offset: u32::from(part.fragment_offset().value()) * 8,
                more: part.more_fragments(),
            });
        }
        // Linux's BIG TCP states its length in a Jumbo Payload option.
        if let [protocol::TCP, 0, JUMBO_PAYLOAD, 4, a, b, c, d, ..] = *rest
            && (header.protocol, header.ip_len) == (HOP_BY_HOP, 0)
        {
            header.ip_len = u32::from_be_bytes([a, b, c, d]).saturating_add(IPV6_HEADER as u32);
            header.off_wire = length as u32;
        }
        header.protocol = rest[0];
        header.len += length;
    }
    header
}
