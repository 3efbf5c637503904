//! `idle_timeout`: conversations die after a silence.

use foldhash::{HashMap, HashSet};

use super::chance::{Chance, Counts, quantile};
use super::inquiry::{FEWEST, Finding, Inquiry, count_flows, runs, span};
use super::{Case, Packet};
use crate::model::{Cause, Facts, Service};
use crate::packet::{Flow, Rejection};
use crate::time::{Nanos, SECOND, Time};
use crate::units::{Lasting, counted};

/// Devices are seldom set to forget sooner. After a silence this long, one death is enough.
const USUAL_TIMEOUT: Nanos = 29 * SECOND;

/// A flow that had passed, and then lost several packets in a row or was reset.
struct Death<'a> {
    run: Vec<&'a Packet>,
    /// It came after a silence longer than any that the flow had survived.
    is_idle: bool,
    was_reset: bool,
    /// Other packets passed meanwhile.
    is_alone: bool,
}

/// Whether these packets are one conversation's that followed a silence. It may have been
/// forgotten, so their sizes and addresses say nothing.
pub(super) fn may_be_forgotten(lost: &[&Packet]) -> bool {
    count_flows(lost) == 1 && lost[0].silence > 0 && !lost[0].is_syn
}

pub(super) fn idle_timeout(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let Case { lost, passed, .. } = inquiry.case;
    let each = || lost.is_whole().then(|| one_by_one(inquiry))?;
    match passed.is_whole() {
        true => each().or_else(|| among_many(inquiry)),
        false => among_many(inquiry).or_else(each),
    }
}

fn one_by_one(inquiry: &Inquiry<'_>) -> Option<Finding> {
    inquiry
        .lost
        .iter()
        .find(|it| it.silence > 0 && !it.is_syn)?;
    let deaths = deaths(inquiry);
    let (idle, busy): (Vec<&Death<'_>>, Vec<_>) = deaths.iter().partition(|it| it.is_idle);
    // Whatever stops busy flows as well stops the idle ones, once they speak again.
    let services = inquiry.services_of(&idle.iter().map(|it| it.run[0]).collect::<Vec<_>>());
    let is_slight = matches!(idle[..], [only] if only.run[0].silence < USUAL_TIMEOUT);
    let is_rival = |it: &&&Death<'_>| {
        let is_akin = services.contains(&inquiry.services.of(&it.run[0].flow));
        it.run.len() >= FEWEST && (is_akin || is_slight || idle.iter().any(|it| !it.is_alone))
    };
    if 2 * busy.iter().filter(is_rival).count() > idle.len() {
        return None;
    }
    let mut lost: Vec<_> = idle.iter().flat_map(|it| it.run.iter().copied()).collect();
    lost.sort_by_key(|it| it.time);
    let shortest = idle.iter().map(|it| it.run[0].silence).min()?;
    let was_reset = idle.iter().any(|it| it.was_reset);
    let runs = Counts {
        lost: lost.len(),
        passed: 0,
    };
    let silences = inquiry.lost_of(|it| it.silence > 0).len() as f64;
    // Flows on a bad path lose far more than the average, so other losers are the measure.
    let dead: HashSet<Flow> = idle.iter().map(|it| it.run[0].flow).collect();
    let others = inquiry.lost_of(|it| !dead.contains(&it.flow));
    let losers: HashSet<Flow> = others.iter().map(|it| it.flow).collect();
    let usual = match losers.len() >= FEWEST {
        true => inquiry.contrast(|it| losers.contains(&it.flow)).kind,
        false => inquiry.totals().without(runs),
    };
    let in_a_row = Chance::of_run(usual.next_lost(), lost.len() - idle.len());
    let is_rare = (in_a_row * silences).is_rare();
    let is_telling = shortest >= USUAL_TIMEOUT
        || idle.len() > 1
        || (idle[0].is_alone && lost.len() >= 2 * FEWEST);
    if !(was_reset || is_rare && is_telling) {
        return None;
    }

    let mut dead = HashMap::<Flow, Vec<_>>::default();
    for death in &idle {
        dead.entry(death.run[0].flow)
            .or_default()
            .extend(span(&death.run));
    }
    let covers = move |it: &Packet| {
        dead.get(&it.flow)
            .is_some_and(|runs| runs.iter().any(|times| times.contains(&it.time)))
    };
    Some(finding(inquiry, &lost, shortest, covers))
}

