//! Any bytes as a few frames: a link type, switches, then frames with a byte of length before each.

use tapdiff::internals::{
    Decoder, Frame, Identity, LinkType, Observer, ProbeLinks, Rules, Sighting, Time, key_of,
};

use super::{Target, packets};
use crate::support::frames::Link;

pub const TARGET: Target = Target {
    name: "frame",
    seeds,
    check,
};

fn seeds() -> Vec<Vec<u8>> {
    use Link::*;
    let links = [
        Ethernet, QinQ, Mpls, Pppoe, Ppp, Sll, Sll2, Raw, Loopback, Nflog,
    ];
    let tunnels = [Erspan1, Erspan2, Erspan3, Vxlan, Geneve, Gre, Gtp, IpInIp];
    let seed = |link: Link, packets: &[_]| {
        let mut seed = [&link.number().to_le_bytes()[..], &[1]].concat();
        for frame in link.frames(packets) {
            seed.push(frame.bytes.len() as u8);
            seed.extend(frame.bytes);
        }
        seed
    };
    let packets = packets(12);
    let whole = links
        .into_iter()
        .chain(tunnels)
        .flat_map(|link| packets.chunks(3).map(move |it| seed(link, it)));
    whole
        .chain(packets.iter().map(|it| seed(Ethernet, &it.fragments(80))))
        .collect()
}

fn check(bytes: &[u8]) {
    let Some((&[low, high, switches], mut rest)) = bytes.split_first_chunk() else {
        return;
    };
    let is_on = |bit: u8| switches >> bit & 1 == 1;
    let identity = Identity {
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
        filter: None,
        identity,
        depth: if is_on(4) { 44 } else { u32::MAX },
        mtu: 576,
        dedup: is_on(5),
        links: ProbeLinks::of_ports(&[1]),
    });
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
    assert_eq!(observer.observations().frames, number);
}
