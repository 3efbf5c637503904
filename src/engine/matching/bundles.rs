//! Nets UDP datagrams against the *bundles* that segmentation offload makes of them.
//!
//! A bundle, from GSO at a sender or GRO at a receiver, is several datagrams of one flow under one
//! header. All but the last have one size, the *grain*. UDP has no sequence numbers, and only a
//! bundle's first datagram can be known by its bytes. That one *anchors* it; the rest are the
//! datagrams that follow. What the anchors leave is netted by bytes and time.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::altered::ends;
use crate::model::{ByPoint, Point};
use crate::packet::{ETHERNET_MTU, Identity, Sighting, hash, protocol};
use crate::time::{MILLISECOND, Nanos, Time};

const UDP_HEADER: u32 = 8;
/// Linux makes and joins no more.
const MAX_DATAGRAMS: u32 = 128;
/// Sizes that agree only in a smaller divisor agree by chance.
const LEAST_DIVISOR: u32 = 256;

/// Whether it can be a bundle, or a datagram of one.
pub fn is_datagram(it: &Sighting) -> bool {
    it.flow.protocol() == protocol::UDP && !it.is(Sighting::FRAGMENT) && payload(it) > 0
}

/// What a bundle has in common with its first datagram.
pub fn bundle_anchor(identity: &Identity, it: &Sighting) -> Option<u64> {
    let id = if identity.ignore_ip_id { 0 } else { it.id };
    is_datagram(it).then(|| hash(it.content, id.into(), 0))
}

/// Whether one of two leftovers with the same anchor may be a bundle that begins with the other.
pub fn may_begin_alike(up: &Sighting, down: &Sighting) -> bool {
    let shares_an_end = ends(up).into_iter().zip(ends(down)).any(|it| it.0 == it.1);
    shares_an_end && payload(up) != payload(down)
}

fn payload(it: &Sighting) -> u32 {
    it.carried_len().saturating_sub(UDP_HEADER)
}

/// How a passage compares with those of other packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    /// Others are as slow.
    Usual,
    /// It is within `--max-delay`.
    Slow,
    /// It cannot be one passage.
    Late,
}

impl Pace {
    /// Of a passage that takes `lateness` longer than the fastest, where others take `margin` longer.
    pub fn of(lateness: Nanos, margin: Nanos, max_delay: Nanos) -> Pace {
        /// A bundle has one timestamp, and its datagrams take a while to pass.
        const SPREAD: Nanos = 5 * MILLISECOND;
        match lateness {
            _ if lateness > max_delay => Pace::Late,
            _ if lateness > margin.saturating_add(SPREAD) => Pace::Slow,
            _ => Pace::Usual,
        }
    }
}

/// What became of a leftover.
#[derive(Clone, Copy, Debug)]
pub struct Netted {
    /// The leftover.
    pub sighting: Sighting,
    /// The datagrams that it is on the wire.
    pub datagrams: u32,
    /// Its payload bytes that the other point lacks.
    missing: u32,
    grain: u32,
}

impl Netted {
    /// Whether it is one datagram, of which the other point has nothing.
    pub fn is_untouched(&self) -> bool {
        self.datagrams == 1 && self.missing == payload(&self.sighting)
    }

    /// The datagrams that the other point lacks.
    pub fn missing(&self) -> impl Iterator<Item = Sighting> + use<> {
        let Netted {
            sighting,
            missing,
            grain,
            ..
        } = *self;
        let headers = sighting.ip_len - payload(&sighting);
        let is_bundle = self.datagrams > 1;
        (0..missing)
            .step_by(grain as usize)
            .map(move |at| Sighting {
                ip_len: headers + grain.min(missing - at),
                flags: sighting.flags & !(u8::from(is_bundle) * Sighting::OFFLOADED),
                ..sighting
            })
    }
}

#[derive(Clone, Copy)]
struct Held {
    sighting: Sighting,
    /// On the upstream clock.
    time: Time,
    left: u32,
    /// The other point's packets that it was netted against, and the first one's share.
    parts: u32,
    first_part: u32,
    is_anchor: bool,
}

impl Held {
    fn is_untouched(&self) -> bool {
        self.parts == 0
    }
}

