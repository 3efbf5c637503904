//! Notices captures that were not given in the path's order.
//!
//! Traffic that goes forward on one hop must go forward on the next. Where it turns round, the next
//! point lies back towards the start, by as much as the hop's TTLs or times say.

use crate::engine::learn::{Basis, Sides, Twin};
use crate::model::{ByPoint, Direction, Findings, Notice, Point};
use crate::packet::Flow;

/// Twins that speak for a hop.
const SAMPLE: usize = 255;

/// Which way a hop's traffic goes, and how far.
pub(in crate::replay) struct Bearing {
    /// Each point's rule, if it rests on anything.
    pub sides: Option<ByPoint<Sides>>,
    /// Some flows as its upstream point saw them.
    flows: Vec<(Flow, Direction)>,
    /// The usual fall of the TTL.
    routers: u8,
}

impl Bearing {
    pub fn new(twins: &[Twin], sides: &ByPoint<Sides>, basis: Basis) -> Bearing {
        let sample = || twins.iter().step_by(twins.len() / SAMPLE + 1);
        let mut routers: Vec<u8> = sample().map(|it| it.up.ttl.abs_diff(it.down.ttl)).collect();
        routers.sort_unstable();
        let is_known = !matches!(basis, Basis::None | Basis::Unknown);
        Bearing {
            sides: is_known.then(|| sides.clone()),
            flows: sample()
                .filter(|_| is_known)
                .map(|it| (it.up.flow, it.up.lane()))
                .collect(),
            routers: routers.get(routers.len() / 2).copied().unwrap_or(0),
        }
    }

    /// Whether most of its traffic goes the other way than on the hop before.
    fn turns_from(&self, before: &Bearing) -> bool {
        before.sides.as_ref().is_some_and(|sides| {
            let turned = self
                .flows
                .iter()
                .filter(|(flow, direction)| sides[Point::Downstream].direction(flow) != *direction);
            turned.count() * 4 > self.flows.len() * 3
        })
    }
}

/// The warning, if the points seem to lie in another order than that of `names`.
pub(super) fn check(names: &[String], hops: &[Findings], bearings: &[Bearing]) -> Option<Notice> {
    let (mut sign, mut places) = (1, vec![(0, 0)]);
    for (index, (hop, bearing)) in hops.iter().zip(bearings).enumerate() {
        if index > 0 && bearing.turns_from(&bearings[index - 1]) {
            sign = -sign;
        }
        let delay = hop
            .delays
            .values()
            .flatten()
            .map(|it| it.median)
            .min()
            .unwrap_or(0)
            .max(1);
        let (routers, time): (i64, i64) = places[index];
        places.push((
            routers + sign * i64::from(bearing.routers),
            time.saturating_add(sign * delay),
        ));
    }
    if places.is_sorted() {
        return None;
    }
    let mut order: Vec<usize> = (0..places.len()).collect();
    order.sort_by_key(|&point| places[point]);
    // Either end may come first; the one that was given nearer the start does.
    if order.first() > order.last() {
        order.reverse();
    }
    let order: Vec<&str> = order
        .into_iter()
        .map(|point| names[point].as_str())
        .collect();
    let message = format!(
        "the captures seem to be out of order, so loss may be put on the wrong hop; by TTLs and times the path is {}",
        order.join(", ")
    );
    Some(Notice::new("wrong_order", message))
}
