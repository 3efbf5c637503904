//! From a pass's leftovers to the wire packets that only one point saw.

use std::io;

use super::equals;
use crate::engine::matching::{Range, SegmentCounter, net_ranges};
use crate::packet::Sighting;
use crate::replay::pass::Leftover;
use crate::replay::plan::Plan;
use crate::replay::sorter::{Record, Sorted, Sorter};

impl Record for Range {
    type Order = (u64, u64);
    fn order(&self) -> (u64, u64) {
        Range::order(self)
    }
}

/// Gives `left` each such packet, with its length on the wire. Returns keys left at both points.
pub(super) fn find(
    leftovers: Sorted<Leftover>,
    plan: &Plan,
    has_fragments: bool,
    left: &mut impl FnMut(Sighting) -> io::Result<()>,
) -> io::Result<foldhash::HashSet<u64>> {
    let identity = plan.identity();
    let mut ranges = Sorter::default();
    let suspects = equals::net(&leftovers, &plan.alignment, &mut |sighting| {
        if has_fragments || identity.is_range(&sighting) {
            Range::of(identity, sighting).try_for_each(|range| ranges.push(range))
        } else {
            left(sighting)
        }
    })?;
    drop(leftovers);

    let (mut counter, mut packets) = (SegmentCounter::default(), Vec::new());
    net_ranges(
        ranges.finish()?.iter(),
        |up, down| plan.alignment.is_timely(up, down),
        |range| {
            counter.count(&range, |ip_len| {
                packets.push(Sighting {
                    ip_len,
                    ..range.sighting
                })
            });
            packets.drain(..).try_for_each(&mut *left)
        },
    )?;
    Ok(suspects)
}
