//! Finds flows that one point sees offloaded and that cannot be netted by range.
//!
//! That is UDP whose bundles could not be netted, and TCP whose sequence numbers are rewritten or were
//! not captured. The sign is long packets left over at one point, and short ones of the same flow
//! and time at the other.

use foldhash::HashMap;

use super::altered::ends;
use crate::model::{ByPoint, Notice};
use crate::packet::{Identity, Sighting, hash};
use crate::time::{Nanos, Time};

/// Flows and times are remembered by hash, in this many classes at most.
const CLASSES: u64 = 200_000;

#[derive(Clone, Copy, Default)]
struct Lengths {
    has_long: bool,
    has_short: bool,
}

/// What is left over of each flow at each point.
pub struct Incomparable {
    /// The longest time between two forms of a packet.
    reach: Nanos,
    leftovers: HashMap<u32, ByPoint<Lengths>>,
}

impl Default for Incomparable {
    /// For leftovers that are all of one time.
    fn default() -> Incomparable {
        Incomparable::within(Nanos::MAX)
    }
}

impl Incomparable {
    /// For leftovers whose times are on one clock, and tell them apart if they differ by `reach`.
    pub fn within(reach: Nanos) -> Incomparable {
        Incomparable {
            reach: reach.max(1),
            leftovers: HashMap::default(),
        }
    }

    /// Behind a NAT a flow has two classes, one for each end.
    fn classes(
        &self,
        identity: &Identity,
        sighting: &Sighting,
        time: Time,
    ) -> impl Iterator<Item = u32> + use<> {
        let flow = identity.flow_hash(&sighting.flow);
        let ends = match identity.nat && !sighting.is(Sighting::UNNAMED) {
            true => ends(sighting).map(Some),
            false => [Some(0), None],
        };
        let (slot, is_range) = (time.0.max(0) / self.reach, identity.is_range(sighting));
        let ends = ends.into_iter().flatten().filter(move |_| !is_range);
        ends.map(move |end| (hash(flow, end, slot as u64) % CLASSES) as u32)
    }

    /// Notes a packet that only one point saw.
    pub fn note(&mut self, identity: &Identity, sighting: &Sighting) {
        for class in self.classes(identity, sighting, sighting.time) {
            let lengths = &mut self.leftovers.entry(class).or_default()[sighting.point()];
            lengths.has_long |= sighting.is(Sighting::OFFLOADED);
            lengths.has_short |= !sighting.is(Sighting::OFFLOADED);
        }
    }

    /// Whether nothing has been noted.
    pub fn is_empty(&self) -> bool {
        self.leftovers.is_empty()
    }

    /// Whether this packet's absence at the other point proves nothing.
    pub fn covers(&self, identity: &Identity, sighting: &Sighting) -> bool {
        let step = if self.reach == Nanos::MAX {
            0
        } else {
            self.reach
        };
        let mut around = [ByPoint::<Lengths>::default(); 2];
        for time in [sighting.time - step, sighting.time, sighting.time + step] {
            for (sums, class) in around
                .iter_mut()
                .zip(self.classes(identity, sighting, time))
            {
                for (point, lengths) in self
                    .leftovers
                    .get(&class)
                    .into_iter()
                    .flat_map(ByPoint::iter)
                {
                    sums[point].has_long |= lengths.has_long;
                    sums[point].has_short |= lengths.has_short;
                }
            }
        }
        around
            .into_iter()
            .map(ByPoint::into_array)
            .any(|[up, down]| (up.has_long && down.has_short) || (up.has_short && down.has_long))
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
