//! Finds what a tunnel packet carries.

use super::ip::{is_sound, stated_length};
use super::layers::{Layer, Likeness, after, ether_type, likeness_to_ethernet, next_protocol};
use super::link::{Carried, find_ip};
use super::{be16, byte};
use crate::packet::{Decoder, Flow, LinkType, Packet, Skip, protocol};

const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
const AH: u8 = 51;
const ETHER_IP: u8 = 97;
const L2TP: u8 = 115;
const MPLS_IN_IP: u8 = 137;
const ETHERNET_IN_IP: u8 = 143;
const UDP_HEADER: usize = 8;

mod port {
    pub const L2TP: u16 = 1701;
    pub const GTP_U: u16 = 2152;
    pub const GRE: u16 = 4754;
    pub const VXLAN: u16 = 4789;
    pub const VXLAN_GPE: u16 = 4790;
    pub const GUE: u16 = 6080;
    pub const GENEVE: u16 = 6081;
    pub const MPLS: u16 = 6635;
    /// What Linux uses for VXLAN unless told otherwise.
    pub const LINUX_VXLAN: u16 = 8472;
}

/// The UDP port to which routers and access points mirror their traffic.
const TZSP_PORT: u16 = 37008;
/// The usual UDP ports of tunnels.
pub const TUNNEL_PORTS: [u16; 10] = [
    port::L2TP,
    port::GTP_U,
    port::GRE,
    port::VXLAN,
    port::VXLAN_GPE,
    port::GUE,
    port::GENEVE,
    port::MPLS,
    port::LINUX_VXLAN,
    TZSP_PORT,
];

/// Whether it is one of [`TUNNEL_PORTS`], at the cost of one comparison.
#[inline(always)]
pub(in crate::packet) fn is_tunnel_port(port: u16) -> bool {
    const SLOTS: usize = 64;
    /// Each port is in the slot of its low bits, so a free slot may hold any other port.
    const BY_LOW_BITS: [u16; SLOTS] = {
        let (mut slots, mut next) = ([TZSP_PORT; SLOTS], 0);
        while next < TUNNEL_PORTS.len() {
            let slot = &mut slots[TUNNEL_PORTS[next] as usize % SLOTS];
            assert!(*slot == TZSP_PORT);
            *slot = TUNNEL_PORTS[next];
            next += 1;
        }
        slots
    };
    BY_LOW_BITS[usize::from(port) % SLOTS] == port
}

/// A way to carry packets inside other packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs, reason = "`name` spells each out")]
pub enum Tunnel {
    Erspan,
    Tzsp,
    Gre,
    IpInIp,
    EtherIp,
    Mpls,
    Ah,
    Vxlan,
    VxlanGpe,
    Geneve,
    Gtp,
    Gue,
    L2tp,
}

impl Tunnel {
    /// The tunnel that `packet`, or the datagram that it is the first fragment of, belongs to.
    pub fn of(packet: &Packet<'_>) -> Option<Tunnel> {
        open(packet).map(|(tunnel, _)| tunnel)
    }

    /// Whether it carries copies to an analyser, so that its own packets are of no interest.
    pub fn is_mirror(self) -> bool {
        matches!(self, Tunnel::Erspan | Tunnel::Tzsp)
    }

    /// The name in messages.
    pub fn name(self) -> &'static str {
        match self {
            Tunnel::Erspan => "ERSPAN",
            Tunnel::Tzsp => "TZSP",
            Tunnel::Gre => "GRE",
            Tunnel::IpInIp => "IP-in-IP",
            Tunnel::EtherIp => "EtherIP",
            Tunnel::Mpls => "MPLS over IP",
            Tunnel::Ah => "IPsec AH",
            Tunnel::Vxlan => "VXLAN",
            Tunnel::VxlanGpe => "VXLAN-GPE",
            Tunnel::Geneve => "Geneve",
            Tunnel::Gtp => "GTP-U",
            Tunnel::Gue => "GUE",
            Tunnel::L2tp => "L2TP",
        }
    }
}

