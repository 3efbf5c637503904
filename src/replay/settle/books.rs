//! Adds up the leftovers' fates.

use std::cmp::Reverse;
use std::io;

use bytemuck::{Pod, Zeroable};

use super::cases::Case;
use super::doubts::Doubts;
use super::losses::{Explained, Losses};
use super::services::{self, Uncompared};
use super::unexpected::Unexpected;
use crate::engine::evidence::Conversation;
use crate::model::{
    ByDirection, ByPoint, Direction, Fate, FlowLoss, FlowTraffic, Point, ServiceLoss, Tally,
    Timeline, Unconfirmed, UnexpectedFlow,
};
use crate::packet::Flow;
use crate::replay::pass::Records;
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::replay::spool::Spool;
use crate::replay::timeline::Buckets;
use crate::time::Time;

/// A [`FlowLoss`] as it is kept on disk.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct LossyFlow {
    flow: Flow,
    lost: u64,
    lost_bytes: u64,
    sent: u64,
    compared: u64,
    direction: u32,
    is_exact: u32,
}

impl Record for LossyFlow {
    type Order = (Reverse<(u64, u64)>, u32, Flow);
    fn order(&self) -> Self::Order {
        (
            Reverse((self.lost, self.lost_bytes)),
            self.direction,
            self.flow,
        )
    }
}

impl From<LossyFlow> for FlowLoss {
    fn from(it: LossyFlow) -> FlowLoss {
        FlowLoss {
            direction: Direction::BOTH[it.direction as usize],
            flow: it.flow,
            translated: None,
            packets: it.lost,
            bytes: it.lost_bytes,
            exact: it.is_exact != 0,
            traffic: Some(FlowTraffic {
                sent: it.sent,
                compared: it.compared,
            }),
        }
    }
}

/// One flow of the conversation that is being entered.
struct OpenFlow {
    flow: Flow,
    direction: Direction,
    packets: u64,
    tally: Tally,
    is_exact: bool,
}

pub(super) struct Books<'a> {
    pub tallies: ByDirection<Tally>,
    timeline: Buckets,
    doubts: Doubts,
    losses: Losses<'a>,
    unexpected: Unexpected,
    conversation: Option<(Point, Conversation)>,
    open_flows: Vec<OpenFlow>,
    flows: Sorter<LossyFlow>,
    flow_count: u64,
    uncompared: Spool<Uncompared>,
}

/// Who suffered, and why.
pub(in crate::replay) struct Lists {
    pub flows: Sorted<LossyFlow>,
    pub flow_count: u64,
    pub services: Vec<ServiceLoss>,
    pub unexpected: Vec<UnexpectedFlow>,
    pub lost: Explained,
}

impl<'a> Books<'a> {
    pub fn new(timeline: Buckets, losses: Losses<'a>) -> Books<'a> {
        Books {
            tallies: ByDirection::default(),
            timeline,
            doubts: Doubts::default(),
            losses,
            unexpected: Unexpected::default(),
            conversation: None,
            open_flows: Vec::new(),
            flows: Sorter::default(),
            flow_count: 0,
            uncompared: Spool::default(),
        }
    }

    /// Cases come conversation by conversation. `time` is on the upstream clock. A fate is arbitrary
    /// if another packet could as well have had it.
    pub fn enter(&mut self, case: &Case<'_>, time: Time, is_arbitrary: bool) -> io::Result<()> {
        let (sighting, direction, fate) = (case.sighting, case.direction, case.fate());
        let (point, (conversation, way)) = (sighting.point(), Conversation::of(&sighting.flow));
        if self.conversation.replace((point, conversation)) != Some((point, conversation)) {
            self.close_conversation()?;
        }
        let tally = Tally::of(fate, case.seen_at, sighting.ip_len);
        self.tallies[direction] += tally;
        let bucket = self.timeline.at(time);
        bucket[direction] += tally;
        if point == Point::Upstream {
            let received = &mut bucket[sighting.lane()].received;
            *received = received.saturating_sub(1);
        }
        self.doubts.enter(case, fate);

        let known = self
            .open_flows
            .iter()
            .position(|it| (it.flow, it.direction) == (sighting.flow, direction));
        let place = known.unwrap_or_else(|| {
            self.open_flows.push(OpenFlow {
                flow: sighting.flow,
                direction,
                packets: case.standing.flow(way).packets,
                tally: Tally::default(),
                is_exact: true,
            });
            self.open_flows.len() - 1
        });
        self.open_flows[place].tally += tally;
        self.open_flows[place].is_exact &= !is_arbitrary;
        if fate == Fate::Unexpected {
            self.unexpected.enter(case);
        }
        self.losses.enter(case, fate, time)
    }

    fn close_conversation(&mut self) -> io::Result<()> {
        self.doubts.close_conversation();
        self.unexpected.close_conversation();
        for it in self.open_flows.drain(..) {
            let uncompared = it.tally.sent - it.tally.lost;
            if uncompared > 0 {
                self.uncompared.push(Uncompared {
                    flow: it.flow,
                    packets: uncompared,
                    direction: it.direction as u64,
                })?;
            }
            if it.tally.lost == 0 {
                continue;
            }
            // An offloaded packet may have been counted as one, and lost as several.
            let sent = it.packets.max(it.tally.sent);
            self.flow_count += 1;
            self.flows.push(LossyFlow {
                flow: it.flow,
                lost: it.tally.lost,
                lost_bytes: it.tally.lost_bytes,
                sent,
                compared: sent - it.tally.unconfirmed,
                direction: it.direction as u32,
                is_exact: it.is_exact.into(),
            })?;
        }
        Ok(())
    }

    /// Ends the entries, and finds the causes.
    pub fn finish(
        mut self,
        received: ByDirection<u64>,
        records: &ByPoint<Records>,
        keeps_packets: bool,
    ) -> io::Result<(Lists, Timeline, Vec<Unconfirmed>)> {
        self.close_conversation()?;
        let flows = self.flows.finish()?;
        let (lost, ends) = self.losses.explain(received, keeps_packets)?;
        let lossy = flows.iter().map(|it| it.map(FlowLoss::from));
        let lists = Lists {
            services: services::add_up(lossy, &self.uncompared, records, &ends)?,
            flows,
            flow_count: self.flow_count,
            unexpected: self.unexpected.finish(),
            lost,
        };
        Ok((lists, self.timeline.finish(received), self.doubts.finish()))
    }
}

impl Lists {
    /// Frees their memory, to wait for the other pairs of a path.
    pub fn put_away(&mut self) -> io::Result<()> {
        self.flows.put_away()?;
        self.lost.packets.put_away()?;
        self.lost.frames.values_mut().try_for_each(Sorted::put_away)
    }
}
