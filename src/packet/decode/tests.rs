//! Each header as fixed bytes before one packet.

use super::*;
use crate::time::Time;

/// UDP from 10.0.0.1:1000 to 10.0.0.2:2000, with four bytes.
const IP: &str = "45000020 00010000 401166ca 0a000001 0a000002 03e807d0 000c0000 61626364";
const MACS: &str = "020000000002 020000000001";
/// An 802.11 header after its frame control field: duration, three addresses, sequence number.
const STATIONS: &str = "2c00 020000000002 020000000001 020000000003 1000";
const SNAP: &str = "aaaa03000000 0800";

/// The link type, and what comes before the packet.
const LINKS: &[(&str, u16, &str)] = &[
    ("Ethernet", 1, "MACS 0800"),
    ("802.3", 1, "MACS 0028 SNAP"),
    ("three VLANs", 1, "MACS 88a8 0007 9100 0008 8100 0009 0800"),
    ("Cisco SGT", 1, "MACS 8100 0009 8909 01010001 0064 0800"),
    ("VN-Tag", 1, "MACS 8926 80010002 8100 0009 0800"),
    ("802.1BR", 1, "MACS 893f 0000 0001 0000 0800"),
    (
        "802.1ah",
        1,
        "MACS 88a8 0007 88e7 00000100 MACS 8100 0009 0800",
    ),
    ("TRILL", 1, "MACS 22f3 003f 0001 0002 MACS 8100 0009 0800"),
    ("FabricPath", 1, "MACS 8903 0060 MACS 8100 0009 0800"),
    (
        "Arista, 64 bits",
        1,
        "MACS d28b 0001 0010 6955b900 00000001 0800",
    ),
    (
        "Arista, 48 bits",
        1,
        "MACS d28b 0001 0120 b900 00000001 0800",
    ),
    ("NSH", 1, "MACS 894f 0fc20201 000001ff"),
    (
        "MACsec that only signs",
        1,
        "MACS 88e5 2000 00000001 0200000000010001 0800",
    ),
    ("MPLS", 1, "MACS 8847 00010040 00020140"),
    ("pseudowire", 1, "MACS 8847 00020140 00000000 MACS 0800"),
    ("no control word", 1, "MACS 8847 00020140 MACS 0800"),
    (
        "MAC like a control word",
        1,
        "MACS 8847 00020140 000c29000002 020000000001 0800",
    ),
    (
        "MAC like IPv4",
        1,
        "MACS 8847 00020140 44a842000002 020000000001 0800",
    ),
    (
        "MAC like IPv6",
        1,
        "MACS 8847 00020140 6805ca000002 020000000001 8100 0009 0800",
    ),
    ("PPPoE", 1, "MACS 8864 1100 0001 0022 0021"),
    ("pktmon's bare IP", 1, ""),
    ("pktmon's 802.11", 1, "8801 STATIONS 0000 SNAP"),
    ("loopback, little-endian", 0, "02000000"),
    ("loopback, big-endian", 108, "00000002"),
    ("PPP, compressed", 9, "21"),
    ("Cisco HDLC", 104, "0f00 0800"),
    ("Frame Relay", 107, "1861 03cc"),
    ("Cisco's Frame Relay", 107, "1861 0800"),
    (
        "SLL with a tag",
        113,
        "0004 0001 0006 0200000000010000 8100 0009 0800",
    ),
    (
        "SLL that lost its tag",
        113,
        "0004 0001 0006 0200000000010000 8100",
    ),
    (
        "SLL2 from a raw socket",
        276,
        "0003 0000 00000002 0001 04 06 0200000000010000",
    ),
    ("Broadcom's tag", 281, "MACS 00002000 0800"),
    ("Broadcom's tag in front", 282, "00002000 MACS 0800"),
    ("Marvell's tag", 284, "MACS c0080000 0800"),
    ("Marvell's long tag", 285, "MACS dada0000 c0080000 0800"),
    ("InfiniBand", 242, "0*40 0800 0000"),
    ("Solaris", 226, "01020000 00000020 0*16"),
    ("ENC", 109, "02000000 00001000 000c0000"),
    ("PFLOG of OpenBSD 3", 117, "2d02 0*46"),
    ("PFLOG", 117, "3d02 0*62"),
    ("PFLOG of FreeBSD", 117, "4502 0*70"),
    ("PFLOG padded to eight", 117, "4402 0*70"),
    ("PFLOG of OpenBSD", 117, "6402 0*98"),
    ("PKTAP", 258, "6c000000 01000000 01000000 0*96 MACS 0800"),
    (
        "PKTAP of a VPN",
        149,
        "9c000000 01000000 00000000 0*144 02000000",
    ),
    ("PKTAP of a modem", 149, "9c000000 01000000 0c000000 0*144"),
    ("Junos, sent", 178, "4d474380 0003 030101 MACS 0800"),
    ("Junos, received", 178, "4d474383 0003 030101 02000000"),
    ("802.11", 105, "0801 STATIONS SNAP"),
    (
        "802.11 with QoS and HT",
        105,
        "8881 STATIONS 0000 00000000 SNAP",
    ),
    (
        "802.11 between bridges",
        105,
        "8803 STATIONS 020000000004 0000 SNAP",
    ),
    (
        "802.11 mesh",
        105,
        "8803 STATIONS 020000000004 0001 001f01000000 SNAP",
    ),
    (
        "802.11, decrypted",
        105,
        "8841 STATIONS 0000 0100002000000000 SNAP",
    ),
    (
        "radiotap with padding",
        127,
        "00000900 02000000 20 8801 STATIONS 0000 0000 SNAP",
    ),
    (
        "radiotap with a timer",
        127,
        "00001900 03000080 0*8 4040404040404040 00 0801 STATIONS SNAP",
    ),
    (
        "PPI",
        192,
        "00002000 69000000 02001400 0*20 0801 STATIONS SNAP",
    ),
    ("PPI of Ethernet", 192, "00000800 01000000 MACS 0800"),
    ("Prism", 119, "44000000 90000000 0*136 0801 STATIONS SNAP"),
    ("AVS", 163, "80211001 00000040 0*56 0801 STATIONS SNAP"),
];

