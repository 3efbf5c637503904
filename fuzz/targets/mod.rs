//! The fuzz targets. `tests/fuzz.rs` runs the same ones on seeded mutations.

mod capture;
mod frame;
mod message;
mod table;

use crate::support::packet::Packet;
use crate::support::traffic::Traffic;

pub struct Target {
    pub name: &'static str,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Panics if the product mishandles the input.
    pub check: fn(&[u8]),
}

pub static TARGETS: [Target; 4] = [
    capture::TARGET,
    frame::TARGET,
    message::TARGET,
    table::TARGET,
];

fn packets(count: usize) -> Vec<Packet> {
    let traffic = Traffic {
        packets: count,
        flows: 4,
        v6: 0.5,
        sizes: (90, 130),
        per_second: 20,
        ..Traffic::default()
    };
    traffic.generate().collect()
}
