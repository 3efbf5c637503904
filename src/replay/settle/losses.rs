//! Keeps the lost packets until their causes are known, and gathers what tells those.

use std::io;

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;

use super::cases::Case;
use super::inner::InnerLosses;
use super::passages::Passages;
use crate::cpu::side_by_side;
use crate::engine::evidence::{Conversation, Way};
use crate::engine::explain::{
    self, Explanation, Load, Packet, Reservoir, Sample, Services, died_after,
};
use crate::model::{
    Both, ByDirection, ByPoint, Cause, Diagnosis, Direction, Fate, InnerLoss, LostFrame,
    LostPacket, Side,
};
use crate::packet::{Flow, InnerFlows, Role, Sighting};
use crate::replay::pass::Traffic;
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::replay::spool::Spool;
use crate::time::{Nanos, Time};

/// The lost packets of each direction that its causes are told from.
const SAMPLE: usize = 1 << 13;
/// The resets and ICMP errors that are kept of each direction.
const MAX_REJECTIONS: usize = 1 << 12;
/// What a hash map of 2^17 slots holds.
const MAX_LATE: usize = 114_000;

/// A lost packet before it has a cause.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Waiting {
    sighting: Sighting,
    /// On the upstream clock.
    time: Time,
    silence: Nanos,
    /// Negative if its conversation went on.
    died_after: Nanos,
    flow_packets: u64,
    direction: u32,
    came_back: u32,
}

/// A [`LostPacket`] as it is kept on disk.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct Loss {
    time: Time,
    captured: Time,
    frame: u64,
    flow: Flow,
    /// The default if there is none.
    inner: Flow,
    length: u32,
    direction: u16,
    cause: u16,
}

impl Record for Loss {
    type Order = (Time, u16, u64);
    fn order(&self) -> Self::Order {
        (self.time, self.direction, self.frame)
    }
}

impl From<Loss> for LostPacket {
    fn from(loss: Loss) -> LostPacket {
        LostPacket {
            direction: Direction::BOTH[usize::from(loss.direction)],
            frame: loss.frame,
            captured: loss.captured,
            time: loss.time,
            flow: loss.flow,
            inner: Some(loss.inner).filter(|it| *it != Flow::default()),
            length: loss.length,
            cause: Some(Cause::ALL[usize::from(loss.cause)]),
        }
    }
}

/// A [`LostFrame`] as it is kept on disk.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::replay) struct Frame {
    number: u64,
    cause: u64,
}

impl Record for Frame {
    type Order = u64;
    fn order(&self) -> u64 {
        self.number
    }
}

impl From<Frame> for LostFrame {
    fn from(frame: Frame) -> LostFrame {
        LostFrame {
            number: frame.number,
            cause: Cause::ALL[frame.cause as usize],
        }
    }
}

/// Tells apart the packets of one frame.
type Name = (u64, u64, u16);

fn name(sighting: &Sighting) -> Name {
    (sighting.frame, sighting.key, sighting.offset)
}

/// What is gathered of one direction.
struct Gathered {
    traffic: Traffic,
    /// For each packet of the traffic's sample, whether it passed.
    has_passed: HashMap<Name, bool>,
    lost: Reservoir<Waiting>,
    rejections: Reservoir<Sighting>,
}

pub(super) struct Losses<'a> {
    passages: &'a Passages,
    directions: ByDirection<Gathered>,
    waiting: Spool<Waiting>,
    inner: InnerLosses<'a>,
    /// When the packets arrived that were too late to be matched, by their keys.
    arrivals: HashMap<u64, Time>,
    /// For each way, the latest flow that died, and the silence before that.
    deaths: Both<Way, Option<(Flow, Nanos)>>,
}

/// The lost packets with their causes.
pub(in crate::replay) struct Explained {
    pub causes: Vec<Diagnosis>,
    pub inner_flows: Vec<InnerLoss>,
    /// Empty unless they were to be kept, as the next are.
    pub packets: Sorted<Loss>,
    pub frames: ByPoint<Sorted<Frame>>,
}

