//! Finds what a middlebox or an offload engine changes, by joining unmatched packets more loosely.

use foldhash::HashMap;

use super::SEVERAL;
use super::sample::{Certainty, Join, Twin, in_order};
use crate::model::Point;
use crate::packet::{ETHERNET_MTU, Identity, Sighting};
use crate::time::Nanos;

const JUMBO_MTU: u32 = 9216;

/// An identity under which many of the singles are twins after all.
pub(super) fn looser_identity(
    identity: &Identity,
    join: &Join,
    max_delay: Nanos,
) -> Option<Identity> {
    let [up, down] = join.single_counts().into_array();
    let fewer = up.min(down);
    if fewer == 0 {
        return None;
    }
    let loosened = |fields: u8| Identity {
        nat: identity.nat || fields & 1 != 0,
        ignore_tcp_seq: identity.ignore_tcp_seq || fields & 2 != 0,
        ignore_ip_id: identity.ignore_ip_id || fields & 4 != 0,
        ..*identity
    };
    let known: Vec<&Twin> = join
        .twins
        .iter()
        .filter(|it| it.certainty == Certainty::Certain)
        .collect();
    let matches = |looser: Identity| {
        let found = Join::new(&looser, join.singles.iter()).twins;
        let is_only_nat = Identity {
            nat: identity.nat,
            ..looser
        } == *identity;
        let count = credible(&found, &known, is_only_nat, max_delay);
        let is_enough = (count >= SEVERAL && (is_only_nat || count * 10 >= fewer))
            || (count == fewer && known.is_empty());
        (looser, if is_enough { count } else { 0 })
    };
    // Fewest fields first.
    let candidates = [1, 2, 4, 3, 5, 6, 7].into_iter().map(loosened);
    let counted: Vec<_> = candidates
        .filter(|looser| looser != identity)
        .map(matches)
        .collect();
    let best = counted
        .iter()
        .map(|&(_, count)| count)
        .max()
        .filter(|&best| best > 0)?;
    counted
        .into_iter()
        .find(|&(_, count)| count * 2 > best)
        .map(|(looser, _)| looser)
}

/// How many of `found` are where a packet that crossed would be.
fn credible(found: &[Twin], known: &[&Twin], is_only_nat: bool, max_delay: Nanos) -> usize {
    let is_timely = |twin: &&Twin| {
        let after = known.partition_point(|other| other.up.frame < twin.up.frame);
        let mut beside = known[after.saturating_sub(1)..].iter().take(2);
        match known {
            // Two stretches of one flow differ in just their numbers, so those need the clocks to agree.
            [] => is_only_nat || twin.diff().abs() <= max_delay,
            _ => beside.any(|other| other.diff().abs_diff(twin.diff()) <= max_delay as u64),
        }
    };
    // An echo equals its request but for the addresses.
    let is_echo = |twin: &Twin| {
        twin.up.flow.src == twin.down.flow.dst && twin.up.flow.src != twin.up.flow.dst
    };
    let certain = found
        .iter()
        .filter(|twin| twin.certainty == Certainty::Certain && !is_echo(twin));
    let timely: Vec<&Twin> = certain.filter(is_timely).collect();
    if in_order(&timely).len() * 4 >= timely.len() {
        timely.len()
    } else {
        0
    }
}

/// TCP data that begins alike at the two points, and ends differently.
pub(super) struct Recut {
    /// The longest packet on the wire.
    pub mtu: u32,
    /// Whether it also changes its addresses.
    pub is_translated: bool,
}

pub(super) fn recut(join: &Join) -> Option<Recut> {
    let at = |point| join.singles_at(point).filter(|it| it.is(Sighting::STREAM));
    let start = |it: &Sighting| (it.seq, it.ack);
    let upstream: HashMap<_, &Sighting> = at(Point::Upstream).map(|it| (start(it), it)).collect();
    let pairs = at(Point::Downstream).filter_map(|down| Some((*upstream.get(&start(down))?, down)));
    let pairs: Vec<_> = pairs
        .filter(|(up, down)| up.stream_len() != down.stream_len())
        .collect();
    let translated = pairs
        .iter()
        .filter(|(up, down)| up.flow != down.flow)
        .count();
    if pairs.len() == translated && translated < SEVERAL {
        return None;
    }
    // A point on a jumbo wire shows one length again and again, and nothing longer.
    let shorter = |(up, down): &(&Sighting, &Sighting)| up.ip_len.min(down.ip_len);
    let longest = pairs.iter().map(shorter).max()?;
    let is_usual =
        pairs.iter().filter(|pair| shorter(pair) == longest).count() * 10 >= pairs.len() * 9;
    let is_jumbo =
        (ETHERNET_MTU..=JUMBO_MTU).contains(&longest) && is_usual && pairs.len() >= SEVERAL;
    Some(Recut {
        mtu: if is_jumbo { longest } else { ETHERNET_MTU },
        is_translated: translated >= SEVERAL,
    })
}
