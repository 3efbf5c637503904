//! Finds what a middlebox changes, by joining unmatched packets more loosely.

use foldhash::HashMap;

use super::SEVERAL;
use super::sample::{Certainty, Join, Sampled, Twin, in_order};
use crate::model::Point;
use crate::packet::{Flow, Identity, Sighting, tcp_flag};
use crate::time::{Nanos, SECOND};

/// A host repeats about so many datagrams byte for byte wherever it is, as it looks for its servers.
const HABITS: usize = 16;

/// The parts of an identity that a path may change.
mod field {
    pub const FLOW: u8 = 1;
    pub const TCP_NUMBERS: u8 = 2;
    pub const IP_ID: u8 = 4;
    pub const IP_HEADER: u8 = 8;
    pub const ALL: u8 = 15;
}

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
        nat: identity.nat || fields & field::FLOW != 0,
        ignore_tcp_seq: identity.ignore_tcp_seq || fields & field::TCP_NUMBERS != 0,
        ignore_ip_id: identity.ignore_ip_id || fields & field::IP_ID != 0,
        ignore_ip_header: identity.ignore_ip_header || fields & field::IP_HEADER != 0,
        ..*identity
    };
    let known = certain(&join.twins);
    let unchanged_until: HashMap<Flow, u64> =
        known.iter().map(|it| (it.up.flow, it.up.frame)).collect();
    let matches = |looser: Identity| {
        let mut found = Join::new(&looser, join.singles.iter()).twins;
        // Two stretches of one flow differ in just their numbers.
        let keeps_numbers = (looser.ignore_tcp_seq, looser.ignore_ip_id)
            == (identity.ignore_tcp_seq, identity.ignore_ip_id);
        if !keeps_numbers {
            // What renumbers a flow goes on doing so. And all bare ACKs are alike but for their numbers.
            found.retain(|Twin { up, .. }| {
                let is_bare =
                    up.is_tcp() && !up.is(Sighting::STREAM) && up.control & tcp_flag::SYN == 0;
                let has_number = !looser.ignore_tcp_seq || (up.has_id() && !looser.ignore_ip_id);
                unchanged_until.get(&up.flow) < Some(&up.frame) && (has_number || !is_bare)
            });
        }
        let found = match (&known[..], keeps_numbers) {
            ([], true) => credible(&found, |_| true),
            ([], false) => {
                let telling = telling(&found, &looser, join);
                credible(&found, |it| {
                    it.diff().abs() <= max_delay || is_beside(&telling, it, max_delay)
                })
            }
            _ => credible(&found, |it| is_beside(&known, it, max_delay)),
        };
        let changes_version = |it: &&&Twin| it.up.flow.src.is_v4() != it.down.flow.src.is_v4();
        let count = found.len();
        let is_many = keeps_numbers
            || count * 10 >= fewer
            || found.iter().filter(changes_version).count() >= SEVERAL;
        let is_enough = match known[..] {
            [] => {
                count == fewer
                    || (count >= SEVERAL && is_many && !are_chance(&found, fewer, max_delay))
            }
            _ => count >= SEVERAL && is_many,
        };
        (looser, if is_enough { count } else { 0 })
    };
    let headers = join.singles.iter().map(|it| it.sighting.ip_header);
    let have_one_header = headers.clone().min() == headers.max();
    let mut candidates: Vec<u8> = (1..=field::ALL).collect();
    candidates.retain(|fields| fields & field::IP_HEADER == 0 || !have_one_header);
    candidates.sort_by_key(|fields| fields.count_ones());
    let mut counted: Vec<(Identity, usize)> = Vec::new();
    for looser in candidates.into_iter().map(loosened) {
        if looser != *identity && counted.iter().all(|it| it.0 != looser) {
            counted.push(matches(looser));
        }
    }
    let best = counted
        .iter()
        .map(|it| it.1)
        .max()
        .filter(|&best| best > 0)?;
    let simplest = counted.into_iter().find(|it| it.1 * 2 > best);
    simplest.map(|(looser, _)| looser)
}

pub(super) fn certain(twins: &[Twin]) -> Vec<&Twin> {
    let certain = twins.iter().filter(|it| it.certainty == Certainty::Certain);
    certain.collect()
}

/// Whether `twin` is where a packet that crossed with the `known` would be.
pub(super) fn is_beside(known: &[&Twin], twin: &Twin, max_delay: Nanos) -> bool {
    let after = known.partition_point(|other| other.up.frame < twin.up.frame);
    let mut beside = known[after.saturating_sub(1)..].iter().take(2);
    beside.any(|other| other.diff().abs_diff(twin.diff()) <= max_delay as u64)
}

/// The timely ones of `found`, unless they arrive in no order.
pub(super) fn credible(found: &[Twin], is_timely: impl Fn(&Twin) -> bool) -> Vec<&Twin> {
    // An echo equals its request but for the addresses.
    let is_echo = |twin: &Twin| {
        twin.up.flow.src == twin.down.flow.dst && twin.up.flow.src != twin.up.flow.dst
    };
    let mut timely = certain(found);
    timely.retain(|twin| !is_echo(twin) && is_timely(twin));
    if in_order(&timely).len() * 4 < timely.len() {
        timely.clear();
    }
    timely
}

/// The twins that are one packet whatever the clocks say, if there are several.
fn telling<'a>(found: &'a [Twin], looser: &Identity, join: &Join) -> Vec<&'a Twin> {
    let mut payloads = HashMap::<u64, usize>::default();
    for single in join.singles_at(Point::Upstream) {
        *payloads.entry(single.payload_hash()).or_default() += 1;
    }
    let found = certain(found);
    let is_telling = |&(place, twin): &(usize, &&Twin)| {
        let keeps_id = twin.up.has_id() && !looser.ignore_ip_id;
        let has_own_payload = payloads.get(&twin.up.payload_hash()) == Some(&1);
        // One direction's IDs come round again, but not both directions' at once.
        let is_answered = found.get(place + 1).is_some_and(|next| {
            next.up.flow == twin.up.flow.reversed()
                && next.diff().abs_diff(twin.diff()) < SECOND as u64
        });
        (twin.up.is_tcp() && !looser.ignore_tcp_seq)
            || (has_own_payload && (keeps_id || twin.up.flow == twin.down.flow))
            || (keeps_id && is_answered)
    };
    let telling = found.iter().enumerate().filter(is_telling);
    let telling: Vec<_> = telling.map(|(_, &twin)| twin).collect();
    if telling.len() >= SEVERAL {
        telling
    } else {
        Vec::new()
    }
}

/// Whether these are all that two unrelated captures may share, of so many packets.
pub(super) fn are_chance(twins: &[&Twin], packets: usize, max_delay: Nanos) -> bool {
    let may_be_habit = |it: &&Twin| !it.up.is_tcp() && it.diff().abs() > max_delay;
    twins.len() < HABITS && twins.len() * 10 < packets && twins.iter().all(may_be_habit)
}

/// Makes singles of twins that [are chance](are_chance).
pub(super) fn forget_chance_twins(join: &mut Join, max_delay: Nanos) {
    if join.twins.len() >= HABITS {
        return;
    }
    let fewer = join
        .single_counts()
        .into_array()
        .into_iter()
        .min()
        .unwrap_or(0);
    if are_chance(&Vec::from_iter(&join.twins), fewer, max_delay) {
        let apart = |sighting: Sighting| Sampled {
            sighting,
            copies: 0,
        };
        let twins = join.twins.drain(..);
        join.singles
            .extend(twins.flat_map(|it| [it.up, it.down].map(apart)));
    }
}
