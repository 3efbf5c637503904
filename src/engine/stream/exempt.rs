//! Traffic that one point sees and the other is not meant to.

use foldhash::HashSet;

use crate::engine::window::Marker;
use crate::packet::{Address, ProbeLinks, Sighting};

#[derive(Default)]
pub(super) struct Exemptions {
    /// Probes skip these, but one may learn of a link a moment before the other.
    pub links: ProbeLinks,
    /// The addresses of the host that holds both points.
    pub own: HashSet<Address>,
    /// Those of them that a packet at both points had, as at a tunnel's end or under masquerading.
    crossing: HashSet<Address>,
}

impl Exemptions {
    /// Notes a packet that both points saw.
    pub fn note_crossing(&mut self, marker: &Marker) {
        self.crossing.retain(|address| self.own.contains(address));
        self.crossing.extend(
            [marker.src, marker.dst]
                .into_iter()
                .filter(|address| self.own.contains(address)),
        );
    }

    pub fn is_link_traffic(&self, sighting: &Sighting) -> bool {
        self.links.carry(&sighting.flow)
    }

    /// Whether it is to or from the router itself, and so passes one of its interfaces only.
    pub fn is_local(&self, sighting: &Sighting) -> bool {
        let stays = |address| self.own.contains(&address) && !self.crossing.contains(&address);
        stays(sighting.flow.src) || stays(sighting.flow.dst)
    }
}
