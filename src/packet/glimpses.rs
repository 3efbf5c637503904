//! A bounded sample of a point's frames as they are, whatever the rules make of them.
//!
//! It holds the copies, what is inside tunnels, and the multicast that is skipped. So the rules
//! about those can be drawn afresh from each sample.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::identity::hash;
use super::view::{AT_ONCE, Form, USUAL_STAY, View};
use super::{Channel, Checksum, Sighting};
use crate::time::{Nanos, SECOND, Time};

/// A packet that comes again later than this was sent again.
pub const LONGEST_STAY: Nanos = 2 * SECOND;
/// The prints that are kept of each channel.
const PRINTS: usize = 16;
/// Identical packets never fill a sample. So many frames for each place in it thin it out too.
const FRAMES_EACH: usize = 8;

/// All frames of one packet, and of those that are identical to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Glimpse {
    /// The first, unwrapped.
    pub sighting: Sighting,
    /// The link of the first.
    pub link: u16,
    /// The frames in the view of the first.
    pub frames: u32,
    /// Those of them that soon follow another.
    pub soon: u32,
    /// Those that follow another at once.
    pub at_once: u32,
    /// The frames in other views.
    pub elsewhere: u32,
    /// The longest wait for a frame that may be a copy.
    pub stay: Nanos,
    /// Whether it had other addresses or ports in another view.
    pub is_translated: bool,
    /// Whether it was seen outside a tunnel.
    pub is_bare: bool,
    /// A hash of the tunnel packet that it was seen in.
    pub wrapping: Option<u32>,
    /// Those of the first frame.
    pub checksum: Checksum,
}

/// The packets of one channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Broadcasts {
    /// The channel.
    pub channel: Channel,
    /// The first.
    pub first: Sighting,
    /// When the last came.
    pub until: Time,
    /// How many.
    pub packets: u64,
    /// The lowest of their prints, in order.
    pub prints: Vec<u32>,
}

impl Broadcasts {
    /// Whether it is too steady and too fast for the announcements that hosts make.
    pub fn is_stream(&self) -> bool {
        let seconds = (self.until - self.first.time).saturating_abs() / SECOND;
        self.packets >= 20.max(5 * seconds as u64)
    }
}

/// What a point showed over a stretch of time. Two points choose the same packets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Glimpses {
    /// A fair sample of unicast packets.
    pub packets: Vec<Glimpse>,
    /// All ranks in it are lower than this.
    pub limit: u64,
    /// A sample of those in tunnels, however few they are among the rest.
    pub tunnelled: Vec<Glimpse>,
    /// Multicast, broadcast and link-local traffic.
    pub channels: Vec<Broadcasts>,
}

impl Glimpses {
    /// Whether [`Glimpses::packets`] would hold this packet, had the point seen it.
    pub fn would_hold(&self, sighting: &Sighting) -> bool {
        rank(sighting) < self.limit
    }

    /// Whether many packets come more than once, for all that one point can tell.
    pub fn suggest_copies(&self) -> bool {
        let is_copied = |it: &&Glimpse| {
            let is_doubled =
                it.at_once * 2 >= it.frames && it.frames <= 2 * (it.frames - it.at_once);
            it.elsewhere > 0 || is_doubled || (it.at_once > 0 && it.sighting.is(Sighting::STREAM))
        };
        let copied = self.packets.iter().filter(is_copied).count();
        copied >= 3 && copied * 10 >= self.packets.len()
    }
}

/// One frame, on its way into a sample.
#[derive(Clone, Copy)]
pub(super) struct Shown<'a> {
    pub sighting: &'a Sighting,
    pub view: View,
    pub wrapping: Option<u32>,
}

struct Open {
    glimpse: Glimpse,
    form: Form,
    tag: u16,
    latest: Time,
}

/// Keeps the packets of lowest rank.
struct Lowest {
    room: usize,
    limit: u64,
    /// The frames since the limit last fell.
    frames: usize,
    kept: HashMap<u64, Open>,
}