/// A tunnel and what it carries; `None` if the bytes are no tunnel after all.
type Opened<'a> = Option<(Tunnel, Result<Carried<'a>, Skip>)>;

#[inline(always)]
pub(super) fn may_be(packet: &Packet<'_>, decap: bool) -> bool {
    decap || packet.flow.protocol() == GRE || matches!(packet.flow.ports(), Some((_, TZSP_PORT)))
}

/// `None` unless `packet` belongs to a tunnel that is to be unwrapped.
pub(super) fn contents<'a>(
    packet: &Packet<'a>,
    decoder: Decoder,
) -> Option<Result<Carried<'a>, Skip>> {
    let may_open = may_be(packet, decoder.decap)
        && (!decoder.as_protocol_1 || is_known_to_protocol_1(&packet.flow));
    let (tunnel, contents) = may_open.then(|| open(packet))??;
    (decoder.decap || tunnel.is_mirror()).then_some(contents)
}

fn is_known_to_protocol_1(flow: &Flow) -> bool {
    use port::{GENEVE, GTP_U, LINUX_VXLAN, VXLAN};
    matches!(flow.protocol(), GRE | IP_IN_IP | IPV6_IN_IP)
        || matches!(
            flow.ports(),
            Some((_, VXLAN | LINUX_VXLAN | GENEVE | GTP_U) | (GTP_U, _))
        )
}

fn open<'a>(packet: &Packet<'a>) -> Opened<'a> {
    let bytes = packet.transport;
    match packet.flow.protocol() {
        AH => {
            let (&[next, words], _) = bytes.split_first_chunk()?;
            let signed = bytes.get(4 * (usize::from(words) + 2)..);
            Some((Tunnel::Ah, by_protocol(next, signed.unwrap_or_default())?.1))
        }
        protocol => by_protocol(protocol, bytes),
    }
}

fn by_protocol(protocol: u8, bytes: &[u8]) -> Opened<'_> {
    let (tunnel, layer) = match protocol {
        protocol::UDP => return udp(bytes),
        GRE => return gre(bytes),
        // Session 0 is for control messages.
        L2TP if bytes.starts_with(&[0; 4]) => return None,
        L2TP => return pseudowire(bytes, 4),
        IP_IN_IP | IPV6_IN_IP => (Tunnel::IpInIp, (ether_type::IPV4, 0)),
        ETHER_IP => (Tunnel::EtherIp, (ether_type::BRIDGED, 2)),
        ETHERNET_IN_IP => (Tunnel::EtherIp, (ether_type::BRIDGED, 0)),
        MPLS_IN_IP => (Tunnel::Mpls, (ether_type::MPLS, 0)),
        _ => return None,
    };
    opened(tunnel, bytes, Ok(layer))
}

fn opened(tunnel: Tunnel, bytes: &[u8], layer: Result<Layer, Skip>) -> Opened<'_> {
    let inside = |(kind, start)| after(bytes.get(start..).ok_or(Skip::Malformed)?, kind, 0);
    Some((tunnel, layer.and_then(inside)))
}

fn udp(datagram: &[u8]) -> Opened<'_> {
    let bytes = datagram.get(UDP_HEADER..)?;
    let on_its_port = match (be16(datagram, 0).ok()?, be16(datagram, 2).ok()?) {
        (_, port::VXLAN | port::LINUX_VXLAN | port::VXLAN_GPE) => vxlan(bytes),
        (_, port::GENEVE) => geneve(bytes),
        (_, port::GUE) => gue(bytes),
        (_, port::GRE) => gre(bytes),
        (_, port::MPLS) if !bytes.is_empty() => {
            opened(Tunnel::Mpls, bytes, Ok((ether_type::MPLS, 0)))
        }
        (_, TZSP_PORT) => tzsp(bytes),
        (_, port::GTP_U) | (port::GTP_U, _) => gtp(bytes),
        (_, port::L2TP) | (port::L2TP, _) => l2tp(bytes),
        _ => None,
    };
    // Most of these can be set up on any port. There only a packet that fills the datagram counts.
    let fills = |inner: &Carried<'_>| {
        const PADDED: usize = 46;
        let start = datagram.len() - inner.bytes.len();
        let room = be16(datagram, 4).map_or(0, |it| usize::from(it).saturating_sub(start));
        let is_length = |it: usize| it == room || (it < room && room == PADDED);
        stated_length(inner.bytes).is_some_and(is_length) && is_sound(inner.bytes)
    };
    on_its_port.or_else(|| {
        let mut guesses = [vxlan, gue, geneve, gtp, l2tp, tzsp].into_iter();
        guesses.find_map(|guess| guess(bytes).filter(|(_, inner)| inner.as_ref().is_ok_and(fills)))
    })
}

