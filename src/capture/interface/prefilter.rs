//! The program by which the kernel cuts frames short, and spares tapdiff most of those that
//! `--filter` leaves out.
//!
//! BPF alone cannot follow fragments, tags and tunnels, so the kernel judges only plain packets.
//! All that it passes then meets the same [`Filter`](crate::packet::Filter) as in a replay.

use libc::sock_filter;
use pcap::{Capture, Linktype};

use crate::packet::{LinkType, TUNNEL_PORTS};

/// libpcap's number for raw IP, which is what the kernel sees of a cooked frame.
const DLT_RAW: Linktype = Linktype(12);
const RETURN: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
/// Any kernel has room for this many.
const MAX_INSTRUCTIONS: usize = 1024;

/// Keeps `snaplen` bytes of each frame that may match `expression`, which looks at IP packets only.
pub(super) fn program(expression: Option<&str>, link: LinkType, snaplen: u32) -> Vec<sock_filter> {
    let keep = sock_filter {
        code: RETURN,
        jt: 0,
        jf: 0,
        k: snaplen,
    };
    let mut program = (expression.and_then(|it| compile(it, link)))
        .filter(|it| it.len() <= MAX_INSTRUCTIONS)
        .unwrap_or_else(|| vec![keep]);
    for instruction in &mut program {
        if instruction.code == RETURN && instruction.k != 0 {
            *instruction = keep;
        }
    }
    program
}

fn compile(expression: &str, link: LinkType) -> Option<Vec<sock_filter>> {
    let link = match link {
        LinkType::ETHERNET => Linktype::ETHERNET,
        LinkType::SLL2 => DLT_RAW,
        _ => return None,
    };
    let tunnel = TUNNEL_PORTS.map(|port| format!("udp port {port}"));
    let plain = format!(
        "((ip and ip[6:2] & 0x3fff = 0 and (ip[9] = 1 or ip[9] = 6 or ip[9] = 17)) \
         or (ip6 and (ip6[6] = 6 or ip6[6] = 17 or ip6[6] = 58))) and not ({})",
        tunnel.join(" or ")
    );
    let compiled = (Capture::dead(link).ok()?)
        .compile(&format!("not ({plain}) or ({expression})"), true)
        .ok()?;
    // The pcap crate shows an instruction's fields only as text.
    let convert = |instruction: &pcap::BpfInstruction| {
        let text = instruction.to_string();
        let mut fields = text.split(' ');
        Some(sock_filter {
            code: fields.next()?.parse().ok()?,
            jt: fields.next()?.parse().ok()?,
            jf: fields.next()?.parse().ok()?,
            k: fields.next()?.parse().ok()?,
        })
    };
    compiled.get_instructions().iter().map(convert).collect()
}
