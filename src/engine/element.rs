//! Packs a sighting into a table entry, and back.
//!
//! The entry holds the flow and the IP length, so a listed entry names its packet with no state
//! kept per flow. It is 24 bytes for IPv4 and 48 for IPv6. Behind a NAT the flow differs between
//! the points and would never cancel; the entry then holds more fingerprint instead.

use crate::iblt::hybrid::{Entry, TAG_BITS};
use crate::model::{Direction, Point};
use crate::packet::{Address, Flow, Identity, Sighting, hash};

/// The tag's low bits tell packets of one flow and length apart; the rest number identical ones.
const BODY_BITS: u32 = 36;
const BODY_MASK: u64 = (1 << BODY_BITS) - 1;
const COPY_MASK: u64 = (1 << (TAG_BITS - BODY_BITS)) - 1;

/// Fields of the second payload word, above the flow's protocol and ports.
mod field {
    pub const LENGTH: u32 = 41;
    pub const RANGE: u64 = 1 << 57;
    pub const ORPHAN: u64 = 1 << 58;
    /// The headers' length in words, beyond the least.
    pub const HEADERS: u32 = 59;
}
const LEAST_HEADERS: u32 = 40;
/// Makes the wide words zero for IPv4.
const V4_MARK: u64 = 0xffff;

/// The entry of a sighting that is the first of its kind in its window.
#[inline(always)]
pub fn entry(identity: &Identity, sighting: &Sighting) -> Entry {
    let length = identity.length(sighting).min(u16::MAX.into());
    let mut shape = u64::from(length) << field::LENGTH;
    let (body, print) = if identity.is_range(sighting) {
        let headers = identity.ip_header(sighting) + u32::from(sighting.tcp_header);
        let words = (headers.saturating_sub(LEAST_HEADERS) / 4).min(31);
        shape |= field::RANGE | u64::from(words) << field::HEADERS;
        let ack = u64::from(sighting.ack);
        (
            hash(identity.seed, ack, 0) << 32 | u64::from(sighting.seq),
            ack,
        )
    } else {
        let print = identity.fingerprint(sighting);
        (print, print)
    };
    let mut flow = sighting.flow;
    if sighting.is(Sighting::ORPHAN) {
        shape |= field::ORPHAN;
        flow = Flow::new(flow.src, flow.dst, flow.protocol(), None);
    }
    let payload = if identity.nat {
        [
            print,
            shape | Flow::new(flow.src, flow.dst, identity.protocol(&flow), None).service(),
            0,
            0,
            0,
        ]
    } else {
        let (Address([src_high, src_low]), Address([dst_high, dst_low])) = (flow.src, flow.dst);
        let middles = ((src_low >> 32) ^ V4_MARK) << 32 | ((dst_low >> 32) ^ V4_MARK);
        [
            src_low << 32 | dst_low & 0xffff_ffff,
            shape | flow.service(),
            src_high,
            dst_high,
            middles,
        ]
    };
    Entry::new(identity.seed, body & BODY_MASK, payload)
}

/// What is equal for equal packets at both points. A datagram's fragments share its key.
#[inline(never)]
pub fn key_of(identity: &Identity, sighting: &Sighting) -> u64 {
    let offset = if sighting.follows() {
        0
    } else {
        sighting.offset
    };
    entry(
        identity,
        &Sighting {
            offset,
            ..*sighting
        },
    )
    .key()
}

/// Gives each sighting its key and place, and fills `entries`. In a loop of their own, the hashes
/// of several packets overlap.
#[inline(always)]
pub fn make_entries(
    identity: &Identity,
    place: (Point, Direction),
    sightings: &mut [Sighting],
    entries: &mut [Entry],
) {
    let usual = |by_range| Identity {
        by_range,
        seed: identity.seed,
        ..Identity::default()
    };
    // The usual identities get loops in which their switches are constants.
    if *identity == usual(false) {
        fill(usual(false), place, sightings, entries);
    } else if *identity == usual(true) {
        fill(usual(true), place, sightings, entries);
    } else {
        fill(*identity, place, sightings, entries);
    }
}

#[inline(always)]
fn fill(
    identity: Identity,
    (point, lane): (Point, Direction),
    sightings: &mut [Sighting],
    entries: &mut [Entry],
) {
    for (sighting, slot) in sightings.iter_mut().zip(entries) {
        *slot = entry(&identity, sighting);
        sighting.set_place(point, lane);
        sighting.key = if sighting.follows() {
            key_of(&{ identity }, sighting)
        } else {
            slot.key()
        };
    }
}

