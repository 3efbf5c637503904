//! Calls a packet that only one point saw lost, unexpected or unconfirmed.

use crate::engine::Incomparable;
use crate::engine::learn::Basis;
use crate::model::{Direction, Doubt};
use crate::packet::Sighting;
use crate::replay::hosts::Hosts;
use crate::replay::plan::Plan;
use crate::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Lost,
    Unexpected,
    Unconfirmed(Doubt),
}

/// All that bears on a packet's fate. Arrays of two are by point unless stated.
pub(super) struct Judge<'a> {
    pub plan: &'a Plan,
    pub is_strict: bool,
    /// With every leftover taken off.
    pub hosts: [Hosts; 2],
    pub incomparable: Incomparable,
    /// By direction.
    pub received: [u64; 2],
    pub spans: [Option<(Time, Time)>; 2],
    /// Whether the capture dropped enough to explain much of what it lacks.
    pub is_unreliable: [bool; 2],
    /// For other protocols, and for TCP.
    pub is_rewritten: [bool; 2],
}

impl Judge<'_> {
    pub fn judge(&self, sighting: &Sighting) -> (Direction, Fate) {
        let direction = self.direction(sighting);
        let was_sent = sighting.point() == direction.first_point();
        // A piece of a packet that is itself counted as lost is no packet of its own.
        let is_debris = !was_sent && sighting.is(Sighting::ORPHAN) && self.has_no_whole(sighting);
        let fate = if is_debris || self.incomparable.covers(self.plan.identity(), sighting) {
            Fate::Unconfirmed(Doubt::Boundaries)
        } else if let Some(doubt) = (!self.is_strict)
            .then(|| self.doubt(sighting, direction))
            .flatten()
        {
            Fate::Unconfirmed(doubt)
        } else if was_sent {
            Fate::Lost
        } else {
            Fate::Unexpected
        };
        (direction, fate)
    }

    /// Whether the packet that a fragment came from is known by something other than its ID.
    fn has_no_whole(&self, fragment: &Sighting) -> bool {
        let rules = &self.plan.rules[fragment.point()];
        (rules.identity.by_range && fragment.is_tcp())
            || rules.identity.ignore_ip_id
            || rules.decoder.decap
    }

    /// A lane is a guess for a source that never crossed; hosts that did cross know better.
    fn direction(&self, sighting: &Sighting) -> Direction {
        let (hosts, flow, lane) = (
            &self.hosts[sighting.point() as usize],
            &sighting.flow,
            sighting.lane(),
        );
        if matches!(self.plan.basis, Basis::Given | Basis::None) || hosts.is_origin(flow.src, lane)
        {
            return lane;
        }
        match Direction::BOTH.map(|direction| hosts.is_origin(flow.dst, direction.opposite())) {
            [true, false] => Direction::Forward,
            [false, true] => Direction::Reverse,
            _ => match self.received {
                [_, 0] => Direction::Forward,
                [0, _] => Direction::Reverse,
                _ => Direction::BOTH[sighting.point() as usize],
            },
        }
    }

    fn doubt(&self, sighting: &Sighting, direction: Direction) -> Option<Doubt> {
        let (hosts, other) = (
            &self.hosts[sighting.point() as usize],
            sighting.point().other() as usize,
        );
        let crosses = || {
            hosts.is_origin(sighting.flow.src, direction)
                && hosts.is_origin(sighting.flow.dst, direction.opposite())
        };
        if self.received == [0; 2] {
            Some(Doubt::NothingShared)
        } else if self.spans[other]
            .is_none_or(|span| self.plan.alignment.is_outside(sighting, direction, span))
        {
            Some(Doubt::OutsideCommonTime)
        } else if !crosses() {
            Some(Doubt::NeverCrosses)
        } else if self.is_rewritten[usize::from(sighting.is_tcp())] {
            Some(Doubt::Rewritten)
        } else {
            self.is_unreliable[other].then_some(Doubt::CaptureDrops)
        }
    }
}
