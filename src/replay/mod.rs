//! Compares two capture files.
//!
//! A [`plan`] says how. A [`pass`] subtracts the files' tables window by window, and reads the
//! packets that they list back from the windows' journals. [`settle`] gives each of those its fate.

mod notices;
mod pass;
mod plan;
mod reading;
mod settle;
mod sorter;
mod spool;
mod timeline;
mod timing;
mod wander;

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use foldhash::{HashMap, HashSet};

use self::notices::{Case, lack_of_ip};
use self::pass::Pass;
use self::plan::Plan;
use self::reading::{Reading, overlap};
use self::settle::Mix;
use self::timing::Timing;
use crate::capture::Input;
use crate::engine::Settings;
use crate::engine::learn::{Basis, Certainty, Join, Twin, misdirected};
use crate::model::{ByPoint, CaptureSummary, Findings, FlowLoss, List, LostFrame, LostPacket};
use crate::model::{Direction, Point};
use crate::packet::{Filter, Flow};
use crate::time::Nanos;

/// Each revision of the rules loosens them, so few are possible.
const MAX_ROUNDS: usize = 6;
const TEMPORARY_FILE: &str = "cannot use a temporary file (TMPDIR sets the folder)";

/// Where one point's frames come from.
#[derive(Clone, Debug)]
pub struct Source {
    /// What the user wrote: a file, `-`, a pipe, a directory or a pattern.
    pub path: PathBuf,
    /// The pcapng interface to take, by number or name.
    pub interface: Option<String>,
}

/// How to compare.
#[derive(Clone, Debug)]
pub struct Options {
    /// Identity flags that are off here are switched on where the files call for it.
    pub settings: Settings,
    /// How long a packet may take between the points.
    pub max_delay: Nanos,
    /// Both files cover the same time and traffic.
    pub strict: bool,
    /// Both captures ran throughout.
    pub same_time: bool,
    /// Remove mirror copies.
    pub dedup: bool,
    /// Which packets to compare.
    pub filter: Option<Filter>,
    /// The wire's MTU, for splitting offloaded packets; learned from the files if `None`.
    pub mtu: Option<u32>,
    /// Keep each lost packet, for [`Findings::lost_packets`] and [`Findings::lost_frames`].
    pub keep_packets: bool,
}

/// What a comparison found, and the captures that it read.
pub struct Comparison {
    /// The result.
    pub findings: Findings,
    /// The captures, to read again.
    pub inputs: ByPoint<Input>,
}

/// Compares two captures. `progress` hears the bytes read and the bytes to read, in each pass.
pub fn compare(
    sources: &[Source; 2],
    options: &Options,
    progress: &mut dyn FnMut(u64, u64),
) -> anyhow::Result<Comparison> {
    let inputs = open(sources)?;
    inputs[0].check_comparable(&inputs[1])?;
    let size = inputs[0].size() + inputs[1].size();
    let mut plan = survey(&inputs, options)?;
    let mut round = 0;
    loop {
        round += 1;
        let mut pass = pass::run(&inputs, &plan, options, round == 1, &mut |read| {
            progress(read, size)
        })?;
        let mut revised = plan.clone();
        let sample = pass.uniform.iter().chain(&pass.unusual);
        let (mut join, mut is_stale) = revised.revise_rules(options, sample, &pass.accounts);
        pass.unusual = Vec::new();
        is_stale |= revised.revise_path(options, &mut join, overlap(&pass.accounts));
        is_stale |= revised.note_lateness();
        if pass.leftovers.is_some() && (!is_stale || round >= MAX_ROUNDS) {
            plan.alignment = revised.alignment;
            plan.basis = revised.basis;
            let translations = translations(&join.twins);
            drop(join);
            let (findings, suspects) =
                conclude(inputs.clone(), pass, &plan, options, translations)?;
            if suspects.is_empty() || !plan.suspects.is_empty() {
                let inputs = inputs.into();
                return Ok(Comparison { findings, inputs });
            }
            plan.suspects = suspects;
        } else {
            plan = revised;
        }
    }
}

/// Both at once, since one program may be writing to two pipes.
fn open(sources: &[Source; 2]) -> anyhow::Result<[Input; 2]> {
    let [up, down] = sources;
    let (sender, opened) = crossbeam_channel::bounded(2);
    let count = if up.path == down.path { 1 } else { 2 };
    for (index, source) in sources.iter().enumerate().take(count) {
        let (sender, path) = (sender.clone(), source.path.clone());
        // Not joined: a fault in one must not wait for a pipe that nobody writes to.
        std::thread::spawn(move || sender.send((index, Input::open(&path))).is_ok());
    }
    let mut inputs = Vec::new();
    for (index, input) in opened.iter().take(count) {
        inputs.insert(index.min(inputs.len()), input?);
    }
    let choose =
        |input: &Input, source: &Source| input.clone().on_interface(source.interface.as_deref());
    Ok([choose(&inputs[0], up), choose(&inputs[count - 1], down)])
}

