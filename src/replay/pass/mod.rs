//! One reading of both captures: a thread for each fills tables, and this one subtracts them.

mod archive;
mod lane;
mod leftovers;
mod open_keys;
mod scan;
mod traffic;

use std::sync::atomic::AtomicUsize;
use std::{io, thread};

use anyhow::{Context, anyhow};
use crossbeam_channel::Receiver;

pub(super) use self::archive::Records;
use self::lane::Lane;
pub(super) use self::leftovers::Leftover;
use self::leftovers::Leftovers;
pub(super) use self::scan::Census;
use self::scan::{Batch, scan};
pub(super) use self::traffic::Traffic;
use super::plan::Plan;
use super::reading::Readout;
use super::sorter::Sorted;
use super::{Options, TEMPORARY_FILE};
use crate::capture::Input;
use crate::engine::learn::{Sampled, Sampler};
use crate::model::{ByDirection, ByPoint, Direction, Point};

/// The unpaired windows of one point.
const QUEUE_BYTES: usize = 6 << 20;
const BATCHES_IN_FLIGHT: usize = 3;
/// With this many leftovers and not one pair, the plan is wrong and is not worth the disk.
const HOPELESS: u64 = 1 << 19;

/// What a pass found.
pub(super) struct Pass {
    pub readouts: ByPoint<Readout>,
    pub censuses: ByPoint<Census>,
    /// `None` if the pass gave up and only sampled.
    pub leftovers: Option<Sorted<Leftover>>,
    /// A fair sample of all packets.
    pub uniform: Vec<Sampled>,
    /// Samples of the leftovers, and of each source's first packets.
    pub unusual: Vec<Sampled>,
}

/// `progress` hears the bytes read.
pub(super) fn run(
    inputs: &ByPoint<Input>,
    plan: &Plan,
    options: &Options,
    may_give_up: bool,
    progress: &mut dyn FnMut(u64),
) -> anyhow::Result<Pass> {
    let rooms = &ByDirection::from_fn(|_| AtomicUsize::new(options.settings.capacity));
    let (leftovers, [up, down]) = thread::scope(|scope| {
        let [(up, up_thread), (down, down_thread)] = Point::BOTH.map(|point| {
            let (sender, receiver) = crossbeam_channel::bounded(BATCHES_IN_FLIGHT);
            (
                receiver,
                scope.spawn(move || scan(&inputs[point], point, plan, options, rooms, sender)),
            )
        });
        let leftovers = subtract(
            ByPoint::new(up, down),
            plan,
            options,
            rooms,
            may_give_up,
            progress,
        );
        let joined = [up_thread, down_thread]
            .map(|it| it.join().map_err(|_| anyhow!("a reading thread failed"))?);
        (leftovers, joined)
    });
    let (up, down) = (up?, down?);
    let (sorted, mut unusual) = leftovers
        .and_then(Leftovers::finish)
        .context(TEMPORARY_FILE)?;
    unusual.extend(up.firsts.into_iter().chain(down.firsts));
    Ok(Pass {
        readouts: ByPoint::new(up.readout, down.readout),
        censuses: ByPoint::new(up.census, down.census),
        leftovers: sorted,
        uniform: Sampler::common([up.sampler, down.sampler]),
        unusual,
    })
}

/// Reads ahead at both points until windows pair. Only when neither has room is the oldest given up.
fn subtract(
    batches: ByPoint<Receiver<Batch>>,
    plan: &Plan,
    options: &Options,
    rooms: &ByDirection<AtomicUsize>,
    may_give_up: bool,
    progress: &mut dyn FnMut(u64),
) -> io::Result<Leftovers> {
    let mut lanes =
        ByDirection::from_fn(|direction| Lane::new(direction, plan, options, &rooms[direction]));
    let mut leftovers = Leftovers::new();
    let (mut has_ended, mut positions) = (ByPoint::<bool>::default(), ByPoint::<u64>::default());
    while has_ended.values().any(|it| !it) {
        let queued = |&point: &Point| lanes.values().map(|it| it.bytes[point]).sum::<usize>();
        let readable = Point::BOTH
            .into_iter()
            .filter(|point| !has_ended[*point] && queued(point) < QUEUE_BYTES);
        if let Some(point) = readable.min_by_key(queued) {
            // A thread that fails sends no last batch, and its error ends the pass.
            let Ok(batch) = batches[point].recv() else {
                return Ok(leftovers);
            };
            has_ended[point] = batch.is_last;
            positions[point] = batch.position;
            progress(positions.values().sum());
            for window in batch.windows {
                lanes[window.summary.lane].push(point, window, &mut leftovers)?;
            }
        } else if !(lanes[Direction::Forward].pair_at_any_distance(&mut leftovers)?
            | lanes[Direction::Reverse].pair_at_any_distance(&mut leftovers)?)
        {
            let heads = Direction::BOTH
                .into_iter()
                .flat_map(|lane| Point::BOTH.map(|point| (lane, point)));
            let timed =
                heads.filter_map(|(lane, point)| Some((lanes[lane].oldest(point)?, lane, point)));
            if let Some((_, lane, point)) = timed.min() {
                lanes[lane].give_up(point, &mut leftovers)?;
            }
            if may_give_up
                && leftovers.count > HOPELESS
                && !lanes.values().any(|lane| lane.has_paired)
            {
                leftovers.keep_only_samples();
            }
        }
    }
    lanes
        .values_mut()
        .try_for_each(|lane| lane.finish(&mut leftovers))?;
    Ok(leftovers)
}
