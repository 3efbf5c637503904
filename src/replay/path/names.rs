//! Gives a flow one name along a path: the one that it has at the first point.

use std::sync::Arc;

use foldhash::HashMap;

use crate::model::{Direction, Findings, FlowLoss, LostPacket, Point};
use crate::packet::Flow;
use crate::replay::pair::Translations;

/// For each hop, the upstream form of the flows that it translates.
#[derive(Clone, Default)]
pub(super) struct Names(Vec<Arc<HashMap<Flow, Flow>>>);

impl Names {
    /// Adds the next hop.
    pub fn extend(&mut self, translations: &Translations) {
        let forms = translations
            .iter()
            .flat_map(|(&(direction, first), &second)| {
                let (up, down) = match direction {
                    Direction::Forward => (first, second),
                    Direction::Reverse => (second, first),
                };
                [(down, up), (down.reversed(), up.reversed())]
            });
        self.0.push(Arc::new(forms.collect()));
    }

    /// Whether a NAT lies before this point.
    pub fn change_before(&self, point: usize) -> bool {
        self.0[..point].iter().any(|hop| !hop.is_empty())
    }

    /// Renames the flows of a comparison between two points.
    pub fn apply(&self, mut findings: Findings, [upstream, downstream]: [usize; 2]) -> Findings {
        if !self.change_before(downstream) {
            return findings;
        }
        let hops = self.0.clone();
        let first_form = move |seen_at, flow| {
            let before = &hops[..if seen_at == Point::Upstream {
                upstream
            } else {
                downstream
            }];
            before
                .iter()
                .rev()
                .fold(flow, |flow, hop| hop.get(&flow).copied().unwrap_or(flow))
        };
        for reason in &mut findings.unconfirmed {
            for it in reason.flows.iter_mut().chain(&mut reason.suspect_flows) {
                it.flow = first_form(it.seen_at, it.flow);
            }
        }
        for it in &mut findings.unexpected_flows {
            it.flow = first_form(it.direction.first_point().other(), it.flow);
        }
        let packet_form = first_form.clone();
        findings.lost_packets = findings.lost_packets.map(move |it| LostPacket {
            flow: packet_form(it.direction.first_point(), it.flow),
            ..it
        });
        findings.flows = findings.flows.map(move |it| {
            let flow = first_form(it.direction.first_point(), it.flow);
            FlowLoss {
                flow,
                translated: (flow != it.flow).then_some(it.flow).or(it.translated),
                ..it
            }
        });
        findings
    }
}
