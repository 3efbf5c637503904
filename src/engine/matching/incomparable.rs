//! Finds flows that one point sees offloaded and that cannot be netted by range.
//!
//! That is UDP under segmentation offload, and TCP whose sequence numbers are rewritten or were
//! not captured. The sign is long packets left over at one point and short ones at the other.

use foldhash::HashMap;

use crate::model::Notice;
use crate::packet::{Identity, Sighting};

/// Flows are remembered by hash, in this many classes at most.
const CLASSES: u64 = 1 << 16;

/// What is left over of each flow at each point.
#[derive(Default)]
pub struct Incomparable {
    /// A bit for long packets and a bit for short ones, for each point.
    leftovers: HashMap<u64, u8>,
}

impl Incomparable {
    fn class(identity: &Identity, sighting: &Sighting) -> Option<u64> {
        (!identity.is_range(sighting)).then(|| identity.flow_hash(&sighting.flow) % CLASSES)
    }

    /// Notes a packet that only one point saw.
    pub fn note(&mut self, identity: &Identity, sighting: &Sighting) {
        if let Some(class) = Self::class(identity, sighting) {
            let bit = if sighting.is(Sighting::OFFLOADED) {
                0b01
            } else {
                0b10
            };
            *self.leftovers.entry(class).or_default() |= bit << (2 * sighting.point() as u8);
        }
    }

    /// Whether this packet's absence at the other point proves nothing.
    pub fn covers(&self, identity: &Identity, sighting: &Sighting) -> bool {
        let bits = Self::class(identity, sighting).and_then(|class| self.leftovers.get(&class));
        bits.is_some_and(|bits| bits & 0b1001 == 0b1001 || bits & 0b0110 == 0b0110)
    }

    /// The warning that goes with packets that could not be compared.
    pub fn notice() -> Notice {
        Notice::new(
            "packet_boundaries",
            "the points cut some traffic into packets differently, in a way that cannot be compared; it is \
             unconfirmed. Give the wire's --mtu, or capture with offloads off (ethtool -K IFACE tso off gso off gro off)",
        )
    }
}
