//! Nets byte ranges of a TCP stream or a fragmented datagram, however each point saw them cut.

use bytemuck::{Pod, Zeroable};

use crate::packet::{Flow, Identity, Sighting, hash};

/// Ranges of one point that can overlap at once; only endless repeats get near it.
const MAX_OPEN: usize = 256;
const SEQUENCE_SPACE: u64 = 1 << 32;

/// Bytes that one point saw and the other, so far, did not.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Range {
    /// The stream or datagram that the positions count in.
    family: u64,
    start: u64,
    end: u64,
    /// The packet that they came in.
    pub sighting: Sighting,
    /// The wire's segment size, if the other point showed it to be less than this packet's.
    grain: u32,
    /// 1 in a TCP stream, 0 in a datagram.
    in_stream: u32,
}

impl Range {
    /// A sighting's bytes: two ranges where sequence numbers wrap, else one.
    pub fn of(identity: &Identity, sighting: Sighting) -> impl Iterator<Item = Range> + use<> {
        let in_stream = identity.is_range(&sighting) && !sighting.is(Sighting::FRAGMENT);
        let flow = sighting.flow;
        let (family, start, length) = if in_stream {
            // Behind a NAT, the acknowledgement number is all that tells streams apart.
            let stream = if identity.nat { sighting.ack } else { 0 };
            (
                hash(identity.flow_hash(&flow), stream.into(), 1),
                sighting.seq.into(),
                sighting.stream_len(),
            )
        } else {
            let protocol = if flow.src.is_v4() { flow.protocol() } else { 0 };
            let hosts = identity.flow_hash(&Flow::new(flow.src, flow.dst, protocol, None));
            (
                hash(hosts, sighting.id.into(), 0),
                u64::from(sighting.offset),
                sighting.carried_len(),
            )
        };
        let end: u64 = start + u64::from(length.max(1));
        let whole = Range {
            family,
            start,
            end: end.min(SEQUENCE_SPACE),
            sighting,
            grain: 0,
            in_stream: in_stream.into(),
        };
        let wrapped = (end > SEQUENCE_SPACE).then(|| Range {
            start: 0,
            end: end - SEQUENCE_SPACE,
            ..whole
        });
        std::iter::once(whole).chain(wrapped)
    }

    /// The order in which a [`RangeNetter`] and a [`SegmentCounter`] take ranges.
    pub fn order(&self) -> (u64, u64) {
        (self.family, self.start)
    }

    /// Whether it begins where its packet does.
    pub fn is_head(&self) -> bool {
        self.start
            == if self.in_stream == 1 {
                u64::from(self.sighting.seq)
            } else {
                u64::from(self.sighting.offset)
            }
    }

    fn len(&self) -> u64 {
        self.end - self.start
    }

    /// Two whole datagrams that share an ID are still two datagrams.
    fn covers_part_of(&self, other: &Range) -> bool {
        let is_divisible = self.in_stream == 1
            || self.sighting.is(Sighting::FRAGMENT)
            || other.sighting.is(Sighting::FRAGMENT);
        is_divisible && self.start < other.end && other.start < self.end
    }

    fn without(self, other: &Range) -> impl Iterator<Item = Range> + use<> {
        let before = Range {
            end: other.start,
            ..self
        };
        let after = Range {
            start: other.end,
            ..self
        };
        [before, after]
            .into_iter()
            .filter(|part| part.start < part.end)
    }
}

/// Gives `left` the parts of `ranges`, which come in [`Range::order`], that only one point saw.
/// `is_timely` is as for [`RangeNetter::push`].
pub fn net_ranges<E>(
    ranges: impl Iterator<Item = Result<Range, E>>,
    mut is_timely: impl FnMut(&Sighting, &Sighting) -> bool,
    mut left: impl FnMut(Range) -> Result<(), E>,
) -> Result<(), E> {
    let (mut netter, mut parts) = (RangeNetter::default(), Vec::new());
    for range in ranges {
        netter.push(range?, &mut is_timely, &mut |part| parts.push(part));
        parts.drain(..).try_for_each(&mut left)?;
    }
    netter.finish(&mut |part| parts.push(part));
    parts.into_iter().try_for_each(left)
}

