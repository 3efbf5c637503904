//! Nets byte ranges of a TCP stream or a fragmented datagram, however each point saw them cut.

use bytemuck::{Pod, Zeroable};

use crate::model::{ByPoint, Point};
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

    /// The most bytes of it that one wire segment can hold.
    fn segment_size(&self) -> u32 {
        match self.grain {
            0 => self.sighting.stream_len().max(1),
            grain => grain,
        }
    }

    /// Whether a wire segment may lie across the two, since only a guess has cut their packet there.
    fn goes_on_from(&self, before: &Range) -> bool {
        let is_piece = |it: &Range| it.grain > 0 || it.sighting.is(Sighting::OFFLOADED);
        (self.family, self.start, self.sighting.time)
            == (before.family, before.end, before.sighting.time)
            && is_piece(self)
            && is_piece(before)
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
    /// What a later range could still cover, and the grain found in this family.
    open: ByPoint<Vec<Range>>,
    grain: ByPoint<u32>,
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
        let own = range.sighting.point();
        self.grain[own] = self.grain[own].max(range.grain);
        let mut parts = vec![range];
        while let Some(part) = parts.pop() {
            let mut in_order = |other: &Range| match own {
                Point::Upstream => is_timely(&part.sighting, &other.sighting),
                Point::Downstream => is_timely(&other.sighting, &part.sighting),
            };
            let others = &mut self.open[own.other()];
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
        let (shorter, longer) = match one.stream_len() < other.stream_len() {
            true => (one, other),
            false => (other, one),
        };
        // A piece of an offloaded packet has a guessed size, or is what remained of it.
        let is_of_the_wire = shorter.is(Sighting::STREAM) && !shorter.is(Sighting::OFFLOADED);
        if is_of_the_wire && one.seq == other.seq && shorter.stream_len() < longer.stream_len() {
            let grain = &mut self.grain[longer.point()];
            *grain = (*grain).max(shorter.stream_len());
        }
    }

    fn retire(&mut self, before: u64, left: &mut impl FnMut(Range)) {
        for (open, &grain) in self.open.values_mut().zip(self.grain.values()) {
            open.sort_by_key(|range| range.start);
            open.extract_if(.., |range| range.end <= before)
                .for_each(|range| left(Range { grain, ..range }));
        }
    }

    /// Gives back all that is still open.
    pub fn finish(&mut self, left: &mut impl FnMut(Range)) {
        self.retire(u64::MAX, left);
        self.grain = ByPoint::default();
    }
}

/// Makes wire packets of the ranges that a [`RangeNetter`] gave back, in that order.
#[derive(Default)]
pub struct SegmentCounter {
    /// The latest range, and its last packet, which may go on in the next.
    latest: ByPoint<Option<(Range, Sighting)>>,
}

impl SegmentCounter {
    /// Gives `each` the packets that are complete with this range.
    pub fn push(&mut self, range: Range, each: &mut impl FnMut(Sighting)) {
        let (sighting, latest) = (range.sighting, &mut self.latest[range.sighting.point()]);
        let wraps = u64::from(sighting.seq) + u64::from(sighting.stream_len()) > SEQUENCE_SPACE;
        if range.in_stream == 0 || (wraps && range.grain == 0) {
            let is_counted = match range.in_stream {
                0 => latest.is_some_and(|(before, _)| before.sighting == sighting),
                _ => range.start == 0 && !range.is_head(),
            };
            if !is_counted && let Some((_, packet)) = latest.replace((range, sighting)) {
                each(packet);
            }
            return;
        }
        let (mut size, mut left) = (range.segment_size(), range.len() as u32);
        if let Some((before, packet)) = latest.as_mut().filter(|it| range.goes_on_from(&it.0)) {
            size = size.max(before.segment_size());
            let more = left.min(size.saturating_sub(packet.ip_len - packet.headers_len()));
            (packet.ip_len, left, before.end) = (packet.ip_len + more, left - more, range.end);
        }
        while left > 0 {
            let length = left.min(size);
            let packet = Sighting {
                ip_len: sighting.headers_len() + length,
                // Answers and repeats are looked up by these very bytes.
                seq: (range.end - u64::from(left)) as u32,
                ..sighting
            };
            latest.replace((range, packet)).inspect(|it| each(it.1));
            left -= length;
        }
    }

    /// The packets that are still open.
    pub fn finish(self) -> impl Iterator<Item = Sighting> {
        self.latest
            .into_array()
            .into_iter()
            .flatten()
            .map(|it| it.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_left_of_a_segment_has_its_own_sequence_number() {
        let sighting = Sighting {
            seq: 1000,
            ip_header: 20,
            tcp_header: 20,
            ip_len: 40 + 1448,
            ..Sighting::default()
        };
        let tail = Range {
            family: 0,
            start: 1400,
            end: 2448,
            sighting,
            grain: 600,
            in_stream: 1,
        };
        let (mut counter, mut packets) = (SegmentCounter::default(), Vec::new());
        counter.push(tail, &mut |it| packets.push(it));
        packets.extend(counter.finish());
        let bytes: Vec<_> = packets.iter().map(|it| (it.seq, it.stream_len())).collect();
        assert_eq!(bytes, [(1400, 600), (2000, 448)]);
    }
}
