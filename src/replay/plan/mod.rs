//! What must be known before two captures can be subtracted: identity, directions and clocks.
//!
//! The first packets of each file give a first plan. Each pass then samples the whole of both, and
//! is repeated only if the samples show that its plan was wrong.

mod alignment;
mod direction;
mod rewriting;
mod sides;

pub(super) use self::alignment::{Alignment, Knot};
pub(super) use self::direction::Evidence;
pub(super) use self::sides::Sides;
use super::Options;
use super::sample::{Join, Twin};
use crate::engine::Nets;
use crate::model::{Direction, Point};
use crate::packet::{Identity, Observations, Rules};

const ETHERNET_MTU: u32 = 1500;

/// How to read and pair the captures.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub rules: Rules,
    /// By point.
    pub sides: [Sides; 2],
    pub evidence: Evidence,
    pub alignment: Alignment,
    /// Whether some packets are known to be late, so that windows pair only if they are on time.
    pub expects_lateness: bool,
    /// Keys that may have cancelled against the wrong copies, and are to be matched one by one.
    pub suspects: foldhash::HashSet<u64>,
}

impl Plan {
    /// What the flags alone say.
    pub fn new(options: &Options) -> Plan {
        let nets = Nets::new(&options.settings.upstream_nets);
        Plan {
            rules: Rules {
                decoder: options.settings.decoder,
                identity: options.settings.identity(),
                depth: u32::MAX,
                mtu: options.mtu.unwrap_or(ETHERNET_MTU),
                dedup: options.dedup,
                link_ports: Vec::new(),
            },
            evidence: if nets.is_empty() {
                Evidence::None
            } else {
                Evidence::Given
            },
            sides: [Sides::Given(nets.clone()), Sides::Given(nets)],
            alignment: Alignment::new(&[], true, options.max_delay),
            expects_lateness: false,
            suspects: Default::default(),
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.rules.identity
    }

    /// Changes how packets are identified if `join` calls for it, and says whether it did.
    pub fn revise_rules(
        &mut self,
        options: &Options,
        join: &Join,
        observed: [Observations; 2],
    ) -> bool {
        let rules = &mut self.rules;
        let depths = observed.map(|it| it.shallowest);
        let differs_both_ways = !join.single_counts().contains(&0);
        if let Some(depth) = depths.into_iter().flatten().min()
            && (depths[0] != depths[1] || differs_both_ways)
        {
            rules.depth = depth;
        } else if let Some(looser) =
            rewriting::looser_identity(&rules.identity, join, options.max_delay)
        {
            rules.identity = looser;
        } else if !rules.identity.by_range
            && let Some(recut) = rewriting::recut(join)
        {
            rules.identity.by_range = true;
            rules.identity.nat |= recut.is_translated;
            rules.mtu = options.mtu.unwrap_or(recut.mtu);
        } else {
            return false;
        }
        true
    }

    /// Learns directions and clocks, moves the twins to their lanes, and says whether any moved.
    pub fn revise_path(&mut self, options: &Options, join: &mut Join, overlap: bool) -> bool {
        if self.evidence != Evidence::Given {
            let (directions, evidence) = direction::infer(join, options.max_delay);
            let decided = || {
                join.twins
                    .iter()
                    .zip(&directions)
                    .filter_map(|(twin, it)| Some((twin, (*it)?)))
            };
            self.sides = [
                Sides::learn(decided().map(|(twin, direction)| (&twin.up.flow, direction))),
                Sides::learn(decided().map(|(twin, direction)| (&twin.down.flow, direction))),
            ];
            self.evidence = evidence;
        } else if self.identity().nat {
            self.sides[1] = self.sides_past_nat(options, &join.twins);
        }
        let mut has_moved = false;
        for Twin { up, down, .. } in &mut join.twins {
            for (sighting, point) in [up, down].into_iter().zip(Point::BOTH) {
                let lane = self.sides[point as usize].direction(&sighting.flow);
                has_moved |= lane != sighting.lane();
                sighting.set_place(point, lane);
            }
        }
        self.alignment = Alignment::new(&join.twins, overlap, options.max_delay);
        has_moved
    }

    /// Says whether this is the first news of packets that are late yet in order, which cancel.
    pub fn note_lateness(&mut self) -> bool {
        let is_late = |direction| self.alignment.has_late_knots(direction);
        let is_news = !self.expects_lateness && Direction::BOTH.into_iter().any(is_late);
        self.expects_lateness |= is_news;
        is_news
    }

    /// `--upstream-net` names addresses as the upstream point sees them.
    fn sides_past_nat(&self, options: &Options, twins: &[Twin]) -> Sides {
        let nets = Nets::new(&options.settings.upstream_nets);
        let direction = |twin: &Twin| -> Direction { nets.direction(twin.up.flow.src) };
        if twins
            .iter()
            .all(|twin| twin.up.flow.src == twin.down.flow.src)
        {
            return Sides::Given(nets);
        }
        Sides::learn(twins.iter().map(|twin| (&twin.down.flow, direction(twin))))
    }
}
