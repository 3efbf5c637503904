//! When a capture ran.
//!
//! That is what its file says, or always under `--same-time`, or else from its first packet to its
//! last. But a filtered capture is silent during the very outage that it was taken for. So its time
//! is assumed to go on while a crossing conversation repeats itself unanswered, unless packets that
//! passed it unseen show that it was off.
//!
//! Of files that ran side by side, one may have begun late or merely been idle. It counts as off if
//! packets passed unseen, or if about as many are missing as it would have held.

use super::cases::Case;
use crate::capture::{Declared, MemberEdge};
use crate::engine::judge::Crossing;
use crate::engine::learn::{Passage, SEVERAL};
use crate::model::{Both, OneOfTwo};
use crate::time::{Nanos, Time};

/// A file that was off lacks one in so many of its usual frames, or more: the rest may be local.
const MISSING_WHEN_OFF: u64 = 4;

/// One end of a capture's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::replay) enum Edge {
    Start,
    End,
}

impl OneOfTwo for Edge {
    const BOTH: [Edge; 2] = [Edge::Start, Edge::End];

    fn index(self) -> usize {
        self as usize
    }
}

/// One capture's time, on its own clock.
#[derive(Clone, Copy, Debug)]
pub(in crate::replay) struct Running {
    known: Both<Edge, Time>,
    /// Whether the file or the user said so, which leaves nothing to assume.
    is_stated: bool,
    /// The furthest that vain repeats reach beyond each edge.
    repeats: Both<Edge, Option<Time>>,
    was_off: Both<Edge, bool>,
    members: Option<Both<Edge, Members>>,
}

/// The time at one edge in which only some of a point's files hold packets.
#[derive(Clone, Copy, Debug)]
struct Members {
    edge: MemberEdge,
    missing: u64,
    was_off: bool,
}

impl Running {
    pub fn always() -> Running {
        Running::new(
            None,
            &Declared {
                span: Some((Time::MIN, Time::MAX)),
                ..Declared::default()
            },
        )
    }

    /// From the times of its packets, and what its files say.
    pub fn new(packets: Option<(Time, Time)>, declared: &Declared) -> Running {
        let widest =
            |one: (Time, Time), other: (Time, Time)| (one.0.min(other.0), one.1.max(other.1));
        let (start, end) = packets
            .into_iter()
            .chain(declared.span)
            .reduce(widest)
            .unwrap_or((Time::MAX, Time::MIN));
        let members = |edge| Members {
            edge,
            missing: 0,
            was_off: false,
        };
        Running {
            known: Both::new(start, end),
            is_stated: declared.span.is_some(),
            repeats: Both::default(),
            was_off: Both::default(),
            members: declared.common_time.map(|edges| edges.map(members).into()),
        }
    }

    /// Learns from a packet that this capture lacks. `self` must not be what made the case.
    pub(super) fn note(&mut self, case: &Case<'_>) {
        let Some(edge) = case.beyond else {
            return self.note_members(case);
        };
        let began = case.passage.earliest + (case.standing.began - case.sighting.time);
        // One that did not cross while the capture ran is filtered out there, and shows nothing.
        let would_cross = match case.evidence.crossing {
            Crossing::Conversation => !case.flow_is_apart,
            Crossing::Hosts => edge == Edge::Start || self.has_ended_by(began),
            Crossing::Nothing | Crossing::Elsewhere => false,
        };
        self.was_off[edge] |= would_cross && case.passed_unseen();
        if case.hearing.is_vain_repeat && case.evidence.crossing == Crossing::Conversation {
            let reach = &mut self.repeats[edge];
            *reach = Some(match edge {
                Edge::Start => case.passage.earliest.min(reach.unwrap_or(Time::MAX)),
                Edge::End => case.passage.latest.max(reach.unwrap_or(Time::MIN)),
            });
        }
    }

    fn note_members(&mut self, case: &Case<'_>) {
        let should_cross = case.evidence.crossing >= Crossing::Hosts;
        if let Some(members) = self.members.as_mut().filter(|_| should_cross)
            && let Some(edge) = edge_passed(&case.passage, members.map(|it| it.edge.time))
        {
            members[edge].missing += 1;
            members[edge].was_off |= case.passed_unseen();
        }
    }

    /// Where its time ends because one of its files was off, if one was.
    fn narrowed(&self, edge: Edge) -> Option<Time> {
        let Members {
            edge,
            missing,
            was_off,
        } = self.members?[edge];
        let lacks_its_share =
            missing >= SEVERAL as u64 && missing * MISSING_WHEN_OFF >= edge.frames_beyond;
        (was_off || lacks_its_share).then_some(edge.time)
    }

    fn assumed(&self, edge: Edge) -> Option<Time> {
        self.repeats[edge]
            .filter(|_| !self.is_stated && !self.was_off[edge] && self.narrowed(edge).is_none())
    }

    /// For how long beyond this edge it is assumed to have run, if at all.
    pub fn assumption(&self, edge: Edge) -> Option<Nanos> {
        self.assumed(edge)
            .map(|time| (time - self.known[edge]).abs())
    }

    pub(super) fn has_ended_by(&self, time: Time) -> bool {
        time > self.known[Edge::End]
    }

    /// The edge beyond which a packet may have passed, if there is one.
    pub(super) fn beyond(&self, passage: &Passage) -> Option<Edge> {
        let at = |edge| {
            self.narrowed(edge)
                .or(self.assumed(edge))
                .unwrap_or(self.known[edge])
        };
        edge_passed(passage, Both::from_fn(at))
    }
}

fn edge_passed(passage: &Passage, edges: Both<Edge, Time>) -> Option<Edge> {
    if passage.may_be_first && passage.earliest < edges[Edge::Start] {
        Some(Edge::Start)
    } else {
        (passage.may_be_last && passage.latest > edges[Edge::End]).then_some(Edge::End)
    }
}
