//! Leaves out packets that never cross a hop.

use crate::packet::{Address, Flow, Packet, Skip, protocol};

#[inline(always)]
pub(super) fn check(packet: &Packet<'_>, is_broadcast: bool, multicast: bool) -> Result<(), Skip> {
    let (src, dst) = (packet.flow.src, packet.flow.dst);
    if dst.is_v4() {
        check_v4(src.0[1] as u32, dst.0[1] as u32, is_broadcast, multicast)
    } else {
        check_v6(packet, src, dst, multicast)
    }
}

#[inline(always)]
fn check_v4(src: u32, dst: u32, is_broadcast: bool, multicast: bool) -> Result<(), Skip> {
    const LINK_LOCAL: u32 = 0xa9fe;
    const LOCAL_GROUPS: u32 = 0xe0_0000;
    // Generated traffic often goes to the broadcast MAC; a subnet's broadcast also ends in ones.
    if dst == u32::MAX || (is_broadcast && dst & 3 == 3) {
        Err(Skip::Broadcast)
    } else if dst >> 28 == 0xe && (!multicast || dst >> 8 == LOCAL_GROUPS) {
        Err(Skip::Multicast)
    } else if src == 0 || src >> 16 == LINK_LOCAL || dst >> 16 == LINK_LOCAL {
        Err(Skip::LinkLocal)
    } else {
        Ok(())
    }
}

/// A subnet's broadcast address ends in ones. Unless the subnet is large, the rest is the sender's.
pub(super) fn may_be_for_subnet(flow: &Flow) -> bool {
    let (src, dst) = (flow.src.0[1] as u32, flow.dst.0[1] as u32);
    let host_bits = dst.trailing_ones();
    flow.protocol() != protocol::TCP && (host_bits >= 8 || (src ^ dst) >> host_bits == 0)
}

#[inline(always)]
fn check_v6(packet: &Packet<'_>, src: Address, dst: Address, multicast: bool) -> Result<(), Skip> {
    const LINK_SCOPE: u64 = 2;
    let is_link_local = |address: Address| address.0[0] >> 54 == 0xfe80 >> 6;
    let is_discovery = packet.flow.protocol() == protocol::ICMPV6
        && packet.fragment.is_none()
        && matches!(packet.transport.first(), Some(133..=137));
    if is_discovery {
        Err(Skip::NeighbourDiscovery)
    } else if dst.0[0] >> 56 == 0xff && (!multicast || dst.0[0] >> 48 & 0xf <= LINK_SCOPE) {
        Err(Skip::Multicast)
    } else if is_link_local(src) || is_link_local(dst) || src.bits() == 0 {
        Err(Skip::LinkLocal)
    } else {
        Ok(())
    }
}

/// Whether TCP or UDP between these is monitored under any settings. It may deny some that is.
#[inline(always)]
pub(in crate::packet) fn is_plain_unicast(src: Address, dst: Address) -> bool {
    if dst.is_v4() {
        check_v4(src.0[1] as u32, dst.0[1] as u32, false, false).is_ok()
    } else {
        [src, dst]
            .iter()
            .all(|address| (1..0xfe80 << 48).contains(&address.0[0]))
    }
}