/// The same entry with another copy number, so that identical packets do not cancel each other.
pub fn numbered(seed: u64, entry: &Entry, copy: u32) -> Entry {
    let tag = entry.tag(seed) & BODY_MASK | (u64::from(copy) & COPY_MASK) << BODY_BITS;
    Entry::new(seed, tag, *entry.payload())
}

/// What a listed entry tells of its packet, and its copy number.
pub fn sighting(identity: &Identity, entry: &Entry) -> (Sighting, u32) {
    let tag = entry.tag(identity.seed);
    let [lows, shape, src_high, dst_high, middles] = *entry.payload();
    let address = |high: u64, middle: u64, low: u64| {
        Address([
            high,
            ((middle & 0xffff_ffff) ^ V4_MARK) << 32 | low & 0xffff_ffff,
        ])
    };
    let mut sighting = Sighting {
        key: numbered(identity.seed, entry, 0).key(),
        flow: Flow::from_service(
            address(src_high, middles >> 32, lows >> 32),
            address(dst_high, middles, lows),
            shape,
        ),
        ip_len: u32::from((shape >> field::LENGTH) as u16),
        content: tag & BODY_MASK,
        ..Sighting::default()
    };
    if identity.nat {
        sighting.flags |= Sighting::UNNAMED;
        sighting.ack = lows as u32;
    }
    if shape & field::ORPHAN != 0 {
        sighting.flags |= Sighting::FRAGMENT | Sighting::ORPHAN;
    }
    if shape & field::RANGE != 0 {
        sighting.flags |=
            Sighting::STREAM | (u8::from(identity.ignore_tcp_seq) * Sighting::ALIGNED);
        sighting.seq = tag as u32;
        sighting.ip_header = 20;
        sighting.tcp_header = 20 + 4 * (shape >> field::HEADERS) as u8;
    }
    (sighting, (tag >> BODY_BITS) as u32)
}

impl Sighting {
    /// Records which point saw it, and in which direction's windows it is.
    #[inline]
    pub fn set_place(&mut self, point: Point, lane: Direction) {
        self.place = point as u8 | (lane as u8) << 1;
    }

    /// The point that saw it.
    #[inline]
    pub fn point(&self) -> Point {
        Point::BOTH[usize::from(self.place & 1)]
    }

    /// The direction in whose windows it is.
    #[inline]
    pub fn lane(&self) -> Direction {
        Direction::BOTH[usize::from(self.place >> 1 & 1)]
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    fn segment(src: &str, dst: &str) -> Sighting {
        let address = |text: &str| Address::from(text.parse::<IpAddr>().unwrap());
        Sighting {
            flow: Flow::new(address(src), address(dst), 6, Some((40_000, 443))),
            seq: 0xfedc_ba98,
            ack: 7,
            ip_len: 1500,
            ip_header: 20,
            tcp_header: 32,
            flags: Sighting::STREAM,
            ..Sighting::default()
        }
    }

    #[test]
    fn an_entry_names_its_packet() {
        let identity = Identity {
            by_range: true,
            seed: 9,
            ..Identity::default()
        };
        for sent in [
            segment("192.0.2.1", "198.51.100.2"),
            segment("2001:db8:1:2:3:4:5:6", "2001:db8::ffff:0:1"),
        ] {
            let first = entry(&identity, &sent);
            let (named, copy) = sighting(&identity, &numbered(9, &first, 77));
            assert_eq!(
                (named.key, named.flow, named.seq, copy),
                (first.key(), sent.flow, sent.seq, 77)
            );
            assert_eq!((named.ip_len, named.stream_len()), (1500, 1448));
            assert_eq!(first.payload()[2..] == [0; 3], sent.flow.src.is_v4());
        }
    }

    /// Probes of different builds subtract each other's tables.
    #[test]
    fn keys_are_part_of_the_protocol() {
        let sent = segment("192.0.2.1", "198.51.100.2");
        let key = |by_range, nat| {
            entry(
                &Identity {
                    by_range,
                    nat,
                    seed: 1,
                    ..Identity::default()
                },
                &sent,
            )
            .key()
        };
        assert_eq!(
            [key(false, false), key(true, false), key(true, true)],
            [
                985790245165415802,
                15984098294404334665,
                16118182958157301110
            ]
        );
    }
}
