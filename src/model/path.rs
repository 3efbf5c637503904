//! The result of comparing three or more captures, hop by hop.

use std::io;

use super::{ByDirection, Direction, Findings, LostPacket};
use crate::time::Nanos;

/// So many standard deviations above its expected value, a count is no chance.
const BEYOND_CHANCE: f64 = 4.0;

/// The points of a path, and what happened between each and the next.
pub struct Path {
    /// In the order of forward traffic.
    pub points: Vec<PathPoint>,
    /// One fewer than the points. Flows are named as the first point sees them.
    pub hops: Vec<Findings>,
}

/// One place along a path where packets were captured.
#[derive(Clone, Debug)]
pub struct PathPoint {
    /// The user's name for it, or else that of its capture. May hold any characters.
    pub name: String,
    /// Packets that its capture lacks, and that points on both sides of it saw.
    pub missed: ByDirection<u64>,
    /// About how far its clock is ahead of the first point's.
    pub clock_offset: Nanos,
}

/// Two neighbouring points, and what happened between them.
#[derive(Clone, Copy)]
pub struct Hop<'a> {
    path: &'a Path,
    /// Its place along the path, from 0: that of its upstream point.
    pub index: usize,
    /// The point that forward traffic passes first.
    pub upstream: &'a PathPoint,
    /// The other.
    pub downstream: &'a PathPoint,
    /// Their comparison.
    pub findings: &'a Findings,
}

impl Findings {
    /// This result, and then those of its hops.
    pub fn with_hops(&self) -> impl Iterator<Item = &Findings> {
        [self]
            .into_iter()
            .chain(self.path.iter().flat_map(|it| &it.hops))
    }

    /// The lost packets in order of time. On a path they are those of its hops, each with the point
    /// that last saw it, and as that point saw it.
    pub fn last_sightings(
        &self,
    ) -> Box<dyn Iterator<Item = io::Result<(Option<&PathPoint>, LostPacket)>> + '_> {
        match &self.path {
            Some(path) => Box::new(
                path.lost_packets()
                    .map(|it| it.map(|(hop, it)| (Some(hop.last_seen(it.direction)), it))),
            ),
            None => Box::new(self.lost_packets.iter().map(|it| it.map(|it| (None, it)))),
        }
    }

    /// This result and those of its hops, each with the name of its segment in the metrics.
    pub fn segments(&self, name: &str) -> Vec<(String, &Findings)> {
        let hops = self.path.iter().flat_map(Path::iter);
        let hops = hops.map(|hop| (format!("{name}: {}", hop.name()), hop.findings));
        [(name.to_owned(), self)].into_iter().chain(hops).collect()
    }
}

impl Path {
    /// The hops in order.
    pub fn iter(&self) -> impl Iterator<Item = Hop<'_>> + Clone {
        self.hops.iter().enumerate().map(|(index, findings)| Hop {
            path: self,
            index,
            upstream: &self.points[index],
            downstream: &self.points[index + 1],
            findings,
        })
    }

    /// The lost packets of all hops in order of time, each with its hop.
    fn lost_packets(&self) -> impl Iterator<Item = io::Result<(Hop<'_>, LostPacket)>> {
        let list = |hop| (hop, Hop::lost_packets(&hop).peekable());
        let mut lists: Vec<_> = self.iter().map(list).collect();
        std::iter::from_fn(move || {
            let heads = lists
                .iter_mut()
                .enumerate()
                .filter_map(|(index, (hop, list))| {
                    // An error has no time, and comes first.
                    let time = list
                        .peek()?
                        .as_ref()
                        .ok()
                        .map(|it| it.time - hop.upstream.clock_offset);
                    Some((time, index))
                });
            let (_, earliest) = heads.min()?;
            let (hop, list) = &mut lists[earliest];
            Some(list.next()?.map(|packet| (*hop, packet)))
        })
    }
}

impl<'a> Hop<'a> {
    /// The point that last saw a packet that was lost here.
    pub fn last_seen(&self, direction: Direction) -> &'a PathPoint {
        match direction {
            Direction::Forward => self.upstream,
            Direction::Reverse => self.downstream,
        }
    }

    /// Whether its loss is so small that the next hop may have caused it all. A packet that the
    /// capture between them missed, and that the next hop lost, was last seen before this one.
    pub fn may_be_lost_later(&self, direction: Direction) -> bool {
        let (between, next) = match direction {
            Direction::Forward => (self.downstream, self.index.checked_add(1)),
            Direction::Reverse => (self.upstream, self.index.checked_sub(1)),
        };
        let Some(next) = next.and_then(|next| self.path.hops.get(next)) else {
            return false;
        };
        let next = &next.directions[direction];
        let expected =
            between.missed[direction] as f64 * next.lost as f64 / next.received.max(1) as f64;
        let most = expected + BEYOND_CHANCE * expected.sqrt() + 1.0;
        let lost = self.findings.directions[direction].lost;
        expected > 0.0 && lost > 0 && lost as f64 <= most
    }

    fn lost_packets(&self) -> Box<dyn Iterator<Item = io::Result<LostPacket>> + 'a> {
        self.findings.lost_packets.iter()
    }

    /// Its two points' names.
    pub fn name(&self) -> String {
        format!("{} to {}", self.upstream.name, self.downstream.name)
    }
}
