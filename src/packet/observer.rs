//! Takes one point's frames through decoding, splitting, the removal of copies, and gathering.

use super::copies::CopyFilter;
use super::decode::{DataFrame, is_tunnel_port};
use super::filter::Selection;
use super::fragments::{Contents, Gatherer};
use super::glimpses::{Glimpser, Shown};
use super::identity::{announced_mss, read_as_icmp, sight};
use super::segments::Splitter;
use super::view::View;
use super::wireless::{Wireless, subframes};
use super::{
    Channel, Checksum, Decoder, Frame, Glimpses, InnerFlows, Packet, ProbeLinks, Rules, Sighting,
    Sink, Skip, SkipCounts, Tunnel, common, protocol,
};
use crate::time::{MILLISECOND, Time};

/// How long fragments wait for the rest of their datagram.
const FRAGMENT_PATIENCE: i64 = 50 * MILLISECOND;
/// The times of this many unreadable frames are kept until they are taken.
const MAX_UNREADABLE: usize = 1 << 14;
/// Fewer frames than this, or shorter ones, that lack part of their packet were sent that way.
const CUT_FRAMES: u64 = 3;
const SHORTEST_FRAME: usize = 60;
/// A broker cuts frames at a multiple of this. What follows may be its timestamp or another trailer.
const SLICE_STEP: usize = 32;

/// What an observer noticed besides the packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct Observations {
    /// Frames given to it.
    pub frames: u64,
    /// Frames that are not monitored.
    pub skipped: SkipCounts,
    /// Packets longer than the MTU.
    pub offloaded: u64,
    /// Those of them that are longer than their connection's SYNs allow on the wire.
    pub beyond_mss: u64,
    /// The longest of them that the SYNs do allow: a jumbo frame.
    pub longest_within_mss: u32,
    /// Fragments.
    pub fragments: u64,
    /// The least of a packet that was captured, if that was less than its identity reads.
    pub shallowest: Option<u32>,
    /// The first tunnel that was unwrapped.
    pub unwrapped: Option<Tunnel>,
}

/// The work that a frame of the [`common`] kind needs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    /// None but to read it.
    Least,
    /// It may be a copy, or a tunnel on an unusual port.
    Some,
    /// As much as any frame.
    All,
}

/// A packet in a frame, and what is kept of it.
#[derive(Clone, Copy)]
struct Layer<'a> {
    packet: Packet<'a>,
    sighting: Sighting,
    /// How much of its transport its identity reads.
    wanted: usize,
}

/// Turns one point's frames into sightings.
pub struct Observer {
    rules: Rules,
    /// What the rules call for, and what the next frame needs: all, while a fragment waits.
    usual_work: Work,
    work: Work,
    class: u16,
    observations: Observations,
    selection: Option<Selection>,
    wireless: Wireless,
    unreadable: Vec<Time>,
    /// Frames that were cut short before they reached the capture.
    cut_frames: u64,
    splitter: Splitter,
    gatherer: Gatherer,
    copies: Option<CopyFilter>,
    glimpser: Glimpser,
    /// Whether any UDP may be a tunnel, whatever its port.
    opens_any_port: bool,
    inner_flows: InnerFlows,
}

impl Observer {
    /// An observer that has seen nothing.
    pub fn new(rules: Rules) -> Observer {
        let mut observer = Observer {
            rules: Rules::new(rules.identity),
            usual_work: Work::All,
            work: Work::All,
            class: 0,
            observations: Observations::default(),
            selection: None,
            wireless: Wireless::default(),
            unreadable: Vec::new(),
            cut_frames: 0,
            splitter: Splitter::new(rules.mtu),
            gatherer: Gatherer::new(FRAGMENT_PATIENCE),
            copies: None,
            glimpser: Glimpser::new(0),
            opens_any_port: false,
            inner_flows: InnerFlows::default(),
        };
        observer.set_rules(rules);
        observer
    }