fn gre(bytes: &[u8]) -> Opened<'_> {
    const CHECKSUM: u16 = 0x8000;
    const ROUTING: u16 = 0x4000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ACKNOWLEDGEMENT: u16 = 0x0080;
    const ERSPAN: u16 = 0x88be;
    const ERSPAN_III: u16 = 0x22eb;
    const IP_FRAME: u16 = 2;
    /// MikroTik's Ethernet over IP.
    const EOIP: u16 = 0x6400;
    let (flags, kind) = (be16(bytes, 0).ok()?, be16(bytes, 2).ok()?);
    let words = (flags & (CHECKSUM | KEY | SEQUENCE | ACKNOWLEDGEMENT)).count_ones();
    let start = 4 + 4 * words as usize;
    let mirrored = match kind {
        _ if flags & ROUTING != 0 => return None,
        // Type I has no sequence number, and no header of its own.
        ERSPAN if flags & SEQUENCE == 0 => Ok((ether_type::BRIDGED, start)),
        ERSPAN => Ok((ether_type::BRIDGED, start + 8)),
        ERSPAN_III => be16(bytes, start + 10).map(|last| {
            let kind = match last >> 10 & 0x1f {
                IP_FRAME => ether_type::IPV4,
                _ => ether_type::BRIDGED,
            };
            (kind, start + 12 + 8 * usize::from(last & 1))
        }),
        // A keepalive's reply carries nothing, and nor does PPTP's bare acknowledgement.
        0 => return None,
        ether_type::PPP if flags & (ACKNOWLEDGEMENT | SEQUENCE) == ACKNOWLEDGEMENT => return None,
        EOIP => return opened(Tunnel::Gre, bytes, Ok((ether_type::BRIDGED, start))),
        _ => return opened(Tunnel::Gre, bytes, Ok((kind, start))),
    };
    opened(Tunnel::Erspan, bytes, mirrored)
}

fn vxlan(bytes: &[u8]) -> Opened<'_> {
    const HAS_NETWORK_ID: u8 = 0x08;
    const NAMES_PROTOCOL: u8 = 0x04;
    const HEADER: usize = 8;
    match *bytes {
        [flags, _, _, next @ 1..=5, ..] if flags & 0xf0 == 0 && flags & NAMES_PROTOCOL != 0 => {
            opened(
                Tunnel::VxlanGpe,
                bytes,
                next_protocol(next).map(|kind| (kind, HEADER)),
            )
        }
        [flags, ..] if flags & HAS_NETWORK_ID != 0 => {
            opened(Tunnel::Vxlan, bytes, Ok((ether_type::BRIDGED, HEADER)))
        }
        _ => None,
    }
}

fn geneve(bytes: &[u8]) -> Opened<'_> {
    let option_words = bytes.first().filter(|&&first| first < 0x40)?;
    let start = 8 + 4 * usize::from(*option_words);
    opened(
        Tunnel::Geneve,
        bytes,
        be16(bytes, 2).map(|kind| (kind, start)),
    )
}

