//! How frames become sightings.

use super::{Channel, Copies, Decoder, Filter, Identity, Packet, ProbeLinks, Shifts, Skip};

/// The longest IP packet on an ordinary wire.
pub const ETHERNET_MTU: u32 = 1500;

/// What one point goes by. Flags set some of it, and the rest is learned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    /// Tunnels and multicast.
    pub decoder: Decoder,
    /// Which packets to monitor.
    pub filter: Option<Filter>,
    /// What identifies a packet.
    pub identity: Identity,
    /// How many bytes of each IP packet both points are sure to have captured.
    pub depth: u32,
    /// The longest IP packet on the wire.
    pub mtu: u32,
    /// The copies to remove.
    pub copies: Option<Copies>,
    /// The multicast, broadcast and link-local traffic that crosses, in order.
    pub channels: Vec<Channel>,
    /// What a firewall adds to TCP's numbers.
    pub shifts: Shifts,
    /// Mark the packets whose checksum is bad.
    pub verifies_checksums: bool,
    /// The probe links, which are skipped.
    pub links: ProbeLinks,
}

impl Rules {
    /// For a plain path on Ethernet.
    pub fn new(identity: Identity) -> Rules {
        Rules {
            decoder: Decoder::default(),
            filter: None,
            identity,
            depth: u32::MAX,
            mtu: ETHERNET_MTU,
            copies: None,
            channels: Vec::new(),
            shifts: Shifts::default(),
            verifies_checksums: false,
            links: ProbeLinks::default(),
        }
    }

    /// Why `packet` is not monitored, whatever the filter says.
    #[inline(always)]
    pub(super) fn admit(&self, packet: &Packet<'_>) -> Result<(), Skip> {
        let crosses = |channel| self.channels.binary_search(&channel).is_ok();
        match self.decoder.scope(packet) {
            Err(reason) if !Channel::of(packet, reason).is_some_and(crosses) => Err(reason),
            _ if self.links.carry(&packet.flow) => Err(Skip::ProbeLink),
            _ => Ok(()),
        }
    }
}
