//! What a sample tells of packets that differ between the points under any identity.

use foldhash::{HashMap, HashSet};

use super::SEVERAL;
use super::rewriting::{are_chance, certain, credible, is_beside};
use super::sample::{Certainty, Join, Twin};
use crate::engine::matching::{Names, bundle_anchor, may_begin_alike};
use crate::model::Point;
use crate::packet::{Flow, Identity, Sighting};
use crate::time::Nanos;

/// What helps to match leftovers. Unlike a rule, it can change with no need to count anew.
#[derive(Clone, Debug, Default)]
pub struct Clues {
    /// What an altered packet is known by.
    pub names: Names,
    /// Whether a point may see UDP in bundles.
    pub has_bundles: bool,
    /// The upstream form of the downstream UDP flows that a NAT changes.
    upstream_forms: HashMap<Flow, Flow>,
    /// Altered packets and bundles that also change their addresses.
    translated: usize,
}

impl Clues {
    /// Also adds twins to `join` for the flows whose every packet is altered or bundled, so that
    /// they have a direction and a delay.
    pub(super) fn gather(identity: &Identity, join: &mut Join, max_delay: Nanos) -> Clues {
        let names = Names::new(*identity, join.twins.iter().map(|it| &it.up));
        let mut near = near_twins(join, |it| bundle_anchor(identity, it), may_begin_alike);
        let has_long_datagrams = join.singles.iter().any(|it| {
            it.sighting.is(Sighting::OFFLOADED) && bundle_anchor(identity, &it.sighting).is_some()
        });
        let has_bundles = has_long_datagrams || !near.is_empty();
        near.extend(near_twins(
            join,
            |it| names.of(it),
            |up, down| names.may_be_one(up, down),
        ));
        let order = |it: &Twin| (it.up.frame, it.down.frame, it.up.seq);
        near.sort_unstable_by_key(order);
        near.dedup_by_key(|it| it.up.frame);

        let known = certain(&join.twins);
        let mut near = credible(&near, |it| {
            known.is_empty() || is_beside(&known, it, max_delay)
        });
        let fewer = join
            .single_counts()
            .into_array()
            .into_iter()
            .min()
            .unwrap_or(0);
        if known.is_empty() && !is_one_path(&near, fewer, max_delay) {
            near.clear();
        }
        let translated = near.iter().filter(|it| it.up.flow != it.down.flow).count();
        let timed: HashSet<Flow> = known.iter().map(|it| it.up.flow).collect();
        let untimed: Vec<Twin> = near
            .into_iter()
            .filter(|it| !timed.contains(&it.up.flow))
            .copied()
            .collect();
        if !untimed.is_empty() {
            let frames = |it: &Twin| {
                [
                    (Point::Upstream, it.up.frame),
                    (Point::Downstream, it.down.frame),
                ]
            };
            let paired: HashSet<_> = untimed.iter().flat_map(frames).collect();
            join.singles
                .retain(|it| !paired.contains(&(it.sighting.point(), it.sighting.frame)));
            join.twins.extend(untimed);
            join.twins.sort_by_key(order);
        }

        let mut upstream_forms = HashMap::default();
        let is_sure = |it: &&Twin| has_bundles && it.certainty > Certainty::Guess;
        for Twin { up, down, .. } in join.twins.iter().filter(is_sure) {
            if up.flow != down.flow && !up.is_tcp() {
                upstream_forms.insert(down.flow, up.flow);
                upstream_forms.insert(down.flow.reversed(), up.flow.reversed());
            }
        }
        Clues {
            names,
            has_bundles,
            upstream_forms,
            translated,
        }
    }

    /// Whether there is a NAT that no unaltered packet need show.
    pub(super) fn shows_nat(&self) -> bool {
        self.translated >= SEVERAL
    }

    /// The flow of a datagram as the upstream point sees it, as far as that is known.
    pub fn upstream_flow(&self, sighting: &Sighting) -> Flow {
        let translated = match sighting.point() {
            Point::Upstream => None,
            Point::Downstream => self.upstream_forms.get(&sighting.flow),
        };
        *translated.unwrap_or(&sighting.flow)
    }
}

/// Whether packets that only resemble each other show by themselves that they crossed. IDs that
/// merely count through the same values do so at another time, and begin with other bytes.
fn is_one_path(near: &[&Twin], packets: usize, max_delay: Nanos) -> bool {
    let is_steady = |two: &&[&Twin]| two[0].diff().abs_diff(two[1].diff()) <= max_delay as u64;
    let is_shown = |it: &&&Twin| it.diff().abs() <= max_delay || it.up.content == it.down.content;
    near.windows(2).filter(is_steady).count() * 2 >= near.len()
        && near.iter().filter(is_shown).count() >= SEVERAL.max(near.len() / 2)
        && !are_chance(near, packets, max_delay)
}

/// The singles that are alone at each point in their `name`, and `are_alike`.
fn near_twins(
    join: &Join,
    name: impl Fn(&Sighting) -> Option<u64>,
    are_alike: impl Fn(&Sighting, &Sighting) -> bool,
) -> Vec<Twin> {
    let [upstream, downstream] = Point::BOTH.map(|point| {
        let mut named = HashMap::<u64, Option<&Sighting>>::default();
        for (name, single) in join
            .singles_at(point)
            .filter_map(|it| Some((name(it)?, it)))
        {
            named
                .entry(name)
                .and_modify(|only| *only = None)
                .or_insert(Some(single));
        }
        named
    });
    let twin = |(name, &up): (&u64, &Option<&Sighting>)| {
        let (&up, &down) = (up?, (*downstream.get(name)?)?);
        are_alike(&up, &down).then_some(Twin {
            up,
            down,
            certainty: Certainty::Certain,
        })
    };
    upstream.iter().filter_map(twin).collect()
}
