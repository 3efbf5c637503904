//! Counts the packets that changed in a way that their identity leaves out, and so cancelled.

use crate::packet::{Flow, Identity, Rules, Sighting};

/// IP headers are multiples of four bytes long. Longer ones than this are not told apart.
const LONGEST_HEADER: usize = 4 * 127;

/// How many packets of one direction a point saw with each IP header length, and with a bad checksum.
#[derive(Clone, Debug)]
pub struct Shapes {
    by_header: [i64; LONGEST_HEADER / 4 + 1],
    bad_checksums: i64,
    /// The flow of the first packet with a bad checksum.
    pub bad_flow: Option<Flow>,
}

impl Default for Shapes {
    fn default() -> Shapes {
        Shapes {
            by_header: [0; _],
            bad_checksums: 0,
            bad_flow: None,
        }
    }
}

impl Shapes {
    /// Whether packets that differ in shape cancel under these rules.
    pub fn are_needed(rules: &Rules) -> bool {
        rules.identity.ignore_ip_header || rules.verifies_checksums
    }

    /// Counts a packet `times` times; -1 takes a leftover off.
    pub fn add(&mut self, sighting: &Sighting, times: i64) {
        if !sighting.follows() && !sighting.is(Sighting::ORPHAN) {
            self.by_header[usize::from(sighting.ip_header).min(LONGEST_HEADER) / 4] += times;
            if sighting.is(Sighting::BAD_CHECKSUM) {
                self.bad_checksums += times;
                self.bad_flow.get_or_insert(sighting.flow);
            }
        }
    }

    /// The packets with a bad checksum.
    pub fn bad_checksums(&self) -> u64 {
        self.bad_checksums.max(0) as u64
    }

    /// The fewest packets that must have changed, for these to arrive as `second`.
    pub fn altered_into(&self, second: &Shapes, identity: &Identity) -> u64 {
        let surplus = |more: &Shapes, fewer: &Shapes| -> i64 {
            let counts = more.by_header.iter().zip(&fewer.by_header);
            counts.map(|(more, fewer)| (more - fewer).max(0)).sum()
        };
        // Offload makes more packets at one point, which have not changed.
        let by_header = match identity.ignore_ip_header {
            true => surplus(self, second).min(surplus(second, self)) as u64,
            false => 0,
        };
        by_header.max(second.bad_checksums().saturating_sub(self.bad_checksums()))
    }
}
