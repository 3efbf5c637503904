//! Undoes a firewall's shift of TCP sequence numbers, which is constant for each connection.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Flow, Sighting, tcp_flag};

const MAX_CONNECTIONS: usize = 8192;

/// For each flow, what to add to its sequence and acknowledgement numbers to get the other point's.
/// `None` where that has turned out not to be constant, as when its ports were used again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shifts(BTreeMap<Flow, Option<[u32; 2]>>);

impl Shifts {
    /// Whether no connection is known.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether this flow's connection is new, and can be added.
    pub fn has_room_for(&self, flow: &Flow) -> bool {
        self.0.len() < 2 * MAX_CONNECTIONS && !self.0.contains_key(flow)
    }

    /// Sets the shift of a flow and its reverse.
    pub fn insert(&mut self, flow: Flow, shift: Option<[u32; 2]>) {
        let back = shift.map(|[seq, ack]| [ack, seq]);
        self.0.extend([(flow, shift), (flow.reversed(), back)]);
    }

    /// Gives a packet of a known connection the numbers that both points agree on.
    #[inline(always)]
    pub(super) fn align(&self, sighting: &mut Sighting) {
        if !self.is_empty()
            && let Some(&Some([seq, ack])) = self.0.get(&sighting.flow)
        {
            sighting.flags |= Sighting::ALIGNED;
            sighting.seq = sighting.seq.wrapping_add(seq);
            if sighting.control & tcp_flag::ACK != 0 {
                sighting.ack = sighting.ack.wrapping_add(ack);
            }
        }
    }
}
