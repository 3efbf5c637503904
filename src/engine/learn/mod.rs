//! Learns, from samples of both points, what the path and the captures do to packets.
//!
//! A *twin* is a packet that both samples hold, and a *single* is one that only one holds. [`learn`]
//! looks for a rule under which many singles are twins after all. The twins then give the
//! [directions](infer_directions) and the clocks' [`Alignment`].

mod alignment;
mod direction;
mod rewriting;
mod sample;
mod sides;

pub use self::alignment::{Alignment, Knot, Passage};
pub use self::direction::{Basis, infer_directions, misdirected};
pub use self::sample::{Certainty, Join, Sampled, Sampler, Twin, most_certain};
pub use self::sides::Sides;
use crate::model::{ByPoint, Point};
use crate::packet::{Identity, Observations, Rules};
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
}

/// Why the rules were revised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detection {
    /// A capture holds less of a packet than its identity reads.
    Snaplen,
    /// Addresses, ports, TCP numbers or IP IDs change on the way.
    Rewriting,
    /// The points see data cut into packets differently.
    Offload,
}

/// What two samples taught.
pub struct Lesson {
    /// The rules to go on with. The identity is the same at both points.
    pub rules: ByPoint<Rules>,
    /// `None` if the rules stand.
    pub detected: Option<Detection>,
    /// The sample, joined under the new identity.
    pub join: Join,
}

/// Revises `rules` by one step, if `sample`, which was taken under them, calls for it. Sample again
/// under the new rules until nothing more is detected.
///
/// Each sighting must have its point set. Both points must have sampled the same packets, whatever
/// form they have there: all those of one stretch of time, or by a rank that the path leaves alone.
pub fn learn<'a>(
    rules: &ByPoint<Rules>,
    sample: impl Iterator<Item = &'a Sampled>,
    observed: ByPoint<&Observations>,
    given: &Given,
) -> Lesson {
    let identity = rules[Point::Upstream].identity;
    let mut join = Join::new(&identity, sample);
    let mut rules = rules.clone();
    let detected = revise(&mut rules, &join, observed, given);
    let revised = &rules[Point::Upstream].identity;
    if *revised != identity {
        join = Join::new(revised, join.sample().collect::<Vec<_>>().iter());
    }
    Lesson {
        rules,
        detected,
        join,
    }
}

fn revise(
    rules: &mut ByPoint<Rules>,
    join: &Join,
    observed: ByPoint<&Observations>,
    given: &Given,
) -> Option<Detection> {
    let identity: Identity = rules[Point::Upstream].identity;
    let depths = observed.map(|it| it.shallowest).into_array();
    let differs_both_ways = join.single_counts().values().all(|&count| count > 0);
    if let Some(depth) = depths.into_iter().flatten().min()
        && (depths[0] != depths[1] || differs_both_ways)
    {
        rules.values_mut().for_each(|it| it.depth = depth);
        return Some(Detection::Snaplen);
    }
    if let Some(looser) = rewriting::looser_identity(&identity, join, given.max_delay) {
        rules.values_mut().for_each(|it| it.identity = looser);
        return Some(Detection::Rewriting);
    }
    let recut = (!identity.by_range).then(|| rewriting::recut(join))??;
    for rules in rules.values_mut() {
        rules.identity.by_range = true;
        rules.identity.nat |= recut.is_translated;
        rules.mtu = given.mtu.unwrap_or(recut.mtu);
    }
    Some(Detection::Offload)
}
