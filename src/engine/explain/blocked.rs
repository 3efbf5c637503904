//! `blocked`: a service or a host loses everything while others pass, or a filter says that it does.

use std::ops::RangeInclusive;

use foldhash::{HashMap, HashSet};

use super::Packet;
use super::chance::{Chance, Counts};
use super::classes::class_name;
use super::idle::may_be_forgotten;
use super::inquiry::{FEWEST, Finding, Inquiry, count_flows, duration, runs, span};
use super::scope::Scope;
use crate::model::{Cause, Facts};
use crate::packet::{Flow, Rejection};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};
use crate::units::{Count, Lasting, counted};

/// One burst can take a whole short flow.
const OUTLASTS_A_BURST: Nanos = 100 * MILLISECOND;
/// What passed at another time must be gone for this long, and for so many packets.
const SHORTEST_SPELL: Nanos = SECOND;
const FEWEST_IN_SPELL: usize = 5;
/// The largest candidates that are tested.
const MAX_CANDIDATES: usize = 24;

/// A scope's longest run of lost packets.
struct Candidate<'a> {
    scope: Scope,
    run: Vec<&'a Packet>,
    /// The scope's packets besides.
    rest: Counts,
    /// From just after the last packet that passed before it, to just before the next.
    times: RangeInclusive<Time>,
}

/// What passed at other times must have lost at least this part of all that was lost.
pub(super) fn blocked(inquiry: &Inquiry<'_>, least_part: f64) -> Option<Finding> {
    let (mut candidates, scopes) = candidates(inquiry);
    candidates.retain(|it| {
        it.rest.passed == 0 || it.run.len() as f64 >= least_part * inquiry.lost.len() as f64
    });
    candidates.sort_by_key(|it| (usize::MAX - it.run.len(), it.scope));
    // Two blocked services are no evidence against each other.
    let never_passing = candidates.iter().filter(|it| it.rest.passed == 0);
    let dead: HashSet<Flow> = never_passing
        .flat_map(|it| &it.run)
        .map(|it| it.flow)
        .collect();
    let is_sound = |it: &&Candidate<'_>| is_blocked(inquiry, it, &dead, scopes);
    let (sound, unproven): (Vec<_>, Vec<_>) = (candidates.iter().take(MAX_CANDIDATES))
        .filter(is_sound)
        .partition(|it| has_lost_all(inquiry, &it.run));
    if let Some(best) = narrowest(&sound) {
        return Some(finding(inquiry, best));
    }
    let unproven: Vec<_> = unproven
        .into_iter()
        .filter(|it| it.rest.passed == 0)
        .collect();
    narrowest(&unproven).map(|it| undecided(it.scope))
}

/// Of candidates with the longest first, the narrowest that is about as long.
fn narrowest<'a, 'b>(sound: &[&'a Candidate<'b>]) -> Option<&'a Candidate<'b>> {
    // A wider scope also takes in the odd packet that something else dropped.
    let most = sound.first()?.run.len();
    let long = sound.iter().filter(|it| 10 * it.run.len() >= 9 * most);
    long.min_by_key(|it| it.scope).copied()
}

