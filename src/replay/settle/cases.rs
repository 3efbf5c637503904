//! Puts each leftover before the judge with all the evidence on it.

use std::io;

use foldhash::{HashMap, HashSet};

use super::hearings::{Hearings, Standing};
use super::running::{Edge, Running};
use crate::engine::Incomparable;
use crate::engine::evidence::{Conversation, Hearing, passed_unseen};
use crate::engine::judge::{Crossing, Evidence, judge};
use crate::engine::learn::{Basis, Passage, SEVERAL};
use crate::engine::matching::is_debris;
use crate::model::{ByDirection, ByPoint, Direction, Doubt, Fate, Point, Side};
use crate::packet::{Address, Role, Sighting};
use crate::replay::plan::Plan;
use crate::time::Time;

/// What a hash map of 2^16 slots holds.
const MAX_SEGMENTS: usize = 57_000;

/// One leftover. Its evidence does not yet say whether the other capture was dropping packets.
pub(super) struct Case<'a> {
    pub sighting: &'a Sighting,
    pub direction: Direction,
    pub seen_at: Side,
    pub evidence: Evidence,
    pub hearing: Hearing,
    pub standing: &'a Standing,
    /// When it passed the other point, or would have, on that point's clock.
    pub passage: Passage,
    /// The end of the other capture's time that it lies beyond.
    pub beyond: Option<Edge>,
    /// Its flow never crosses, though it has too many packets for a capture to miss by chance.
    pub flow_is_apart: bool,
}

impl Case<'_> {
    /// The point that lacks it.
    pub fn other_point(&self) -> Point {
        self.sighting.point().other()
    }

    pub fn fate(&self) -> Fate {
        judge(self.seen_at, &self.evidence)
    }

    /// Whether it is sure to have passed the other point, unseen by that capture.
    pub fn passed_unseen(&self) -> bool {
        passed_unseen(self.sighting, self.seen_at, &self.evidence)
    }
}

/// TCP data that is left over at each point: when each first sequence number was last seen. A NAT
/// leaves those alone.
#[derive(Default)]
pub(super) struct Segments(ByPoint<HashMap<u32, Time>>);

impl Segments {
    pub fn note(&mut self, sighting: &Sighting) {
        let times = &mut self.0[sighting.point()];
        if times.len() < MAX_SEGMENTS
            && sighting.role() == Role::Segment
            && !sighting.sequence().is_empty()
        {
            let latest = times.entry(sighting.seq).or_insert(sighting.time);
            *latest = sighting.time.max(*latest);
        }
    }

    /// Whether the other point alone saw these bytes after this copy was due.
    fn has_other_copy(&self, sighting: &Sighting, due: Time) -> bool {
        self.0[sighting.point().other()]
            .get(&sighting.seq)
            .is_some_and(|&time| time >= due)
    }
}

/// All that is known of the leftovers.
pub(super) struct Cases<'a> {
    pub plan: &'a Plan,
    pub is_strict: bool,
    pub hearings: ByPoint<Hearings>,
    pub segments: Segments,
    pub incomparable: Incomparable,
    pub received: ByDirection<u64>,
    pub running: ByPoint<Running>,
    /// Sources that travel against the direction that `--upstream-net` gives them.
    pub misdirected: &'a HashSet<Address>,
    /// Whether nearly every packet of the rest, and of TCP, differs between the points.
    pub is_rewritten: [bool; 2],
}

