//! Adds up the lossy flows by service, beside all the flows that each service has.

use std::cmp::Reverse;
use std::io;

use bytemuck::{Pod, Zeroable};
use foldhash::{HashMap, HashSet};

use crate::engine::evidence::Way;
use crate::engine::explain::Services;
use crate::model::{ByDirection, ByPoint, Direction, FlowLoss, OneOfTwo, Service, ServiceLoss};
use crate::packet::Flow;
use crate::replay::pass::Records;
use crate::replay::spool::Spool;

/// The services that are added up: those of the worst flows.
const MAX_SERVICES: usize = 1000;
/// What a hash set of 2^17 slots holds. Of more flows, one that paused for long may count twice.
const MAX_DISTINCT: usize = 114_000;

/// A flow's packets that were sent and not compared.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Uncompared {
    pub flow: Flow,
    pub packets: u64,
    pub direction: u64,
}

/// `lossy` comes worst first, and so does the result.
pub(super) fn add_up(
    lossy: impl Iterator<Item = io::Result<FlowLoss>>,
    uncompared: &Spool<Uncompared>,
    records: &ByPoint<Records>,
    ends: &ByDirection<Services>,
) -> io::Result<Vec<ServiceLoss>> {
    let key = |direction: Direction, flow: &Flow| (direction, ends[direction].of(flow));
    // Beside each, its flows and packets by the accounts, and its packets that were not compared.
    let mut services = HashMap::<(Direction, Service), (ServiceLoss, [u64; 3])>::default();
    for loss in lossy {
        let loss = loss?;
        let (direction, service) = key(loss.direction, &loss.flow);
        if services.len() < MAX_SERVICES || services.contains_key(&(direction, service)) {
            let none = || (ServiceLoss::none(direction, service), [0; 3]);
            services
                .entry((direction, service))
                .or_insert_with(none)
                .0
                .add(&loss);
        }
    }
    let mut known = HashSet::<u64>::default();
    for direction in Direction::BOTH {
        if !services.keys().any(|it| it.0 == direction) {
            continue;
        }
        records[direction.first_point()].read_accounts(|account| {
            for way in Way::BOTH {
                let flow = account.flow_of(way).filter(|it| it.0 == direction);
                let service = flow.and_then(|it| services.get_mut(&key(direction, &it.1)));
                if let Some((_, [flows, sent, _])) = service {
                    let name = account.conversation.0 ^ (2 * way.index() as u64 + direction as u64);
                    *flows += u64::from(match known.len() < MAX_DISTINCT {
                        true => known.insert(name),
                        false => !known.contains(&name),
                    });
                    *sent += account.packets()[way];
                }
            }
            Ok(())
        })?;
    }
    if !services.is_empty() {
        uncompared.read(|it| {
            let direction = Direction::BOTH[it.direction as usize];
            if let Some((_, [.., packets])) = services.get_mut(&key(direction, &it.flow)) {
                *packets += it.packets;
            }
            Ok(())
        })?;
    }
    // A flow that never crossed may be counted in the other lane than it was judged in.
    let whole = |(lossy, [flows, sent, uncompared]): (ServiceLoss, [u64; 3])| ServiceLoss {
        flows: flows.max(lossy.flows),
        sent: sent.max(lossy.sent),
        compared: sent.saturating_sub(uncompared).max(lossy.compared),
        ..lossy
    };
    let mut services: Vec<_> = services.into_values().map(whole).collect();
    services.sort_unstable_by_key(|it| (Reverse(it.lost), it.direction, it.service));
    Ok(services)
}
