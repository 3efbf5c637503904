//! One kind of packet loses far more than the others: fragments, first packets, or one DSCP.

use foldhash::{HashMap, HashSet};

use super::inquiry::{Contrast, FEWEST, Finding, Inquiry, count_flows, span};
use super::{Packet, flows};
use crate::model::{Cause, Facts};
use crate::packet::{Flow, protocol};
use crate::time::{MILLISECOND, Nanos, Time};
use crate::units::counted;

/// A filter that passes each first fragment still takes half of them.
const MOST_FRAGMENTS: f64 = 0.4;
/// How often a client asks before it gives up.
const TRIES: usize = 4;
/// Of the answers that are due, more than this part has come by the time that a loss is judged.
const HARDLY_ANY: f64 = 0.15;
/// A second packet this soon after the first reaches a NAT before the first has made its entry.
const RACE: Nanos = 2 * MILLISECOND;

/// The contrast of a kind, one of `places`, if the loss is about that kind.
fn standing_out(
    inquiry: &Inquiry<'_>,
    places: f64,
    is_kind: impl Fn(&Packet) -> bool,
) -> Option<Contrast> {
    let contrast = inquiry.contrast(&is_kind);
    // A burst is one piece of evidence, whatever its length.
    let mut bursts = contrast;
    bursts.kind.lost = inquiry
        .lost_of(&is_kind)
        .chunk_by(|a, b| b.time - a.time < MILLISECOND / 10)
        .count();
    let is_rare = bursts.kind.lost >= FEWEST && (bursts.chance() * places).is_rare();
    (is_rare && inquiry.stands_out(contrast) && inquiry.singles_out(is_kind)).then_some(contrast)
}

/// "40% of them, against 0.1% of the others"
fn shares(inquiry: &Inquiry<'_>, contrast: Contrast, others: &str) -> String {
    let [kind, rest] = [contrast.kind, contrast.others].map(|it| inquiry.percent(it));
    format!("{kind} of them, against {rest} of {others}")
}

pub(super) fn most_fragments(inquiry: &Inquiry<'_>) -> Option<Finding> {
    fragments(inquiry, MOST_FRAGMENTS)
}

pub(super) fn some_fragments(inquiry: &Inquiry<'_>) -> Option<Finding> {
    fragments(inquiry, 0.0)
}

fn fragments(inquiry: &Inquiry<'_>, least_share: f64) -> Option<Finding> {
    // What is as large as a packet that was cut on the way was cut too, if none such passed whole.
    let cut_from = inquiry
        .passed
        .iter()
        .filter(|it| it.was_cut)
        .map(|it| it.size)
        .min();
    let cut_from =
        cut_from.filter(|&size| inquiry.passed.iter().all(|it| it.was_cut || it.size < size));
    let covers = move |it: &Packet| it.is_fragment || cut_from.is_some_and(|size| it.size >= size);
    let contrast =
        standing_out(inquiry, 1.0, covers).filter(|it| inquiry.share(it.kind) >= least_share)?;
    let shares = shares(inquiry, contrast, "the whole packets");
    let noun = if cut_from.is_some() {
        "fragmented packet"
    } else {
        "fragment"
    };
    let tell = move |packets| {
        format!(
            "Looks like fragments are dropped: {} were lost, {shares}.",
            counted(packets, noun),
        )
    };
    Some(
        Finding::new(Cause::Fragments, Facts::default(), covers, tell)
            .advising("Let fragments through, or have the sender make smaller datagrams."),
    )
}

pub(super) fn new_connections(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let Openings { first, racing } = Openings::of(inquiry);
    let is_first = move |it: &Packet| it.is_syn || first.contains(&(it.flow, it.time));
    let is_racing = move |it: &Packet| racing.contains(&(it.flow, it.time));
    if let Some(contrast) = standing_out(inquiry, 2.0, &is_racing) {
        let shares = shares(inquiry, contrast, "the other packets");
        let tell = move |packets| {
            format!(
                "Looks like a race to track new connections: {} that came right behind the first of a flow were lost, {shares}.",
                counted(packets, "packet"),
            )
        };
        return Some(
            Finding::new(Cause::NewConnections, Facts::default(), is_racing, tell).advising(
                "A NAT or a stateful firewall does this, as to DNS queries that are sent in pairs.",
            ),
        );
    }
    // So many devices treat a SYN apart that it needs less proof.
    let are_syns = inquiry.lost.iter().all(|it| it.is_syn);
    let contrast = standing_out(inquiry, if are_syns { 0.25 } else { 2.0 }, &is_first)?;
    let lost = inquiry.lost_of(&is_first);
    if is_about_flows(inquiry, &lost, &is_first)
        || (count_flows(&lost) < 2 && contrast.kind.passed > 0)
    {
        return None;
    }
    let shares = shares(inquiry, contrast, "the later packets");
    let said = inquiry.rejections.about(&lost);
    let tell = move |packets| {
        format!(
            "Looks like a limit on new connections: {} that open one were lost, {shares}.{}",
            counted(packets, "packet"),
            said.sentence(),
        )
    };
    Some(
        Finding::new(
            Cause::NewConnections,
            said.with(Facts::default()),
            is_first,
            tell,
        )
        .advising(
            "Look for a full connection table, a NAT that is short of ports, or a limit on SYNs.",
        ),
    )
}