    /// Goes on under other rules.
    pub fn set_rules(&mut self, rules: Rules) {
        if rules.filter != self.rules.filter {
            self.selection = rules.filter.clone().map(Selection::new);
        }
        if (&rules.copies, rules.identity) != (&self.rules.copies, self.rules.identity) {
            self.copies = (rules.copies.clone()).map(|it| CopyFilter::new(it, rules.identity));
        }
        self.splitter.set_mtu(rules.mtu);
        self.opens_any_port |= rules.decoder.decap;
        self.rules = rules;
        self.plan_work();
    }

    fn plan_work(&mut self) {
        let rules = &self.rules;
        let reads_more =
            rules.depth != u32::MAX || rules.filter.is_some() || rules.verifies_checksums;
        self.work = Work::All;
        self.usual_work = if reads_more {
            Work::All
        } else if rules.copies.is_some() || self.opens_any_port || !rules.shifts.is_empty() {
            Work::Some
        } else {
            Work::Least
        };
    }

    /// What it has noticed so far.
    pub fn observations(&self) -> Observations {
        self.observations
    }

    /// From now on keeps [`Glimpses`] of fewer than `room` packets.
    pub fn start_glimpsing(&mut self, room: usize) {
        self.glimpser = Glimpser::new(room);
    }

    /// The glimpses since the last call.
    pub fn take_glimpses(&mut self) -> Glimpses {
        self.glimpser.take()
    }

    /// The flows that it has seen inside the tunnels that it does not unwrap.
    pub fn into_inner_flows(self) -> InnerFlows {
        self.inner_flows
    }

    /// The times of the frames since the last call that may hold a packet, but cannot be read.
    pub fn take_unreadable(&mut self) -> impl Iterator<Item = Time> {
        self.unreadable.drain(..)
    }

