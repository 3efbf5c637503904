//! From a pass's leftovers to the wire packets that only one point saw.
//!
//! Each stage takes out what it can match, and hands on the rest: equal packets, then UDP bundles,
//! then altered packets, then byte ranges.

use std::io;

use bytemuck::{Pod, Zeroable};
use foldhash::HashSet;

use super::equals;
use crate::engine::evidence::Account;
use crate::engine::matching::{
    BundleNetter, EDITING_TIME, Namesakes, Netted, Pace, Range, SegmentCounter, has_changed,
    is_datagram, net_ranges,
};
use crate::model::{ByDirection, ByPoint};
use crate::packet::{Identity, Sighting};
use crate::replay::pass::{Census, Leftover};
use crate::replay::plan::Plan;
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::time::Time;

/// Leftovers of one flow or one name that are matched at once. The later half waits for the next.
const DATAGRAMS_AT_ONCE: usize = 1 << 13;
const NAMESAKES_AT_ONCE: usize = 64;

impl Record for Range {
    type Order = (u64, u64);
    fn order(&self) -> (u64, u64) {
        Range::order(self)
    }
}

/// A leftover among those that it may be matched with, in order of upstream time.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Grouped {
    group: u64,
    time: Time,
    sighting: Sighting,
}

impl Record for Grouped {
    type Order = (u64, Time, u64);
    fn order(&self) -> Self::Order {
        (self.group, self.time, self.sighting.frame)
    }
}

/// What the matching found, besides the packets that it left.
#[derive(Default)]
pub(super) struct Matched {
    /// Keys that were left at both points.
    pub unsure_keys: HashSet<u64>,
    pub altered: ByDirection<u64>,
    /// The bundles that each point saw in the place of several datagrams.
    pub bundles: ByPoint<u64>,
}

struct Stages<'a, Left> {
    plan: &'a Plan,
    censuses: ByPoint<&'a mut Census>,
    has_fragments: bool,
    namesakes: Namesakes,
    datagrams: Sorter<Grouped>,
    named: Sorter<Grouped>,
    ranges: Sorter<Range>,
    matched: Matched,
    left: Left,
}

/// Gives `left` each such packet, with its length on the wire. The censuses then count the datagrams
/// in bundles too, and their shapes are those of the packets that cancelled.
pub(super) fn find(
    leftovers: Sorted<Leftover>,
    plan: &Plan,
    censuses: ByPoint<&mut Census>,
    has_fragments: bool,
    left: impl FnMut(Sighting) -> io::Result<()>,
) -> io::Result<Matched> {
    let mut namesakes = Namesakes::default();
    for leftover in leftovers.iter() {
        let sighting = leftover?.sighting;
        if let Some(name) = plan.clues.names.of(&sighting) {
            namesakes.note(name, &sighting);
        }
    }
    let mut stages = Stages {
        plan,
        censuses,
        has_fragments,
        namesakes,
        datagrams: Sorter::default(),
        named: Sorter::default(),
        ranges: Sorter::default(),
        matched: Matched::default(),
        left,
    };
    let unsure_keys = equals::net(&leftovers, &plan.alignment, &mut |it| {
        stages.after_equals(it)
    })?;
    drop(leftovers);
    stages.net_bundles()?;
    stages.pair_altered()?;
    stages.net_ranges()?;
    Ok(Matched {
        unsure_keys,
        ..stages.matched
    })
}

