//! Who suffered: the rows that the text and the page show.

use std::io;

use crate::model::{Findings, FlowLoss, ServiceLoss};
use crate::units::{Count, percent};

/// So many lossy flows of a service are one row, if each lost little.
const SEVERAL_FLOWS: u64 = 4;
const LITTLE: u64 = 3;
/// So many are one row in any case.
const MANY_FLOWS: u64 = 11;
/// A flow with this part of its service's loss has a row of its own too.
const OUTSTANDING: u64 = 5;
/// The worst flows among which rows are looked for.
const MAX_SEARCHED: usize = 10_000;

/// The worst services whose loss is spread over many flows, and the worst flows besides.
pub(super) struct Sufferers<'a> {
    pub services: Vec<&'a ServiceLoss>,
    pub flows: Vec<FlowLoss>,
    /// The lossy flows that no row stands for.
    pub more: u64,
}

impl<'a> Sufferers<'a> {
    /// At most `rows` of each.
    pub fn of(findings: &'a Findings, rows: usize) -> io::Result<Sufferers<'a>> {
        let is_spread = |it: &&ServiceLoss| {
            let each_lost_little = it.lost <= LITTLE * it.lossy_flows;
            it.lossy_flows
                >= if each_lost_little {
                    SEVERAL_FLOWS
                } else {
                    MANY_FLOWS
                }
        };
        let services: Vec<_> = findings
            .services
            .iter()
            .filter(is_spread)
            .take(rows)
            .collect();
        let mut shown: u64 = services.iter().map(|it| it.lossy_flows).sum();
        let mut flows = Vec::new();
        for loss in findings.flows.iter().take(MAX_SEARCHED) {
            let loss = loss?;
            let is_its =
                |it: &&&ServiceLoss| it.direction == loss.direction && it.service.holds(&loss.flow);
            let service = services.iter().find(is_its);
            if service
                .is_none_or(|it| loss.packets > LITTLE && OUTSTANDING * loss.packets >= it.lost)
            {
                shown += u64::from(service.is_none());
                flows.push(loss);
            }
            if flows.len() == rows {
                break;
            }
        }
        let more = findings.lossy_flows.saturating_sub(shown);
        Ok(Sufferers {
            services,
            flows,
            more,
        })
    }
}

/// What a flow sent and the share that it lost; empty where those are not known.
pub(super) fn sent_and_share(loss: &FlowLoss) -> (String, String) {
    let words = |it: crate::model::FlowTraffic| {
        (
            Count(it.sent).to_string(),
            percent(loss.packets, it.compared),
        )
    };
    loss.traffic.map(words).unwrap_or_default()
}

/// A service, and how many of its flows suffered.
pub(super) fn service_name(it: &ServiceLoss) -> String {
    format!(
        "{}, in {} of {} flows",
        it.service,
        Count(it.lossy_flows),
        Count(it.flows)
    )
}
