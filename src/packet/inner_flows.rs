//! The flows inside tunnels that are not unwrapped.

use foldhash::HashMap;

use super::{Flow, Identity, Sighting};

/// What a hash map of 2^15 slots holds. Further flows have no name.
const MAX_FLOWS: usize = 28_000;
/// Sets a tunnel packet's token apart from a DNS message's.
const IS_TUNNEL: u32 = 1 << 31;

/// What the [tokens](Sighting::token) of one point's tunnel packets stand for.
#[derive(Clone, Debug, Default)]
pub struct InnerFlows(HashMap<u32, Flow>);

impl InnerFlows {
    /// Gives a tunnel packet the token of the flow that it carries.
    pub(super) fn mark(&mut self, outer: &mut Sighting, inner: &Flow) {
        let token = Identity::default().flow_hash(inner) as u32 | IS_TUNNEL;
        let is_named = match self.0.get(&token) {
            Some(known) => known == inner,
            None => self.0.len() < MAX_FLOWS && self.0.insert(token, *inner).is_none(),
        };
        if is_named {
            outer.token = token;
        }
    }

    /// The flow that a tunnel packet carries.
    pub fn of(&self, outer: &Sighting) -> Option<Flow> {
        let may_be_tunnel = outer.token & IS_TUNNEL != 0 && !outer.is_icmp();
        may_be_tunnel.then(|| self.0.get(&outer.token).copied())?
    }
}