fn gtp(bytes: &[u8]) -> Opened<'_> {
    const USER_DATA: u8 = 0xff;
    const HAS_EXTENSIONS: u8 = 0x04;
    let [flags @ 0x30..=0x3f, USER_DATA, ..] = *bytes else {
        return None;
    };
    let layer = || {
        let mut start = if flags & 0x07 == 0 { 8 } else { 12 };
        // Each header's last byte says whether another follows.
        while flags & HAS_EXTENSIONS != 0 && byte(bytes, start - 1)? != 0 {
            start += 4 * usize::from(byte(bytes, start)?.max(1));
        }
        // A 5G session may carry Ethernet, and says so only when it is set up.
        Ok(match likeness_to_ethernet(bytes, start) {
            Likeness::Ip => (ether_type::BRIDGED, start),
            _ => (ether_type::IPV4, start),
        })
    };
    opened(Tunnel::Gtp, bytes, layer())
}

/// Variant 0 has a header that names a protocol. Variant 1, like Linux's FOU, is the bare packet.
fn gue(bytes: &[u8]) -> Opened<'_> {
    let (protocol, start) = match *bytes {
        [words @ ..0x20, next @ (IP_IN_IP | IPV6_IN_IP | GRE), ..] => {
            (next, 4 + 4 * usize::from(words))
        }
        [0x45..=0x4f | 0x60..=0x6f, ..] if is_sound(bytes) => (IP_IN_IP, 0),
        _ => return None,
    };
    let (_, contents) = by_protocol(protocol, bytes.get(start..).unwrap_or_default())?;
    Some((Tunnel::Gue, contents))
}

fn l2tp(bytes: &[u8]) -> Opened<'_> {
    const IS_CONTROL: u16 = 0x8000;
    const HAS_LENGTH: u16 = 0x4000;
    const HAS_SEQUENCE: u16 = 0x0800;
    const HAS_OFFSET: u16 = 0x0200;
    let flags = be16(bytes, 0).ok()?;
    let bytes_for = |flag, length| if flags & flag == 0 { 0 } else { length };
    match flags & (IS_CONTROL | 0xf) {
        2 => {
            let end = 6 + bytes_for(HAS_LENGTH, 2) + bytes_for(HAS_SEQUENCE, 4);
            let start = match flags & HAS_OFFSET {
                0 => Ok(end),
                _ => be16(bytes, end).map(|padding| end + 2 + usize::from(padding)),
            };
            opened(
                Tunnel::L2tp,
                bytes,
                start.map(|start| (ether_type::PPP, start)),
            )
        }
        3 => pseudowire(bytes, 8),
        _ => None,
    }
}

/// Only the two ends of an L2TPv3 session know what it carries, and whether a cookie of four or
/// eight bytes and a sublayer of four come first.
fn pseudowire(bytes: &[u8], header: usize) -> Opened<'_> {
    let starts = [0, 4, 8, 12].map(|optional| header + optional);
    let ethernet = |wanted| {
        let mut starts = starts.into_iter();
        let start = starts.find(|&start| likeness_to_ethernet(bytes, start) == wanted)?;
        Some((ether_type::BRIDGED, start))
    };
    let other = |kind| {
        let holds_ip =
            |&start: &usize| after(bytes, kind, start).is_ok_and(|it| is_sound(it.bytes));
        Some((kind, starts.into_iter().find(holds_ip)?))
    };
    let layer = ethernet(Likeness::Ip)
        .or_else(|| other(ether_type::PPP))
        .or_else(|| ethernet(Likeness::NonIp))
        .or_else(|| other(ether_type::IPV4));
    opened(Tunnel::L2tp, bytes, layer.ok_or(Skip::UnknownEncapsulation))
}

fn tzsp(bytes: &[u8]) -> Opened<'_> {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    // Version 1, and a packet that was received or is to be sent.
    let link = match *bytes {
        [1, 0 | 1, 0, 1, ..] => LinkType::ETHERNET,
        [1, 0 | 1, 0, 18, ..] => LinkType::WIFI,
        [1, 0 | 1, 0, 119 | 127, ..] => LinkType::PRISM,
        _ => return None,
    };
    let mut tags = &bytes[4..];
    loop {
        tags = match *tags {
            [END, ref frame @ ..] => return Some((Tunnel::Tzsp, find_ip(link, frame))),
            [PADDING, ref rest @ ..] => rest,
            [_, length, ref rest @ ..] => rest.get(length.into()..)?,
            _ => return None,
        };
    }
}
