//! Sums packets by flow and ranks the flows, in bounded memory however many there are.

use std::cmp::Reverse;
use std::io;

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;

use crate::packet::Flow;
use crate::replay::sorter::{Record, Sorted, Sorter};

/// What a hash map of 2^15 slots holds.
const MAX_HELD: usize = 28_000;
const MAX_WAITING: usize = 256;

/// One flow's packets of one kind.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct FlowSum {
    pub flow: Flow,
    /// Whatever else the caller tells packets apart by.
    pub kind: u64,
    pub packets: u64,
    pub bytes: u64,
}

impl Record for FlowSum {
    type Order = (Reverse<(u64, u64)>, u64, Flow);
    fn order(&self) -> Self::Order {
        (Reverse((self.packets, self.bytes)), self.kind, self.flow)
    }
}

/// A part of a flow's sum.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct Share(FlowSum);

impl Record for Share {
    type Order = (Flow, u64);
    fn order(&self) -> (Flow, u64) {
        (self.0.flow, self.0.kind)
    }
}

#[derive(Default)]
pub(super) struct FlowSums {
    /// The latest packets. Summed in a loop of their own, their cache misses overlap.
    waiting: Vec<(Flow, u64, u32)>,
    held: HashMap<(Flow, u64), (u64, u64)>,
    shares: Sorter<Share>,
}

impl FlowSums {
    pub fn add(&mut self, flow: Flow, kind: u64, bytes: u32) -> io::Result<()> {
        self.waiting.push((flow, kind, bytes));
        if self.waiting.len() == MAX_WAITING {
            self.sum_waiting();
        }
        if self.held.len() >= MAX_HELD {
            self.put_aside()?;
        }
        Ok(())
    }

    fn sum_waiting(&mut self) {
        for (flow, kind, bytes) in self.waiting.drain(..) {
            let sum = self.held.entry((flow, kind)).or_default();
            *sum = (sum.0 + 1, sum.1 + u64::from(bytes));
        }
    }

    fn put_aside(&mut self) -> io::Result<()> {
        self.held
            .drain()
            .try_for_each(|((flow, kind), (packets, bytes))| {
                self.shares.push(Share(FlowSum {
                    flow,
                    kind,
                    packets,
                    bytes,
                }))
            })
    }

    /// The flows, largest first, and how many there are.
    pub fn ranked(mut self) -> io::Result<(Sorted<FlowSum>, u64)> {
        self.sum_waiting();
        self.put_aside()?;
        drop(self.held);
        let (mut ranked, mut count) = (Sorter::default(), 0);
        let mut open: Option<Share> = None;
        for share in self.shares.finish()?.iter() {
            let share = share?;
            match &mut open {
                Some(sum) if sum.order() == share.order() => {
                    sum.0.packets += share.0.packets;
                    sum.0.bytes += share.0.bytes;
                }
                _ => {
                    count += 1;
                    open.replace(share)
                        .map_or(Ok(()), |done| ranked.push(done.0))?;
                }
            }
        }
        open.map_or(Ok(()), |done| ranked.push(done.0))?;
        Ok((ranked.finish()?, count))
    }
}
