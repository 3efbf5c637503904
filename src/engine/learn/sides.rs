//! Which way a packet travels, from the sides that its addresses are on.

use crate::engine::Nets;
use crate::model::Direction;
use crate::packet::Flow;

/// Neighbouring addresses whose packets all travel one way.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    first: u128,
    last: u128,
    direction: Direction,
}

/// One point's rule.
#[derive(Clone, Debug)]
pub enum Sides {
    /// By `--upstream-net`; with none, all forward.
    Given(Nets),
    /// In order of address, and not empty.
    Learned(Vec<Run>),
}

impl Sides {
    /// From the directions that some packets are known to have taken.
    pub fn learn<'a>(packets: impl Iterator<Item = (&'a Flow, Direction)>) -> Sides {
        // A trace that was sent one way as a whole has every host on both sides; sources decide.
        const SOURCE: i64 = 1 << 24;
        let votes = |(flow, direction): (&Flow, Direction)| {
            [
                (flow.src.bits(), direction.sign() * SOURCE),
                (flow.dst.bits(), -direction.sign()),
            ]
        };
        let votes: Vec<_> = packets.flat_map(votes).collect();
        if let Some(&(_, only)) = votes.first()
            && votes.iter().step_by(2).all(|vote| vote.1 == only)
            && is_two_way(&votes)
        {
            return Sides::all(Direction::of_sign(only));
        }
        let mut sums = foldhash::HashMap::<u128, i64>::default();
        votes
            .iter()
            .for_each(|&(address, vote)| *sums.entry(address).or_default() += vote);
        let mut sums = Vec::from_iter(sums);
        sums.sort_unstable();
        let mut runs: Vec<Run> = Vec::new();
        for (address, sum) in sums {
            let direction = Direction::of_sign(sum);
            match runs.last_mut() {
                Some(run) if run.direction == direction => run.last = address,
                _ => runs.push(Run {
                    first: address,
                    last: address,
                    direction,
                }),
            }
        }
        if runs.is_empty() {
            Sides::all(Direction::Forward)
        } else {
            Sides::Learned(runs)
        }
    }

    /// Everything travels one way.
    pub fn all(direction: Direction) -> Sides {
        Sides::Learned(vec![Run {
            first: 0,
            last: u128::MAX,
            direction,
        }])
    }

    /// Which way a packet of this flow travels.
    #[inline(always)]
    pub fn direction(&self, flow: &Flow) -> Direction {
        match self {
            Sides::Given(nets) => nets.direction(flow.src),
            Sides::Learned(runs) => match locate(runs, flow.src.bits()) {
                Ok(direction) => direction,
                Err(after) => guess(runs, flow.src.bits(), flow.dst.bits(), after),
            },
        }
    }
}

/// Whether any source is also a destination; `votes` alternate between the two.
fn is_two_way(votes: &[(u128, i64)]) -> bool {
    let sources: foldhash::HashSet<u128> = votes.iter().step_by(2).map(|vote| vote.0).collect();
    votes
        .iter()
        .skip(1)
        .step_by(2)
        .any(|vote| sources.contains(&vote.0))
}

/// The direction of the run that holds `address`, or the index of the run after it.
#[inline(always)]
fn locate(runs: &[Run], address: u128) -> Result<Direction, usize> {
    // Most paths have one run on each side, and the steps of a binary search wait for each other.
    if let [first, second] = runs {
        let holds = |run: &Run| address.wrapping_sub(run.first) <= run.last - run.first;
        if holds(first) {
            return Ok(first.direction);
        } else if holds(second) {
            return Ok(second.direction);
        }
    }
    let index = runs.partition_point(|run| run.last < address);
    let run = runs.get(index).filter(|run| run.first <= address);
    run.map(|run| run.direction).ok_or(index)
}

/// A new source is opposite its destination, or else beside the address most like it. Addresses
/// come as bits, since an `Address` would make every caller put its flow in memory.
#[inline(never)]
fn guess(runs: &[Run], src: u128, dst: u128, after: usize) -> Direction {
    locate(runs, dst)
        .map(Direction::opposite)
        .unwrap_or_else(|_| {
            let distance = |run: &&Run| (run.first ^ src).min(run.last ^ src);
            let beside = runs[after.saturating_sub(1)..].iter().take(2);
            beside
                .min_by_key(distance)
                .map_or(Direction::Forward, |run| run.direction)
        })
}
