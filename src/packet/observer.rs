//! Takes one point's frames through decoding, de-duplication, gathering and splitting.

use super::decode::DataFrame;
use super::filter::Selection;
use super::fragments::{Contents, Gatherer};
use super::identity::{announced_mss, sight};
use super::mirror::MirrorFilter;
use super::segments::Splitter;
use super::wireless::{Wireless, subframes};
use super::{
    Decoder, Filter, Flow, Frame, Identity, Packet, ProbeLinks, Sighting, Sink, Skip, SkipCounts,
    common,
};
use crate::time::{MILLISECOND, Time};

/// The longest IP packet on an ordinary wire.
pub const ETHERNET_MTU: u32 = 1500;
/// How long fragments wait for the rest of their datagram.
const FRAGMENT_PATIENCE: i64 = 50 * MILLISECOND;
/// Packets in one look for mirror copies.
const MIRROR_LOOK: u32 = 2048;

/// The times of this many unreadable frames are kept until they are taken.
const MAX_UNREADABLE: usize = 1 << 14;
/// Fewer frames than this, or shorter ones, that lack part of their packet were sent that way.
const CUT_FRAMES: u64 = 3;
const SHORTEST_FRAME: usize = 60;

/// How frames become sightings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    /// Tunnels and multicast.
    pub decoder: Decoder,
    /// Which packets to monitor.
    pub filter: Option<Filter>,
    /// What identifies a packet.
    pub identity: Identity,
    /// How many bytes of each IP packet both points are sure to have captured.
    pub depth: u32,
    /// The longest IP packet on the wire.
    pub mtu: u32,
    /// Remove mirror copies.
    pub dedup: bool,
    /// The probe links, which are skipped.
    pub links: ProbeLinks,
}

/// What an observer noticed besides the packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct Observations {
    /// Frames given to it.
    pub frames: u64,
    /// Frames that are not monitored.
    pub skipped: SkipCounts,
    /// Packets longer than the MTU.
    pub offloaded: u64,
    /// Fragments.
    pub fragments: u64,
    /// The least of a packet that was captured, if that was less than its identity reads.
    pub shallowest: Option<u32>,
    /// Whether there are mirror copies that are not being removed.
    pub sees_mirror_copies: bool,
}

/// Turns one point's frames into sightings.
pub struct Observer {
    rules: Rules,
    /// Whether the rules allow the short path.
    is_plain: bool,
    /// Whether the next frame may take it: no fragment waits, and no look for copies is on.
    is_calm: bool,
    class: u16,
    observations: Observations,
    selection: Option<Selection>,
    wireless: Wireless,
    unreadable: Vec<Time>,
    /// Frames that were cut short before they reached the capture.
    cut_frames: u64,
    splitter: Splitter,
    gatherer: Gatherer,
    mirror: MirrorFilter,
    /// Packets left in this look for mirror copies, and copies found in it.
    look: (u32, u32),
}

impl Observer {
    /// An observer that has seen nothing.
    pub fn new(rules: Rules) -> Observer {
        Observer {
            observations: Observations::default(),
            selection: rules.filter.clone().map(Selection::new),
            wireless: Wireless::default(),
            unreadable: Vec::new(),
            cut_frames: 0,
            splitter: Splitter::new(rules.mtu),
            gatherer: Gatherer::new(FRAGMENT_PATIENCE),
            mirror: MirrorFilter::new(),
            look: (MIRROR_LOOK, 0),
            is_calm: false,
            class: 0,
            is_plain: !rules.dedup
                && !rules.decoder.decap
                && rules.depth == u32::MAX
                && rules.filter.is_none(),
            rules,
        }
    }

    /// What it has noticed so far.
    pub fn observations(&self) -> Observations {
        let (left, copies) = self.look;
        let in_this_look = copies >= 3 && copies * 10 >= MIRROR_LOOK - left;
        Observations {
            sees_mirror_copies: self.observations.sees_mirror_copies || in_this_look,
            ..self.observations
        }
    }

    /// The times of the frames since the last call that may hold a packet, but cannot be read.
    pub fn take_unreadable(&mut self) -> impl Iterator<Item = Time> {
        self.unreadable.drain(..)
    }

