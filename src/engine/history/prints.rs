//! Finds a few packets of each flow at both points, whatever their keys and lanes.
//!
//! A fair sample holds little but the heaviest traffic, which may be just what does not cross. So
//! each point picks packets flow by flow, and both look up those with the same *prints*.

use foldhash::HashMap;

use crate::packet::{Flow, Sighting, hash};
use crate::time::{Nanos, SECOND};

/// How far back packets are picked.
pub(super) const RECENT: Nanos = 3 * SECOND;
const PICKS: usize = 32;
/// The flows that are picked from.
const MAX_FLOWS: usize = 1 << 12;
/// A print that more packets have tells nothing.
const MAX_ALIKE: usize = 4;
const MAX_PRINTS: usize = 8 * PICKS;

/// One that a NAT leaves alone, and one that a renumbering does too.
fn prints(it: &Sighting) -> [u32; 2] {
    let numbers = u64::from(it.seq) << 32 | u64::from(it.ack);
    let loose = hash(it.content, it.stream_len().into(), 0);
    let tight = match it.is_tcp() {
        // Offload changes the rest.
        true if it.is(Sighting::STREAM) => hash(0, numbers, 0),
        true => hash(loose, numbers, it.id.into()),
        false => hash(loose, it.id.into(), it.offset.into()),
    };
    [tight as u32, loose as u32]
}

/// The prints of some packets, shared evenly among the flows.
pub(super) fn pick<'a>(sightings: impl Iterator<Item = &'a Sighting>) -> Vec<u32> {
    let mut flows = HashMap::<Flow, Vec<&Sighting>>::default();
    for sighting in sightings.filter(|it| !it.follows()) {
        if flows.len() >= MAX_FLOWS && !flows.contains_key(&sighting.flow) {
            continue;
        }
        // The lowest keys are spread evenly over the flow's time.
        let lowest = flows.entry(sighting.flow).or_default();
        if let Err(place @ ..PICKS) = lowest.binary_search_by_key(&sighting.key, |it| it.key) {
            lowest.truncate(PICKS - 1);
            lowest.insert(place, sighting);
        }
    }
    let turns = flows.values().flat_map(|lowest| lowest.iter().enumerate());
    let mut turns: Vec<_> = turns.collect();
    turns.sort_unstable_by_key(|(turn, it)| (*turn, it.key, it.flow));
    let picked = turns.into_iter().take(PICKS);
    picked.flat_map(|(_, it)| prints(it)).collect()
}

/// The sightings that have one of these prints.
pub(super) fn alike<'a>(
    sightings: impl Iterator<Item = &'a Sighting>,
    wanted: &[u32],
) -> Vec<Sighting> {
    let wanted = wanted.iter().take(MAX_PRINTS);
    let mut found: HashMap<u32, Vec<(usize, &Sighting)>> =
        wanted.map(|&print| (print, Vec::new())).collect();
    for (place, sighting) in sightings.filter(|it| !it.follows()).enumerate() {
        for print in prints(sighting) {
            if let Some(alike) = found.get_mut(&print).filter(|it| it.len() <= MAX_ALIKE) {
                alike.push((place, sighting));
            }
        }
    }
    let telling = found.into_values().filter(|it| it.len() <= MAX_ALIKE);
    let mut alike: Vec<_> = telling.flatten().collect();
    alike.sort_unstable_by_key(|it| it.0);
    alike.dedup_by_key(|it| it.0);
    alike.into_iter().map(|it| *it.1).collect()
}
