//! Adds up the leftovers' fates.

use std::cmp::Reverse;
use std::io;

use bytemuck::{Pod, Zeroable};

use super::cases::Case;
use super::doubts::Doubts;
use crate::engine::evidence::Conversation;
use crate::model::{
    ByDirection, ByPoint, Direction, Fate, FlowLoss, FlowTraffic, LostPacket, Point, Tally,
};
use crate::packet::Flow;
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::replay::timeline::Buckets;
use crate::time::Time;

/// A [`LostPacket`] as it is kept on disk.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct Loss {
    time: Time,
    captured: Time,
    frame: u64,
    flow: Flow,
    length: u32,
    direction: u32,
}

impl Record for Loss {
    type Order = (Time, u32, u64);
    fn order(&self) -> Self::Order {
        (self.time, self.direction, self.frame)
    }
}

impl From<Loss> for LostPacket {
    fn from(loss: Loss) -> LostPacket {
        LostPacket {
            direction: Direction::BOTH[loss.direction as usize],
            frame: loss.frame,
            captured: loss.captured,
            time: loss.time,
            flow: loss.flow,
            length: loss.length,
        }
    }
}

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

#[derive(Default)]
pub(super) struct Books {
    pub tallies: ByDirection<Tally>,
    pub timeline: Buckets,
    pub doubts: Doubts,
    keeps_packets: bool,
    conversation: Option<(Point, Conversation)>,
    open_flows: Vec<OpenFlow>,
    flows: Sorter<LossyFlow>,
    flow_count: u64,
    packets: Sorter<Loss>,
    frames: ByPoint<Sorter<u64>>,
}

/// The lists that may be too long for memory.
pub(in crate::replay) struct Lists {
    pub flows: Sorted<LossyFlow>,
    pub flow_count: u64,
    pub packets: Sorted<Loss>,
    pub frames: ByPoint<Sorted<u64>>,
}

impl Books {
    pub fn new(timeline: Buckets, keeps_packets: bool) -> Books {
        Books {
            timeline,
            keeps_packets,
            ..Books::default()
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
        if fate == Fate::Lost && self.keeps_packets {
            self.packets.push(Loss {
                time,
                captured: sighting.time,
                frame: sighting.frame,
                flow: sighting.flow,
                length: sighting.ip_len,
                direction: direction as u32,
            })?;
            self.frames[point].push(sighting.frame)?;
        }
        Ok(())
    }

    fn close_conversation(&mut self) -> io::Result<()> {
        self.doubts.close_conversation();
        for it in self.open_flows.drain(..).filter(|it| it.tally.lost > 0) {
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

    /// Ends the entries.
    pub fn take_lists(&mut self) -> io::Result<Lists> {
        self.close_conversation()?;
        let [up, down] = std::mem::take(&mut self.frames).into_array();
        Ok(Lists {
            flows: std::mem::take(&mut self.flows).finish()?,
            flow_count: self.flow_count,
            packets: std::mem::take(&mut self.packets).finish()?,
            frames: ByPoint::new(up.finish()?, down.finish()?),
        })
    }
}
