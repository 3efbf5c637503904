//! Sorts a live point's sightings into its lanes, and keeps out those that are set aside.

use super::{Batches, Layout, Meter};
use crate::engine::evidence::{Mark, Marked, Register};
use crate::engine::key_of;
use crate::engine::plan::{Sorter, Sorting};
use crate::engine::window::Window;
use crate::model::{ByDirection, Direction, Point};
use crate::packet::{Sighting, Sink};
use crate::time::Time;

pub(super) struct Lanes {
    sorter: Sorter,
    has_one_lane: bool,
    waiting: Batches,
    marked: ByDirection<Vec<Marked>>,
    pub meters: Vec<Meter>,
    /// `None` where nobody will ask for evidence.
    pub register: Option<Register>,
    pub closed: Vec<Window>,
}

impl Sink for Lanes {
    #[inline(always)]
    fn accept(&mut self, mut sighting: Sighting) {
        let lane = match self.has_one_lane {
            true => Direction::Forward,
            false => self.sorter.direction(&sighting),
        };
        sighting.set_place(Point::Upstream, lane);
        if self.waiting.push(lane, sighting) {
            self.count_all();
        }
    }
}

impl Lanes {
    pub fn new(layout: Layout, sorting: &Sorting, start: Time) -> Lanes {
        // A live point may be upstream in one segment and downstream in another; its reconciler knows which.
        let meter = |&lane| Meter::new(layout, Point::Upstream, lane, start);
        Lanes {
            sorter: Sorter::new(sorting),
            has_one_lane: sorting.has_one_lane,
            waiting: Batches::default(),
            marked: ByDirection::default(),
            meters: sorting.lanes().iter().map(meter).collect(),
            register: None,
            closed: Vec::new(),
        }
    }

    /// Counts the sightings that wait.
    #[inline(never)]
    pub fn count_all(&mut self) {
        if let Some(register) = &mut self.register {
            register.add_all(&self.waiting, &mut self.marked);
        }
        for meter in &mut self.meters {
            let (lane, sorter, has_one_lane) =
                (meter.summary.lane, &self.sorter, self.has_one_lane);
            let (mut sightings, marked) = (self.waiting.lane(lane), &mut self.marked[lane]);
            if let Some(register) = self.register.as_mut().filter(|_| !marked.is_empty()) {
                let direction = |it: &Sighting| {
                    if has_one_lane {
                        sorter.direction(it)
                    } else {
                        lane
                    }
                };
                sightings = take_out_aside(sightings, marked, meter, register, direction);
            }
            let ordinal = meter.summary.packets_before + meter.summary.packet_count();
            match has_one_lane {
                true => meter.add_all(sightings, |it| sorter.direction(it), &mut self.closed),
                false => meter.add_all(sightings, |_| lane, &mut self.closed),
            }
            if let Some(register) = &mut self.register {
                for it in marked.drain(..) {
                    register.offer(&it, &sightings[it.place], ordinal + it.place as u64);
                }
            }
        }
        self.waiting.clear();
    }
}

/// Counts the sightings that are set aside, and gives the rest. Only their marks remain.
fn take_out_aside<'a>(
    sightings: &'a mut [Sighting],
    marked: &mut Vec<Marked>,
    meter: &mut Meter,
    register: &mut Register,
    direction: impl Fn(&Sighting) -> Direction,
) -> &'a mut [Sighting] {
    let (mut kept, mut next) = (0, 0);
    let mut close_up = |sightings: &mut [Sighting], until: usize| {
        if kept != next {
            sightings.copy_within(next..until, kept);
        }
        (kept, next) = (kept + until - next, until + 1);
        kept
    };
    let mut taken = 0;
    marked.retain_mut(|it| {
        let Mark::Aside(why) = it.mark else {
            it.place -= taken;
            return true;
        };
        let sighting = &sightings[it.place];
        (meter.summary.aside).add(why, direction(sighting), &sighting.flow);
        register.note_aside(it, key_of(&meter.layout.identity, sighting), sighting.time);
        close_up(sightings, it.place);
        taken += 1;
        false
    });
    let kept = close_up(sightings, sightings.len());
    &mut sightings[..kept]
}
