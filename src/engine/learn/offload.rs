//! Finds TCP that an offload engine cuts or joins between a capture and the wire.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::SEVERAL;
use super::sample::{Certainty, Join, Twin};
use crate::model::{ByPoint, Point};
use crate::packet::{ETHERNET_MTU, Flow, Identity, Observations, Shifts, Sighting, tcp_flag};

const JUMBO_MTU: u32 = 9216;

/// TCP data that is cut differently at the two points.
pub(super) struct Recut {
    /// The longest packet on the wire.
    pub mtu: u32,
    /// Whether it also changes its addresses.
    pub is_translated: bool,
    /// Whether it also changes its sequence numbers.
    pub is_renumbered: bool,
}

/// Upstream and downstream.
type Pair<'a> = (&'a Sighting, &'a Sighting);

fn data_at(join: &Join, point: Point) -> impl Iterator<Item = &Sighting> {
    join.singles_at(point).filter(|it| it.is(Sighting::STREAM))
}

/// Singles of unequal length that agree in `key`.
fn pairs<K: Eq + std::hash::Hash>(join: &Join, key: impl Fn(&Sighting) -> K) -> Vec<Pair<'_>> {
    let upstream: HashMap<_, _> = data_at(join, Point::Upstream)
        .map(|it| (key(it), it))
        .collect();
    let pairs =
        data_at(join, Point::Downstream).filter_map(|it| Some((*upstream.get(&key(it))?, it)));
    // Only the last of the segments is pushed, so these two are one message that was edited.
    let is_edited = |(up, down): &Pair<'_>| {
        up.control & down.control & tcp_flag::PSH != 0
            && up.id == down.id
            && up.has_id()
            && up.ip_len.max(down.ip_len) <= ETHERNET_MTU
    };
    pairs
        .filter(|pair| pair.0.stream_len() != pair.1.stream_len() && !is_edited(pair))
        .collect()
}

/// Singles that begin with the same bytes, whatever their sequence numbers.
fn heads<'a>(identity: &Identity, join: &'a Join) -> Vec<Pair<'a>> {
    let id = |it: &Sighting| if identity.ignore_ip_id { 0 } else { it.id };
    pairs(join, |it| {
        (identity.flow_hash(&it.flow), it.payload_hash(), id(it))
    })
}

/// The heads of the flows in which several are shifted by one amount.
fn renumbered_heads(join: &Join) -> Vec<Pair<'_>> {
    let mut heads = pairs(join, |it| (it.payload_hash(), it.id));
    let shift = |(up, down): &Pair<'_>| (up.flow, down.flow, up.seq.wrapping_sub(down.seq));
    heads.sort_unstable_by_key(|it| (shift(it), it.0.frame));
    let crossing: HashSet<Flow> = join.twins.iter().map(|it| it.up.flow).collect();
    // A payload that a flow repeats would be shifted by one amount too, against its own later self.
    let is_shown = |run: &&[Pair<'_>]| {
        let is_varied = run
            .windows(2)
            .all(|two| two[0].0.content != two[1].0.content);
        run.len() >= SEVERAL && is_varied && !crossing.contains(&run[0].0.flow)
    };
    let runs = heads.chunk_by(|one, other| shift(one) == shift(other));
    runs.filter(is_shown).flatten().copied().collect()
}

pub(super) fn recut(
    identity: &Identity,
    join: &Join,
    observed: ByPoint<&Observations>,
) -> Option<Recut> {
    let mut pairs = match identity.ignore_tcp_seq {
        true => heads(identity, join),
        false => pairs(join, |it| (it.seq, it.ack)),
    };
    // Where no packet passes as it is, nothing has shown yet that they are renumbered.
    let is_renumbered = pairs.is_empty() && !identity.ignore_tcp_seq && {
        pairs = renumbered_heads(join);
        !pairs.is_empty()
    };
    let translated = pairs
        .iter()
        .filter(|(up, down)| up.flow != down.flow)
        .count();
    let is_shown = pairs.len() > translated || translated >= SEVERAL;
    if !is_shown && !is_lost_whole(join, observed) {
        return None;
    }
    // A point on a jumbo wire shows one length again and again, and nothing longer.
    let shorter = |(up, down): &Pair<'_>| up.ip_len.min(down.ip_len);
    let longest = pairs.iter().map(shorter).max().unwrap_or(0);
    let is_usual = pairs.iter().filter(|it| shorter(it) == longest).count() * 10 >= pairs.len() * 9;
    let by_pairs = (is_usual && pairs.len() >= SEVERAL).then_some(longest);
    let by_syns = observed.values().map(|it| it.longest_within_mss).min();
    let jumbo = by_pairs
        .into_iter()
        .chain(by_syns)
        .filter(|&it| it <= JUMBO_MTU);
    Some(Recut {
        mtu: jumbo.fold(ETHERNET_MTU, u32::max),
        is_translated: translated >= SEVERAL,
        is_renumbered,
    })
}