impl Cases<'_> {
    /// Shows `each` every case, conversation by conversation, until it fails.
    pub fn read(&self, mut each: impl FnMut(Case<'_>) -> io::Result<()>) -> io::Result<()> {
        self.hearings.values().try_for_each(|hearings| {
            hearings
                .read(|sighting, hearing, standing| each(self.case(sighting, hearing, standing)))
        })
    }

    fn case<'a>(
        &self,
        sighting: &'a Sighting,
        hearing: Hearing,
        standing: &'a Standing,
    ) -> Case<'a> {
        let hosts = &self.hearings[sighting.point()].hosts;
        // A group's members are on both sides.
        let ends = [sighting.flow.src, sighting.flow.dst].map(|host| match host.is_group() {
            true => ByDirection::default(),
            false => hosts.origins(host),
        });
        let direction = self.direction(sighting, ends);
        let seen_at = direction.side_of(sighting.point());
        let flow = standing.flow(Conversation::of(&sighting.flow).1);
        let flow_is_apart = !flow.crosses() && flow.packets >= SEVERAL as u64;
        let crossing = match standing.crosses() {
            true => Crossing::of_conversation(flow_is_apart && flow.reaches_peer()),
            false => hosts.crossing(&sighting.flow, direction),
        };

        let running = &self.running[sighting.point().other()];
        let passage = self.plan.alignment.passage(sighting, direction);
        let beyond = running.beyond(&passage);
        let absent = match self.received.into_array() {
            [0, 0] => Some(Doubt::NothingShared),
            _ => beyond.map(|_| Doubt::OutsideCommonTime),
        };
        let mut testimony = hearing.testimony;
        testimony.was_answered &= !self.segments.has_other_copy(sighting, passage.earliest);
        // Packets still in flight when this capture stopped are no more suspect than those before them.
        let is_alive =
            |heard: Time| running.has_ended_by(passage.earliest + (heard - sighting.time));
        testimony.came_back |= !hearing.is_vain_repeat && hearing.heard_back.is_some_and(is_alive);

        let is_rewritten = self.is_rewritten[usize::from(sighting.is_tcp())]
            && absent.is_none()
            && crossing >= Crossing::Hosts;
        let unmatchable = self
            .has_no_counterpart(sighting, seen_at)
            .then_some(Doubt::Boundaries);
        Case {
            sighting,
            direction,
            seen_at,
            evidence: Evidence {
                is_strict: self.is_strict,
                unmatchable: unmatchable.or(is_rewritten.then_some(Doubt::Rewritten)),
                crossing,
                testimony,
                dropping: None,
                absent,
                has_no_direction: self.plan.basis == Basis::Unknown
                    || self.misdirected.contains(&sighting.flow.src),
            },
            hearing,
            standing,
            passage,
            beyond,
            flow_is_apart,
        }
    }

    /// Whether the other point cuts this traffic into packets in a way that cannot be compared.
    fn has_no_counterpart(&self, sighting: &Sighting, seen_at: Side) -> bool {
        let rules = &self.plan.rules[sighting.point()];
        is_debris(&rules.identity, rules.decoder.decap, sighting, seen_at)
            || (!self.incomparable.is_empty()
                && self.incomparable.covers(
                    self.plan.identity(),
                    &self.plan.alignment.on_upstream_clock(sighting),
                ))
    }

    /// A lane is a guess for a source that never crossed; hosts that did cross know better.
    fn direction(&self, sighting: &Sighting, [src, dst]: [ByDirection<bool>; 2]) -> Direction {
        let lane = sighting.lane();
        // A reply of which no other crossed is no stranger that appeared downstream.
        let is_only_reply = src.into_array() == [false, true] && dst[Direction::Forward];
        if self.plan.basis == Basis::None && sighting.point() == Point::Downstream && is_only_reply
        {
            return Direction::Reverse;
        }
        if !matches!(
            self.plan.basis,
            Basis::Ttl | Basis::Timing | Basis::Neighbour
        ) || src[lane]
        {
            return lane;
        }
        match (dst.into_array(), self.received.into_array()) {
            ([false, true], _) => Direction::Forward,
            ([true, false], _) => Direction::Reverse,
            (_, [_, 0]) => Direction::Forward,
            (_, [0, _]) => Direction::Reverse,
            _ if sighting.point() == Point::Upstream => Direction::Forward,
            _ => Direction::Reverse,
        }
    }
}
