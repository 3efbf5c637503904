//! One point's thread in a pass: frames to windows, with counts and samples on the side.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Context;
use crossbeam_channel::Sender;

use super::archive::{Archivist, Records};
use super::traffic::Traffic;
use crate::capture::Input;
use crate::cpu::tuned;
use crate::engine::evidence::Conversations;
use crate::engine::learn::{Sampled, Sampler, Sides};
use crate::engine::matching::Shapes;
use crate::engine::{Batches, Ending, Layout, Meter, Purpose, Window};
use crate::model::{ByDirection, Direction, Point};
use crate::packet::{Sighting, Sink};
use crate::replay::plan::Plan;
use crate::replay::reading::{Reading, Readout};
use crate::replay::timeline::Buckets;
use crate::replay::{Options, TEMPORARY_FILE};
use crate::time::Time;

/// What a hash map of 2^14 slots holds.
const SAMPLE: usize = 14_000;

/// Closed windows, and how much of the input has been read.
pub(super) struct Batch {
    pub windows: Vec<Window>,
    pub position: u64,
    pub is_last: bool,
}

/// What a pass learned of one point besides its windows.
pub(in crate::replay) struct Census {
    /// Wire packets by lane.
    pub packets: ByDirection<u64>,
    /// Counted only where the rules let packets of different shapes cancel.
    pub shapes: ByDirection<Shapes>,
    pub records: Records,
    /// At the upstream point, every packet as received.
    pub timeline: Buckets,
    /// The direction that begins at this point.
    pub traffic: Traffic,
}

pub(super) struct Scanned {
    pub readout: Readout,
    pub census: Census,
    pub sampler: Sampler,
    pub firsts: Vec<Sampled>,
}

struct Scan {
    point: Point,
    sides: Sides,
    waiting: Batches,
    meters: ByDirection<Meter>,
    closed: Vec<Window>,
    packets: ByDirection<u64>,
    shapes: Option<ByDirection<Shapes>>,
    timeline: Buckets,
    traffic: Traffic,
    sampler: Sampler,
    conversations: Conversations,
    archivist: Archivist,
}

/// Reads `input` to its end, or until nobody takes the batches.
pub(super) fn scan(
    input: &Input,
    point: Point,
    plan: &Plan,
    options: &Options,
    rooms: &ByDirection<AtomicUsize>,
    batches: Sender<Batch>,
) -> anyhow::Result<Scanned> {
    let layout = Layout {
        identity: *plan.identity(),
        capacity: options.settings.capacity,
        // Packets that cancel must be within `--max-delay`, also where a marker or two were lost.
        interval: options.settings.interval.min(options.max_delay / 4),
        purpose: Purpose::Replay,
    };
    let mut scan = Scan {
        point,
        sides: plan.sides[point].clone(),
        waiting: Batches::default(),
        meters: ByDirection::from_fn(|lane| Meter::new(layout, point, lane, Time(0))),
        closed: Vec::new(),
        packets: ByDirection::default(),
        shapes: Shapes::are_needed(&plan.rules[point]).then(Default::default),
        timeline: Buckets::default(),
        traffic: Traffic::default(),
        sampler: Sampler::new(SAMPLE),
        conversations: Conversations::default(),
        archivist: Archivist::new(plan.identity().nat || plan.identity().ignore_tcp_seq),
    };
    let mut reading = Reading::new(input, &plan.rules[point]);
    let mut has_more = true;
    while has_more {
        has_more = tuned(
            #[inline(always)]
            || reading.read_batch(&mut scan),
        )?;
        for lane in Direction::BOTH {
            scan.meters[lane].expect(rooms[lane].load(Ordering::Relaxed));
        }
        if !has_more {
            scan.count_waiting();
            let meters = scan.meters.values_mut();
            scan.closed
                .extend(meters.map(|meter| meter.close(Time::MAX, Ending::Forced)));
        }
        scan.archivist
            .failure
            .take()
            .map_or(Ok(()), Err)
            .context(TEMPORARY_FILE)?;
        if !scan.closed.is_empty() {
            let batch = Batch {
                windows: std::mem::take(&mut scan.closed),
                position: reading.position(),
                is_last: !has_more,
            };
            has_more &= batches.send(batch).is_ok();
        }
    }
    let Archivist {
        records, firsts, ..
    } = scan.archivist;
    Ok(Scanned {
        readout: reading.finish(),
        census: Census {
            packets: scan.packets,
            shapes: scan.shapes.unwrap_or_default(),
            records: Records {
                open: scan.conversations.into_accounts(),
                ..records
            },
            timeline: scan.timeline,
            traffic: scan.traffic,
        },
        sampler: scan.sampler,
        firsts,
    })
}

impl Sink for Scan {
    #[inline(always)]
    fn accept(&mut self, sighting: Sighting) {
        let lane = self.sides.direction(&sighting.flow);
        if self.waiting.push(lane, sighting) {
            self.count_waiting();
        }
    }
}

impl Scan {
    #[inline(never)]
    fn count_waiting(&mut self) {
        for lane in Direction::BOTH {
            let sightings = self.waiting.lane(lane);
            self.meters[lane].add_all(sightings, |_| lane, &mut self.closed);
            self.packets[lane] += sightings.len() as u64;
            if let Some(shapes) = &mut self.shapes {
                sightings.iter().for_each(|it| shapes[lane].add(it, 1));
            }
            if self.point == Point::Upstream {
                self.timeline.receive(sightings, lane);
            }
            if self.point == lane.first_point() {
                self.traffic.add(sightings);
            }
            for sighting in &*sightings {
                // Markers have small keys, and are no fair sample of delay.
                let rank = sighting.key.rotate_left(32);
                if self.sampler.wants(rank) && !sighting.follows() {
                    self.sampler.add(rank, *sighting);
                }
            }
        }
        tuned(
            #[inline(always)]
            || {
                self.conversations
                    .add_all(&self.waiting, &mut self.archivist)
            },
        );
        self.waiting.clear();
    }
}
