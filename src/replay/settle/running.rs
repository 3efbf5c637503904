//! When a capture ran.
//!
//! That is what its file says, or always under `--same-time`, or else from its first packet to its
//! last. But a filtered capture is silent during the very outage that it was taken for. So its time
//! is assumed to go on while a crossing conversation repeats itself unanswered, unless packets that
//! passed it unseen show that it was off.

use super::cases::Case;
use crate::engine::judge::Crossing;
use crate::engine::learn::Passage;
use crate::model::{Both, OneOfTwo};
use crate::time::{Nanos, Time};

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
}

impl Running {
    pub fn always() -> Running {
        Running::new(None, Some((Time::MIN, Time::MAX)))
    }

    /// From the times of its packets, and the time that its file states.
    pub fn new(packets: Option<(Time, Time)>, stated: Option<(Time, Time)>) -> Running {
        let widest =
            |one: (Time, Time), other: (Time, Time)| (one.0.min(other.0), one.1.max(other.1));
        let (start, end) = packets
            .into_iter()
            .chain(stated)
            .reduce(widest)
            .unwrap_or((Time::MAX, Time::MIN));
        Running {
            known: Both::new(start, end),
            is_stated: stated.is_some(),
            repeats: Both::default(),
            was_off: Both::default(),
        }
    }

    /// Learns from a packet that this capture lacks. `self` must not be what made the case.
    pub(super) fn note(&mut self, case: &Case<'_>) {
        let Some(edge) = case.beyond else { return };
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

    fn assumed(&self, edge: Edge) -> Option<Time> {
        self.repeats[edge].filter(|_| !self.is_stated && !self.was_off[edge])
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
        let at = |edge| self.assumed(edge).unwrap_or(self.known[edge]);
        if passage.may_be_first && passage.earliest < at(Edge::Start) {
            Some(Edge::Start)
        } else {
            (passage.may_be_last && passage.latest > at(Edge::End)).then_some(Edge::End)
        }
    }
}
