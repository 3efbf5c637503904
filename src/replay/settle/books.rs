//! Adds up the fates of the packets that only one point saw.

use std::collections::BTreeMap;
use std::io;

use bytemuck::{Pod, Zeroable};

use super::flows::{FlowSum, FlowSums};
use super::judge::Fate;
use crate::model::{Direction, Doubt, LostPacket, Point, Tally, Unconfirmed, UnconfirmedFlow};
use crate::packet::{Flow, Sighting};
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::replay::timeline::Buckets;
use crate::time::Time;

/// The flows shown for each reason.
const LARGEST_FLOWS: usize = 10;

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
    fn from(
        Loss {
            time,
            captured,
            frame,
            flow,
            length,
            direction,
        }: Loss,
    ) -> LostPacket {
        LostPacket {
            direction: Direction::BOTH[direction as usize],
            frame,
            captured,
            time,
            flow,
            length,
        }
    }
}

#[derive(Default)]
pub(super) struct Books {
    pub tallies: [Tally; 2],
    pub timeline: Buckets,
    pub keeps_packets: bool,
    lossy: FlowSums,
    doubtful: FlowSums,
    doubts: BTreeMap<Doubt, u64>,
    packets: Sorter<Loss>,
    frames: [Sorter<u64>; 2],
}

/// The lists that may be too long for memory.
pub(in crate::replay) struct Lists {
    /// Each one's kind is its direction.
    pub flows: Sorted<FlowSum>,
    pub flow_count: u64,
    pub packets: Sorted<Loss>,
    pub frames: [Sorted<u64>; 2],
}

impl Books {
    pub fn new(timeline: Buckets, keeps_packets: bool) -> Books {
        Books {
            timeline,
            keeps_packets,
            ..Books::default()
        }
    }

    /// `time` is on the upstream clock.
    pub fn enter(
        &mut self,
        sighting: &Sighting,
        time: Time,
        direction: Direction,
        fate: Fate,
    ) -> io::Result<()> {
        let Sighting {
            flow,
            frame,
            ip_len: length,
            ..
        } = *sighting;
        let point = sighting.point();
        let mut tally = Tally {
            sent: u64::from(point == direction.first_point()),
            ..Tally::default()
        };
        match fate {
            Fate::Lost => {
                (tally.lost, tally.lost_bytes) = (1, length.into());
                self.lossy.add(flow, direction as u64, length)?;
                if self.keeps_packets {
                    let (captured, direction) = (sighting.time, direction as u32);
                    self.packets.push(Loss {
                        time,
                        captured,
                        frame,
                        flow,
                        length,
                        direction,
                    })?;
                    self.frames[point as usize].push(frame)?;
                }
            }
            Fate::Unexpected => tally.unexpected = 1,
            Fate::Unconfirmed(doubt) => {
                tally.unconfirmed = 1;
                *self.doubts.entry(doubt).or_default() += 1;
                self.doubtful.add(
                    flow,
                    (doubt as u64) << 2 | (point as u64) << 1 | direction as u64,
                    length,
                )?;
            }
        }
        self.tallies[direction as usize] += tally;
        let bucket = self.timeline.at(time);
        bucket[direction as usize] += tally;
        if point == Point::Upstream {
            let received = &mut bucket[sighting.lane() as usize].received;
            *received = received.saturating_sub(1);
        }
        Ok(())
    }

    pub fn close(self) -> io::Result<(Buckets, Vec<Unconfirmed>, Lists)> {
        let reason = |(doubt, packets)| Unconfirmed {
            doubt,
            packets,
            flows: Vec::new(),
        };
        let mut unconfirmed: Vec<_> = self.doubts.into_iter().map(reason).collect();
        for sum in self.doubtful.ranked()?.0.iter() {
            let FlowSum {
                flow,
                kind,
                packets,
                ..
            } = sum?;
            let has_room = |it: &&mut Unconfirmed| {
                it.doubt as u64 == kind >> 2 && it.flows.len() < LARGEST_FLOWS
            };
            if let Some(reason) = unconfirmed.iter_mut().find(has_room) {
                let (direction, seen_at) = (
                    Direction::BOTH[kind as usize & 1],
                    Point::BOTH[kind as usize >> 1 & 1],
                );
                reason.flows.push(UnconfirmedFlow {
                    direction,
                    seen_at,
                    flow,
                    packets,
                });
            }
        }
        let (flows, flow_count) = self.lossy.ranked()?;
        let [up, down] = self.frames;
        let lists = Lists {
            flows,
            flow_count,
            packets: self.packets.finish()?,
            frames: [up.finish()?, down.finish()?],
        };
        Ok((self.timeline, unconfirmed, lists))
    }
}