impl<'a> Losses<'a> {
    pub fn new(
        traffic: ByDirection<Traffic>,
        passages: &'a Passages,
        inner_flows: ByPoint<&'a InnerFlows>,
    ) -> Losses<'a> {
        Losses {
            inner: InnerLosses::new(inner_flows),
            passages,
            directions: traffic.map(|traffic| Gathered {
                traffic,
                has_passed: HashMap::default(),
                lost: Reservoir::new(SAMPLE),
                rejections: Reservoir::new(MAX_REJECTIONS),
            }),
            waiting: Spool::default(),
            arrivals: HashMap::default(),
            deaths: Both::default(),
        }
    }

    /// Takes every leftover, whatever its fate. `time` is on the upstream clock.
    pub fn enter(&mut self, case: &Case<'_>, fate: Fate, time: Time) -> io::Result<()> {
        let (sighting, length) = (case.sighting, u64::from(case.sighting.ip_len));
        if sighting.lane().first_point() == sighting.point() {
            self.directions[sighting.lane()].take_out(sighting);
        }
        let own_time = self.passages.time_of(sighting);
        if sighting.role() == Role::Rejection {
            // It goes back to a sender, so it is about what began at the point that saw it.
            let about = Direction::BOTH[sighting.point() as usize];
            self.directions[about].rejections.offer(|| Sighting {
                time: own_time,
                ..*sighting
            });
        }
        let may_be_late = case.seen_at == Side::Second && sighting.is(Sighting::HAS_EQUAL);
        if may_be_late && self.arrivals.len() < MAX_LATE {
            self.arrivals.insert(sighting.key, own_time);
        }
        if fate != Fate::Lost {
            return Ok(());
        }
        let way = Conversation::of(&sighting.flow).1;
        let earlier = self.deaths[way].filter(|it| it.0 == sighting.flow);
        let death = died_after(earlier.map(|it| it.1), &case.hearing);
        self.deaths[way] = death.map(|it| (sighting.flow, it));
        let waiting = Waiting {
            died_after: death.unwrap_or(-1),
            sighting: *sighting,
            time,
            silence: case.hearing.silence,
            flow_packets: case.standing.flow(way).packets,
            direction: case.direction as u32,
            came_back: case.hearing.testimony.came_back.into(),
        };
        let gathered = &mut self.directions[case.direction];
        gathered.traffic.bytes.at(sighting.time).lost += length;
        gathered.lost.offer(|| waiting);
        self.waiting.push(waiting)
    }

    /// Gives each lost packet its cause. Also returns which end of a flow is its service.
    pub fn explain(
        mut self,
        received: ByDirection<u64>,
        keeps_packets: bool,
    ) -> io::Result<(Explained, ByDirection<Services>)> {
        let (passages, arrivals) = (self.passages, &self.arrivals);
        let packet = |it: &Waiting| {
            let time = passages.time_of(&it.sighting);
            let arrival = arrivals.get(&it.sighting.key);
            Packet {
                delay: arrival.map(|it| *it - time).filter(|it| *it > 0),
                came_back: it.came_back != 0,
                silence: it.silence,
                died_after: Some(it.died_after).filter(|it| *it >= 0),
                flow_packets: it.flow_packets,
                ..Packet::new(&it.sighting, time)
            }
        };
        let inquire = |gathered: Gathered, direction: Direction| {
            let case = gathered.into_case(direction, received[direction], passages, packet)?;
            Some((Explanation::of(&case), case))
        };
        let [forward, reverse] = self.directions.into_array();
        let (forward, reverse) = side_by_side(
            || inquire(forward, Direction::Forward),
            || inquire(reverse, Direction::Reverse),
        );
        let mut found = ByDirection::new(forward, reverse);

        let (mut packets, mut frames) = (Sorter::default(), ByPoint::<Sorter<Frame>>::default());
        self.waiting.read(|it| {
            let explanation = found[Direction::BOTH[it.direction as usize]].as_mut();
            let cause =
                explanation.map_or(Cause::Unexplained, |found| found.0.count(&packet(it), 1));
            let inner = (self.inner).enter(Direction::BOTH[it.direction as usize], &it.sighting);
            if keeps_packets {
                packets.push(Loss {
                    time: it.time,
                    captured: it.sighting.time,
                    frame: it.sighting.frame,
                    flow: it.sighting.flow,
                    inner: inner.unwrap_or_default(),
                    length: it.sighting.ip_len,
                    direction: it.direction as u16,
                    cause: cause as u16,
                })?;
                frames[it.sighting.point()].push(Frame {
                    number: it.sighting.frame,
                    cause: cause as u64,
                })?;
            }
            Ok(())
        })?;
        let explanations = found.values().flatten();
        let [up, down] = frames.into_array();
        let explained = Explained {
            causes: explanations
                .flat_map(|(it, case)| it.diagnoses(case))
                .collect(),
            inner_flows: self.inner.finish(),
            packets: packets.finish()?,
            frames: ByPoint::new(up.finish()?, down.finish()?),
        };
        let services = found.map(|it| it.map(|it| it.0.into_services()).unwrap_or_default());
        Ok((explained, services))
    }
}

impl Gathered {
    /// Notes that a packet of the traffic did not pass.
    fn take_out(&mut self, leftover: &Sighting) {
        if self.has_passed.is_empty() {
            let sample = self.traffic.sample.iter();
            self.has_passed.extend(sample.map(|it| (name(it), true)));
        }
        if let Some(has_passed) = self.has_passed.get_mut(&name(leftover)) {
            *has_passed = false;
        }
        let passed = &mut self.traffic.bytes.at(leftover.time).passed;
        *passed = passed.saturating_sub(leftover.ip_len.into());
    }

    /// `None` if nothing was lost.
    fn into_case(
        self,
        direction: Direction,
        received: u64,
        passages: &Passages,
        packet: impl Fn(&Waiting) -> Packet,
    ) -> Option<explain::Case> {
        let (lost, lost_count) = self.lost.finish();
        if lost_count == 0 {
            return None;
        }
        let is_whole = self.traffic.is_whole();
        let mut sample = self.traffic.sample;
        sample.retain(|it| self.has_passed.get(&name(it)) != Some(&false));
        let passed_count = if is_whole {
            sample.len() as u64
        } else {
            received
        };
        let offset = passages.offsets()[direction.first_point()];
        let load = self.traffic.bytes.iter().map(|(times, bytes)| Load {
            start: times.start - offset,
            end: times.end - offset,
            passed_bytes: bytes.passed,
            lost_bytes: bytes.lost,
            ..Load::default()
        });
        Some(explain::Case {
            direction,
            lost: Sample::new(lost.iter().map(packet).collect(), lost_count),
            passed: Sample::new(passages.complete(sample), passed_count),
            rejections: self.rejections.finish().0,
            load: load.collect(),
            usual_delay: None,
            clock_noise: 0,
        })
    }
}
