//! Any bytes as a few frames: a link type, switches, a filter, then frames with a byte of length
//! before each.

use std::sync::LazyLock;

use tapdiff::internals::{
    Copies, Decoder, Filter, Frame, Identity, LinkType, Observer, ProbeLinks, Rules, Sighting,
    Time, key_of,
};

use super::{Target, packets};
use crate::support::frames::{self, Link};
use crate::support::packet::Packet;
use crate::support::wifi;

pub const TARGET: Target = Target {
    name: "frame",
    seeds,
    check,
};

static FILTERS: LazyLock<[Filter; 3]> = LazyLock::new(|| {
    [
        "not port 1 or less 70",
        "outbound or ether src 2:0:0:0:0:1",
        "ip6 protochain 6 or ip",
    ]
    .map(|it| Filter::new(it).unwrap())
});

fn seeds() -> Vec<Vec<u8>> {
    let seed = |link: Link, filter: usize, frames: Vec<frames::Frame>| {
        let mut seed = [&link.number().to_le_bytes()[..], &[1, filter as u8]].concat();
        for frame in frames {
            let length = frame.bytes.len().min(u8::MAX.into());
            seed.push(length as u8);
            seed.extend(&frame.bytes[..length]);
        }
        seed
    };
    let packets = packets(12);
    let mut seeds = Vec::new();
    for (filter, some) in packets.chunks(3).enumerate() {
        seeds.extend(Link::all().map(|link| seed(link, filter, link.frames(some))));
        seeds.push(seed(Link::Wifi, filter, vec![wifi::aggregate(some); 2]));
        let fragmented = |it: &Packet| {
            seed(
                Link::Ethernet,
                filter,
                Link::Ethernet.frames(&it.fragments(80)),
            )
        };
        seeds.extend(some.iter().map(fragmented));
    }
    seeds
}

fn check(bytes: &[u8]) {
    let Some((&[low, high, switches, filter], mut rest)) = bytes.split_first_chunk() else {
        return;
    };
    let is_on = |bit: u8| switches >> bit & 1 == 1;
    let is_strange = filter & 4 != 0;
    let identity = Identity {
        ignore_ip_header: is_strange,
        nat: is_on(1),
        by_range: is_on(2),
        ..Identity::default()
    };
    let mut observer = Observer::new(Rules {
        decoder: Decoder {
            decap: is_on(0),
            multicast: is_on(3),
            ..Decoder::default()
        },
        filter: FILTERS.get(usize::from(filter % 4)).cloned(),
        depth: if is_on(4) { 44 } else { u32::MAX },
        mtu: 576,
        copies: is_on(5).then(|| match is_strange {
            true => Copies {
                across_forms: true,
                fold: Some(2),
                ..Copies::assumed()
            },
            false => Copies::assumed(),
        }),
        verifies_checksums: is_strange,
        links: ProbeLinks::of_ports(&[1]),
        ..Rules::new(identity)
    });
    observer.start_glimpsing(16);
    let sink = &mut |sighting: Sighting| _ = key_of(&identity, &sighting);
    let mut number = 0;
    while let Some((&length, tail)) = rest.split_first() {
        let data;
        (data, rest) = tail.split_at(tail.len().min(length.into()));
        number += 1;
        let wire_len = [data.len() as u32, 0, 70_000, u32::MAX][usize::from(switches >> 6)];
        let link = LinkType(u16::from_le_bytes([low, high]));
        observer.frame(
            &Frame {
                number,
                time: Time(number as i64),
                link,
                interface: 0,
                origin: Default::default(),
                wire_len,
                data,
            },
            sink,
        );
    }
    observer.flush(sink);
    assert!(observer.take_glimpses().packets.len() <= 16);
    assert_eq!(observer.observations().frames, number);
}
