//! Decides whether tunnels are to be unwrapped.

use foldhash::{HashMap, HashSet};

use super::SEVERAL;
use super::likeness::Likeness;
use super::sample::Join;
use crate::model::{ByPoint, Point};
use crate::packet::{Glimpse, Glimpses, Sighting};

/// Whether the other point holds what a tunnel carries, outside it or in another tunnel packet. A
/// tunnel that both points see alike stays shut: its own packets are what the path carries.
pub(super) fn is_worth_unwrapping(
    glimpses: ByPoint<&Glimpses>,
    join: &Join,
    is_strict: bool,
) -> bool {
    Point::BOTH.into_iter().any(|point| {
        let (own, other) = (glimpses[point], glimpses[point.other()]);
        !own.tunnelled.is_empty()
            && Elsewhere::new(other, join.singles_at(point.other())).holds(own, is_strict)
    })
}

/// The other point's packets, by every likeness.
struct Elsewhere {
    bare: HashSet<u64>,
    wrapped: HashSet<u64>,
    wrappings: HashSet<u32>,
}

fn keys(sighting: &Sighting) -> impl Iterator<Item = u64> {
    let likenesses = Likeness::OF_ONE_SENDING.into_iter();
    likenesses.filter_map(|likeness| likeness.key(sighting))
}

fn all(glimpses: &Glimpses) -> impl Iterator<Item = &Glimpse> {
    glimpses.packets.iter().chain(&glimpses.tunnelled)
}

impl Elsewhere {
    fn new<'a>(glimpses: &'a Glimpses, singles: impl Iterator<Item = &'a Sighting>) -> Elsewhere {
        let bare = all(glimpses).filter(|it| it.is_bare).map(|it| &it.sighting);
        // The same packet sent twice may have come in either tunnel packet.
        let wrapped = all(glimpses).filter(|it| it.wrapping.is_some() && it.frames == it.soon + 1);
        Elsewhere {
            bare: bare.chain(singles).flat_map(keys).collect(),
            wrapped: wrapped.flat_map(|it| keys(&it.sighting)).collect(),
            wrappings: all(glimpses).filter_map(|it| it.wrapping).collect(),
        }
    }

    fn holds(&self, own: &Glimpses, is_strict: bool) -> bool {
        let by_frame = all(own).filter_map(|it| Some((it.sighting.frame, (it, it.wrapping?))));
        let tunnelled: HashMap<_, _> = by_frame.collect();
        let (mut bare, mut rewrapped) = (0, 0);
        for &(glimpse, wrapping) in tunnelled.values() {
            let is_in = |set: &HashSet<u64>| keys(&glimpse.sighting).any(|key| set.contains(&key));
            let is_alike = self.wrappings.contains(&wrapping);
            // A plain difference leaves two captures alone that both hold both forms.
            bare += usize::from(is_in(&self.bare) && !(is_alike && is_strict));
            let was_sent_once = glimpse.frames == glimpse.soon + 1;
            rewrapped += usize::from(!is_alike && was_sent_once && is_in(&self.wrapped));
        }
        bare >= SEVERAL.min(tunnelled.len().div_ceil(2))
            || rewrapped >= SEVERAL.max(tunnelled.len() / 50)
    }
}
