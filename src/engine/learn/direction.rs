//! Infers which way twins travelled.
//!
//! A router lowers the TTL. Failing that, timestamps tell, whatever the clocks' offset: downstream
//! minus upstream is the offset plus the delay one way, and the offset minus the delay the other.

use foldhash::{HashMap, HashSet};

use super::sample::{Certainty, Join, Twin};
use crate::model::{ByPoint, Direction, Point};
use crate::packet::Address;
use crate::time::{CRYSTAL_DRIFT, Nanos, Time};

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
    /// Another part of a path of several captures.
    Neighbour,
    /// Nothing, but all traffic seems to pass the points in one order, which is taken as forward.
    None,
    /// Nothing, though the traffic goes both ways.
    Unknown,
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
        None if is_two_way(twins) && !is_one_passage(join, max_delay) => {
            (vec![None; twins.len()], Basis::Unknown)
        }
        None => (vec![None; twins.len()], Basis::None),
    }
}

/// The sources, in both their forms, whose twins are in a lane that the evidence contradicts.
pub fn misdirected(join: &Join, max_delay: Nanos) -> HashSet<Address> {
    let mut votes = HashMap::<[Address; 2], i64>::default();
    for (twin, found) in join.twins.iter().zip(infer_directions(join, max_delay).0) {
        let vote = found.map_or(0, |found| found.sign() * twin.up.lane().sign());
        *votes
            .entry([twin.up.flow.src, twin.down.flow.src])
            .or_default() += vote;
    }
    votes
        .into_iter()
        .filter(|&(_, votes)| votes < 0)
        .flat_map(|(forms, _)| forms)
        .collect()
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
    let takes_turns = turns >= 3 || (turns > 0 && dissent == 0 && timed().any(is_answered));
    let direction = |twin: &Twin| {
        let counts = signs.get(&twin.up.flow.src)?;
        Some(Direction::BOTH[usize::from(counts[1] > counts[0])])
    };
    // Sources that were seen once cannot dissent, and prove nothing.
    let repeated = timed().count() - signs.len();
    (takes_turns && dissent * 20 <= repeated && (repeated > 0 || signs.len() == 2))
        .then(|| twins.iter().map(direction).collect())
}

/// One-way traffic that is just earlier downstream, where there is also more of it.
fn is_swapped(join: &Join, max_delay: Nanos) -> bool {
    let mut timed = join.twins.iter().filter(|twin| is_timed(twin));
    !join.twins.is_empty()
        && timed.all(|twin| (-max_delay..0).contains(&twin.diff()))
        && has_most_singles(join, Point::Downstream)
        && (!is_two_way(&join.twins) || is_finely_timed(&join.twins))
}

/// Whether requests and replies alike reach the downstream point second, as a firewall's receive
/// and transmit stages show them, or a trace that was played through a device.
fn is_one_passage(join: &Join, max_delay: Nanos) -> bool {
    let mut timed = join.twins.iter().filter(|twin| is_timed(twin));
    timed.all(|twin| (0..=max_delay).contains(&twin.diff()))
        && has_most_singles(join, Point::Upstream)
        && is_finely_timed(&join.twins)
}

/// Whether two directions would have shown in the timestamps: they all differ alike, or by far more
/// than their resolution.
fn is_finely_timed(twins: &[Twin]) -> bool {
    const MANY_TICKS: u64 = 10;
    let diffs = || {
        twins
            .iter()
            .filter(|twin| is_timed(twin))
            .map(|it| it.diff().unsigned_abs())
    };
    let common_divisor = |mut one: u64, mut other: u64| {
        while other != 0 {
            (one, other) = (other, one % other);
        }
        one
    };
    let tick = |time: fn(&Twin) -> Time| {
        let steps = twins
            .windows(2)
            .map(|two| (time(&two[1]) - time(&two[0])).unsigned_abs());
        steps.fold(0, common_divisor)
    };
    let coarsest = tick(|it| it.up.time).max(tick(|it| it.down.time));
    diffs().min() == diffs().max() || diffs().all(|diff| diff / MANY_TICKS >= coarsest)
}

/// Whether, while both captures ran, far more packets were seen at this point alone than at the other.
fn has_most_singles(join: &Join, point: Point) -> bool {
    let frames = |twin: &Twin| ByPoint::new(twin.up.frame, twin.down.frame);
    let (Some(from), Some(until)) = (
        join.twins.first().map(frames),
        join.twins.last().map(frames),
    ) else {
        return false;
    };
    let mut singles = ByPoint::<usize>::default();
    for sighting in join.singles.iter().map(|it| &it.sighting) {
        let own = sighting.point();
        singles[own] += usize::from((from[own]..=until[own]).contains(&sighting.frame));
    }
    singles[point] >= 4 * singles[point.other()]
}

/// Whether some pair of hosts sends to each other.
fn is_two_way(twins: &[Twin]) -> bool {
    let pairs: HashSet<_> = twins
        .iter()
        .map(|it| (it.up.flow.src, it.up.flow.dst))
        .collect();
    pairs
        .iter()
        .any(|&(src, dst)| src != dst && pairs.contains(&(dst, src)))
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