/// Nets the leftovers of one flow.
pub struct BundleNetter {
    identity: Identity,
    held: ByPoint<VecDeque<Held>>,
    /// Known once a bundle has been shown to be one.
    grain: Option<u32>,
}

impl BundleNetter {
    /// One that holds nothing.
    pub fn new(identity: Identity) -> BundleNetter {
        BundleNetter {
            identity,
            held: ByPoint::default(),
            grain: None,
        }
    }

    /// Takes the next leftover in order of `time`, which is on the upstream clock.
    pub fn push(&mut self, sighting: Sighting, time: Time) {
        self.held[sighting.point()].push_back(Held {
            sighting,
            time,
            left: payload(&sighting),
            parts: 0,
            first_part: 0,
            is_anchor: false,
        });
    }

    /// How many leftovers it holds.
    pub fn held(&self) -> usize {
        self.held.values().map(VecDeque::len).sum()
    }

    /// Nets what it holds, and gives up all but the latest `kept`, in order of time. If nothing shows
    /// that the flow has bundles, they come back as they were.
    pub fn net(&mut self, kept: usize, pace: impl Fn(&Sighting, &Sighting) -> Pace) -> Vec<Netted> {
        let before = self.grain.is_none().then(|| self.held.clone());
        let [up, down] = self
            .held
            .each_mut()
            .map(VecDeque::make_contiguous)
            .into_array();
        for (one, other) in anchors(&self.identity, up, down, &pace) {
            follow(&mut up[one..], &mut down[other..], &pace);
        }
        if before.is_some() && !up.iter().chain(&*down).any(is_proof) {
            // Where no two packets differ in their first bytes, there are no anchors.
            pool(
                up,
                down,
                |a, b| pace(a, b) == Pace::Usual,
                |a, b| a % b == 0 || b % a == 0,
            );
        }
        if before.is_none() || up.iter().chain(&*down).any(is_proof) {
            let grain = grain(up, down).or(self.grain).unwrap_or(ETHERNET_MTU);
            self.grain = Some(grain);
            let fits = |a: u32, b: u32| {
                a.min(b).is_multiple_of(grain) || a.abs_diff(b).is_multiple_of(grain)
            };
            pool(up, down, |a, b| pace(a, b) == Pace::Usual, fits);
            pool(up, down, |a, b| pace(a, b) <= Pace::Slow, fits);
            pool(up, down, |a, b| pace(a, b) == Pace::Usual, |_, _| true);
        } else if let Some(before) = before {
            self.held = before;
        }
        let mut netted = Vec::new();
        for _ in kept..self.held() {
            let fronts = self
                .held
                .iter()
                .filter_map(|(point, it)| Some((it.front()?.time, point)));
            let point = fronts.min().map_or(Point::Upstream, |it| it.1);
            let oldest = self.held[point].pop_front();
            netted.extend(oldest.map(|it| self.outcome(&it)));
        }
        netted
    }

    fn outcome(&self, held: &Held) -> Netted {
        let size = payload(&held.sighting);
        let is_long = |it: u32| it + 20 + UDP_HEADER > ETHERNET_MTU;
        let grain = self.grain.map_or(size, |usual| match held.first_part {
            // The size changes as QUIC finds the path's MTU.
            own if held.is_anchor && own < size && own % usual != 0 && !is_long(own) => own,
            own if own > 0 && own < size => usual,
            _ if is_long(size) || size.is_multiple_of(usual) => usual,
            _ => size,
        });
        let grain = grain.max(size.div_ceil(MAX_DATAGRAMS)).max(1);
        Netted {
            sighting: held.sighting,
            datagrams: size.div_ceil(grain),
            missing: held.left,
            grain,
        }
    }
}

/// An edit changes a length by any amount. Only a bundle is made up exactly of several datagrams, or
/// begins with one of half its size.
fn is_proof(it: &Held) -> bool {
    let is_long = it.sighting.is(Sighting::OFFLOADED) && payload(&it.sighting) >= 2 * it.first_part;
    (it.parts > 1 && it.left == 0) || (it.is_anchor && is_long)
}

