//! Pairs one direction's windows at their common markers, and subtracts them.
//!
//! Nothing here decides a result. What does not pair or cancel joins the leftovers, which is settled
//! exactly; pairing only keeps the leftovers as small as the loss.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashMap;

use super::leftovers::Leftovers;
use super::open_keys::OpenKeys;
use crate::engine::{Window, differing_keys};
use crate::model::Point::{Downstream, Upstream};
use crate::model::{ByPoint, Direction, Point};
use crate::packet::Sighting;
use crate::replay::Options;
use crate::replay::plan::Plan;
use crate::time::{Nanos, Time};

const LEAST_ROOM: usize = 200;
const MAX_GIVEN_UP: usize = 1 << 15;

/// One direction's unpaired windows.
pub(super) struct Lane<'a> {
    plan: &'a Plan,
    options: &'a Options,
    /// Tells the meters how large a difference to make room for.
    room: &'a AtomicUsize,
    queues: ByPoint<VecDeque<Window>>,
    pub bytes: ByPoint<usize>,
    /// Downstream minus upstream time at the latest pair.
    diff: Nanos,
    pub has_paired: bool,
    /// Windows that came since the last search for a new `diff`.
    arrivals: usize,
    open: OpenKeys<'a>,
    /// The latest keys of windows that joined the leftovers whole, since the last pair.
    given_up: ByPoint<VecDeque<u64>>,
}

