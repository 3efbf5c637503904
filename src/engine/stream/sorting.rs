//! Learns which of a point's local classes travel which way.

use std::collections::BTreeMap;

use super::Clocks;
use crate::engine::Plan;
use crate::engine::learn::{Basis, Certainty, Join, SEVERAL, Twin, infer_directions};
use crate::engine::plan::{Sorter, Sorting};
use crate::model::{ByDirection, ByPoint, Direction, Point, class};
use crate::packet::Sighting;
use crate::time::Nanos;

/// What a sorting holds at most of classes, and of examples.
const MAX_KNOWN: usize = 256;
/// A class has a direction if this many times as many of its packets take it as take the other.
const CLEARLY: usize = 4;

/// The direction of each twin for which there is evidence.
pub(super) struct Directions {
    each: Vec<Option<Direction>>,
    pub basis: Basis,
}

fn at(twin: &Twin, point: Point) -> &Sighting {
    match point {
        Point::Upstream => &twin.up,
        Point::Downstream => &twin.down,
    }
}

fn clear_majority(votes: &ByDirection<usize>) -> Option<Direction> {
    Direction::BOTH
        .into_iter()
        .find(|&it| votes[it] > CLEARLY * votes[it.opposite()])
}

impl Directions {
    /// Unlike two files, two live points have clocks that are known to agree within `skew`.
    pub fn of(
        join: &Join,
        plans: &ByPoint<Plan>,
        clocks: Clocks,
        skew: Nanos,
        max_delay: Nanos,
    ) -> Directions {
        let (inferred, mut basis) = infer_directions(join, max_delay);
        let by_clock = |twin: &Twin| {
            let tells = twin.certainty == Certainty::Certain && twin.diff().abs() > skew;
            tells.then(|| Direction::of_sign(twin.diff()))
        };
        // Frames of the same classes at both points travel alike, whatever a few timestamps say.
        let mut votes = BTreeMap::<(u16, u16), ByDirection<usize>>::new();
        for twin in &join.twins {
            let votes = votes.entry((twin.up.class, twin.down.class)).or_default();
            by_clock(twin).into_iter().for_each(|it| votes[it] += 1);
        }
        let sorters = plans.each_ref().map(|it| Sorter::new(&it.sorting));
        let direction = |(twin, inferred): (&Twin, Option<Direction>)| {
            let classes = (twin.up.class, twin.down.class);
            let by_clock = match classes {
                (class::UNKNOWN, _) | (_, class::UNKNOWN) => by_clock(twin),
                _ => clear_majority(&votes[&classes]),
            };
            // Both hosts agree with the first guess, which only evidence overturns.
            let guesses = Point::BOTH.map(|it| sorters[it].direction(at(twin, it)));
            let is_own = |class| matches!(class, class::INCOMING | class::OUTGOING);
            let by_hosts = (is_own(classes.0) && is_own(classes.1) && guesses[0] == guesses[1])
                .then_some(guesses[0]);
            let found = match (basis, clocks) {
                (Basis::Ttl, _) | (_, Clocks::Separate) => inferred.or(by_clock),
                (_, Clocks::Shared) => by_clock.or(inferred),
            };
            sorters[Point::Upstream]
                .given(&twin.up.flow)
                .or(found)
                .or(by_hosts)
        };
        let each: Vec<_> = join.twins.iter().zip(inferred).map(direction).collect();
        if basis == Basis::Unknown && each.iter().flatten().count() * 2 >= each.len() {
            basis = Basis::Timing;
        }
        Directions { each, basis }
    }
}

/// Changes the sortings if they put twins in a wrong lane, and others would put fewer there.
pub(super) fn revise(plans: &mut ByPoint<Plan>, twins: &[Twin], directions: &Directions) {
    if plans[Point::Upstream].sorting.has_one_lane {
        return;
    }
    let held = plans.each_ref().map(|it| it.sorting.clone());
    let [upstream, downstream] = held.each_ref().map(Sorter::new).into_array();
    // Where nothing tells the way, both points must still agree on one.
    let decided = twins
        .iter()
        .zip(&directions.each)
        .filter(|(twin, _)| twin.certainty >= Certainty::Likely);
    let decided: Vec<(&Twin, Direction)> = decided
        .map(|(twin, found)| {
            let is_agreed = upstream.direction(&twin.up) == downstream.direction(&twin.down);
            (
                twin,
                found.unwrap_or(if is_agreed {
                    upstream.direction(&twin.up)
                } else {
                    Direction::Forward
                }),
            )
        })
        .collect();
    let misplaced = |sortings: &ByPoint<Sorting>| {
        let sorters = sortings.each_ref().map(Sorter::new);
        let is_misplaced = |(twin, direction): &&(&Twin, Direction)| {
            Point::BOTH
                .into_iter()
                .any(|it| sorters[it].direction(at(twin, it)) != *direction)
        };
        decided.iter().filter(is_misplaced).count()
    };
    let before = misplaced(&held);
    if before == 0 {
        return;
    }
    let revised = ByPoint::from_fn(|point| {
        let mut sorting = learned(&held[point], point, &decided);
        // The networks name addresses as the upstream point sees them.
        if point == Point::Downstream && plans[point].identity.nat {
            sorting.nets.clear();
        }
        sorting
    });
    let after = misplaced(&revised);
    if after * 2 < before && (after == 0 || before >= SEVERAL) {
        for (plan, sorting) in plans.values_mut().zip(revised.into_array()) {
            plan.sorting = sorting;
        }
    }
}

fn learned(held: &Sorting, point: Point, decided: &[(&Twin, Direction)]) -> Sorting {
    let mut votes = BTreeMap::<u16, ByDirection<usize>>::new();
    for (twin, direction) in decided {
        votes.entry(at(twin, point).class).or_default()[*direction] += 1;
    }
    votes.remove(&class::UNKNOWN);
    let mut classes: BTreeMap<u16, Option<Direction>> =
        held.classes.iter().map(|it| (it.0, Some(it.1))).collect();
    for (&class, own) in &votes {
        let direction = clear_majority(own);
        classes.insert(class, direction);
        // What a host sends goes the other way than what it takes in.
        let opposite = match class {
            class::INCOMING => class::OUTGOING,
            class::OUTGOING => class::INCOMING,
            _ => continue,
        };
        if !votes.contains_key(&opposite) {
            classes.insert(opposite, direction.map(Direction::opposite));
        }
    }
    // What a router passes on has the router's address, so any other sender is on this side of it.
    let is_routed = |(twin, _): &(&Twin, Direction)| {
        twin.up.class != twin.down.class && twin.up.ttl != twin.down.ttl
    };
    let is_sorted = classes.values().all(Option::is_some);
    let entering = Some(Direction::starting_at(point));
    let fresh = decided
        .iter()
        .map(|(twin, direction)| (at(twin, point).flow, *direction));
    let mut examples: Vec<_> = fresh.chain(held.examples.iter().copied()).collect();
    let mut seen = foldhash::HashSet::default();
    examples.retain(|(flow, _)| seen.insert((flow.src, flow.dst)));
    examples.truncate(MAX_KNOWN);
    let classes = classes
        .into_iter()
        .filter_map(|(class, it)| Some((class, it?)));
    Sorting {
        classes: classes.take(MAX_KNOWN).collect(),
        overheard: entering.filter(|_| is_sorted && decided.iter().all(is_routed)),
        examples,
        ..held.clone()
    }
}