/// Also returns how many scopes could have been one.
fn candidates<'a>(inquiry: &Inquiry<'a>) -> (Vec<Candidate<'a>>, usize) {
    let mut counts = HashMap::<Scope, usize>::default();
    let scopes_of = |it: &Packet| Scope::around(&it.flow, &inquiry.services);
    for scope in inquiry.lost.iter().flat_map(|it| scopes_of(it)) {
        *counts.entry(scope).or_default() += 1;
    }
    let lossy = counts.len();
    let several = counts.into_iter().filter(|(_, lost)| *lost >= FEWEST);
    let mut packets: HashMap<Scope, [Vec<&Packet>; 2]> = several
        .map(|(scope, _)| (scope, Default::default()))
        .collect();
    // What passed speaks against a filter, even where another cause has taken it out.
    let passed = inquiry.case.passed.packets.iter().collect();
    for (list, all) in [&inquiry.lost, &passed].into_iter().enumerate() {
        for it in all {
            for scope in scopes_of(it) {
                if let Some(lists) = packets.get_mut(&scope) {
                    lists[list].push(it);
                }
            }
        }
    }
    let candidate = |(scope, [lost, passed]): (Scope, [Vec<&'a Packet>; 2])| {
        let (before, run) = runs(&lost, &passed).max_by_key(|(_, run)| run.len())?;
        let is_long = match passed.len() {
            0 => duration(run) >= OUTLASTS_A_BURST,
            _ if may_be_forgotten(run) => false,
            _ => duration(run) >= SHORTEST_SPELL && run.len() >= FEWEST_IN_SPELL,
        };
        let from = before
            .checked_sub(1)
            .map_or(Time::MIN, |it| passed[it].time + 1);
        is_long.then(|| Candidate {
            scope,
            rest: Counts {
                lost: lost.len() - run.len(),
                passed: passed.len(),
            },
            times: from..=passed.get(before).map_or(Time::MAX, |it| it.time - 1),
            run: run.to_vec(),
        })
    };
    let scopes = lossy + inquiry.services_of(&inquiry.passed).len();
    (packets.into_iter().filter_map(candidate).collect(), scopes)
}

fn is_blocked(
    inquiry: &Inquiry<'_>,
    candidate: &Candidate<'_>,
    dead: &HashSet<Flow>,
    scopes: usize,
) -> bool {
    let Candidate {
        scope, run, rest, ..
    } = candidate;
    let Some(times) = span(run) else {
        return false;
    };
    let is_other = |it: &Packet| !scope.holds(&it.flow) && !dead.contains(&it.flow);
    let meanwhile = inquiry.contrast_during(&times, is_other).kind;
    // For as long as a bulk sender keeps a bucket empty, a small stream can lose everything.
    let most = if rest.passed > 0 { 0.25 } else { 0.5 };
    let others_pass = meanwhile.passed >= FEWEST && inquiry.share(meanwhile) < most;

    // It is to be told from the worst that the like packets fared.
    let mut usual = meanwhile.next_lost();
    let mut tries = run.len();
    if rest.passed > 0 {
        usual = usual.max(rest.next_lost());
    }
    let is_besides = |it: &Packet| {
        !(dead.contains(&it.flow) || scope.holds(&it.flow) && times.contains(&it.time))
    };
    let odds = |chance: f64| chance / (1.0 - chance);
    let dscp = run[0].dscp;
    let kinds: [&dyn Fn(&Packet) -> bool; 2] =
        [&|it| it.is_syn, &|it| dscp != 0 && it.dscp == dscp];
    for is_kind in kinds
        .into_iter()
        .filter(|is_kind| run.iter().all(|it| is_kind(it)))
    {
        let like = inquiry.contrast(|it| is_kind(it) && is_besides(it)).kind;
        if like.lost >= FEWEST && odds(like.next_lost()) > 2.0 * odds(usual) {
            (usual, tries) = (like.next_lost(), count_flows(run));
        }
    }
    // Among many dead flows, one that has a service or a host to itself is just another.
    let is_among_dead = dead_flows(inquiry, scope) >= FEWEST;
    if is_among_dead {
        tries = count_flows(run);
    }
    // A spell could have begun after any packet that passed.
    let spells = if rest.passed > 0 {
        inquiry.passed.len()
    } else {
        0
    };
    let is_rare = (Chance::of_run(usual, tries) * (scopes + spells) as f64).is_rare();

    let is_one_of_many = is_among_dead && tries < FEWEST;
    // A full connection table stops every new service, and spares the connections that it has.
    let no_syn_passes = || inquiry.contrast_during(&times, |it| it.is_syn).kind.passed == 0;
    let is_about_syns = run.iter().all(|it| it.is_syn)
        && inquiry.services_of(&inquiry.lost_of(|it| it.is_syn)).len() >= FEWEST
        && no_syn_passes();
    others_pass && is_rare && !is_one_of_many && !is_about_syns
}

/// Whether no packet passed among these, or hardly any, as far as the samples can show.
fn has_lost_all(inquiry: &Inquiry<'_>, run: &[&Packet]) -> bool {
    let flows: HashMap<Flow, u64> = run.iter().map(|it| (it.flow, it.flow_packets)).collect();
    inquiry.outweighs_the_unseen(run.len()) || flows.values().sum::<u64>() == run.len() as u64
}

/// What may be blocked is no sign of anything else.
fn undecided(scope: Scope) -> Finding {
    let tell = move |packets| {
        format!(
            "{} {scope} were lost and none was seen to pass, but the sample is too sparse to call it a filter.",
            counted(packets, "packet"),
        )
    };
    let covers = move |it: &Packet| scope.holds(&it.flow);
    Finding::new(Cause::Unexplained, scope.facts(), covers, tell)
}

/// The flows outside a scope that lost several packets and most of theirs, with none seen to pass.
fn dead_flows(inquiry: &Inquiry<'_>, besides: &Scope) -> usize {
    let mut flows = HashMap::<Flow, (usize, u64)>::default();
    for it in inquiry.lost.iter().filter(|it| !besides.holds(&it.flow)) {
        let (lost, sent) = flows.entry(it.flow).or_default();
        (*lost, *sent) = (*lost + 1, it.flow_packets);
    }
    for it in &inquiry.passed {
        flows.remove(&it.flow);
    }
    let is_dead = |&&(lost, sent): &&(usize, u64)| {
        let is_most = sent > 0 && 2.0 * lost as f64 * inquiry.case.lost.weight >= sent as f64;
        lost >= FEWEST && (is_most || inquiry.outweighs_the_unseen(lost))
    };
    flows.values().filter(is_dead).count()
}

fn finding(inquiry: &Inquiry<'_>, candidate: &Candidate<'_>) -> Finding {
    let Candidate {
        scope,
        ref run,
        rest,
        ..
    } = *candidate;
    let said = inquiry.rejections.about(run);
    let (start, lasted) = (run[0].time, duration(run));
    let is_spell = rest.passed > 0;
    let facts = said.with(Facts {
        start: is_spell.then_some(start),
        duration: is_spell.then_some(lasted),
        ..scope.facts()
    });
    let when = match (is_spell, *candidate.times.end()) {
        (false, _) => String::new(),
        (true, Time::MAX) => format!(" from {} on", start.of_day()),
        (true, _) => format!(" for {} from {}", Lasting(lasted), start.of_day()),
    };
    let tell = move |packets| {
        format!(
            "Looks like a filter or a missing route: all {} packets {scope} were lost{when}, while other traffic passed.{}",
            Count(packets),
            said.sentence(),
        )
    };
    let times = candidate.times.clone();
    let covers = move |it: &Packet| scope.holds(&it.flow) && times.contains(&it.time);
    let dscp = run[0].dscp;
    let has_own_class = dscp != 0
        && run.iter().all(|it| it.dscp == dscp)
        && inquiry.passed.iter().all(|it| it.dscp != dscp);
    Finding::new(Cause::Blocked, facts, covers, tell).advising(match has_own_class {
        true => format!(
            "Check the rules and routes for it, and the QoS policy: nothing else had {}.",
            class_name(dscp)
        ),
        false => "Check the rules and routes for it.".to_owned(),
    })
}

/// Packets that something turned away in so many words, however few.
pub(super) fn rejected(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let told = inquiry.lost_of(|it| match inquiry.rejections.of(it) {
        Some(Rejection::Prohibited | Rejection::Unreachable) => true,
        Some(Rejection::Reset) => it.is_syn,
        _ => false,
    });
    // Errors are rationed, so the rest of those flows was turned away too.
    let times = span(&told).map(|it| *it.start() - SECOND..=*it.end() + SECOND)?;
    let flows: HashSet<Flow> = told.iter().map(|it| it.flow).collect();
    let scope = inquiry.scope_of(&told);
    let closed = scope.filter(|scope| !inquiry.passed.iter().any(|it| scope.holds(&it.flow)));
    let said = inquiry.rejections.about(&told);
    let facts = said.with(scope.map(|it| it.facts()).unwrap_or_default());
    let which = scope.map_or(String::new(), |it| format!(" {it}"));
    let tell = move |packets| {
        format!(
            "Looks like a filter or a missing route turned away {}{which}.{}",
            counted(packets, "packet"),
            said.sentence(),
        )
    };
    let covers = move |it: &Packet| match closed {
        Some(scope) => scope.holds(&it.flow),
        None => flows.contains(&it.flow) && times.contains(&it.time),
    };
    Some(
        Finding::new(Cause::Blocked, facts, covers, tell)
            .advising("Check the rules and routes there."),
    )
}