/// Whether a connection that crosses has packets that no wire carries, of which the other point shows
/// no beginning. Jumbo frames that are lost are not such packets.
fn is_lost_whole(join: &Join, observed: ByPoint<&Observations>) -> bool {
    let is_long = |it: &Sighting| it.is(Sighting::OFFLOADED) && it.is(Sighting::STREAM);
    let has_long_singles = join.singles.iter().any(|it| is_long(&it.sighting));
    // Between virtual interfaces long packets pass, and are lost, as they are.
    if !has_long_singles || join.twins.iter().any(|twin| is_long(&twin.up)) {
        return false;
    }
    let forms = join
        .twins
        .iter()
        .flat_map(|twin| [twin.up.flow, twin.down.flow]);
    let crossing: HashSet<Flow> = forms.flat_map(|flow| [flow, flow.reversed()]).collect();
    let singles = join.singles.iter().map(|it| &it.sighting);
    let twins = join.twins.iter().map(|twin| &twin.up);
    let is_full = |it: &&Sighting| it.is_tcp() && it.ip_len == ETHERNET_MTU;
    let with_full_segments: HashSet<Flow> = singles
        .clone()
        .chain(twins)
        .filter(is_full)
        .map(|it| it.flow)
        .collect();
    singles
        .filter(|it| is_long(it) && crossing.contains(&it.flow))
        .any(|it| {
            let seen = observed[it.point()];
            let segment = ETHERNET_MTU.saturating_sub(it.headers_len()).max(1);
            it.ip_len > seen.longest_within_mss
                && (seen.beyond_mss > 0
                    || it.ip_len > JUMBO_MTU
                    || it.stream_len() % segment == 0
                    || with_full_segments.contains(&it.flow))
        })
}

/// Adds the connections whose sequence numbers are shown to differ by a constant, so that their data
/// can be compared by range. Does nothing, and says false, unless one of them is offloaded.
pub(super) fn revise_shifts(
    mut shifts: ByPoint<&mut Shifts>,
    identity: &Identity,
    join: &Join,
) -> bool {
    if drop_wrong_shifts(&mut shifts, join) {
        return true;
    }
    let heads = heads(identity, join);
    let twins = join
        .twins
        .iter()
        .filter(|it| it.certainty == Certainty::Certain);
    let pairs = twins
        .map(|it| (&it.up, &it.down))
        .chain(heads.iter().copied());
    let mut votes = BTreeMap::<_, usize>::new();
    for (up, down) in pairs {
        if up.is_tcp() && up.control & tcp_flag::ACK != 0 && !up.is(Sighting::ALIGNED) {
            let [seq, ack] = [up.seq.wrapping_sub(down.seq), up.ack.wrapping_sub(down.ack)];
            let one_way = (up.flow, down.flow, [seq, ack]);
            let other_way = (up.flow.reversed(), down.flow.reversed(), [ack, seq]);
            *votes.entry(one_way.min(other_way)).or_default() += 1;
        }
    }
    let long = join.singles.iter().map(|it| &it.sighting);
    let recut = long
        .filter(|it| it.is(Sighting::OFFLOADED))
        .chain(heads.iter().map(|it| it.0));
    let recut: HashSet<Flow> = recut.flat_map(|it| [it.flow, it.flow.reversed()]).collect();
    let votes = Vec::from_iter(votes);
    let mut found: Vec<_> = votes
        .chunk_by(|one, other| one.0.0 == other.0.0)
        .filter_map(|connection| connection.iter().max_by_key(|it| it.1))
        .map(|&(it, _)| (!(recut.contains(&it.0) || recut.contains(&it.1)), it))
        .filter(|(_, (up, down, _))| {
            shifts[Point::Upstream].has_room_for(up) && shifts[Point::Downstream].has_room_for(down)
        })
        .collect();
    found.sort_unstable();
    if found.first().is_none_or(|&(is_idle, _)| is_idle) {
        return false;
    }
    for (_, (up, down, shift)) in found {
        if shifts[Point::Upstream].has_room_for(&up)
            && shifts[Point::Downstream].has_room_for(&down)
        {
            shifts[Point::Upstream].insert(up, Some([0, 0]));
            shifts[Point::Downstream].insert(down, Some(shift));
        }
    }
    true
}

/// Gives up the shifts under which a packet still has other numbers at the two points.
fn drop_wrong_shifts(shifts: &mut ByPoint<&mut Shifts>, join: &Join) -> bool {
    let is_wrong = |it: &&Twin| {
        it.certainty == Certainty::Certain
            && it.up.is(Sighting::ALIGNED)
            && it.down.is(Sighting::ALIGNED)
            && it.up.seq != it.down.seq
            && (it.up.has_id() || it.up.control & tcp_flag::SYN != 0)
    };
    let mut has_dropped = false;
    for twin in join.twins.iter().filter(is_wrong) {
        shifts[Point::Upstream].insert(twin.up.flow, None);
        shifts[Point::Downstream].insert(twin.down.flow, None);
        has_dropped = true;
    }
    has_dropped
}