/// The outer packet's protocol, and what comes between its IP header and the packet.
const TUNNELS: &[(Tunnel, u8, &str)] = &[
    (Tunnel::Erspan, 47, "0000 88be MACS 0800"),
    (
        Tunnel::Erspan,
        47,
        "1000 88be 00000001 10000401 00000000 MACS 0800",
    ),
    (
        Tunnel::Erspan,
        47,
        "1000 22eb 00000001 20000001 00000000 0000 0800",
    ),
    (
        Tunnel::Tzsp,
        17,
        "c000 9090 0000 0000 01000001 01 MACS 0800",
    ),
    (
        Tunnel::Tzsp,
        17,
        "c000 9090 0000 0000 01000012 00 0a01c4 01 0801 STATIONS SNAP",
    ),
    (Tunnel::Gre, 47, "b000 0800 00000000 00000005 00000001"),
    (
        Tunnel::Gre,
        47,
        "3081 880b 0024 0001 00000001 00000001 ff03 0021",
    ),
    (Tunnel::Gre, 47, "2001 6400 002e 0100 MACS 0800"),
    (Tunnel::IpInIp, 4, ""),
    (Tunnel::EtherIp, 97, "3000 MACS 0800"),
    (Tunnel::Mpls, 17, "c000 19eb 0000 0000 00020140"),
    (Tunnel::Ah, 51, "0404 0000 00001000 00000001 0*12"),
    (Tunnel::Ah, 51, "2f05 0000 00001000 00000001 0*16 0000 0800"),
    (
        Tunnel::Vxlan,
        17,
        "c000 12b5 0000 0000 08000000 00000100 MACS 0800",
    ),
    (
        Tunnel::Vxlan,
        17,
        "c000 1234 003e 0000 88000001 00000100 MACS 0800",
    ),
    (
        Tunnel::VxlanGpe,
        17,
        "c000 12b6 0000 0000 0c000001 00000100",
    ),
    (
        Tunnel::VxlanGpe,
        17,
        "c000 12b6 0000 0000 0c000004 00000100 0fc20203 000001ff MACS 0800",
    ),
    (
        Tunnel::Geneve,
        17,
        "c000 17c1 0000 0000 01006558 00000100 01020300 MACS 0800",
    ),
    (
        Tunnel::Gtp,
        17,
        "0868 0868 0000 0000 34ff0028 00000001 00000085 01100900",
    ),
    (Tunnel::Gue, 17, "c000 17c0 0000 0000 01040000 00000000"),
    (Tunnel::Gue, 17, "c000 15b3 0028 0000"),
    (
        Tunnel::L2tp,
        17,
        "06a5 06a5 0000 0000 4002 002c 0001 0001 ff03 0021",
    ),
    (
        Tunnel::L2tp,
        17,
        "06a5 06a5 0000 0000 00030000 00000001 MACS 0800",
    ),
    (
        Tunnel::L2tp,
        115,
        "00000001 1122334455667788 40000001 MACS 0800",
    ),
];

