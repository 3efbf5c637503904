//! Decides whether every packet's checksums are worth verifying.

use super::likeness::Compared;
use crate::model::ByPoint;
use crate::packet::{Checksum, Glimpses};

/// Whether some are bad, in captures whose checksums mean something. Those of an anonymised or
/// generated capture are all bad.
pub(super) fn are_in_question(glimpses: ByPoint<&Glimpses>) -> bool {
    let count = |it: &Glimpses, state| it.packets.iter().filter(|it| it.checksum == state).count();
    let counts = glimpses.map(|it| (count(it, Checksum::Sound), count(it, Checksum::Bad)));
    counts.values().any(|&(_, bad)| bad > 0) && counts.values().any(|&(sound, bad)| sound * 4 > bad)
}

/// Whether a packet may have arrived with a bad one. Some senders leave any value for their card.
pub(super) fn arrive_bad(compared: &ByPoint<Vec<Compared<'_>>>) -> bool {
    compared.values().flatten().any(|Compared { own, other }| {
        own.checksum == Checksum::Bad && other.is_some_and(|it| it.sighting.ttl >= own.sighting.ttl)
    })
}
