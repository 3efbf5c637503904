//! Learns, from samples of both points, what the path and the captures do to packets.
//!
//! A *twin* is a packet that both samples hold, and a *single* is one that only one holds. [`learn`]
//! looks for a rule under which many singles are twins after all. The twins then give the
//! [directions](infer_directions) and the clocks' [`Alignment`].
//!
//! A sample is taken under the rules, and so lacks what they remove. The rules for tunnels, copies,
//! multicast and checksums are drawn from each point's [`Glimpses`], which lack nothing.

mod alignment;
mod channels;
mod checksums;
mod clues;
mod copies;
mod direction;
mod likeness;
mod offload;
mod rewriting;
mod sample;
mod sides;
mod tunnels;

pub use self::alignment::{Alignment, Knot, Passage};
pub use self::clues::Clues;
pub use self::direction::{Basis, infer_directions, misdirected};
pub use self::sample::{Certainty, Join, Sampled, Sampler, Twin, most_certain};
pub use self::sides::Sides;
use crate::model::{ByPoint, Point};
use crate::packet::{Glimpses, Identity, Observations, Rules};
use crate::time::Nanos;

/// Fewer packets than this are no pattern: one or two may match by chance.
pub const SEVERAL: usize = 3;

/// What the user fixed, which learning leaves alone.
#[derive(Clone, Copy, Debug)]
pub struct Given {
    /// How long a packet may take between the points.
    pub max_delay: Nanos,
    /// The wire's MTU.
    pub mtu: Option<u32>,
    /// The user wants the plain difference, so what both captures do alike is left as it is.
    pub is_strict: bool,
    /// The user says that there are copies.
    pub expects_copies: bool,
}

/// What one point noticed while it was sampled.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    /// Its counts.
    pub observations: &'a Observations,
    /// Its frames as they are.
    pub glimpses: &'a Glimpses,
}

/// Why the rules were revised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detection {
    /// A capture holds less of a packet than its identity reads.
    Snaplen,
    /// A packet is in a tunnel at one point, and not in the same one at the other.
    Tunnel,
    /// A capture holds packets more than once.
    Copies,
    /// Multicast, broadcast or link-local traffic crosses.
    Channels,
    /// Addresses, ports, TCP numbers, IP IDs or the IP header's length change on the way.
    Rewriting,
    /// The points see data cut into packets differently.
    Offload,
    /// Packets arrive with bad checksums.
    Checksums,
}

/// What two samples taught.
pub struct Lesson {
    /// The rules to go on with. The identity is the same at both points.
    pub rules: ByPoint<Rules>,
    /// `None` if the rules stand.
    pub detected: Option<Detection>,
    /// The sample, joined under the new identity.
    pub join: Join,
    /// What helps to match the leftovers.
    pub clues: Clues,
}

/// Revises `rules` by one step, if `sample`, which was taken under them, calls for it. Sample again
/// under the new rules until nothing more is detected.
///
/// Each sighting must have its point set. Both points must have sampled the same packets, whatever
/// form they have there: all those of one stretch of time, or by a rank that the path leaves alone.
pub fn learn<'a>(
    rules: &ByPoint<Rules>,
    sample: impl Iterator<Item = &'a Sampled>,
    seen: ByPoint<Seen<'_>>,
    given: &Given,
) -> Lesson {
    let identity = rules[Point::Upstream].identity;
    let mut join = Join::new(&identity, sample);
    rewriting::forget_chance_twins(&mut join, given.max_delay);
    let mut rules = rules.clone();
    let observed = seen.map(|it| it.observations);
    let mut detected = revise_depth(&mut rules, &join, observed)
        .or_else(|| revise_by_glimpses(&mut rules, &join, seen.map(|it| it.glimpses), given))
        .or_else(|| revise_identity(&mut rules, &join, observed, given));
    let revised = rules[Point::Upstream].identity;
    if revised != identity {
        join = Join::new(&revised, join.sample().collect::<Vec<_>>().iter());
    }
    let clues = Clues::gather(&revised, &mut join, given.max_delay);
    if detected.is_none() && !revised.nat && clues.shows_nat() {
        rules.values_mut().for_each(|it| it.identity.nat = true);
        detected = Some(Detection::Rewriting);
    }
    Lesson {
        rules,
        detected,
        join,
        clues,
    }
}

fn revise_depth(
    rules: &mut ByPoint<Rules>,
    join: &Join,
    observed: ByPoint<&Observations>,
) -> Option<Detection> {
    let depths = observed.map(|it| it.shallowest).into_array();
    let differs_both_ways = join.single_counts().values().all(|&count| count > 0);
    let depth = depths.into_iter().flatten().min()?;
    (depths[0] != depths[1] || differs_both_ways).then(|| {
        rules.values_mut().for_each(|it| it.depth = depth);
        Detection::Snaplen
    })
}

/// Glimpses do not depend on these rules, so all are revised at once.
fn revise_by_glimpses(
    rules: &mut ByPoint<Rules>,
    join: &Join,
    glimpses: ByPoint<&Glimpses>,
    given: &Given,
) -> Option<Detection> {
    let mut detected = None;
    let shared = &rules[Point::Upstream];
    let unwraps =
        !shared.decoder.decap && tunnels::is_worth_unwrapping(glimpses, join, given.is_strict);
    let channels = channels::crossing(&shared.channels, glimpses, join);
    let doubts_checksums = !shared.verifies_checksums && checksums::are_in_question(glimpses);
    let may_have_copies = copies::are_possible(glimpses);
    if doubts_checksums || may_have_copies {
        let compared = likeness::compare(glimpses);
        if doubts_checksums && checksums::arrive_bad(&compared) {
            rules
                .values_mut()
                .for_each(|it| it.verifies_checksums = true);
            detected = Some(Detection::Checksums);
        }
        if may_have_copies {
            let held = rules.each_ref().map(|it| it.copies.as_ref());
            let revised = copies::revise(held, &compared, glimpses, given);
            for (rules, copies) in rules.values_mut().zip(revised.into_array()) {
                if rules.copies != copies {
                    (rules.copies, detected) = (copies, Some(Detection::Copies));
                }
            }
        }
    }
    for rules in rules.values_mut() {
        rules.decoder.decap |= unwraps;
        rules.channels.extend(&channels);
        rules.channels.sort_unstable();
    }
    let crosses = (!channels.is_empty()).then_some(Detection::Channels);
    unwraps
        .then_some(Detection::Tunnel)
        .or(detected)
        .or(crosses)
}

fn revise_identity(
    rules: &mut ByPoint<Rules>,
    join: &Join,
    observed: ByPoint<&Observations>,
    given: &Given,
) -> Option<Detection> {
    let identity: Identity = rules[Point::Upstream].identity;
    if let Some(looser) = rewriting::looser_identity(&identity, join, given.max_delay) {
        rules.values_mut().for_each(|it| it.identity = looser);
        return Some(Detection::Rewriting);
    }
    let recut = (!identity.by_range).then(|| offload::recut(&identity, join, observed));
    let recut = recut.flatten().inspect(|recut| {
        for rules in rules.values_mut() {
            rules.identity.by_range = true;
            rules.identity.nat |= recut.is_translated;
            rules.identity.ignore_tcp_seq |= recut.is_renumbered;
            rules.mtu = given.mtu.unwrap_or(recut.mtu);
        }
    });
    let is_aligned_anew = identity.ignore_tcp_seq
        && rules[Point::Upstream].identity.by_range
        && offload::revise_shifts(rules.each_mut().map(|it| &mut it.shifts), &identity, join);
    (recut.is_some() || is_aligned_anew).then_some(Detection::Offload)
}
