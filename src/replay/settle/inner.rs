//! Adds up the lost tunnel packets by the flows that they carried.

use std::cmp::Reverse;

use foldhash::HashMap;

use crate::model::{ByPoint, Direction, InnerLoss};
use crate::packet::{Flow, InnerFlows, Sighting};

/// What a hash map of 2^15 slots holds.
const MAX_COUNTED: usize = 28_000;
/// The largest that are kept.
const MAX_FLOWS: usize = 1000;

pub(super) struct InnerLosses<'a> {
    names: ByPoint<&'a InnerFlows>,
    /// By the tunnel's flow and the one inside.
    packets: HashMap<(Direction, Flow, Flow), u64>,
}

impl<'a> InnerLosses<'a> {
    pub fn new(names: ByPoint<&'a InnerFlows>) -> InnerLosses<'a> {
        InnerLosses {
            names,
            packets: HashMap::default(),
        }
    }

    /// Counts a lost packet, and gives the flow inside it if there is one.
    pub fn enter(&mut self, direction: Direction, lost: &Sighting) -> Option<Flow> {
        let inner = self.names[lost.point()].of(lost)?;
        let key = (direction, lost.flow, inner);
        if !lost.follows() && (self.packets.len() < MAX_COUNTED || self.packets.contains_key(&key))
        {
            *self.packets.entry(key).or_default() += 1;
        }
        Some(inner)
    }

    /// Largest first.
    pub fn finish(self) -> Vec<InnerLoss> {
        let loss = |((direction, tunnel, flow), packets)| InnerLoss {
            direction,
            tunnel,
            flow,
            packets,
        };
        let mut losses: Vec<_> = self.packets.into_iter().map(loss).collect();
        losses.sort_unstable_by_key(|it| (Reverse(it.packets), it.direction, it.flow, it.tunnel));
        losses.truncate(MAX_FLOWS);
        losses
    }
}