/// Takes ranges in [`Range::order`], and gives back the parts that only one point saw.
#[derive(Default)]
pub struct RangeNetter {
    position: (u64, u64),
    /// By point: what a later range could still cover, and the grain found in this family.
    open: [Vec<Range>; 2],
    grain: [u32; 2],
}

impl RangeNetter {
    /// Nets `range` against the other point's. `is_timely` says whether two sightings, upstream
    /// first, can be one passage; it is asked only of ranges that overlap.
    pub fn push(
        &mut self,
        range: Range,
        is_timely: &mut impl FnMut(&Sighting, &Sighting) -> bool,
        left: &mut impl FnMut(Range),
    ) {
        if range.family != self.position.0 {
            self.finish(left);
        } else if range.start != self.position.1 {
            self.retire(range.start, left);
        }
        self.position = range.order();
        let own = range.sighting.point() as usize;
        self.grain[own] = self.grain[own].max(range.grain);
        let mut parts = vec![range];
        while let Some(part) = parts.pop() {
            let mut in_order = |other: &Range| match own {
                0 => is_timely(&part.sighting, &other.sighting),
                _ => is_timely(&other.sighting, &part.sighting),
            };
            let others = &mut self.open[1 - own];
            let Some(index) = others
                .iter()
                .position(|other| other.covers_part_of(&part) && in_order(other))
            else {
                self.open[own].push(part);
                continue;
            };
            let other = others.swap_remove(index);
            others.extend(other.without(&part));
            parts.extend(part.without(&other));
            self.learn_grain(&part.sighting, &other.sighting);
        }
        if self.open[own].len() > MAX_OPEN {
            self.open[own].drain(..MAX_OPEN / 2).for_each(left);
        }
    }

    fn learn_grain(&mut self, one: &Sighting, other: &Sighting) {
        if one.seq == other.seq
            && one.is(Sighting::STREAM)
            && one.stream_len() != other.stream_len()
        {
            let longer = if one.stream_len() > other.stream_len() {
                one
            } else {
                other
            };
            let grain = &mut self.grain[longer.point() as usize];
            *grain = (*grain).max(one.stream_len().min(other.stream_len()));
        }
    }

    fn retire(&mut self, before: u64, left: &mut impl FnMut(Range)) {
        for (open, &grain) in self.open.iter_mut().zip(&self.grain) {
            open.sort_by_key(|range| range.start);
            open.extract_if(.., |range| range.end <= before)
                .for_each(|range| left(Range { grain, ..range }));
        }
    }

    /// Gives back all that is still open.
    pub fn finish(&mut self, left: &mut impl FnMut(Range)) {
        self.retire(u64::MAX, left);
        self.grain = [0; 2];
    }
}

/// Counts the wire packets in the ranges that a [`RangeNetter`] gave back, in that order.
#[derive(Default)]
pub struct SegmentCounter {
    /// By point: the latest range, and the bytes of the unbroken run that it ends.
    latest: [Option<(Range, u64)>; 2],
}

impl SegmentCounter {
    /// Calls `each` with the IP length of every wire packet that begins in this range.
    pub fn count(&mut self, range: &Range, mut each: impl FnMut(u32)) {
        let sighting = &range.sighting;
        let latest = &mut self.latest[sighting.point() as usize];
        let previous = latest.filter(|(previous, _)| previous.family == range.family);
        let before = previous
            .filter(|(previous, _)| previous.end == range.start)
            .map_or(0, |(_, run)| run);
        *latest = Some((*range, before + range.len()));
        let is_same_packet = previous.is_some_and(|(previous, _)| previous.sighting == *sighting);
        if range.in_stream == 0 {
            if !is_same_packet {
                each(sighting.ip_len);
            }
        } else if range.grain == 0 {
            let is_wrapped_half = range.start == 0 && !range.is_head();
            let wraps = u64::from(sighting.seq) + u64::from(sighting.stream_len()) > SEQUENCE_SPACE;
            match (wraps, is_wrapped_half) {
                (false, _) => each(sighting.headers_len() + range.len() as u32),
                (true, false) => each(sighting.ip_len),
                (true, true) => {}
            }
        } else {
            // A segment that begins here may go on in the next range, so its length is taken as full.
            let grain = u64::from(range.grain);
            let begun = (before + range.len()).div_ceil(grain) - before.div_ceil(grain);
            (0..begun).for_each(|_| each(sighting.headers_len() + range.grain));
        }
    }
}