/// What no NAT, tunnel or hop changes. The numbers of TCP are used only where there is no ID.
#[inline(always)]
fn rank(sighting: &Sighting) -> u64 {
    let number = match sighting.id {
        0 => sighting.seq.wrapping_add(sighting.ack.rotate_left(16)),
        id => id.into(),
    };
    (sighting.content ^ u64::from(number)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Lowest {
    fn new(room: usize) -> Lowest {
        Lowest {
            room,
            limit: if room == 0 { 0 } else { u64::MAX },
            frames: 0,
            kept: HashMap::default(),
        }
    }

    #[inline(always)]
    fn wants(&self, sighting: &Sighting) -> bool {
        rank(sighting) < self.limit
    }

    fn add(&mut self, frame: Shown<'_>, checksum: Checksum) {
        let Shown { sighting, view, .. } = frame;
        let (form, tag) = (Form::of(&sighting.flow), view.tag(sighting));
        let mut print = view.print(false, sighting);
        let is_another_packet = |open: &Open| {
            let first = &open.glimpse.sighting;
            let is_near = (sighting.time - open.latest).saturating_abs() <= LONGEST_STAY;
            open.form != form
                && !(is_near && open.tag != tag && open.form.may_become(first.ttl, sighting))
        };
        if self.kept.get(&print).is_some_and(is_another_packet) {
            print = hash(print, form.bits().into(), 0);
        }
        self.frames += 1;
        if let Some(open) = self.kept.get_mut(&print) {
            open.add(frame, form, tag);
            return self.thin_out();
        }
        let glimpse = Glimpse {
            sighting: *sighting,
            link: view.link,
            frames: 1,
            soon: 0,
            at_once: 0,
            elsewhere: 0,
            stay: 0,
            is_translated: false,
            is_bare: frame.wrapping.is_none(),
            wrapping: frame.wrapping,
            checksum,
        };
        let open = Open {
            glimpse,
            form,
            tag,
            latest: sighting.time,
        };
        self.kept.insert(print, open);
        self.thin_out();
    }

    fn thin_out(&mut self) {
        if self.kept.len() >= self.room || self.frames >= self.room * FRAMES_EACH {
            let limit = self.limit / 2;
            self.kept.retain(|_, it| rank(&it.glimpse.sighting) < limit);
            (self.limit, self.frames) = (limit, 0);
        }
    }

    fn take(&mut self) -> Vec<Glimpse> {
        let kept = std::mem::replace(self, Lowest::new(self.room)).kept;
        let mut glimpses: Vec<_> = kept.into_values().map(|open| open.glimpse).collect();
        glimpses.sort_unstable_by_key(|it| (it.sighting.frame, it.sighting.time, it.sighting.flow));
        glimpses
    }
}

impl Open {
    fn add(&mut self, frame: Shown<'_>, form: Form, tag: u16) {
        let glimpse = &mut self.glimpse;
        let gap = (frame.sighting.time - self.latest).saturating_abs();
        glimpse.is_bare |= frame.wrapping.is_none();
        glimpse.wrapping = glimpse.wrapping.or(frame.wrapping);
        let is_elsewhere = tag != self.tag && gap <= LONGEST_STAY;
        if is_elsewhere || gap <= USUAL_STAY {
            glimpse.stay = glimpse.stay.max(gap);
        }
        if is_elsewhere {
            glimpse.elsewhere = glimpse.elsewhere.saturating_add(1);
            glimpse.is_translated |= form != self.form;
        } else if glimpse.frames < u32::MAX / 4 {
            glimpse.frames += 1;
            glimpse.soon += u32::from(gap <= USUAL_STAY);
            glimpse.at_once += u32::from(gap <= AT_ONCE);
            (self.latest, self.tag) = (frame.sighting.time, tag);
        }
    }
}

/// Gathers [`Glimpses`].
pub(super) struct Glimpser {
    packets: Lowest,
    tunnelled: Lowest,
    channels: HashMap<Channel, Broadcasts>,
}

impl Glimpser {
    /// Keeps fewer than `room` packets, and an eighth as many of tunnels and of channels.
    pub fn new(room: usize) -> Glimpser {
        Glimpser {
            packets: Lowest::new(room),
            tunnelled: Lowest::new(room / 8),
            channels: HashMap::default(),
        }
    }

    /// Whether it would keep this packet, if it is in no tunnel.
    #[inline(always)]
    pub fn wants(&self, sighting: &Sighting) -> bool {
        self.packets.wants(sighting)
    }

    #[inline(always)]
    pub fn wants_in(&self, sighting: &Sighting, is_wrapped: bool) -> bool {
        self.wants(sighting) || (is_wrapped && self.tunnelled.wants(sighting))
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.packets.room > 0
    }

    #[inline(never)]
    pub fn add(&mut self, frame: Shown<'_>, checksum: Checksum) {
        if frame.wrapping.is_some() && self.tunnelled.wants(frame.sighting) {
            self.tunnelled.add(frame, Checksum::Unknown);
        }
        if self.packets.wants(frame.sighting) {
            self.packets.add(frame, checksum);
        }
    }

    pub fn add_to(&mut self, channel: Channel, sighting: &Sighting) {
        // Chatter from many hosts must leave room for a stream that begins later.
        let room = self.tunnelled.room / if channel.is_routable() { 1 } else { 2 };
        if self.channels.len() >= room && !self.channels.contains_key(&channel) {
            return;
        }
        let seen = self.channels.entry(channel).or_insert_with(|| Broadcasts {
            channel,
            first: *sighting,
            until: sighting.time,
            packets: 0,
            prints: Vec::new(),
        });
        (seen.until, seen.packets) = (sighting.time, seen.packets + 1);
        let print = View::default().print(false, sighting) as u32;
        if let Err(place @ ..PRINTS) = seen.prints.binary_search(&print) {
            seen.prints.truncate(PRINTS - 1);
            seen.prints.insert(place, print);
        }
    }

    /// Ends the sample, and begins another.
    pub fn take(&mut self) -> Glimpses {
        let mut channels: Vec<_> = self.channels.drain().map(|(_, it)| it).collect();
        channels.sort_unstable_by_key(|it| it.channel);
        Glimpses {
            limit: self.packets.limit,
            packets: self.packets.take(),
            tunnelled: self.tunnelled.take(),
            channels,
        }
    }
}
