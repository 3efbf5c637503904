//! Counts the loss that no table could list.
//!
//! The totals give it exactly, except for packets that are on different sides of the latest cut at
//! the two points. So the pool holds back as many as could be, and lets them go when later cuts, or
//! a silence, have decided them.

use foldhash::HashMap;

use crate::packet::Flow;

/// Flows with a share in the pool.
const MAX_FLOWS: usize = 1 << 13;
/// A sample's estimates are stretched to fit the count, but no further than this.
const MAX_STRETCH: f64 = 2.0;

/// What the pool lets go.
#[derive(Default)]
pub(super) struct Release {
    pub lost: u64,
    pub lost_bytes: u64,
    pub unexpected: u64,
    /// Estimates: flow, packets and bytes. They add up to `lost` at most.
    pub flows: Vec<(Flow, u64, u64)>,
}

/// The first point's unlisted packets minus the second's.
#[derive(Default)]
pub(super) struct Pool {
    packets: i64,
    bytes: i64,
    /// Estimated packets and bytes of each flow.
    shares: HashMap<Flow, (f64, f64)>,
}

impl Pool {
    /// Adds packets that one side has and the other may have.
    pub fn add(&mut self, side: usize, packets: u64, bytes: u64) {
        let sign = if side == 0 { 1 } else { -1 };
        self.packets = self.packets.saturating_add(sign * packets as i64);
        self.bytes = self.bytes.saturating_add(sign * bytes as i64);
    }

    /// Notes that a sampled packet stands for `packets` more of its flow.
    pub fn estimate(&mut self, flow: Flow, length: u32, packets: u64) {
        if self.shares.len() < MAX_FLOWS || self.shares.contains_key(&flow) {
            let share = self.shares.entry(flow).or_default();
            *share = (
                share.0 + packets as f64,
                share.1 + packets as f64 * f64::from(length),
            );
        }
    }

    /// The first point's packets that are neither lost nor received yet.
    pub fn held(&self) -> u64 {
        self.packets.max(0) as u64
    }

    pub fn is_empty(&self) -> bool {
        self.packets == 0 && self.shares.is_empty()
    }

    /// Lets go all but `margins`: the packets of each side whose opposite may still come.
    pub fn release(&mut self, margins: [u64; 2]) -> Release {
        let side = usize::from(self.packets < 0);
        let before = self.packets.unsigned_abs();
        let packets = before.saturating_sub(margins[side]);
        let bytes =
            (i128::from(self.bytes) * i128::from(packets) / i128::from(before.max(1))) as i64;
        self.packets -= self.packets.signum() * packets as i64;
        self.bytes -= bytes;
        let release = match side {
            0 => Release {
                lost: packets,
                lost_bytes: bytes.max(0) as u64,
                unexpected: 0,
                flows: self.share_out(packets, before),
            },
            _ => Release {
                unexpected: packets,
                ..Release::default()
            },
        };
        if self.packets == 0 {
            *self = Pool::default();
        }
        release
    }

    fn share_out(&mut self, packets: u64, of: u64) -> Vec<(Flow, u64, u64)> {
        let estimated: f64 = self.shares.values().map(|share| share.0).sum();
        if packets == 0 || estimated <= 0.0 {
            return Vec::new();
        }
        let stretch = (of as f64 / estimated).min(MAX_STRETCH);
        let part = packets as f64 / of as f64;
        let mut shares: Vec<_> = self.shares.iter_mut().collect();
        shares.sort_by(|a, b| b.1.0.total_cmp(&a.1.0).then(a.0.cmp(b.0)));
        let mut left = packets;
        let mut flows = Vec::new();
        for (&flow, (share, bytes)) in shares {
            let given = ((*share * stretch * part).round() as u64).min(left);
            let length = *bytes / *share;
            left -= given;
            *share -= given as f64 / stretch;
            *bytes = *share * length;
            if given > 0 {
                flows.push((flow, given, (given as f64 * length) as u64));
            }
        }
        self.shares.retain(|_, share| share.0 > 0.0);
        flows
    }
}
