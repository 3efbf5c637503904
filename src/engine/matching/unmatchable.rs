//! Signs that a leftover has its counterpart in a form that cannot be matched.

use crate::model::Side;
use crate::packet::{Identity, Sighting};

/// So many packets that are both lost and unexpected may have been rewritten.
pub const LEAST_REWRITTEN: u64 = 8;

/// Whether something rewrites the packets: nine in ten are both lost and unexpected.
pub fn is_rewritten(lost_and_unexpected: u64, received: f64) -> bool {
    lost_and_unexpected >= LEAST_REWRITTEN && lost_and_unexpected as f64 >= 9.0 * received
}

/// Whether it is a piece of a packet that is itself counted as lost, and so no packet of its own.
/// `unwraps` says whether its point unwraps tunnels.
pub fn is_debris(identity: &Identity, unwraps: bool, sighting: &Sighting, seen_at: Side) -> bool {
    let has_no_whole = (identity.by_range && sighting.is_tcp()) || identity.ignore_ip_id || unwraps;
    seen_at == Side::Second && sighting.is(Sighting::ORPHAN) && has_no_whole
}
