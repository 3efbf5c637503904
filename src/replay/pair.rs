//! Compares two captures.
//!
//! A [`Plan`] says how. A [`Pass`] subtracts the files' tables window by window, and reads the
//! packets that they list back from the windows' journals. [`settle`] gives each of those its fate.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use foldhash::{HashMap, HashSet};

use super::notices::{Draft, lack_of_ip};
use super::pass::{self, Pass};
use super::path::Bearing;
use super::plan::Plan;
use super::reading::{Reading, overlap};
use super::settle::{self, Mark, Mix, Word};
use super::sorter::Sorted;
use super::spool::Spool;
use super::timing::Timing;
use super::{Options, Progress, TEMPORARY_FILE};
use crate::capture::Input;
use crate::cpu::side_by_side;
use crate::engine::learn::{Basis, Certainty, Join, Sides, Twin, misdirected};
use crate::model::{
    ByPoint, CaptureSummary, Direction, Findings, FlowLoss, List, LostFrame, LostPacket, Point,
};
use crate::packet::Flow;

/// Each revision of the rules loosens them, so few are possible.
const MAX_ROUNDS: usize = 10;

/// For each direction's flows that a NAT changes, their form at the second point.
pub(super) type Translations = HashMap<(Direction, Flow), Flow>;

/// What the rest of a path says to one of its pairs.
#[derive(Clone, Copy)]
pub(super) struct Neighbours<'a> {
    /// Which way traffic passes the upstream point.
    pub sides: Option<&'a Sides>,
    /// What became of each point's leftovers further on.
    pub words: Option<&'a ByPoint<Sorted<Word>>>,
}

/// The result of one pair, and what a path needs of it.
pub(super) struct Pair {
    pub findings: Findings,
    /// Each point's leftovers, if the pair has neighbours.
    pub marks: ByPoint<Spool<Mark>>,
    pub translations: Arc<Translations>,
    pub bearing: Bearing,
}

pub(super) fn compare(
    inputs: &ByPoint<Input>,
    options: &Options,
    neighbours: Option<Neighbours<'_>>,
    progress: Progress<'_>,
) -> anyhow::Result<Pair> {
    inputs[Point::Upstream].check_comparable(&inputs[Point::Downstream])?;
    let size = inputs.values().map(Input::size).sum();
    let mut plan = survey(inputs, options, neighbours.and_then(|it| it.sides))?;
    let mut round = 0;
    loop {
        round += 1;
        let mut pass = pass::run(inputs, &plan, options, round == 1, &mut |read| {
            progress(read, size)
        })?;
        let mut revised = plan.clone();
        let sample = pass.uniform.iter().chain(&pass.unusual);
        let revise = || {
            let (mut join, mut is_stale) = revised.revise_rules(options, sample, &pass.readouts);
            is_stale |= revised.revise_path(options, &mut join, overlap(&pass.readouts));
            (join, is_stale | revised.note_lateness())
        };
        let ((join, is_stale), fair) =
            side_by_side(revise, || Join::new(plan.identity(), pass.uniform.iter()));
        (pass.uniform, pass.unusual) = Default::default();
        if pass.leftovers.is_some() && (!is_stale || round >= MAX_ROUNDS) {
            plan.alignment = revised.alignment;
            plan.basis = revised.basis;
            plan.clues = revised.clues;
            let translations = Arc::new(translations(&join.twins));
            let bearing = Bearing::new(&join.twins, &plan.sides, plan.basis);
            drop(join);
            let (findings, marks, unsure_keys) = conclude(
                inputs,
                pass,
                fair,
                &plan,
                options,
                neighbours,
                translations.clone(),
            )?;
            if unsure_keys.is_empty() || !plan.unsure_keys.is_empty() {
                return Ok(Pair {
                    findings,
                    marks,
                    translations,
                    bearing,
                });
            }
            plan.unsure_keys = unsure_keys;
        } else {
            plan = revised;
        }
    }
}

/// A plan from the captures' first packets.
fn survey(
    inputs: &ByPoint<Input>,
    options: &Options,
    sides: Option<&Sides>,
) -> anyhow::Result<Plan> {
    let mut plan = Plan {
        neighbour: sides.cloned(),
        ..Plan::new(options)
    };
    for round in 1.. {
        let head = |point: Point| Reading::new(&inputs[point], &plan.rules[point]).head(point);
        let (up, down) = side_by_side(|| head(Point::Upstream), || head(Point::Downstream));
        let ((up, up_readout), (down, down_readout)) = (up?, down?);
        let readouts = ByPoint::new(up_readout, down_readout);
        let (mut join, is_stale) = plan.revise_rules(options, up.iter().chain(&down), &readouts);
        if round == MAX_ROUNDS || !is_stale {
            plan.revise_path(options, &mut join, overlap(&readouts));
            break;
        }
    }
    Ok(plan)
}

fn translations(twins: &[Twin]) -> Translations {
    let changed = twins
        .iter()
        .filter(|twin| twin.up.flow != twin.down.flow && twin.certainty > Certainty::Guess);
    let forms = |twin: &Twin| match twin.up.lane() {
        Direction::Forward => ((Direction::Forward, twin.up.flow), twin.down.flow),
        Direction::Reverse => ((Direction::Reverse, twin.down.flow), twin.up.flow),
    };
    changed.map(forms).collect()
}

/// `fair` is the pass's fair sample. Also returns the marks, and the keys that a further pass
/// should match one by one.
fn conclude(
    inputs: &ByPoint<Input>,
    Pass {
        readouts,
        censuses,
        leftovers,
        ..
    }: Pass,
    fair: Join,
    plan: &Plan,
    options: &Options,
    neighbours: Option<Neighbours<'_>>,
    translations: Arc<Translations>,
) -> anyhow::Result<(Findings, ByPoint<Spool<Mark>>, HashSet<u64>)> {
    if let [Some(up), Some(down)] =
        Point::BOTH.map(|point| lack_of_ip(&inputs[point], &readouts[point]))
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
    let timing = Timing::new(&fair.twins, &plan.alignment, options.max_delay);
    let mix = Mix::new(
        &fair.twins,
        timing.as_ref(),
        match plan.basis {
            Basis::Given => misdirected(&fair, options.max_delay),
            _ => HashSet::default(),
        },
    );
    drop(fair);

    let packets = censuses
        .each_ref()
        .map(|census| census.packets.values().sum());
    let leftovers = leftovers.ok_or_else(|| anyhow!("the captures were only sampled"))?;
    let mut settled = settle::settle(
        leftovers, censuses, &readouts, plan, options, &mix, neighbours,
    )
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
    let draft = Draft {
        inputs,
        readouts: &readouts,
        packets,
        options,
        plan,
        settled: &settled,
        clock,
        translation,
        misdirected: mix.misdirected.iter().min().copied(),
    };
    let (detected, warnings) = (draft.detected(), draft.warnings());
    let findings = Findings {
        captures: ByPoint::from_fn(|point| CaptureSummary {
            name: inputs[point].name().to_owned(),
            frames: readouts[point].observations.frames,
            skipped: readouts[point].observations.skipped,
            span: readouts[point].span,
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
        inner_flows: settled.lists.lost.inner_flows,
        services: settled.lists.services,
        unexpected_flows: settled.lists.unexpected,
        path: None,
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
    Ok((findings, settled.marks, settled.unsure_keys))
}