impl<Left: FnMut(Sighting) -> io::Result<()>> Stages<'_, Left> {
    fn grouped(&self, group: u64, sighting: Sighting) -> Grouped {
        Grouped {
            group,
            time: self.plan.alignment.upstream_time(&sighting),
            sighting,
        }
    }

    fn after_equals(&mut self, sighting: Sighting) -> io::Result<()> {
        self.censuses[sighting.point()].shapes[sighting.lane()].add(&sighting, -1);
        if !(self.plan.clues.has_bundles && is_datagram(&sighting)) {
            return self.after_bundles(sighting);
        }
        let flow = Identity::default().flow_hash(&self.plan.clues.upstream_flow(&sighting));
        self.datagrams.push(self.grouped(flow, sighting))
    }

    fn after_bundles(&mut self, sighting: Sighting) -> io::Result<()> {
        match self.plan.clues.names.of(&sighting) {
            Some(name) if self.namesakes.may_exist(name, &sighting) => {
                self.named.push(self.grouped(name, sighting))
            }
            _ => self.after_altered(sighting),
        }
    }

    fn after_altered(&mut self, sighting: Sighting) -> io::Result<()> {
        let identity = self.plan.identity();
        if self.has_fragments || identity.is_range(&sighting) {
            Range::of(identity, sighting).try_for_each(|range| self.ranges.push(range))
        } else {
            (self.left)(sighting)
        }
    }

    fn net_bundles(&mut self) -> io::Result<()> {
        let (plan, alignment) = (self.plan, &self.plan.alignment);
        let pace = |up: &Sighting, down: &Sighting| {
            Pace::of(
                alignment.lateness(up, down),
                alignment.widest_margin(),
                alignment.max_delay(),
            )
        };
        let (mut netter, mut flow) = (BundleNetter::new(*plan.identity()), None);
        for datagram in std::mem::take(&mut self.datagrams).finish()?.iter() {
            let Grouped {
                group,
                time,
                sighting,
            } = datagram?;
            if flow.replace(group) != Some(group) {
                self.enter_netted(netter.net(0, pace))?;
                netter = BundleNetter::new(*plan.identity());
            } else if netter.held() >= DATAGRAMS_AT_ONCE {
                self.enter_netted(netter.net(DATAGRAMS_AT_ONCE / 2, pace))?;
            }
            netter.push(sighting, time);
        }
        self.enter_netted(netter.net(0, pace))
    }

    fn enter_netted(&mut self, netted: Vec<Netted>) -> io::Result<()> {
        let mut more = ByPoint::<Option<(Sighting, u64)>>::default();
        for it in netted {
            if it.is_untouched() {
                self.after_bundles(it.sighting)?;
                continue;
            }
            if it.datagrams > 1 {
                let point = it.sighting.point();
                self.matched.bundles[point] += 1;
                more[point].get_or_insert((it.sighting, 0)).1 += u64::from(it.datagrams - 1);
            }
            it.missing().try_for_each(&mut self.left)?;
        }
        for &(bundle, datagrams) in more.values().flatten() {
            let census = &mut self.censuses[bundle.point()];
            census.packets[bundle.lane()] += datagrams;
            (census.records.closed).push(Account::of_parts(&bundle, datagrams))?;
        }
        Ok(())
    }

    fn pair_altered(&mut self) -> io::Result<()> {
        let (mut group, mut name) = (Vec::new(), None);
        for named in std::mem::take(&mut self.named).finish()?.iter() {
            let named = named?;
            if name.replace(named.group) != Some(named.group) {
                self.pair_group(&mut group, 0)?;
            } else if group.len() >= NAMESAKES_AT_ONCE && !named.sighting.follows() {
                self.pair_group(&mut group, NAMESAKES_AT_ONCE / 2)?;
            }
            group.push(named.sighting);
        }
        self.pair_group(&mut group, 0)
    }

    /// Hands on all but the latest `kept` of those that find no partner.
    fn pair_group(&mut self, group: &mut Vec<Sighting>, kept: usize) -> io::Result<()> {
        let alignment = &self.plan.alignment;
        let limit = (alignment.widest_margin() + EDITING_TIME).min(alignment.max_delay());
        let lateness = |up: &Sighting, down: &Sighting| {
            Some(alignment.lateness(up, down)).filter(|&it| it <= limit)
        };
        self.plan.clues.names.pair(group, lateness, |up, down| {
            self.matched.altered[up.lane()] += u64::from(has_changed(up, down));
        });
        let done = group.len().saturating_sub(kept);
        group
            .drain(..done)
            .try_for_each(|it| self.after_altered(it))
    }

    fn net_ranges(&mut self) -> io::Result<()> {
        let (mut counter, mut packets) = (SegmentCounter::default(), Vec::new());
        net_ranges(
            std::mem::take(&mut self.ranges).finish()?.iter(),
            |up, down| self.plan.alignment.is_timely(up, down),
            |range| {
                counter.push(range, &mut |packet| packets.push(packet));
                packets.drain(..).try_for_each(&mut self.left)
            },
        )?;
        counter.finish().try_for_each(&mut self.left)
    }
}