    /// Why the filter cannot be used on these frames, if it cannot.
    pub fn filter_failure(&self) -> Option<&str> {
        self.selection.as_ref()?.failure.as_deref()
    }

    /// Starts another look for mirror copies, which is too slow to run on every packet.
    pub fn look_for_mirror_copies(&mut self) {
        if self.look.0 == 0 {
            self.observations = self.observations();
            (self.look, self.is_calm) = ((MIRROR_LOOK, 0), false);
        }
    }

    /// Changes the longest IP packet on the wire.
    pub fn set_mtu(&mut self, mtu: u32) {
        self.rules.mtu = mtu;
        self.splitter.set_mtu(mtu);
    }

    /// Changes the probe links that are skipped.
    pub fn set_links(&mut self, links: &ProbeLinks) {
        self.rules.links.clone_from(links);
    }

    /// Sets the class of the frames that follow.
    #[inline(always)]
    pub fn set_class(&mut self, class: u16) {
        self.class = class;
    }

    /// Gives `sink` the sightings that this frame yields: none, one or several.
    #[inline(always)]
    pub fn frame(&mut self, frame: &Frame<'_>, sink: &mut impl Sink) {
        self.observations.frames += 1;
        if self.is_calm {
            let (seed, class) = (self.rules.identity.seed, self.class);
            if let Some(sighting) = common::sight_v4(frame, seed) {
                if self.is_ordinary(&sighting) {
                    return sink.accept(Sighting { class, ..sighting });
                }
            } else if let Some(sighting) = common::sight_v6(frame, seed)
                && self.is_ordinary(&sighting)
            {
                return sink.accept(Sighting { class, ..sighting });
            }
        }
        self.any_frame(Frame { ..*frame }, &mut |sighting| sink.accept(sighting));
        self.is_calm = self.is_plain && self.look.0 == 0 && self.gatherer.is_empty();
    }

    #[inline(always)]
    fn is_ordinary(&self, sighting: &Sighting) -> bool {
        sighting.ip_len <= self.rules.mtu && !self.is_link_traffic(&sighting.flow)
    }

    #[inline(never)]
    fn any_frame(&mut self, frame: Frame<'_>, sink: &mut impl FnMut(Sighting)) {
        if !frame.link.may_be_wifi() {
            return self.single_frame(&frame, sink);
        }
        match DataFrame::read(frame.link, frame.data) {
            Ok(data) if self.wireless.is_repeat(&data) => self.skip(Skip::WifiRetry),
            Ok(data) if data.is_aggregate => {
                subframes(frame, data.body).for_each(|subframe| match subframe {
                    Ok(subframe) => self.single_frame(&subframe, sink),
                    Err(reason) => self.skip_frame(&frame, reason),
                })
            }
            Err(Skip::Encrypted) if self.wireless.is_neighbours(&frame) => {
                self.skip(Skip::Encrypted)
            }
            _ => self.single_frame(&frame, sink),
        }
    }

    /// A frame that holds one packet at most.
    #[inline(never)]
    fn single_frame(&mut self, frame: &Frame<'_>, sink: &mut impl FnMut(Sighting)) {
        let packet = match self.rules.decoder.decode(frame) {
            Ok(packet) if self.is_link_traffic(&packet.flow) => return self.skip(Skip::ProbeLink),
            Ok(packet) => packet,
            Err(reason) => return self.skip_frame(frame, reason),
        };
        if let Some(selection) = &mut self.selection
            && packet.fragment.is_none()
            && !selection.accepts(frame, &packet)
        {
            return self.skip(Skip::Filtered);
        }
        let identity = self.rules.identity;
        let mut sighting = self.sight(frame, &packet);
        if (self.rules.dedup || self.look.0 > 0) && self.is_removed_copy(frame, &packet, &sighting)
        {
            return self.skip(Skip::MirrorCopy);
        }
        if !self.gatherer.is_empty() {
            self.gatherer.expire(frame.time, sink);
        }
        if packet.fragment.is_some() {
            return self.gather(frame, &packet, sighting, sink);
        }
        if packet.ip_len > self.rules.mtu {
            self.observations.offloaded += 1;
            sighting.flags |= Sighting::OFFLOADED;
            if identity.is_range(&sighting) {
                return self.splitter.split(sighting, sink);
            }
        } else if let Some(mss) = announced_mss(&packet) {
            self.splitter.learn(&packet.flow, mss);
        }
        sink(sighting);
    }