/// A plan from the captures' first packets.
fn survey(inputs: &[Input; 2], options: &Options) -> anyhow::Result<Plan> {
    let mut plan = Plan::new(options);
    for round in 1.. {
        let head =
            |point: Point| Reading::new(&inputs[point as usize], &plan.rules[point]).head(point);
        let (up, down) = std::thread::scope(|scope| {
            let down = scope.spawn(|| head(Point::Downstream));
            (head(Point::Upstream), down.join())
        });
        let (up, up_account) = up?;
        let (down, down_account) = down.map_err(|_| anyhow!("a reading thread failed"))??;
        let accounts = [up_account, down_account];
        let (mut join, is_stale) = plan.revise_rules(options, up.iter().chain(&down), &accounts);
        if round == MAX_ROUNDS || !is_stale {
            plan.revise_path(options, &mut join, overlap(&accounts));
            break;
        }
    }
    Ok(plan)
}

/// For each direction's flows that a NAT changes, their form at the second point.
fn translations(twins: &[Twin]) -> HashMap<(Direction, Flow), Flow> {
    let changed = twins
        .iter()
        .filter(|twin| twin.up.flow != twin.down.flow && twin.certainty > Certainty::Guess);
    let forms = |twin: &Twin| match twin.up.lane() {
        Direction::Forward => ((Direction::Forward, twin.up.flow), twin.down.flow),
        Direction::Reverse => ((Direction::Reverse, twin.down.flow), twin.up.flow),
    };
    changed.map(forms).collect()
}

/// Also returns the keys that a further pass should match one by one.
fn conclude(
    inputs: [Input; 2],
    Pass {
        accounts,
        censuses,
        leftovers,
        uniform,
        ..
    }: Pass,
    plan: &Plan,
    options: &Options,
    translations: HashMap<(Direction, Flow), Flow>,
) -> anyhow::Result<(Findings, HashSet<u64>)> {
    if let [Some(up), Some(down)] = [0, 1].map(|point| lack_of_ip(&inputs[point], &accounts[point]))
    {
        bail!(
            "nothing to compare: {}",
            if up == down {
                up
            } else {
                format!("{up}, and {down}")
            }
        );
    }
    let join = Join::new(plan.identity(), uniform.iter());
    let timing = Timing::new(&join.twins, &plan.alignment, options.max_delay);
    let mix = Mix::new(
        &join.twins,
        timing.as_ref(),
        match plan.basis {
            Basis::Given => misdirected(&join, options.max_delay),
            _ => HashSet::default(),
        },
    );
    drop((join, uniform));

    let packets = censuses
        .each_ref()
        .map(|census| census.packets.values().sum());
    let leftovers = leftovers.ok_or_else(|| anyhow!("the captures were only sampled"))?;
    let mut settled = settle::settle(leftovers, censuses, &accounts, plan, options, &mix)
        .context(TEMPORARY_FILE)?;
    let clock = timing.as_ref().map(|timing| timing.clock);
    let delays = timing.as_ref().map(Timing::delays).unwrap_or_default();
    timing
        .into_iter()
        .for_each(|timing| timing.spread_over(&mut settled.timeline));
    let translation =
        translations
            .iter()
            .min()
            .map(|(&(direction, first), &second)| match direction {
                Direction::Forward => (first, second),
                Direction::Reverse => (second, first),
            });
    let case = Case {
        inputs: &inputs,
        accounts: &accounts,
        packets,
        options,
        plan,
        settled: &settled,
        clock,
        translation,
        misdirected: mix.misdirected.iter().min().copied(),
    };
    let (detected, warnings) = (case.detected(), case.warnings());
    let findings = Findings {
        captures: ByPoint::from([0, 1]).map(|point: usize| CaptureSummary {
            name: inputs[point].name().to_owned(),
            frames: accounts[point].observations.frames,
            skipped: accounts[point].observations.skipped,
            span: accounts[point].span,
        }),
        directions: settled.directions,
        knows_directions: plan.basis != Basis::Unknown,
        delays,
        clock,
        unconfirmed: settled.unconfirmed,
        timeline: settled.timeline,
        detected,
        warnings,
        causes: settled.lists.lost.causes,
        services: settled.lists.services,
        unexpected_flows: settled.lists.unexpected,
        lossy_flows: settled.lists.flow_count,
        flows: List::new(
            (settled.lists.flows, translations),
            |(sums, translations)| {
                Box::new(sums.iter().map(|sum| {
                    let loss = FlowLoss::from(sum?);
                    let translated = translations.get(&(loss.direction, loss.flow)).copied();
                    Ok(FlowLoss { translated, ..loss })
                }))
            },
        ),
        lost_packets: List::new(settled.lists.lost.packets, |losses| {
            Box::new(losses.iter().map(|loss| loss.map(LostPacket::from)))
        }),
        lost_frames: settled.lists.lost.frames.map(|frames| {
            List::new(frames, |frames| {
                Box::new(frames.iter().map(|it| it.map(LostFrame::from)))
            })
        }),
    };
    Ok((findings, settled.suspects))
}