/// Samples hide the runs of lost packets, but each packet knows how its conversation died.
fn among_many(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let is_idle = |it: &Packet| it.died_after > Some(0);
    let idle = inquiry.lost_of(is_idle);
    let services = inquiry.services_of(&idle);
    let busy = inquiry.lost_of(|it| {
        it.died_after == Some(0) && !it.is_syn && services.contains(&inquiry.services.of(&it.flow))
    });
    // The odd conversation died of something else after a shorter silence.
    let shortest = quantile(idle.iter().filter_map(|it| it.died_after), 0.02)?;
    let lasts = 2 * count_flows(&idle) <= (idle.len() as f64 * inquiry.case.lost.weight) as usize;
    if count_flows(&idle) < 3 * FEWEST || 2 * count_flows(&busy) > count_flows(&idle) || !lasts {
        return None;
    }
    // The points keep only so many conversations, so a few deaths among many go untold.
    let mut counts = HashMap::<Service, [usize; 2]>::default();
    for it in inquiry.lost.iter().filter(|it| !it.is_syn) {
        counts.entry(inquiry.services.of(&it.flow)).or_default()[usize::from(is_idle(it))] += 1;
    }
    let is_forgetful = |it: &&&Packet| {
        let counts = counts.get(&inquiry.services.of(&it.flow));
        !it.came_back && counts.is_some_and(|[other, idle]| *idle >= 2 * other)
    };
    let untold: HashSet<Flow> =
        (inquiry.lost.iter().filter(is_forgetful).map(|it| it.flow)).collect();
    let covers = move |it: &Packet| is_idle(it) || !it.is_syn && untold.contains(&it.flow);
    Some(finding(inquiry, &idle, shortest, covers))
}

fn finding(
    inquiry: &Inquiry<'_>,
    lost: &[&Packet],
    shortest: Nanos,
    covers: impl Fn(&Packet) -> bool + Send + 'static,
) -> Finding {
    let said = inquiry.rejections.about(lost);
    let facts = said.with(Facts {
        idle: Some(shortest),
        ..Facts::default()
    });
    let conversations = count_flows(lost) as u64;
    let at_least = if inquiry.case.lost.is_whole() {
        ""
    } else {
        "at least "
    };
    let tell = move |packets| {
        format!(
            "Looks like an idle timeout: {at_least}{} died after a silence of {}{}, and lost {}.{}",
            counted(conversations, "conversation"),
            Lasting(shortest),
            if conversations > 1 { " or more" } else { "" },
            counted(packets, "packet"),
            said.sentence(),
        )
    };
    Finding::new(Cause::IdleTimeout, facts, covers, tell).advising(
        "Send keepalives more often than that, or raise the timeout of the NAT, firewall or balancer.",
    )
}

fn deaths<'a>(inquiry: &Inquiry<'a>) -> Vec<Death<'a>> {
    let mut flows = HashMap::<Flow, (Vec<&Packet>, Vec<&Packet>)>::default();
    for it in &inquiry.lost {
        flows.entry(it.flow).or_default().0.push(it);
    }
    for it in &inquiry.passed {
        if let Some((_, passed)) = flows.get_mut(&it.flow) {
            passed.push(it);
        }
    }
    let is_whole = inquiry.case.passed.is_whole();
    let mut deaths = Vec::new();
    for (lost, passed) in flows.values() {
        for (before, run) in runs(lost, passed) {
            // A sparse sample hides the packets that passed, but their answers show them.
            let run = match is_whole {
                true => run,
                false => {
                    &run[run
                        .iter()
                        .rposition(|it| it.came_back)
                        .map_or(0, |it| it + 1)..]
                }
            };
            let (Some(first), Some(times)) = (run.first(), span(run)) else {
                continue;
            };
            let known = lost.len() + if is_whole { passed.len() } else { 0 };
            let had_passed =
                before > 0 || first.died_after.is_some() && first.flow_packets > known as u64;
            // A sender that is losing much pauses by itself.
            let lost_before = lost.partition_point(|it| it.time < first.time);
            let was_ailing = is_whole && lost_before >= 2 && 4 * lost_before >= before;
            let was_reset = inquiry.rejections.of(first) == Some(Rejection::Reset);
            if !had_passed || first.is_syn || first.is_fragment || (run.len() < 2 && !was_reset) {
                continue;
            }
            let meanwhile = inquiry.counts_during(&times).without(Counts {
                lost: run.len(),
                passed: 0,
            });
            let survived = if is_whole {
                longest_gap(&passed[..before])
            } else {
                0
            };
            let is_final = before == passed.len();
            let is_alone = meanwhile.passed >= FEWEST && inquiry.share(meanwhile) < 0.5;
            deaths.push(Death {
                run: run.to_vec(),
                is_idle: !was_ailing
                    && first.silence > survived + survived / 8
                    && (is_final || is_alone),
                was_reset,
                is_alone,
            });
        }
    }
    deaths.sort_by_key(|it| (it.run[0].time, it.run[0].flow));
    deaths
}

fn longest_gap(packets: &[&Packet]) -> Nanos {
    let times = packets.iter().map(|it| it.time);
    let gaps = times.clone().zip(times.skip(1));
    gaps.map(|(one, next): (Time, Time)| next - one)
        .max()
        .unwrap_or(0)
}