/// The places of packets that begin alike, and like no other.
fn anchors(
    identity: &Identity,
    up: &mut [Held],
    down: &mut [Held],
    pace: impl Fn(&Sighting, &Sighting) -> Pace,
) -> Vec<(usize, usize)> {
    let [upstream, downstream] = [&*up, &*down].map(|side| {
        let mut places = HashMap::<_, Option<usize>>::default();
        for (place, it) in side.iter().enumerate().filter(|(_, it)| it.is_untouched()) {
            let only = places.entry(bundle_anchor(identity, &it.sighting));
            only.and_modify(|only| *only = None).or_insert(Some(place));
        }
        places
    });
    let both = upstream
        .iter()
        .filter_map(|(key, &one)| Some((one?, (*downstream.get(key)?)?)));
    let is_timely = |&(one, other): &(usize, usize)| {
        pace(&up[one].sighting, &down[other].sighting) <= Pace::Slow
    };
    let mut anchors: Vec<_> = both.filter(is_timely).collect();
    anchors.sort_unstable();
    for &(one, other) in &anchors {
        (up[one].is_anchor, down[other].is_anchor) = (true, true);
    }
    anchors
}

fn cancel(one: &mut Held, other: &mut Held) {
    let bytes = one.left.min(other.left);
    for held in [one, other] {
        held.left -= bytes;
        held.parts += 1;
        if held.parts == 1 {
            held.first_part = bytes;
        }
    }
}

/// Nets an anchor, and what follows it until both points are at the end of a packet.
fn follow(up: &mut [Held], down: &mut [Held], pace: impl Fn(&Sighting, &Sighting) -> Pace) {
    let (mut one, mut other) = (0, 0);
    loop {
        cancel(&mut up[one], &mut down[other]);
        let (next, open) = match (up[one].left, down[other].left) {
            (0, 0) => return,
            (0, open) => (up.get(one + 1).inspect(|_| one += 1), open),
            (open, _) => (down.get(other + 1).inspect(|_| other += 1), open),
        };
        // A datagram is in one bundle, though two bundles may overlap.
        let goes_on = |it: &Held| {
            !it.is_anchor
                && it.is_untouched()
                && (it.left <= open || it.sighting.is(Sighting::OFFLOADED))
        };
        if !next.is_some_and(goes_on)
            || pace(&up[one].sighting, &down[other].sighting) > Pace::Usual
        {
            return;
        }
    }
}

/// Nets what is left, first come first served, where the times and the sizes allow it.
fn pool(
    up: &mut [Held],
    down: &mut [Held],
    is_timely: impl Fn(&Sighting, &Sighting) -> bool,
    fits: impl Fn(u32, u32) -> bool,
) {
    /// Packets that may be passed over for their size.
    const REACH: usize = 32;
    let mut waiting: VecDeque<&mut Held> = down.iter_mut().filter(|it| it.left > 0).collect();
    for one in up.iter_mut() {
        let mut place = 0;
        while one.left > 0 && place < waiting.len().min(REACH) {
            let other = &mut *waiting[place];
            let is_timely = is_timely(&one.sighting, &other.sighting);
            if is_timely && fits(one.left, other.left) {
                cancel(one, other);
            }
            if other.left == 0 || (!is_timely && other.time < one.time) {
                waiting.remove(place);
            } else if is_timely {
                place += 1;
            } else {
                break;
            }
        }
    }
}

/// The commonest size of the wire's datagrams, of those that were found in a bundle. If both points
/// have only bundles, their commonest divisor.
fn grain(up: &[Held], down: &[Held]) -> Option<u32> {
    let bundles = || {
        up.iter()
            .chain(down)
            .filter(|it| it.parts > 0 && it.first_part < payload(&it.sighting))
    };
    let commonest = |mut sizes: Vec<u32>| {
        sizes.sort_unstable();
        let runs = sizes.chunk_by(u32::eq).map(|run| (run.len(), run[0]));
        runs.max().map(|run| run.1)
    };
    let divisor = |it: &Held| {
        let (mut one, mut other) = (payload(&it.sighting), it.first_part);
        while other != 0 {
            (one, other) = (other, one % other);
        }
        if one >= LEAST_DIVISOR {
            one
        } else {
            it.first_part
        }
    };
    let sizes = || bundles().map(divisor);
    commonest(sizes().filter(|&size| size < ETHERNET_MTU).collect())
        .or_else(|| commonest(sizes().collect()))
}
