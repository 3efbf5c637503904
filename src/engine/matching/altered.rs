//! Gives leftovers a second chance.
//!
//! One that is missing at the second point and one that is new there are one *altered* packet, if
//! they are a path's delay apart and agree in what names a packet: its IPv4 ID, or else its place in
//! a TCP stream or its first bytes.

use foldhash::{HashMap, HashSet};

use crate::engine::learn::SEVERAL;
use crate::model::{ByPoint, Point};
use crate::packet::{Identity, Sighting, hash, protocol, tcp_flag};
use crate::time::{MILLISECOND, Nanos};

/// An edit of a stream moves its later sequence numbers by less than this.
const LARGEST_EDIT: u32 = 1 << 16;
/// A helper that edits a message may hold it this much longer than other packets.
pub const EDITING_TIME: Nanos = 50 * MILLISECOND;
/// Words of the filter that tells which names a point has.
const FILTER_WORDS: usize = 1 << 16;

/// Tells what a packet is known by once it is altered.
#[derive(Clone, Debug, Default)]
pub struct Names {
    identity: Identity,
    /// Those that several packets of one flow have, as where a generator gives all one ID.
    common: HashSet<u64>,
}

impl Names {
    /// `crossed` is a sample of different packets that were not altered.
    pub fn new<'a>(identity: Identity, crossed: impl Iterator<Item = &'a Sighting>) -> Names {
        let mut names = Names {
            identity,
            common: HashSet::default(),
        };
        let mut counts = HashMap::<u64, usize>::default();
        for sighting in crossed {
            let flow = Identity::default().flow_hash(&sighting.flow);
            for name in names
                .by_id(sighting)
                .into_iter()
                .chain([names.by_bytes(sighting)])
            {
                let count = counts.entry(name ^ flow).or_default();
                *count += 1;
                if *count == SEVERAL {
                    names.common.insert(name);
                }
            }
        }
        names
    }

    #[inline]
    fn by_id(&self, it: &Sighting) -> Option<u64> {
        let has_id = it.has_id() && !self.identity.ignore_ip_id;
        has_id.then(|| hash(0, it.id.into(), it.flow.protocol().into()))
    }

    #[inline]
    fn by_bytes(&self, it: &Sighting) -> u64 {
        match it.is_tcp() && !self.identity.ignore_tcp_seq {
            true => hash(1, it.seq.into(), it.ack.into()),
            false => hash(2, it.content, 0),
        }
    }

    #[inline]
    fn own_id(&self, it: &Sighting) -> Option<u64> {
        self.by_id(it).filter(|name| !self.common.contains(name))
    }

    /// Equal for all forms of a packet, whatever its flow. `None` if nothing names it.
    #[inline]
    pub fn of(&self, it: &Sighting) -> Option<u64> {
        let is_piece = self.identity.is_range(it) && it.is(Sighting::OFFLOADED);
        if is_piece || it.is(Sighting::ORPHAN | Sighting::UNNAMED) {
            return None;
        }
        let by_bytes = || Some(self.by_bytes(it)).filter(|name| !self.common.contains(name));
        self.own_id(it).or_else(by_bytes)
    }

    /// Whether two leftovers of one name can be one packet, by all but their times.
    pub fn may_be_one(&self, up: &Sighting, down: &Sighting) -> bool {
        let (identity, goes_by_id) = (&self.identity, self.own_id(up).is_some());
        let is_same_flow = up.flow == down.flow;
        let shares_an_end = ends(up).into_iter().zip(ends(down)).any(|it| it.0 == it.1);
        let is_same_start = up.payload_hash() == down.payload_hash();
        let is_alike = if up.is_tcp() {
            const KIND: u8 = tcp_flag::SYN | tcp_flag::RST | tcp_flag::FIN;
            let is_near = |a: u32, b: u32| a.wrapping_sub(b).min(b.wrapping_sub(a)) < LARGEST_EDIT;
            let is_same_place = is_near(up.seq, down.seq) && is_near(up.ack, down.ack);
            // A segment is not the offloaded packet that it was cut from. Only the last is pushed.
            let is_whole =
                |it: &Sighting| !it.is(Sighting::OFFLOADED) && it.control & tcp_flag::PSH != 0;
            let is_cut = up.stream_len() != down.stream_len()
                && !(is_whole(up) && is_whole(down) && (goes_by_id || !identity.by_range));
            (up.control ^ down.control) & KIND == 0
                && up.is(Sighting::STREAM) == down.is(Sighting::STREAM)
                && !is_cut
                && ((is_same_place && shares_an_end) || (is_same_start && is_same_flow))
        } else if goes_by_id {
            let is_bundle = up.flow.protocol() == protocol::UDP
                && up.is(Sighting::OFFLOADED) != down.is(Sighting::OFFLOADED)
                && up.ip_len.max(down.ip_len) >= up.ip_len.min(down.ip_len) * 3 / 2;
            !is_bundle && (is_same_flow || (shares_an_end && (is_same_start || identity.nat)))
        } else {
            let is_whole = !up.is(Sighting::OFFLOADED) && !down.is(Sighting::OFFLOADED);
            is_whole && (is_same_flow || shares_an_end)
        };
        // Equal packets that did not pair are late, or repeats.
        is_alike && up.flow.protocol() == down.flow.protocol() && up.key != down.key
    }

    /// Takes the pairs out of some leftovers of one name, and gives them to `found`, upstream first.
    /// `lateness` says how much slower than the fastest a passage would be, unless that is too slow.
    pub fn pair(
        &self,
        group: &mut Vec<Sighting>,
        lateness: impl Fn(&Sighting, &Sighting) -> Option<Nanos>,
        mut found: impl FnMut(&Sighting, &Sighting),
    ) {
        let at = |point| {
            let leftovers = group.iter().enumerate();
            leftovers.filter(move |(_, it)| it.point() == point && !it.follows())
        };
        let mut pairs = Vec::new();
        for (one, up) in at(Point::Upstream) {
            let alike = at(Point::Downstream).filter(|(_, down)| self.may_be_one(up, down));
            pairs.extend(alike.filter_map(|(other, down)| Some((lateness(up, down)?, one, other))));
        }
        pairs.sort_unstable();
        let mut is_paired = vec![false; group.len()];
        for (_, one, other) in pairs {
            if is_paired[one] || is_paired[other] {
                continue;
            }
            found(&group[one], &group[other]);
            for lead in [one, other] {
                is_paired[lead] = true;
                let place = |it: &Sighting| (it.point(), it.key, it.time);
                for (it, is_paired) in group.iter().zip(&mut is_paired) {
                    *is_paired |= it.follows() && place(it) == place(&group[lead]);
                }
            }
        }
        let mut is_paired = is_paired.into_iter();
        group.retain(|_| is_paired.next() == Some(false));
    }
}