fn bytes(text: &str) -> Vec<u8> {
    let word = |word: &str| match (word, word.strip_prefix("0*")) {
        ("IP", _) => bytes(IP),
        ("MACS", _) => bytes(MACS),
        ("STATIONS", _) => bytes(STATIONS),
        ("SNAP", _) => bytes(SNAP),
        (_, Some(zeros)) => vec![0; zeros.parse().unwrap()],
        _ => hex::decode(word).unwrap(),
    };
    text.split_whitespace().flat_map(word).collect()
}

fn in_outer_packet(protocol: u8, inside: &str) -> Vec<u8> {
    let length = 20 + bytes(inside).len();
    bytes(&format!(
        "MACS 0800 4500{length:04x} 0*4 40{protocol:02x}0000 c0000201 c0000202 {inside}"
    ))
}

fn find(link: u16, data: &[u8], wire_len: usize, decap: bool) -> Result<Packet<'_>, Skip> {
    let decoder = Decoder {
        decap,
        ..Decoder::default()
    };
    decoder.find(&Frame {
        number: 1,
        time: Time(1),
        link: LinkType(link),
        interface: 0,
        origin: Default::default(),
        wire_len: wire_len as u32,
        data,
    })
}

/// Whole and at every snapshot length, a frame gives the packet, or as much of it as there is.
#[track_caller]
fn assert_holds_the_packet(name: &str, link: u16, frame: &[u8], decap: bool) {
    let packet = bytes(IP);
    let start = frame.len() - packet.len();
    for kept in 0..=frame.len() {
        let found = find(link, &frame[..kept], frame.len(), decap);
        if kept >= start + 20 {
            let expected = (32, &packet[..kept - start]);
            assert_eq!(
                found.map(|it| (it.ip_len, it.bytes)),
                Ok(expected),
                "{name}, {kept} bytes"
            );
        }
    }
}

#[test]
fn every_link_and_tag_leads_to_the_packet() {
    for &(name, link, header) in LINKS {
        assert_holds_the_packet(name, link, &bytes(&format!("{header} IP")), false);
    }
}

#[test]
fn every_tunnel_is_named_and_leads_to_the_packet() {
    for &(tunnel, protocol, header) in TUNNELS {
        let frame = in_outer_packet(protocol, &format!("{header} IP"));
        assert_holds_the_packet(header, 1, &frame, !tunnel.is_mirror());
        let outer = link::find_ip(LinkType::ETHERNET, &frame).and_then(|it| ip::parse(it, 0));
        assert_eq!(Tunnel::of(&outer.unwrap()), Some(tunnel), "{header}");
    }
}

#[test]
fn what_carries_no_packet_is_no_tunnel() {
    for (name, protocol, inside) in [
        ("PPTP's acknowledgement", 47, "2081 880b 0000 0001 00000001"),
        (
            "GTP's echo",
            17,
            "0868 0868 0014 0000 32010004 00000000 00010000",
        ),
        (
            "L2TP's control",
            17,
            "06a5 06a5 0014 0000 c803 000c 00000001 0000 0000",
        ),
        ("AH around TCP", 51, "0604 0000 00001000 00000001 0*32"),
        (
            "a reply to TZSP's port",
            17,
            "0035 9090 0014 0000 01008180 0*8",
        ),
        ("a packet quoted in UDP", 17, "c000 1234 0029 0000 IP 00"),
    ] {
        let frame = in_outer_packet(protocol, inside);
        let found = find(1, &frame, frame.len(), true);
        assert_eq!(found.map(|it| it.bytes), Ok(&frame[14..]), "{name}");
    }
}

#[test]
fn a_frame_without_a_packet_says_whether_it_may_hide_one() {
    for (link, frame, reason) in [
        (1, "MACS 0806 0*28", Skip::NonIp),
        (1, "MACS 0026 424203 0*35", Skip::NonIp),
        (
            1,
            "MACS 8847 00020140 44a842000002 020000000001 0806 0*28",
            Skip::NonIp,
        ),
        (1, "MACS 88b5 0000 0800 IP", Skip::UnknownEncapsulation),
        (1, "MACS 88e5 2c00 00000001 0*48", Skip::Encrypted),
        (105, "8000 STATIONS 0*40", Skip::NonIp),
        (105, "4801 STATIONS", Skip::NonIp),
        (105, "d400 0000 020000000002", Skip::NonIp),
        (105, "8841 STATIONS 0000 0*56", Skip::Encrypted),
        (
            127,
            "00000900 02000000 40 0801 STATIONS SNAP IP",
            Skip::Malformed,
        ),
        (
            192,
            "00002000 69000000 02001400 0*8 0400 0*10 0801 STATIONS SNAP IP",
            Skip::Malformed,
        ),
        (149, "0*200", Skip::UnsupportedLink),
    ] {
        let data = bytes(frame);
        assert_eq!(find(link, &data, data.len(), false), Err(reason), "{frame}");
    }
}