/// A full table lets a later try through. A dead member of a bundle never does, and spares others.
fn is_about_flows(
    inquiry: &Inquiry<'_>,
    lost: &[&Packet],
    is_first: impl Fn(&Packet) -> bool,
) -> bool {
    let Some(times) = span(lost) else {
        return false;
    };
    let flows: HashSet<Flow> = lost.iter().map(|it| it.flow).collect();
    let meanwhile = inquiry.contrast_during(&times, is_first).kind;
    let others_did =
        meanwhile.passed as f64 * inquiry.case.passed.weight > (flows.len() / 2) as f64;
    let none_got_through = match inquiry.case.passed.is_whole() {
        true => {
            lost.len() >= FEWEST * flows.len()
                && !inquiry.passed.iter().any(|it| flows.contains(&it.flow))
        }
        // A sample hides the tries that passed, but their answers show them.
        false => {
            let retried = || lost.iter().filter(|it| it.flow_packets > 1);
            let due = retried().count() as f64 * (1.0 - inquiry.share(meanwhile));
            (retried().filter(|it| it.came_back).count() as f64) < HARDLY_ANY * due
        }
    };
    others_did && none_got_through
}

/// The packets that open flows other than TCP. Only whole samples show them.
#[derive(Default)]
struct Openings {
    /// Each flow's first packet, and the further tries while none has passed.
    first: HashSet<(Flow, Time)>,
    /// The second, where it comes right behind the first.
    racing: HashSet<(Flow, Time)>,
}

impl Openings {
    fn of(inquiry: &Inquiry<'_>) -> Openings {
        let (case, mut openings) = (inquiry.case, Openings::default());
        if !case.lost.is_whole() || !case.passed.is_whole() {
            return openings;
        }
        let lost = case.lost.packets.iter().map(|it| (it, false));
        let all = lost.chain(case.passed.packets.iter().map(|it| (it, true)));
        let mut all: Vec<_> = all
            .filter(|(it, _)| it.flow.protocol() != protocol::TCP)
            .collect();
        all.sort_by_key(|(it, _)| it.time);
        let mut flows = HashMap::<Flow, (Time, usize, bool)>::default();
        for (it, has_passed) in all {
            let (began, packets, is_open) = flows.entry(it.flow).or_insert((it.time, 0, false));
            if *packets == 1 && it.time - *began <= RACE && *is_open {
                openings.racing.insert((it.flow, it.time));
            } else if !*is_open && *packets < TRIES {
                openings.first.insert((it.flow, it.time));
            }
            *packets += 1;
            *is_open |= has_passed;
        }
        openings
    }
}

/// A DSCP of which nothing passes, unless it is just one service's.
pub(super) fn whole_class(inquiry: &Inquiry<'_>) -> Option<Finding> {
    class(inquiry, |lost, contrast| {
        contrast.kind.passed == 0
            && (inquiry.has_passed_akin(lost) || inquiry.services_of(lost).len() > 1)
    })
}

pub(super) fn part_of_a_class(inquiry: &Inquiry<'_>) -> Option<Finding> {
    class(inquiry, |_, _| true)
}

fn class(inquiry: &Inquiry<'_>, fits: impl Fn(&[&Packet], Contrast) -> bool) -> Option<Finding> {
    let classes = |packets: &[&Packet]| {
        packets
            .iter()
            .fold(0u64, |set, it| set | 1 << (it.dscp & 63))
    };
    let (lossy, passing) = (classes(&inquiry.lost), classes(&inquiry.passed));
    let places = (lossy | passing).count_ones() as usize;
    let candidates = (0..64)
        .filter(|dscp| places > 1 && lossy >> dscp & 1 == 1)
        .filter_map(|dscp: u8| {
            let is_kind = |it: &Packet| it.dscp == dscp;
            let contrast = standing_out(inquiry, places as f64, is_kind)?;
            let lost = inquiry.lost_of(is_kind);
            // Most traffic is unmarked, so a few marked flows that happen to be spared say little.
            let marked: Vec<_> = inquiry
                .passed
                .iter()
                .copied()
                .filter(|it| !is_kind(it))
                .collect();
            let is_telling =
                dscp != 0 || (count_flows(&lost) >= FEWEST && count_flows(&marked) >= FEWEST);
            (is_telling && fits(&lost, contrast) && !flows::are_unequal(inquiry, is_kind))
                .then_some((dscp, contrast))
        });
    let (dscp, contrast) = candidates.min_by(|a, b| a.1.chance().order(&b.1.chance()))?;
    let shares = shares(inquiry, contrast, "the other classes");
    let facts = Facts {
        dscp: Some(dscp),
        ..Facts::default()
    };
    let tell = move |packets| {
        format!(
            "Looks like one traffic class is dropped: {} with {} were lost, {shares}.",
            counted(packets, "packet"),
            class_name(dscp),
        )
    };
    Some(
        Finding::new(Cause::Class, facts, move |it| it.dscp == dscp, tell)
            .advising("Check the QoS policy for that class."),
    )
}

/// "DSCP 10 (AF11)"
pub(super) fn class_name(dscp: u8) -> String {
    match (dscp >> 3, dscp & 7) {
        (0, 0) => "DSCP 0 (best effort)".to_owned(),
        (5, 6) => "DSCP 46 (EF)".to_owned(),
        (class, 0) => format!("DSCP {dscp} (CS{class})"),
        (class @ 1..=4, drop @ (2 | 4 | 6)) => format!("DSCP {dscp} (AF{class}{})", drop / 2),
        _ => format!("DSCP {dscp}"),
    }
}