/// Hashes of a packet's source and destination, each with its port. A NAT leaves one alone.
#[inline]
pub(super) fn ends(it: &Sighting) -> [u64; 2] {
    let (flow, (src_port, dst_port)) = (&it.flow, it.flow.ports().unwrap_or_default());
    let end = |[high, low]: [u64; 2], port: u64| hash(port << 32, high, low);
    [
        end(flow.src.0, src_port.into()),
        end(flow.dst.0, u64::from(dst_port) | 1 << 16),
    ]
}

/// Whether the receiver got other bytes than were sent, beyond what a NAT or a renumbering changes.
pub fn has_changed(up: &Sighting, down: &Sighting) -> bool {
    up.datagram_len() != down.datagram_len() || up.payload_hash() != down.payload_hash()
}

/// Tells the few leftovers that the other point may hold altered from the many that it cannot.
pub struct Namesakes(ByPoint<Vec<u64>>);

impl Default for Namesakes {
    fn default() -> Namesakes {
        Namesakes(ByPoint::from_fn(|_| vec![0; FILTER_WORDS]))
    }
}

impl Namesakes {
    #[inline]
    fn bits(name: u64, it: &Sighting) -> [(usize, u64); 2] {
        let bit = |end: u64| {
            (
                (name ^ end) as usize / 64 % FILTER_WORDS,
                1 << ((name ^ end) % 64),
            )
        };
        ends(it).map(bit)
    }

    /// Notes a leftover.
    #[inline]
    pub fn note(&mut self, name: u64, it: &Sighting) {
        for (word, bit) in Self::bits(name, it) {
            self.0[it.point()][word] |= bit;
        }
    }

    /// False if no leftover of the other point can be this one.
    #[inline]
    pub fn may_exist(&self, name: u64, it: &Sighting) -> bool {
        let other = &self.0[it.point().other()];
        Self::bits(name, it)
            .iter()
            .any(|&(word, bit)| other[word] & bit != 0)
    }
}
