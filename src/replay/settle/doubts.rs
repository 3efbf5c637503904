//! Sums the unconfirmed packets by reason, with the flows that matter most.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::cases::Case;
use crate::model::{Doubt, Fate, Side, Unconfirmed, UnconfirmedFlow};
use crate::packet::{Role, tcp_flag};

/// The flows shown for each reason.
const SHOWN: usize = 10;

#[derive(Default)]
pub(super) struct Doubts {
    reasons: BTreeMap<Doubt, Unconfirmed>,
    /// The flows of the conversation that is being entered.
    open: Vec<(Doubt, UnconfirmedFlow)>,
    was_reset: bool,
}

impl Doubts {
    pub fn enter(&mut self, case: &Case<'_>, fate: Fate) {
        let sighting = case.sighting;
        self.was_reset |=
            case.seen_at == Side::Second && sighting.is_tcp() && sighting.role() == Role::Rejection;
        let Some(doubt) = fate.doubt() else { return };
        let known = self
            .open
            .iter()
            .position(|it| (it.0, it.1.flow) == (doubt, sighting.flow));
        let place = known.unwrap_or_else(|| {
            let flow = UnconfirmedFlow {
                direction: case.direction,
                seen_at: sighting.point(),
                flow: sighting.flow,
                packets: 0,
                suspect: 0,
                unanswered: 0,
                is_repeated: false,
                was_reset: false,
            };
            self.open.push((doubt, flow));
            self.open.len() - 1
        });
        let flow = &mut self.open[place].1;
        flow.packets += 1;
        if fate == Fate::Suspect(doubt) {
            let is_syn = sighting.role() == Role::Segment && sighting.control & tcp_flag::SYN != 0;
            let is_repeat = case.hearing.is_vain_repeat;
            flow.suspect += 1;
            flow.unanswered += u64::from(is_repeat || is_syn || sighting.role() == Role::Request);
            flow.is_repeated |= is_repeat;
        }
    }

    pub fn close_conversation(&mut self) {
        let was_reset = std::mem::take(&mut self.was_reset);
        for (doubt, flow) in self.open.drain(..) {
            let flow = UnconfirmedFlow { was_reset, ..flow };
            let reason = self
                .reasons
                .entry(doubt)
                .or_insert_with(|| Unconfirmed::none(doubt));
            reason.packets += flow.packets;
            reason.suspect += flow.suspect;
            keep_foremost(&mut reason.flows, flow, |it| (Reverse(it.packets), it.flow));
            if flow.suspect > 0 {
                keep_foremost(&mut reason.suspect_flows, flow, |it| {
                    (Reverse(it.likelihood()), it.flow)
                });
            }
        }
    }

    /// The reasons, with the likeliest loss first.
    pub fn finish(self) -> Vec<Unconfirmed> {
        let mut reasons: Vec<_> = self.reasons.into_values().collect();
        reasons
            .sort_by_key(|it| Reverse(it.suspect_flows.first().map(UnconfirmedFlow::likelihood)));
        reasons
    }
}

fn keep_foremost<K: Ord>(
    flows: &mut Vec<UnconfirmedFlow>,
    flow: UnconfirmedFlow,
    order: impl Fn(&UnconfirmedFlow) -> K,
) {
    let place = flows.partition_point(|it| order(it) <= order(&flow));
    if place < SHOWN {
        flows.insert(place, flow);
        flows.truncate(SHOWN);
    }
}
