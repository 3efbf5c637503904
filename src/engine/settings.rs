//! What the two points of a segment must agree on.

use ipnet::IpNet;

use crate::packet::{Decoder, Filter, Identity, ProbeLinks};
use crate::time::{Nanos, SECOND};

/// The default of `--capacity`.
const DEFAULT_CAPACITY: usize = 4096;

/// How traffic is measured. Tables made with different settings cannot be subtracted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The longest that a window stays open; on a busy link it averages a quarter of this.
    pub interval: Nanos,
    /// How many differing packets a window's table can list.
    pub capacity: usize,
    /// Sources whose packets travel forward. With none, the directions are learned.
    pub upstream_nets: Vec<IpNet>,
    /// Leave addresses and ports out of a packet's identity.
    pub nat: bool,
    /// Leave TCP sequence and acknowledgement numbers out of it.
    pub ignore_tcp_seq: bool,
    /// Leave the IPv4 ID out of it.
    pub ignore_ip_id: bool,
    /// Tunnels and multicast.
    pub decoder: Decoder,
    /// Keys the fingerprints. Probes derive it from their secret and never send it.
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            interval: SECOND,
            capacity: DEFAULT_CAPACITY,
            upstream_nets: Vec::new(),
            nat: false,
            ignore_tcp_seq: false,
            ignore_ip_id: false,
            decoder: Decoder::default(),
            seed: 0,
        }
    }
}

/// What may differ from one live point to the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PointSettings {
    /// Which packets to monitor.
    pub filter: Option<Filter>,
    /// Remove mirror copies.
    pub dedup: bool,
    /// The largest IP packet on the wire; longer TCP packets are offloaded and get split.
    pub mtu: u32,
    /// The probe links, whose packets are skipped.
    pub links: ProbeLinks,
}

impl Settings {
    /// The identity that the flags ask for.
    pub fn identity(&self) -> Identity {
        Identity {
            nat: self.nat,
            ignore_tcp_seq: self.ignore_tcp_seq,
            ignore_ip_id: self.ignore_ip_id,
            seed: self.seed,
            ..Identity::default()
        }
    }
}