    /// Releases fragments that have waited in vain until `now`.
    pub fn expire(&mut self, now: Time, sink: &mut impl FnMut(Sighting)) {
        self.gatherer.expire(now, sink);
    }

    /// Releases everything that is held.
    pub fn flush(&mut self, sink: &mut impl FnMut(Sighting)) {
        self.gatherer.flush(sink);
    }

    #[inline(always)]
    fn sight(&mut self, frame: &Frame<'_>, packet: &Packet<'_>) -> Sighting {
        let Rules {
            depth, identity, ..
        } = self.rules;
        let class = self.class;
        if packet.header_len > depth
            && let Ok(shortened) = Decoder::shortened(packet, depth)
        {
            return Sighting {
                class,
                ..sight(frame, &shortened, depth, identity.seed).0
            };
        }
        let (sighting, wanted) = sight(frame, packet, depth, identity.seed);
        if packet.transport.len() < wanted {
            self.note_cut(frame, packet);
        }
        Sighting { class, ..sighting }
    }

    /// A fragmented tunnel packet yields what it carries, once all of it has come.
    #[inline(never)]
    fn gather(
        &mut self,
        frame: &Frame<'_>,
        packet: &Packet<'_>,
        part: Sighting,
        sink: &mut impl FnMut(Sighting),
    ) {
        self.observations.fragments += 1;
        let unwrapped = (part.offset == 0).then(|| self.rules.decoder.unwrap(packet));
        let in_scope = |inner| self.rules.decoder.scope(&inner).map(|()| inner);
        let inner = unwrapped
            .flatten()
            .map(|it| it.and_then(in_scope))
            .transpose();
        let monitored = inner.ok().flatten().unwrap_or(*packet);
        let is_selected = (self.selection.as_mut())
            .is_none_or(|it| it.accepts_fragment(frame, packet, &monitored));
        let contents = match inner.and_then(|it| {
            if is_selected {
                Ok(it)
            } else {
                Err(Skip::Filtered)
            }
        }) {
            Ok(Some(inner)) if inner.fragment.is_none() => {
                Contents::Tunnelled(self.sight(frame, &inner))
            }
            Ok(_) => Contents::Itself,
            Err(reason) => {
                self.skip_frame(frame, reason);
                Contents::Skipped
            }
        };
        self.gatherer.add(packet, part, contents, sink);
    }

    fn skip_frame(&mut self, frame: &Frame<'_>, reason: Skip) {
        if reason.is_unreadable() && self.unreadable.len() < MAX_UNREADABLE {
            self.unreadable.push(frame.time);
        }
        self.skip(reason);
    }

    fn skip(&mut self, reason: Skip) {
        self.observations.skipped[reason as usize] += 1;
    }

    #[inline(always)]
    fn is_link_traffic(&self, flow: &Flow) -> bool {
        self.rules.links.carry(flow)
    }

    #[inline]
    fn note_cut(&mut self, frame: &Frame<'_>, packet: &Packet<'_>) {
        let captured = packet.header_len + packet.transport.len() as u32;
        if captured >= packet.ip_len {
            return;
        }
        // ERSPAN and packet brokers cut frames too, and then the capture takes them to be whole.
        let by_snaplen = frame.data.len() < frame.wire_len as usize;
        let by_mirror = !by_snaplen && frame.data.len() >= SHORTEST_FRAME;
        self.cut_frames += u64::from(by_mirror);
        let is_cut = by_snaplen || (by_mirror && self.cut_frames >= CUT_FRAMES);
        if is_cut && captured < self.observations.shallowest.unwrap_or(self.rules.depth) {
            self.observations.shallowest = Some(captured);
        }
    }

    fn is_removed_copy(
        &mut self,
        frame: &Frame<'_>,
        packet: &Packet<'_>,
        sighting: &Sighting,
    ) -> bool {
        let is_copy = self.mirror.is_copy(frame, packet, sighting);
        if !self.rules.dedup {
            self.look = (self.look.0 - 1, self.look.1 + u32::from(is_copy));
        }
        is_copy && self.rules.dedup
    }
}