    /// Why the filter cannot be used on these frames, if it cannot.
    pub fn filter_failure(&self) -> Option<&str> {
        self.selection.as_ref()?.failure.as_deref()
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
        if self.work == Work::Least {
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
        self.other_frame(Frame { ..*frame }, sink);
    }

    #[inline(always)]
    fn is_ordinary(&self, sighting: &Sighting) -> bool {
        sighting.ip_len <= self.rules.mtu
            && !self.glimpser.wants(sighting)
            && !self.rules.links.carry(&sighting.flow)
    }

    #[inline(never)]
    fn other_frame(&mut self, frame: Frame<'_>, sink: &mut impl Sink) {
        let seed = self.rules.identity.seed;
        if self.work == Work::Some
            && let Some(mut sighting) =
                common::sight_v4(&frame, seed).or_else(|| common::sight_v6(&frame, seed))
            && self.is_ordinary(&sighting)
            && (sighting.is_tcp() || !self.opens_any_port)
        {
            let (link_header, transport) = common::parts(&frame, &sighting);
            let view = View::new(&frame, link_header, false).of(&sighting, transport);
            sighting.class = self.class;
            self.rules.shifts.align(&mut sighting);
            if keeps(&mut self.copies, view, &mut sighting) {
                return sink.accept(sighting);
            }
            return self.skip(Skip::MirrorCopy);
        }
        self.any_frame(frame, &mut |sighting| sink.accept(sighting));
        self.work = match self.gatherer.is_empty() {
            true => self.usual_work,
            false => Work::All,
        };
    }

    #[inline(never)]
    fn any_frame(&mut self, frame: Frame<'_>, sink: &mut impl FnMut(Sighting)) {
        if !frame.link.may_be_wifi() {
            return self.single_frame(&frame, sink);
        }
        let data = DataFrame::read(frame.link, frame.data);
        if data.as_ref().is_ok_and(|it| it.is_retry) {
            self.wireless.take_failed_tries(&frame, |time| {
                if let Some(place) = self.unreadable.iter().rposition(|&it| it == time) {
                    self.unreadable.remove(place);
                }
            });
        }
        match data {
            Ok(data) if self.wireless.is_repeat(&data) => self.skip(Skip::WifiRetry),
            Ok(data) if data.is_aggregate => {
                subframes(frame, data.body).for_each(|subframe| match subframe {
                    Ok(subframe) => self.single_frame(&subframe, sink),
                    Err(reason) => self.skip_frame(&frame, reason),
                })
            }
            Err(reason @ (Skip::Encrypted | Skip::Malformed))
                if !self.wireless.may_hide_packet(&frame) =>
            {
                self.skip(reason)
            }
            _ => self.single_frame(&frame, sink),
        }
    }

    /// A frame that holds one packet at most.
    #[inline(never)]
    fn single_frame(&mut self, frame: &Frame<'_>, sink: &mut impl FnMut(Sighting)) {
        let decoder = self.rules.decoder;
        let outer = match decoder.with_decap(false).find(frame) {
            Ok(packet) => self.layer(frame, packet),
            Err(reason) => return self.skip_frame(frame, reason),
        };
        let inside = self.inside(frame, &outer);
        let inner = inside.as_ref().and_then(|it| it.as_ref().ok());
        self.glimpse(frame, &outer, inner);
        let is_fragment = outer.packet.fragment.is_some();
        let mut monitored = match &inside {
            Some(Ok(inner)) if decoder.decap && !is_fragment => *inner,
            Some(Err(reason)) if decoder.decap && !is_fragment => {
                return self.skip_frame(frame, *reason);
            }
            _ => outer,
        };
        if let Err(reason) = self.rules.admit(&monitored.packet) {
            return self.skip_frame(frame, reason);
        }
        if !self.is_selected(frame, &monitored) {
            return self.skip(Skip::Filtered);
        }
        match inner {
            Some(_) if decoder.decap && self.observations.unwrapped.is_none() => {
                self.observations.unwrapped = Tunnel::of(&outer.packet);
            }
            Some(inner) if !decoder.decap => {
                (self.inner_flows).mark(&mut monitored.sighting, &inner.packet.flow);
            }
            _ => {}
        }
        if self.rules.verifies_checksums && self.checksum(&outer, inner) == Checksum::Bad {
            monitored.sighting.flags |= Sighting::BAD_CHECKSUM;
        }
        self.note_cut(frame, &monitored);
        if !self.gatherer.is_empty() {
            self.gatherer.expire(frame.time, sink);
        }
        let view = match self.copies {
            Some(_) => View::new(frame, outer.packet.link_header, inner.is_some()),
            None => View::default(),
        };
        if monitored.packet.fragment.is_some() {
            // A mirror's tunnel is unwrapped in any case.
            let is_first = is_fragment && outer.sighting.offset == 0;
            let inside = is_first.then(|| decoder.unwrap(&outer.packet)).flatten();
            let inside = inside.map(|it| it.map(|packet| self.layer(frame, packet)));
            return self.gather(frame, view, monitored, inside, sink);
        }
        self.whole_packet(frame, view, &monitored, sink);
    }

    /// Whether the filter may select some of it. Fragments and segments meet the filter again.
    #[inline(always)]
    fn is_selected(
        &mut self,
        frame: &Frame<'_>,
        Layer {
            packet, sighting, ..
        }: &Layer<'_>,
    ) -> bool {
        let Some(selection) = &mut self.selection else {
            return true;
        };
        if packet.fragment.is_some() || selection.accepts(frame, packet) {
            return true;
        }
        let mut has_selected_segment = false;
        if packet.ip_len > self.rules.mtu && sighting.is(Sighting::STREAM) {
            self.splitter.split(*sighting, &mut |segment| {
                has_selected_segment |= selection.accepts_segment(frame, packet, segment.ip_len);
            });
        } else if let Some(mss) = announced_mss(packet) {
            self.splitter.learn(&packet.flow, mss);
        }
        has_selected_segment
    }

    #[inline(always)]
    fn whole_packet(
        &mut self,
        frame: &Frame<'_>,
        view: View,
        layer: &Layer<'_>,
        sink: &mut impl FnMut(Sighting),
    ) {
        let (packet, mut sighting) = (&layer.packet, layer.sighting);
        let view = view.of(&sighting, packet.transport);
        self.rules.shifts.align(&mut sighting);
        let is_long = packet.ip_len > self.rules.mtu;
        if is_long {
            sighting.flags |= Sighting::OFFLOADED;
            self.note_long(&sighting);
        } else if let Some(mss) = announced_mss(packet) {
            self.splitter.learn(&packet.flow, mss);
        }
        if !(is_long && self.rules.identity.is_range(&sighting)) {
            return match keeps(&mut self.copies, view, &mut sighting) {
                true => sink(sighting),
                false => self.skip(Skip::MirrorCopy),
            };
        }
        // One view may show whole what the next shows in segments, so each is judged alone.
        let mut left_out = Some(Skip::Filtered);
        self.splitter.split(sighting, &mut |mut segment| {
            if (self.selection.as_mut())
                .is_none_or(|it| it.accepts_segment(frame, packet, segment.ip_len))
            {
                left_out = left_out.and(Some(Skip::MirrorCopy));
                if keeps(&mut self.copies, view, &mut segment) {
                    left_out = None;
                    sink(segment);
                }
            }
        });
        if let Some(reason) = left_out {
            self.skip(reason);
        }
    }

    fn note_long(&mut self, sighting: &Sighting) {
        let seen = &mut self.observations;
        seen.offloaded += 1;
        match self.splitter.fits_announced(sighting) {
            Some(true) => seen.longest_within_mss = seen.longest_within_mss.max(sighting.ip_len),
            Some(false) => seen.beyond_mss += 1,
            None => {}
        }
    }

    /// What `outer` carries, if it is a tunnel packet or the first fragment of one.
    #[inline(always)]
    fn inside<'a>(
        &mut self,
        frame: &Frame<'_>,
        outer: &Layer<'a>,
    ) -> Option<Result<Layer<'a>, Skip>> {
        let (decoder, flow) = (self.rules.decoder, &outer.packet.flow);
        let is_on_unusual_port = match (flow.protocol(), flow.ports()) {
            (protocol::TCP, _) => return None,
            (protocol::UDP, Some((_, port))) => !is_tunnel_port(port),
            _ => false,
        };
        let is_worth_a_look =
            !is_on_unusual_port || self.opens_any_port || self.glimpser.wants(&outer.sighting);
        if outer.sighting.offset != 0
            || !is_worth_a_look
            || (decoder.as_protocol_1 && !decoder.decap)
        {
            return None;
        }
        let inner = decoder.with_decap(true).unwrap(&outer.packet)?;
        if is_on_unusual_port && inner.is_ok() && !self.opens_any_port {
            self.opens_any_port = true;
            self.plan_work();
        }
        Some(inner.map(|packet| self.layer(frame, packet)))
    }

    /// Shows the glimpser the innermost packet that the filter selects.
    #[inline(always)]
    fn glimpse(&mut self, frame: &Frame<'_>, outer: &Layer<'_>, inner: Option<&Layer<'_>>) {
        for (layer, is_wrapped) in [(inner, true), (Some(outer), false)] {
            let Some(Layer {
                packet, sighting, ..
            }) = layer.filter(|it| it.sighting.offset == 0)
            else {
                continue;
            };
            let channel = match self.rules.decoder.scope(packet) {
                Ok(()) if self.glimpser.wants_in(sighting, is_wrapped) => None,
                Err(reason) if self.glimpser.is_on() => match Channel::of(packet, reason) {
                    None => continue,
                    some => some,
                },
                _ => return,
            };
            let is_selected = (self.selection.as_mut()).is_none_or(|it| it.accepts(frame, packet));
            if !is_selected || self.rules.links.carry(&packet.flow) {
                continue;
            }
            if let Some(channel) = channel {
                self.glimpser.add_to(channel, sighting);
                // Its copies count as much as any packet's, once it is monitored.
                if self.rules.admit(packet).is_err() {
                    continue;
                }
            }
            let view = View::new(frame, outer.packet.link_header, inner.is_some());
            let shown = Shown {
                sighting,
                view: view.of(sighting, packet.transport),
                wrapping: is_wrapped.then(|| View::default().print(false, &outer.sighting) as u32),
            };
            let checksum = match self.glimpser.wants(sighting) {
                true => self.checksum(outer, inner),
                false => Checksum::Unknown,
            };
            return self.glimpser.add(shown, checksum);
        }
    }

    /// A packet that is yet to be cut, or has been joined, has no checksum of its own.
    #[inline(never)]
    fn checksum(&self, outer: &Layer<'_>, inner: Option<&Layer<'_>>) -> Checksum {
        if outer.packet.ip_len > self.rules.mtu {
            return Checksum::Unknown;
        }
        let own = Checksum::of(&outer.packet);
        match inner.map(|it| Checksum::of(&it.packet)) {
            Some(carried) if own != Checksum::Bad => carried,
            _ => own,
        }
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
    fn layer<'a>(&self, frame: &Frame<'_>, packet: Packet<'a>) -> Layer<'a> {
        let (depth, seed) = (self.rules.depth, self.rules.identity.seed);
        let (mut sighting, mut wanted) = sight(frame, &packet, depth, seed);
        if packet.header_len > depth
            && let Ok(shortened) = Decoder::shortened(&packet, depth)
        {
            (sighting, wanted) = (sight(frame, &shortened, depth, seed).0, 0);
        } else if sighting.flow.protocol() == protocol::ICMPV6 && !self.rules.decoder.as_protocol_1
        {
            read_as_icmp(&mut sighting, &packet, depth, seed);
        }
        sighting.class = self.class;
        Layer {
            packet,
            sighting,
            wanted,
        }
    }

    /// A fragmented tunnel packet yields what is `inside` it, once all of it has come.
    #[inline(never)]
    fn gather(
        &mut self,
        frame: &Frame<'_>,
        view: View,
        Layer {
            packet,
            mut sighting,
            ..
        }: Layer<'_>,
        inside: Option<Result<Layer<'_>, Skip>>,
        sink: &mut impl FnMut(Sighting),
    ) {
        self.observations.fragments += 1;
        if !keeps(&mut self.copies, view, &mut sighting) {
            return self.skip(Skip::MirrorCopy);
        }
        let admitted = |inner: Layer<'_>| self.rules.admit(&inner.packet);
        let admission = inside.map_or(Ok(()), |it| it.and_then(admitted));
        let inner = inside.and_then(Result::ok);
        let monitored = inner.map_or(packet, |it| it.packet);
        let is_selected = (self.selection.as_mut())
            .is_none_or(|it| it.accepts_fragment(frame, &packet, &monitored));
        let contents = admission.and_then(|()| match inner {
            _ if !is_selected => Err(Skip::Filtered),
            Some(mut inner) if inner.packet.fragment.is_none() => {
                self.note_cut(frame, &inner);
                self.rules.shifts.align(&mut inner.sighting);
                let is_kept = keeps(&mut self.copies, view, &mut inner.sighting);
                let contents = Contents::Tunnelled(inner.sighting);
                is_kept.then_some(contents).ok_or(Skip::MirrorCopy)
            }
            _ => Ok(Contents::Itself),
        });
        let contents = contents.unwrap_or_else(|reason| {
            self.skip_frame(frame, reason);
            Contents::Skipped
        });
        self.gatherer.add(&packet, sighting, contents, sink);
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

    #[inline]
    fn note_cut(&mut self, frame: &Frame<'_>, Layer { packet, wanted, .. }: &Layer<'_>) {
        let mut captured = packet.header_len as usize + packet.transport.len();
        // ERSPAN and packet brokers cut frames too, and then the capture takes them to be whole.
        let by_snaplen = frame.data.len() < frame.wire_len as usize;
        if captured >= packet.ip_len as usize || (!by_snaplen && frame.data.len() < SHORTEST_FRAME)
        {
            return;
        }
        let frame_len = packet.link_header.len() + captured;
        if !by_snaplen && frame_len > 2 * SLICE_STEP {
            captured -= (frame_len % SLICE_STEP).min(packet.transport.len());
        }
        if captured >= packet.header_len as usize + wanted {
            return;
        }
        self.cut_frames += u64::from(!by_snaplen);
        let least = self.observations.shallowest.unwrap_or(self.rules.depth);
        if (by_snaplen || self.cut_frames >= CUT_FRAMES) && captured < least as usize {
            self.observations.shallowest = Some(captured as u32);
        }
    }
}

/// False for a copy.
#[inline(always)]
fn keeps(copies: &mut Option<CopyFilter>, view: View, sighting: &mut Sighting) -> bool {
    match copies {
        Some(copies) => copies.keeps(view, sighting),
        None => true,
    }
}
