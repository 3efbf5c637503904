//! One point's thread in a pass: frames to windows, with counts and samples on the side.

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_channel::Sender;
use foldhash::HashMap;

use crate::capture::Input;
use crate::cpu::tuned;
use crate::engine::learn::{Sampled, Sampler, Sides};
use crate::engine::{Ending, Layout, Meter, Purpose, Window};
use crate::model::{Direction, Point};
use crate::packet::{self, Flow, Sighting, Sink};
use crate::replay::Options;
use crate::replay::hosts::Hosts;
use crate::replay::plan::Plan;
use crate::replay::reading::{Account, Reading};
use crate::replay::timeline::Buckets;
use crate::time::Time;

/// What a hash map of 2^14 slots holds.
const SAMPLE: usize = 14_000;
/// The first packets of each source are sampled too, so that a small one gets its direction.
const FIRSTS_EACH: u32 = 3;
const MAX_FIRSTS: usize = 6000;

/// Closed windows, and how much of the input has been read.
pub(super) struct Batch {
    pub windows: Vec<Window>,
    pub position: u64,
    pub is_last: bool,
}

/// What a pass learned of one point besides its windows.
pub(in crate::replay) struct Census {
    /// Wire packets by lane.
    pub packets: [u64; 2],
    pub hosts: Hosts,
    /// At the upstream point, every packet as received.
    pub timeline: Buckets,
}

pub(super) struct Scanned {
    pub account: Account,
    pub census: Census,
    pub sampler: Sampler,
    pub firsts: Vec<Sampled>,
}

struct Scan<'a> {
    plan: &'a Plan,
    point: Point,
    meters: [Meter; 2],
    closed: Vec<Window>,
    census: Census,
    sampler: Sampler,
    firsts: Vec<Sampled>,
    /// Behind a NAT each flow's first packets are sampled, to learn its other form.
    flows: HashMap<Flow, u32>,
}

/// Sorts sightings into a batch for each direction.
struct Lanes<'a> {
    sides: Sides,
    waiting: [packet::Batch; 2],
    scan: Scan<'a>,
}

/// Reads `input` to its end, or until nobody takes the batches.
pub(super) fn scan(
    input: &Input,
    point: Point,
    plan: &Plan,
    options: &Options,
    rooms: &[AtomicUsize; 2],
    batches: Sender<Batch>,
) -> anyhow::Result<Scanned> {
    let layout = Layout {
        identity: *plan.identity(),
        capacity: options.settings.capacity,
        // Packets that cancel must be within `--max-delay`, also where a marker or two were lost.
        interval: options.settings.interval.min(options.max_delay / 4),
        purpose: Purpose::Replay,
    };
    let scan = Scan {
        plan,
        point,
        meters: Direction::BOTH.map(|lane| Meter::new(layout, point, lane, Time(0))),
        closed: Vec::new(),
        census: Census {
            packets: [0; 2],
            hosts: Hosts::default(),
            timeline: Buckets::default(),
        },
        sampler: Sampler::new(SAMPLE),
        firsts: Vec::new(),
        flows: HashMap::default(),
    };
    let mut reading = Reading::new(input, &plan.rules[point], options);
    let mut lanes = Lanes {
        sides: plan.sides[point].clone(),
        waiting: Default::default(),
        scan,
    };
    let mut has_more = true;
    while has_more {
        has_more = tuned(
            #[inline(always)]
            || reading.read_batch(&mut lanes),
        )?;
        let Lanes { waiting, scan, .. } = &mut lanes;
        for lane in Direction::BOTH {
            scan.meters[lane as usize].expect(rooms[lane as usize].load(Ordering::Relaxed));
            scan.add_all(waiting[lane as usize].take(), lane);
        }
        if !has_more {
            scan.closed.extend(
                scan.meters
                    .iter_mut()
                    .map(|meter| meter.close(Time::MAX, Ending::Forced)),
            );
        }
        if !scan.closed.is_empty() {
            let batch = Batch {
                windows: std::mem::take(&mut scan.closed),
                position: reading.position(),
                is_last: !has_more,
            };
            has_more &= batches.send(batch).is_ok();
        }
    }
    let scan = lanes.scan;
    Ok(Scanned {
        account: reading.finish(),
        census: scan.census,
        sampler: scan.sampler,
        firsts: scan.firsts,
    })
}

impl Sink for Lanes<'_> {
    #[inline(always)]
    fn accept(&mut self, sighting: Sighting) {
        let lane = self.sides.direction(&sighting.flow);
        let waiting = &mut self.waiting[lane as usize];
        if waiting.push(sighting) {
            self.scan.add_all(waiting.take(), lane);
        }
    }
}

impl Scan<'_> {
    #[inline(never)]
    fn add_all(&mut self, sightings: &mut [Sighting], lane: Direction) {
        self.meters[lane as usize].add_all(sightings, |_| lane, &mut self.closed);
        self.census.packets[lane as usize] += sightings.len() as u64;
        if self.point == Point::Upstream {
            self.census.timeline.receive(sightings, lane);
        }
        for sighting in &*sightings {
            // Markers have small keys, and are no fair sample of delay.
            let rank = sighting.key.rotate_left(32);
            if self.sampler.wants(rank) && !sighting.follows() {
                self.sampler.add(rank, *sighting);
            }
        }
        let by_flow = self.plan.identity().nat;
        let firsts = match self.firsts.len() {
            MAX_FIRSTS.. => 0,
            _ if by_flow => u32::MAX,
            _ => FIRSTS_EACH,
        };
        self.census
            .hosts
            .add_all(sightings, lane, firsts, &mut |&sighting| {
                if sighting.follows() || self.firsts.len() >= MAX_FIRSTS {
                    return;
                }
                if by_flow {
                    let earlier = self.flows.entry(sighting.flow).or_default();
                    if *earlier == FIRSTS_EACH {
                        return;
                    }
                    *earlier += 1;
                }
                self.firsts.push(Sampled {
                    sighting,
                    copies: 0,
                });
            });
    }
}
