//! What must be known before two captures can be subtracted: identity, directions and clocks.
//!
//! The first packets of each file give a first plan. Each pass then samples the whole of both, and
//! is repeated only if the samples show that its plan was wrong.

use super::Options;
use super::reading::Readout;
use crate::engine::Nets;
use crate::engine::learn::{
    self, Alignment, Basis, Clues, Given, Join, Sampled, Seen, Sides, Twin,
};
use crate::model::{ByPoint, Direction, Point};
use crate::packet::{Copies, ETHERNET_MTU, Identity, Rules};

/// How to read and pair the captures.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub rules: ByPoint<Rules>,
    pub sides: ByPoint<Sides>,
    pub basis: Basis,
    /// Which way traffic passes the upstream point, by another pair of a path.
    pub neighbour: Option<Sides>,
    pub alignment: Alignment,
    pub clues: Clues,
    /// Whether some packets are known to be late, so that windows pair only if they are on time.
    pub expects_lateness: bool,
    /// Keys that may have cancelled against the wrong copies, and are to be matched one by one.
    pub unsure_keys: foldhash::HashSet<u64>,
}

impl Plan {
    /// What the flags alone say.
    pub fn new(options: &Options) -> Plan {
        let nets = Nets::new(&options.settings.upstream_nets);
        Plan {
            rules: ByPoint::from_fn(|_| Rules {
                decoder: options.settings.decoder,
                filter: options.filter.clone(),
                mtu: options.mtu.unwrap_or(ETHERNET_MTU),
                copies: options.dedup.then(Copies::assumed),
                ..Rules::new(options.settings.identity())
            }),
            basis: if nets.is_empty() {
                Basis::None
            } else {
                Basis::Given
            },
            neighbour: None,
            sides: ByPoint::from_fn(|_| Sides::Given(nets.clone())),
            alignment: Alignment::new(&[], true, options.max_delay),
            clues: Clues::default(),
            expects_lateness: false,
            unsure_keys: Default::default(),
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.rules[Point::Upstream].identity
    }

    /// Changes the rules if `sample` calls for it. Gives the sample joined, and says whether it did.
    pub fn revise_rules<'a>(
        &mut self,
        options: &Options,
        sample: impl Iterator<Item = &'a Sampled>,
        readouts: &ByPoint<Readout>,
    ) -> (Join, bool) {
        let given = Given {
            max_delay: options.max_delay,
            mtu: options.mtu,
            is_strict: options.strict && !options.dedup,
            expects_copies: options.dedup,
        };
        let seen = readouts.each_ref().map(|it| Seen {
            observations: &it.observations,
            glimpses: &it.glimpses,
        });
        let lesson = learn::learn(&self.rules, sample, seen, &given);
        (self.rules, self.clues) = (lesson.rules, lesson.clues);
        (lesson.join, lesson.detected.is_some())
    }

    /// Learns directions and clocks, moves the twins to their lanes, and says whether any moved.
    pub fn revise_path(&mut self, options: &Options, join: &mut Join, overlap: bool) -> bool {
        if self.basis != Basis::Given {
            let (mut directions, mut basis) = learn::infer_directions(join, options.max_delay);
            if let (Basis::None | Basis::Unknown, Some(sides)) = (basis, &self.neighbour) {
                directions = join
                    .twins
                    .iter()
                    .map(|it| Some(sides.direction(&it.up.flow)))
                    .collect();
                basis = Basis::Neighbour;
            }
            let decided = || {
                join.twins
                    .iter()
                    .zip(&directions)
                    .filter_map(|(twin, it)| Some((twin, (*it)?)))
            };
            self.sides = ByPoint::new(
                Sides::learn(decided().map(|(twin, direction)| (&twin.up.flow, direction))),
                Sides::learn(decided().map(|(twin, direction)| (&twin.down.flow, direction))),
            );
            self.basis = basis;
        } else if self.identity().nat {
            self.sides[Point::Downstream] = self.sides_past_nat(options, &join.twins);
        }
        let mut has_moved = false;
        for Twin { up, down, .. } in &mut join.twins {
            for (sighting, point) in [up, down].into_iter().zip(Point::BOTH) {
                let lane = self.sides[point].direction(&sighting.flow);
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
