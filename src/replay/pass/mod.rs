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
use super::reading::Account;
use super::sorter::Sorted;
use super::{Options, TEMPORARY_FILE};
use crate::capture::Input;
use crate::engine::learn::{Sampled, Sampler};
use crate::model::{Direction, Point};

/// The unpaired windows of one point.
const QUEUE_BYTES: usize = 6 << 20;
const BATCHES_IN_FLIGHT: usize = 3;
/// With this many leftovers and not one pair, the plan is wrong and is not worth the disk.
const HOPELESS: u64 = 1 << 19;

/// What a pass found. Arrays of two are by point.
pub(super) struct Pass {
    pub accounts: [Account; 2],
    pub censuses: [Census; 2],
    /// `None` if the pass gave up and only sampled.
    pub leftovers: Option<Sorted<Leftover>>,
    /// A fair sample of all packets.
    pub uniform: Vec<Sampled>,
    /// Samples of the leftovers, and of each source's first packets.
    pub unusual: Vec<Sampled>,
}

/// `progress` hears the bytes read.
pub(super) fn run(
    inputs: &[Input; 2],
    plan: &Plan,
    options: &Options,
    may_give_up: bool,
    progress: &mut dyn FnMut(u64),
) -> anyhow::Result<Pass> {
    let rooms = &[(); 2].map(|()| AtomicUsize::new(options.settings.capacity));
    let (leftovers, [up, down]) = thread::scope(|scope| {
        let [(up, up_thread), (down, down_thread)] = Point::BOTH.map(|point| {
            let (sender, receiver) = crossbeam_channel::bounded(BATCHES_IN_FLIGHT);
            (
                receiver,
                scope.spawn(move || {
                    scan(&inputs[point as usize], point, plan, options, rooms, sender)
                }),
            )
        });
        let leftovers = subtract([up, down], plan, options, rooms, may_give_up, progress);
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
        accounts: [up.account, down.account],
        censuses: [up.census, down.census],
        leftovers: sorted,
        uniform: Sampler::common([up.sampler, down.sampler]),
        unusual,
    })
}

/// Reads ahead at both points until windows pair. Only when neither has room is the oldest given up.
fn subtract(
    batches: [Receiver<Batch>; 2],
    plan: &Plan,
    options: &Options,
    rooms: &[AtomicUsize; 2],
    may_give_up: bool,
    progress: &mut dyn FnMut(u64),
) -> io::Result<Leftovers> {
    let mut lanes = Direction::BOTH
        .map(|direction| Lane::new(direction, plan, options, &rooms[direction as usize]));
    let mut leftovers = Leftovers::new();
    let (mut has_ended, mut positions) = ([false; 2], [0; 2]);
    while has_ended != [true; 2] {
        let queued = |&point: &usize| lanes[0].bytes[point] + lanes[1].bytes[point];
        let readable = (0..2).filter(|point| !has_ended[*point] && queued(point) < QUEUE_BYTES);
        if let Some(point) = readable.min_by_key(queued) {
            // A thread that fails sends no last batch, and its error ends the pass.
            let Ok(batch) = batches[point].recv() else {
                return Ok(leftovers);
            };
            has_ended[point] = batch.is_last;
            positions[point] = batch.position;
            progress(positions[0] + positions[1]);
            for window in batch.windows {
                lanes[window.summary.lane as usize].push(point, window, &mut leftovers)?;
            }
        } else if !(lanes[0].pair_at_any_distance(&mut leftovers)?
            | lanes[1].pair_at_any_distance(&mut leftovers)?)
        {
            let heads = [(0, 0), (0, 1), (1, 0), (1, 1)].into_iter();
            let timed =
                heads.filter_map(|(lane, point)| Some((lanes[lane].oldest(point)?, lane, point)));
            if let Some((_, lane, point)) = timed.min() {
                lanes[lane].give_up(point, &mut leftovers)?;
            }
            if may_give_up
                && leftovers.count > HOPELESS
                && !lanes.iter().any(|lane| lane.has_paired)
            {
                leftovers.keep_only_samples();
            }
        }
    }
    lanes
        .iter_mut()
        .try_for_each(|lane| lane.finish(&mut leftovers))?;
    Ok(leftovers)
}
