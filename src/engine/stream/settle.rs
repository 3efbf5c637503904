//! Turns one lane's oldest group into verdicts, once nothing of it can still be in flight.

use foldhash::HashMap;

use super::exempt::Exemptions;
use super::group::{Group, Stray};
use super::lane::Context;
use super::ledger::{Ledger, Leftover};
use super::pool::Pool;
use super::repeats;
use super::timing::Timing;
use crate::engine::sketch::Level;
use crate::engine::{Incomparable, Settings};
use crate::model::{Direction, Doubt, FlowLoss, Outcome, Tally, Verdict};
use crate::packet::{Flow, Sighting};

/// What is known around a group. Arrays of two hold the lane's first point, then its second.
pub(super) struct Surroundings {
    /// The coarsest level that it or a neighbour listed at; `None` if one did not list.
    pub level: Option<Level>,
    /// Why a packet that only this side saw proves nothing.
    pub doubts: [Option<Doubt>; 2],
    /// Why unlisted packets may yet find their opposites, long after.
    pub chained: Option<Doubt>,
    /// Whether identical packets may be in flight at the group's end.
    pub splits_repeats: bool,
}

/// The verdicts of one group as they are being added up.
pub(super) struct Settlement<'a> {
    lane: Direction,
    settings: &'a Settings,
    exemptions: &'a Exemptions,
    timing: &'a Timing,
    tallies: [Tally; 2],
    /// By direction: unconfirmed packets that their first point saw, and packets that the lane's
    /// first point saw but that do not count as sent there.
    unconfirmed_sent: [u64; 2],
    only_at_first: [u64; 2],
    flows: HashMap<(Direction, Flow), FlowLoss>,
    doubt: Option<Doubt>,
    is_estimated: bool,
    /// Packets whose sending is reported with this group rather than their own, or the reverse.
    pub moved: i64,
}

