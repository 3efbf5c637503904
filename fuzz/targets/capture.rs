//! Any bytes as a capture file.

use tapdiff::internals::read_any;

use super::{Target, packets};
use crate::support::files::Format;
use crate::support::frames::Link;

pub const TARGET: Target = Target {
    name: "capture",
    seeds,
    check,
};

fn seeds() -> Vec<Vec<u8>> {
    let frames = Link::Ethernet.frames(&packets(3));
    let files = |big_endian| {
        let format = Format {
            big_endian,
            ..Format::default()
        };
        [
            format.pcap(&frames),
            [format.pcapng(&frames), format.ng_drops(1)].concat(),
        ]
    };
    let mut seeds = [false, true].map(files).concat();
    seeds.push(zstd::encode_all(&seeds[0][..], 1).unwrap());
    seeds
}

fn check(bytes: &[u8]) {
    let mut previous = 0;
    _ = read_any(bytes, |frame| {
        assert!(frame.number > previous && frame.data.len() <= 1 << 20);
        previous = frame.number;
    });
}
