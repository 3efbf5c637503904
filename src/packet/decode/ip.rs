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

/// What either version's header says.
struct Header {
    src: Address,
    dst: Address,
    protocol: u8,
    /// 0 where an offload engine will fill it in.
    ip_len: u32,
    len: usize,
    ttl: u8,
    id: u32,
    fragment: Option<Fragment>,
}

/// `uncaptured` is how much the snapshot length cut off the end.
#[inline(always)]
pub(super) fn parse(carried: Carried<'_>, uncaptured: u32) -> Result<Packet<'_>, Skip> {
    let bytes = carried.bytes;
    let header = match bytes.first().map(|first| first >> 4) {
        Some(4) => v4(bytes)?,
        Some(6) => v6(bytes)?,
        Some(_) => return Err(Skip::NonIp),
        None => return Err(Skip::Malformed),
    };
    let ip_len = match header.ip_len {
        0 => (bytes.len() as u32).saturating_add(uncaptured),
        stated => stated,
    };
    let bytes = &bytes[..bytes.len().min(ip_len as usize)];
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
        ip_len,
        header_len: header.len as u32,
        ttl: header.ttl,
        id: header.id,
        fragment: header.fragment,
        link_header: carried.link_header,
        bytes,
        transport,
    })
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
        header.protocol = rest[0];
        header.len += length;
    }
    header
}