impl<'a> Settlement<'a> {
    pub fn new(lane: Direction, context: &Context<'a>, timing: &'a Timing) -> Settlement<'a> {
        Settlement {
            lane,
            settings: context.settings,
            exemptions: context.exemptions,
            timing,
            tallies: Default::default(),
            unconfirmed_sent: [0; 2],
            only_at_first: [0; 2],
            flows: HashMap::default(),
            doubt: None,
            is_estimated: false,
            moved: 0,
        }
    }

    /// Settles `group`, which has left the ledger's groups but whose packets are still in it.
    pub fn settle(
        &mut self,
        group: &Group,
        around: &Surroundings,
        ledger: &mut Ledger,
        pool: &mut Pool,
        incomparable: &mut Incomparable,
    ) {
        let held_before = pool.held();
        if around.level == Some(Level::FULL) {
            if around.chained == Some(Doubt::Overflow) {
                // The opposites of these are in the totals only.
                let is_chained = |stray: &mut Stray| {
                    stray.sighting.time == group.stamp && stray.doubt == around.chained
                };
                for Stray { sighting, side, .. } in ledger.strays.extract_if(.., is_chained) {
                    pool.add(side, 1, sighting.datagram_len().into());
                    if side == 0 && !sighting.is(Sighting::UNNAMED) {
                        pool.estimate(sighting.flow, sighting.datagram_len(), 1);
                    }
                }
                let margins = if repeats::may_split(group, ledger) {
                    margins(group, around, ledger)
                } else {
                    [0; 2]
                };
                self.release(pool, margins, None);
            } else {
                self.release(pool, [0; 2], around.chained);
            }
            let identity = self.settings.live_identity();
            let leftovers = ledger.take_leftovers(&identity, group.stamp);
            if group.oddities.offloaded {
                let waiting = ledger.strays.iter().map(|stray| &stray.sighting);
                leftovers
                    .iter()
                    .map(|left| &left.sighting)
                    .chain(waiting)
                    .for_each(|sighting| incomparable.note(&identity, sighting));
            }
            for leftover in &leftovers {
                let is_incomparable = incomparable.covers(&identity, &leftover.sighting);
                self.count(
                    leftover,
                    around.doubts[self.side(&leftover.sighting)]
                        .or(is_incomparable.then_some(Doubt::Boundaries)),
                );
            }
        } else {
            self.estimate(group, around, ledger, pool);
        }
        self.moved += held_before as i64 - pool.held() as i64;
    }

    fn side(&self, sighting: &Sighting) -> usize {
        usize::from(sighting.point() != self.lane.first_point())
    }

    fn count(&mut self, leftover: &Leftover, doubt: Option<Doubt>) {
        let Leftover {
            sighting, length, ..
        } = leftover;
        let side = self.side(sighting);
        let direction = self.timing.direction(side, sighting.flow.src);
        let was_sent = sighting.point() == direction.first_point();
        if self.exemptions.is_link_traffic(sighting) {
            self.only_at_first[direction as usize] += u64::from(side == 0);
            return;
        }
        let is_nameless = sighting.is(Sighting::UNNAMED);
        let has_no_direction = is_nameless
            && self.settings.mixes_directions()
            && sighting.flow.src == crate::packet::Address::v4(0);
        // Part of a lost TCP segment is no packet of its own.
        let is_debris = !was_sent
            && sighting.is(Sighting::ORPHAN)
            && (sighting.is_tcp() || self.settings.ignore_ip_id);
        let doubt = doubt
            .or(leftover.doubt)
            .or(self
                .exemptions
                .is_local(sighting)
                .then_some(Doubt::NeverCrosses))
            .or(has_no_direction.then_some(Doubt::Overflow))
            .or(is_debris.then_some(Doubt::Boundaries));
        self.only_at_first[direction as usize] += u64::from(side == 0 && !was_sent);
        let tally = &mut self.tallies[direction as usize];
        tally.sent += u64::from(side == 1 && was_sent);
        if let Some(doubt) = doubt {
            self.leave_open(direction, u64::from(was_sent), 1, doubt);
        } else if !was_sent {
            tally.unexpected += 1;
        } else {
            tally.lost += 1;
            tally.lost_bytes += u64::from(*length);
            tally.unattributed += u64::from(is_nameless);
            if !is_nameless {
                self.blame(direction, sighting.flow, 1, (*length).into(), true);
            }
        }
    }

    fn leave_open(&mut self, direction: Direction, sent: u64, packets: u64, doubt: Doubt) {
        self.tallies[direction as usize].unconfirmed += packets;
        self.unconfirmed_sent[direction as usize] += sent;
        self.doubt = self.doubt.or((packets > 0).then_some(doubt));
    }

    fn blame(&mut self, direction: Direction, flow: Flow, packets: u64, bytes: u64, exact: bool) {
        let loss = self.flows.entry((direction, flow)).or_insert(FlowLoss {
            direction,
            flow,
            translated: None,
            packets: 0,
            bytes: 0,
            exact,
            traffic: None,
        });
        loss.packets += packets;
        loss.bytes += bytes;
        loss.exact &= exact;
    }

    /// Only packets of the surroundings' level are certain: any other's opposite may be unlisted.
    fn estimate(
        &mut self,
        group: &Group,
        around: &Surroundings,
        ledger: &mut Ledger,
        pool: &mut Pool,
    ) {
        self.is_estimated = true;
        let strays = ledger.take_strays(group.stamp);
        let remnants = ledger.take_leftovers(&self.settings.live_identity(), group.stamp);
        let is_certain =
            |sighting: &Sighting| around.level.is_some_and(|level| level.holds(sighting.key));
        let certain = [0, 1].map(|side| {
            strays
                .iter()
                .filter(|stray| stray.side == side && is_certain(&stray.sighting))
                .count() as u64
        });
        let is_recut = (group.oddities.offloaded || group.oddities.fragments)
            && (group.level.is_none() || certain[1] > 0);
        let doubt = (group.doubt.or(around.doubts[0]))
            .or(around.doubts[1].filter(|&why| why != Doubt::OutsideCommonTime || certain[1] > 0))
            .or(is_recut.then_some(Doubt::Boundaries))
            .or(self.settings.mixes_directions().then_some(Doubt::Overflow));
        remnants
            .iter()
            .for_each(|remnant| self.count(remnant, doubt.or(Some(Doubt::Boundaries))));
        if let (Some(doubt), None) = (doubt, group.level) {
            // Nothing at all is known of these packets.
            for direction in Direction::BOTH {
                let packets = group.sides[0].packets[direction as usize];
                self.leave_open(direction, packets, packets, doubt);
            }
            return self.release(pool, [0; 2], Some(doubt));
        }
        for side in 0..2 {
            let (all, listed) = (group.sides[side].totals, group.listed[side]);
            pool.add(
                side,
                all.entries.saturating_sub(listed.entries),
                all.bytes.saturating_sub(listed.bytes),
            );
        }
        // Where no packet crosses a cut, what the group itself listed is the better estimate.
        let basis = if group.crossed == 0 {
            group.level
        } else {
            around.level
        };
        for stray in &strays {
            let (sighting, length) = (stray.sighting, stray.sighting.datagram_len());
            let is_counted = is_certain(&sighting)
                && doubt.is_none()
                && !around.splits_repeats
                && stray.doubt.is_none()
                || stray.doubt.is_some_and(|why| why != Doubt::Overflow);
            if is_counted {
                self.count(
                    &Leftover {
                        sighting,
                        length,
                        doubt: stray.doubt,
                    },
                    None,
                );
            } else {
                pool.add(stray.side, 1, length.into());
            }
            if let Some(level) = basis.filter(|level| {
                stray.side == 0 && level.holds(sighting.key) && !sighting.is(Sighting::UNNAMED)
            }) {
                pool.estimate(sighting.flow, length, level.scale() - u64::from(is_counted));
            }
        }
        // Unlisted surplus packets offset as many lost ones in the totals.
        let scale = around.level.map_or(0, Level::scale);
        let offset = certain[0].min(certain[1]) * scale.saturating_sub(1);
        self.leave_open(self.lane, offset, offset, doubt.unwrap_or(Doubt::Overflow));
        self.release(pool, margins(group, around, ledger), doubt);
    }

    fn release(&mut self, pool: &mut Pool, margins: [u64; 2], doubt: Option<Doubt>) {
        let release = pool.release(if doubt.is_some() { [0; 2] } else { margins });
        if let Some(doubt) = doubt {
            return self.leave_open(
                self.lane,
                release.lost,
                release.lost + release.unexpected,
                doubt,
            );
        }
        self.is_estimated |= release.lost + release.unexpected > 0;
        self.tallies[self.lane as usize] += Tally {
            lost: release.lost,
            lost_bytes: release.lost_bytes,
            unattributed: release.lost,
            unexpected: release.unexpected,
            ..Tally::default()
        };
        release
            .flows
            .into_iter()
            .for_each(|(flow, packets, bytes)| self.blame(self.lane, flow, packets, bytes, false));
    }

    /// One verdict for each direction in the lane. `owed` carries, by direction, what has been
    /// reported as sent ahead of the totals, so that no verdict loses more than it sent.
    pub fn verdicts(
        mut self,
        group: &Group,
        delays: [Option<i64>; 2],
        owed: &mut [u64; 2],
    ) -> Vec<Verdict> {
        let directions = if self.settings.mixes_directions() {
            &Direction::BOTH[..]
        } else {
            &[self.lane]
        };
        let mut flows: Vec<FlowLoss> = std::mem::take(&mut self.flows).into_values().collect();
        flows.sort_by_key(|loss| (std::cmp::Reverse((loss.packets, loss.bytes)), loss.flow));
        let verdict = |&direction: &Direction| {
            let index = direction as usize;
            let mut tally = self.tallies[index];
            let moved = if direction == self.lane {
                self.moved
            } else {
                0
            };
            let counted = (tally.sent + group.sides[0].packets[index]) as i64 + moved
                - (self.only_at_first[index] + owed[index]) as i64;
            let missing = tally.lost + self.unconfirmed_sent[index];
            tally.sent = missing.max(counted.max(0) as u64);
            tally.received = tally.sent - missing;
            owed[index] = (tally.sent as i64 - counted) as u64;
            let doubt = self.doubt.filter(|_| tally.unconfirmed > 0).or(group.doubt);
            let outcome = match doubt {
                _ if self.is_estimated && doubt.is_none_or(|why| why == Doubt::Overflow) => {
                    Outcome::Estimated
                }
                Some(_) => Outcome::Unconfirmed,
                None if tally.lost + tally.unexpected > 0 => Outcome::Listed,
                None => Outcome::Clean,
            };
            let flows = flows
                .iter()
                .filter(|loss| loss.direction == direction)
                .copied()
                .collect();
            Verdict {
                outcome,
                doubt,
                tally,
                flows,
                delay: delays[index],
                ..Verdict::empty(direction, group.start, group.end)
            }
        };
        directions.iter().map(verdict).collect()
    }
}

/// How many of each side's packets may have their opposite beyond the group's end.
fn margins(group: &Group, around: &Surroundings, ledger: &Ledger) -> [u64; 2] {
    // So many packets can cross a cut with none of them in the sample, once in ten million.
    const UNSEEN: u64 = 16;
    // Packets of earlier groups may be in flight too; the later group that takes them has counted them.
    let crossed = ledger
        .groups
        .iter()
        .fold(group.crossed, |most, later| most.max(later.crossed));
    let by_sample = around
        .level
        .map_or(u64::MAX, |level| (2 * crossed + UNSEEN) * level.scale());
    let may_split = repeats::may_split(group, ledger);
    [1, 0].map(|opposite| {
        let later = || ledger.groups.iter().map(|later| later.sides[opposite]);
        // A sample holds all copies of a packet or none, so it says nothing of them.
        let copies = later().filter(|_| may_split).map(|side| side.copies);
        by_sample
            .saturating_add(copies.sum())
            .min(later().map(|side| side.totals.entries).sum())
    })
}
