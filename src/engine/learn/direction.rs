//! Infers which way twins travelled.
//!
//! A router lowers the TTL. Failing that, timestamps tell, whatever the clocks' offset: downstream
//! minus upstream is the offset plus the delay one way, and the offset minus the delay the other.

use foldhash::HashMap;

use super::sample::{Certainty, Join, Twin};
use crate::model::Direction;
use crate::packet::Address;
use crate::time::{CRYSTAL_DRIFT, Nanos};

/// A TTL that changes by more was set afresh, by a firewall or a tunnel.
const MOST_HOPS: i16 = 30;

/// What the directions rest on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// The user's `--upstream-net`.
    Given,
    /// A TTL that falls.
    Ttl,
    /// The timestamps.
    Timing,
    /// Nothing.
    None,
}

type Directions = Vec<Option<Direction>>;

/// The direction of each twin for which there is evidence.
pub fn infer_directions(join: &Join, max_delay: Nanos) -> (Directions, Basis) {
    let twins = &join.twins[..];
    let by_ttl: Directions = twins.iter().map(by_ttl).collect();
    if by_ttl.iter().any(Option::is_some) {
        return (completed(twins, by_ttl), Basis::Ttl);
    }
    let by_timing = [(0, 0), (8, 64), (16, 80)]
        .into_iter()
        .find_map(|host_bits| by_conversation(twins, host_bits))
        .or_else(|| by_sign(twins))
        .or_else(|| {
            is_swapped(join, max_delay).then(|| vec![Some(Direction::Reverse); twins.len()])
        });
    match by_timing {
        Some(directions) => (completed(twins, directions), Basis::Timing),
        None => (vec![None; twins.len()], Basis::None),
    }
}

fn by_ttl(twin: &Twin) -> Option<Direction> {
    let hops = i16::from(twin.up.ttl) - i16::from(twin.down.ttl);
    (hops != 0 && hops.abs() <= MOST_HOPS).then(|| Direction::of_sign(hops.into()))
}

fn is_timed(twin: &Twin) -> bool {
    twin.certainty >= Certainty::Likely
}

/// Compares each packet with the latest one that went the other way between the same networks.
fn by_conversation(twins: &[Twin], (v4_bits, v6_bits): (u32, u32)) -> Option<Directions> {
    #[derive(Default)]
    struct Conversation<'a> {
        waiting: Option<(i64, &'a Twin)>,
        /// Positive if the lower network is upstream.
        votes: i64,
        last_vote: i64,
    }
    let network =
        |address: Address| address.bits() >> if address.is_v4() { v4_bits } else { v6_bits };
    let ends = |twin: &Twin| {
        let (src, dst) = (network(twin.up.flow.src), network(twin.up.flow.dst));
        ((src.min(dst), src.max(dst)), dst.cmp(&src) as i64)
    };
    let mut conversations = HashMap::<_, Conversation>::default();
    let (mut compared, mut agreed) = (0, 0);
    for twin in twins.iter().filter(|twin| is_timed(twin)) {
        let (networks, way) = ends(twin);
        let conversation = conversations.entry(networks).or_default();
        let Some((_, other)) = conversation
            .waiting
            .replace((way, twin))
            .filter(|other| other.0 != way)
        else {
            continue;
        };
        let gap = twin.diff().saturating_sub(other.diff());
        if gap.saturating_abs() > (twin.up.time - other.up.time).abs() / CRYSTAL_DRIFT {
            // No twin votes twice, so that under mere jitter votes agree half of the time.
            conversation.waiting = None;
            let vote = way * gap.signum();
            compared += i32::from(conversation.last_vote != 0);
            agreed += i32::from(conversation.last_vote == vote);
            conversation.votes += vote;
            conversation.last_vote = vote;
        }
    }
    let direction = |twin: &Twin| {
        let (networks, way) = ends(twin);
        let votes = conversations.get(&networks)?.votes * way;
        (votes != 0).then(|| Direction::of_sign(votes))
    };
    (compared >= 3 && agreed * 100 >= compared * 85).then(|| twins.iter().map(direction).collect())
}

/// With clocks that agree, some sources are always seen downstream later and others always earlier.
fn by_sign(twins: &[Twin]) -> Option<Directions> {
    let timed = || {
        twins
            .iter()
            .filter(|twin| is_timed(twin) && twin.diff() != 0)
    };
    let mut signs = HashMap::<Address, [usize; 2]>::default();
    for twin in timed() {
        signs.entry(twin.up.flow.src).or_default()[Direction::of_sign(twin.diff()) as usize] += 1;
    }
    let dissent: usize = signs.values().map(|counts| counts[0].min(counts[1])).sum();
    // A drifting or stepping clock changes the sign once; two directions take turns.
    let turns = timed()
        .zip(timed().skip(1))
        .filter(|(a, b)| (a.diff() > 0) != (b.diff() > 0))
        .count();
    let is_answered = |twin: &Twin| signs.contains_key(&twin.up.flow.dst);
    let is_two_way = turns >= 3 || (turns > 0 && dissent == 0 && timed().any(is_answered));
    let direction = |twin: &Twin| {
        let counts = signs.get(&twin.up.flow.src)?;
        Some(Direction::BOTH[usize::from(counts[1] > counts[0])])
    };
    // Sources that were seen once cannot dissent, and prove nothing.
    let repeated = timed().count() - signs.len();
    (is_two_way && dissent * 20 <= repeated && (repeated > 0 || signs.len() == 2))
        .then(|| twins.iter().map(direction).collect())
}

/// One-way traffic that is just earlier downstream, where there is also more of it.
fn is_swapped(join: &Join, max_delay: Nanos) -> bool {
    let (Some(first), Some(last)) = (join.twins.first(), join.twins.last()) else {
        return false;
    };
    let mut singles = [0; 2];
    for sighting in join.singles.iter().map(|it| &it.sighting) {
        let point = sighting.point() as usize;
        let [from, until] = [first, last].map(|twin| [twin.up.frame, twin.down.frame][point]);
        singles[point] += usize::from((from..=until).contains(&sighting.frame));
    }
    let mut timed = join.twins.iter().filter(|twin| is_timed(twin));
    timed.all(|twin| (-max_delay..0).contains(&twin.diff())) && singles[1] >= 4 * singles[0]
}

/// Gives undecided twins the direction whose latest decided twin they are nearer to in time difference.
fn completed(twins: &[Twin], mut directions: Directions) -> Directions {
    let first = |wanted| {
        let mut decided = twins.iter().zip(&directions);
        decided
            .find(|(twin, it)| **it == Some(wanted) && is_timed(twin))
            .map(|(twin, _)| twin.diff())
    };
    let [Some(forward), Some(reverse)] = Direction::BOTH.map(first) else {
        return directions;
    };
    let mut latest = [forward, reverse];
    for (twin, direction) in twins
        .iter()
        .zip(&mut directions)
        .filter(|(twin, _)| is_timed(twin))
    {
        match direction {
            Some(decided) => latest[*decided as usize] = twin.diff(),
            None if latest[0] > latest[1] => {
                *direction =
                    Some(Direction::BOTH[usize::from(twin.diff() < latest[0].midpoint(latest[1]))]);
            }
            None => {}
        }
    }
    directions
}