impl<'a> Lane<'a> {
    pub fn new(
        direction: Direction,
        plan: &'a Plan,
        options: &'a Options,
        room: &'a AtomicUsize,
    ) -> Lane<'a> {
        Lane {
            plan,
            options,
            room,
            queues: Default::default(),
            bytes: ByPoint::default(),
            diff: plan.alignment.first_diff(direction),
            has_paired: false,
            arrivals: 0,
            open: OpenKeys::new(&plan.unsure_keys),
            given_up: Default::default(),
        }
    }

    pub fn push(
        &mut self,
        point: Point,
        window: Window,
        leftovers: &mut Leftovers,
    ) -> io::Result<()> {
        self.bytes[point] += weight(&window);
        self.queues[point].push_back(window);
        self.arrivals += 1;
        match self.partner(point, self.queues[point].len() - 1) {
            Some(counts) => self.pair(counts, leftovers),
            None => Ok(()),
        }
    }

    /// The windows up to this one and up to the other point's with the same marker, if it is near.
    fn partner(&self, point: Point, index: usize) -> Option<ByPoint<usize>> {
        let summary = &self.queues[point][index].summary;
        let key = summary.marker()?.key;
        let time = self.upstream_time(point, summary.end);
        // Less than the least distance between two markers of one key.
        let near = self.options.max_delay / 32;
        let other = self.queues[point.other()]
            .iter()
            .position(|Window { summary, .. }| {
                summary.marker().is_some_and(|marker| marker.key == key)
                    && (self.upstream_time(point.other(), summary.end) - time).abs() <= near
            })?;
        Some(ByPoint::from_fn(|it| {
            1 + if it == point { index } else { other }
        }))
    }

    fn upstream_time(&self, point: Point, time: Time) -> Time {
        if point == Upstream {
            time
        } else {
            time - self.diff
        }
    }

    fn pair(&mut self, counts: ByPoint<usize>, leftovers: &mut Leftovers) -> io::Result<()> {
        let [up, down] = Point::BOTH.map(|point| self.queues[point][counts[point] - 1].summary.end);
        self.diff = down - up;
        self.has_paired = true;
        self.subtract(counts, leftovers)
    }

    /// After a clock step or a jump in delay: pairs at the markers that each queue has once.
    /// False if there are too few of them to trust.
    pub fn pair_at_any_distance(&mut self, leftovers: &mut Leftovers) -> io::Result<bool> {
        // The search is as long as the queues, so it waits until much of them is new.
        if self.arrivals * 4
            <= self.queues[Upstream]
                .len()
                .min(self.queues[Downstream].len())
        {
            return Ok(false);
        }
        self.arrivals = 0;
        let mut places = HashMap::<u64, ByPoint<Vec<Time>>>::default();
        for (point, queue) in self.queues.iter() {
            for Window { summary, .. } in queue {
                summary.marker().inspect(|marker| {
                    places.entry(marker.key).or_default()[point].push(summary.end)
                });
            }
        }
        let once = places
            .values()
            .map(|it| it.each_ref().into_array())
            .filter(|[up, down]| up.len() == 1 && down.len() == 1);
        let mut twins: Vec<_> = once.map(|[up, down]| (up[0], down[0] - up[0])).collect();
        twins.sort_unstable();
        let agree = |two: &&[(Time, Nanos)]| {
            two[0].1.abs_diff(two[1].1) <= self.options.max_delay as u64 / 4
        };
        let Some(two) = twins.windows(2).find(agree) else {
            return Ok(false);
        };
        self.diff = two[0].1;
        while let Some(counts) =
            (0..self.queues[Upstream].len()).find_map(|index| self.partner(Upstream, index))
        {
            self.pair(counts, leftovers)?;
        }
        self.arrivals = self.queues[Upstream].len();
        Ok(true)
    }

    /// Subtracts whatever is left at the captures' end.
    pub fn finish(&mut self, leftovers: &mut Leftovers) -> io::Result<()> {
        while self.pair_at_any_distance(leftovers)? {}
        self.subtract(self.queues.each_ref().map(VecDeque::len), leftovers)
    }

    /// When a point's oldest window begins, on the upstream clock.
    pub fn oldest(&self, point: Point) -> Option<Time> {
        let summary = &self.queues[point].front()?.summary;
        Some(summary.seen.map_or(Time::MIN, |(earliest, _)| {
            self.upstream_time(point, earliest)
        }))
    }

    /// Moves all of a point's oldest window to the leftovers.
    pub fn give_up(&mut self, point: Point, leftovers: &mut Leftovers) -> io::Result<()> {
        let Some(window) = self.take(point, 1).pop() else {
            return Ok(());
        };
        for sighting in window.sightings() {
            leftovers.push(sighting, self.upstream_time(point, sighting.time))?;
        }
        let keys = &mut self.given_up[point];
        keys.extend(window.sightings().map(|it| it.key));
        keys.drain(..keys.len().saturating_sub(MAX_GIVEN_UP));
        Ok(())
    }

    fn take(&mut self, point: Point, count: usize) -> Vec<Window> {
        let windows: Vec<_> = self.queues[point].drain(..count).collect();
        self.bytes[point] -= windows.iter().map(weight).sum::<usize>();
        windows
    }

    /// Gives up old windows until any two packets of the rest could be one passage.
    fn trim(
        &mut self,
        mut counts: ByPoint<usize>,
        leftovers: &mut Leftovers,
    ) -> io::Result<ByPoint<usize>> {
        let allowed = self.options.max_delay - self.lateness(counts);
        let seen = |point: Point| {
            let times = self.queues[point]
                .range(..counts[point])
                .map(|window| window.summary.seen);
            times
                .enumerate()
                .filter_map(move |(index, seen)| Some((index, seen?)))
        };
        let latest = Point::BOTH
            .into_iter()
            .flat_map(|point| seen(point).map(move |(_, seen)| (point, seen.1)));
        let latest = latest
            .map(|(point, time)| self.upstream_time(point, time))
            .max()
            .unwrap_or_default();
        let too_old = ByPoint::from_fn(|point| {
            let mut old = seen(point)
                .filter(|(_, seen)| latest - self.upstream_time(point, seen.0) > allowed);
            old.next_back().map_or(0, |(index, _)| index + 1)
        });
        for point in Point::BOTH {
            counts[point] -= too_old[point];
            (0..too_old[point]).try_for_each(|_| self.give_up(point, leftovers))?;
        }
        Ok(counts)
    }

    /// How late the path is running, if the plan says that it matters.
    fn lateness(&self, counts: ByPoint<usize>) -> Nanos {
        let last = |point: Point| {
            self.queues[point]
                .range(..counts[point])
                .flat_map(Window::sightings)
                .next_back()
        };
        match (last(Upstream), last(Downstream)) {
            (Some(up), Some(down)) if self.plan.expects_lateness => self.plan.alignment.lateness(
                up,
                &Sighting {
                    time: up.time + self.diff,
                    ..*down
                },
            ),
            _ => 0,
        }
    }

    fn subtract(&mut self, counts: ByPoint<usize>, leftovers: &mut Leftovers) -> io::Result<()> {
        let counts = self.trim(counts, leftovers)?;
        let [mut up, mut down] = Point::BOTH.map(|point| self.take(point, counts[point]));
        let listed = differing_keys(
            self.plan.identity(),
            self.options.settings.capacity,
            [&mut up, &mut down],
        );
        // A difference that outgrows its room costs a second listing, and nothing else.
        let lately = self.room.load(Ordering::Relaxed) / 16 * 15;
        self.room
            .store(lately.max(3 * listed.len() + LEAST_ROOM), Ordering::Relaxed);
        self.open.carry(
            std::mem::take(&mut self.given_up)
                .into_array()
                .into_iter()
                .flatten(),
        );
        let now = up.first().map_or(Time::MIN, |window| window.summary.start);
        if !self.open.begin_group(&listed, now, self.options.max_delay) {
            return Ok(());
        }
        let mut candidates = Vec::new();
        for (point, windows) in ByPoint::new(up, down).iter() {
            for journal in windows.iter().flat_map(|window| &window.journal) {
                journal.select(|hint| self.open.may_hold(hint), &mut candidates);
                for sighting in candidates.drain(..) {
                    if self.open.holds(sighting.key) {
                        leftovers.push(&sighting, self.upstream_time(point, sighting.time))?;
                    }
                }
            }
        }
        Ok(())
    }
}

/// A small window counts for more than its bytes, which bounds the searches through a queue.
fn weight(window: &Window) -> usize {
    window.bytes().max(8 << 10)
}
