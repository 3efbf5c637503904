//! Adds a group's rulings and its unlisted packets up to verdicts.

use foldhash::HashMap;

use super::court::Ruling;
use super::lane::{Context, Docket, Lane};
use super::leftover::Leftover;
use super::pool::{Pool, Sample};
use crate::engine::sketch::Level;
use crate::model::{
    ByDirection, Direction, Doubt, Fate, FlowCount, FlowLoss, LostPacket, Outcome, Side, Tally,
    Verdict,
};
use crate::packet::{ETHERNET_MTU, Flow, Sighting, protocol};

/// One direction's part of a group.
#[derive(Default)]
struct Page {
    /// The packets that were not received.
    tally: Tally,
    /// What is to be added to the packets of the lane's first point, to give those sent.
    also_sent: i64,
    elsewhere: u64,
    doubt: Option<Doubt>,
    flows: HashMap<Flow, FlowLoss>,
    unexpected: HashMap<Flow, u64>,
    suspect: HashMap<Flow, u64>,
    lost_packets: Vec<LostPacket>,
}

/// The verdicts of one group as they are being added up.
pub(super) struct Books<'a> {
    docket: &'a Docket,
    pages: ByDirection<Page>,
    is_estimated: bool,
}

impl Books<'_> {
    /// One verdict for each direction in the lane.
    pub fn settle(
        docket: &Docket,
        rulings: &[Ruling],
        context: &Context,
        lane: &mut Lane,
    ) -> Vec<Verdict> {
        let mut books = Books {
            docket,
            pages: ByDirection::default(),
            is_estimated: false,
        };
        for (case, ruling) in docket.cases.iter().zip(rulings) {
            books.enter(case, ruling);
        }
        books.enter_aside();
        books.enter_unlisted(rulings, &mut lane.pool);
        let directions = match context.format.is_mixed {
            true => &Direction::BOTH[..],
            false => &[docket.lane],
        };
        (directions
            .iter()
            .map(|&it| books.verdict(it, &mut lane.owed[it])))
        .collect()
    }

    fn enter(&mut self, case: &Leftover, ruling: &Ruling) {
        let (sighting, direction) = (&case.sighting, ruling.direction);
        let page = &mut self.pages[direction];
        let is_sent = ruling.fate.is_some() && ruling.seen_at == Side::First;
        page.also_sent += i64::from(is_sent) - i64::from(case.side == Side::First);
        let Some(fate) = ruling.fate else { return };
        page.add(fate, ruling.seen_at, 1, sighting.ip_len.into());
        let (flow, is_named) = (sighting.flow, !sighting.is(Sighting::UNNAMED));
        match fate {
            Fate::Lost if !is_named => page.tally.unattributed += 1,
            _ if !is_named => {}
            Fate::Lost => {
                page.blame(direction, flow, 1, sighting.ip_len.into(), true);
                page.lost_packets.push(LostPacket {
                    direction,
                    frame: 0,
                    captured: case.seen.0,
                    time: case.seen.0,
                    flow,
                    length: sighting.ip_len,
                    inner: None,
                    cause: None,
                });
            }
            Fate::Unexpected => *page.unexpected.entry(flow).or_default() += 1,
            Fate::Suspect(_) => *page.suspect.entry(flow).or_default() += 1,
            Fate::Unconfirmed(_) => {}
        }
        // An offloaded datagram is at least so many more on the wire.
        let is_bundle = sighting.is(Sighting::OFFLOADED) && flow.protocol() == protocol::UDP;
        let more = u64::from(sighting.ip_len.saturating_sub(1) / ETHERNET_MTU);
        if is_bundle && matches!(fate, Fate::Lost | Fate::Suspect(_)) && more > 0 {
            page.add(Fate::Suspect(Doubt::Boundaries), Side::First, more, 0);
            page.also_sent += more as i64;
            *page.suspect.entry(flow).or_default() += more;
        }
    }

    fn enter_aside(&mut self) {
        for (side, half) in self.docket.group.sides.iter() {
            let point = self.docket.lane.point_at(side);
            for direction in Direction::BOTH {
                let (page, seen_at) = (&mut self.pages[direction], direction.side_of(point));
                let [elsewhere, suspect] =
                    [half.aside.elsewhere, half.aside.suspect].map(|it| it[direction]);
                page.add(
                    Fate::Unconfirmed(Doubt::NeverCrosses),
                    seen_at,
                    elsewhere,
                    0,
                );
                // What comes back to a suspect flow is not suspect itself.
                let fate = match seen_at {
                    Side::First => Fate::Suspect(Doubt::NeverCrosses),
                    Side::Second => Fate::Unconfirmed(Doubt::NeverCrosses),
                };
                page.add(fate, seen_at, suspect, 0);
                if seen_at == Side::First {
                    page.also_sent += (elsewhere + suspect) as i64;
                    let example = half.aside.example.filter(|_| suspect > 0);
                    page.suspect
                        .extend(example.map(|(flow, packets)| (flow, packets.min(suspect))));
                }
            }
        }
    }

    /// Counts by the totals what no table listed, as far as the judged sample bears that out.
    fn enter_unlisted(&mut self, rulings: &[Ruling], pool: &mut Pool) {
        let Docket {
            group, lane, level, ..
        } = self.docket;
        let held_before = pool.held();
        let is_sampled = *level != Some(Level::FULL);
        self.is_estimated = is_sampled && (!group.is_listed() || !self.docket.pooled.is_empty());
        let general = rulings
            .iter()
            .find_map(|it| it.evidence.absent.filter(|&why| why == Doubt::Learning));
        let doubt = self.docket.doubt.or(general.filter(|_| is_sampled));
        if let (Some(doubt), None) = (doubt, group.level) {
            // Nothing at all is known of these packets.
            for (direction, &packets) in group.sides[Side::First].packets.iter() {
                self.pages[direction].add(Fate::Unconfirmed(doubt), Side::First, packets, 0);
            }
        } else if !group.is_listed() {
            for (side, half) in group.sides.iter() {
                let (all, listed) = (half.totals, half.listed);
                pool.add(
                    side,
                    all.entries.saturating_sub(listed.entries),
                    all.bytes.saturating_sub(listed.bytes),
                );
            }
        }
        // Where no packet crosses a cut, what the group itself listed is the better estimate.
        let basis = if group.crossed == 0 {
            group.level
        } else {
            *level
        };
        let mut estimate = |it: &Leftover, counted: u64| {
            let is_named = it.side == Side::First && !it.sighting.is(Sighting::UNNAMED);
            if let Some(basis) = basis.filter(|basis| is_named && basis.holds(it.sighting.key)) {
                pool.estimate(
                    it.sighting.flow,
                    it.sighting.datagram_len(),
                    basis.scale() - counted,
                );
            }
        };
        let lost =
            (self.docket.cases.iter().zip(rulings)).filter(|it| it.1.fate == Some(Fate::Lost));
        lost.filter(|_| is_sampled)
            .for_each(|(case, _)| estimate(case, 1));
        self.docket.pooled.iter().for_each(|it| estimate(it, 0));
        for it in &self.docket.pooled {
            pool.add(it.side, 1, it.sighting.datagram_len().into());
        }
        let sample = Sample::of(self.docket.cases.iter().map(|it| it.side).zip(rulings));
        let offset = pool.weigh(sample, level.map_or(0, Level::scale), group.end);

        let page = &mut self.pages[*lane];
        page.add(
            Fate::Suspect(doubt.unwrap_or(Doubt::Overflow)),
            Side::First,
            offset,
            0,
        );
        let release = pool.release(self.docket.margins, doubt);
        for (fate, side, packets) in release.open {
            page.add(fate, side, packets, 0);
        }
        page.add(Fate::Lost, Side::First, release.lost, release.lost_bytes);
        page.add(Fate::Unexpected, Side::Second, release.unexpected, 0);
        page.tally.unattributed += release.lost;
        for (flow, packets, bytes) in release.flows {
            page.blame(*lane, flow, packets, bytes, false);
        }
        self.is_estimated |= release.lost + release.unexpected > 0;
        let passed_on = self.docket.postponed + pool.held();
        page.also_sent += (group.inherited + held_before) as i64 - passed_on as i64;
    }

    fn verdict(&mut self, direction: Direction, owed: &mut u64) -> Verdict {
        let (group, page) = (
            &self.docket.group,
            std::mem::take(&mut self.pages[direction]),
        );
        let counted =
            group.sides[Side::First].packets[direction] as i64 + page.also_sent - *owed as i64;
        let sent = page.tally.sent.max(counted.max(0) as u64);
        *owed = (sent as i64 - counted) as u64;
        let tally = Tally {
            sent,
            received: sent - page.tally.sent,
            ..page.tally
        };
        // Traffic that belongs elsewhere takes nothing from a window's exactness.
        let in_question = Tally {
            unconfirmed: tally.unconfirmed - page.elsewhere,
            ..tally
        };
        let doubt = page.doubt.or(group.doubt);
        let outcome = match doubt {
            None | Some(Doubt::Overflow) if self.is_estimated => Outcome::Estimated,
            Some(_) => Outcome::Unconfirmed,
            None => Outcome::of(&in_question),
        };
        let mut flows: Vec<FlowLoss> = page.flows.into_values().collect();
        flows.sort_by_key(|loss| (std::cmp::Reverse((loss.packets, loss.bytes)), loss.flow));
        let mut lost_packets = page.lost_packets;
        lost_packets.sort_by_key(|it| it.time);
        Verdict {
            outcome,
            doubt: doubt.or((page.elsewhere > 0).then_some(Doubt::NeverCrosses)),
            tally,
            elsewhere: page.elsewhere,
            flows,
            unexpected_flows: largest_first(page.unexpected),
            suspect_flows: largest_first(page.suspect),
            lost_packets,
            delay: self.docket.delays[direction],
            ..Verdict::empty(direction, group.start, group.end)
        }
    }
}

impl Page {
    fn add(&mut self, fate: Fate, seen_at: Side, packets: u64, bytes: u64) {
        let one = Tally::of(fate, seen_at, 1);
        self.tally += Tally {
            sent: one.sent * packets,
            lost: one.lost * packets,
            lost_bytes: one.lost_bytes * bytes,
            unexpected: one.unexpected * packets,
            unconfirmed: one.unconfirmed * packets,
            suspect: one.suspect * packets,
            ..Tally::default()
        };
        match fate {
            _ if packets == 0 => {}
            Fate::Unconfirmed(Doubt::NeverCrosses) => self.elsewhere += packets,
            // A verdict has one reason, and it is that which calls for attention.
            _ => {
                let rank = |why: &Doubt| (why.is_routine(), *why);
                self.doubt = self.doubt.into_iter().chain(fate.doubt()).min_by_key(rank);
            }
        }
    }

    fn blame(&mut self, direction: Direction, flow: Flow, packets: u64, bytes: u64, exact: bool) {
        let loss = self.flows.entry(flow).or_insert(FlowLoss {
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
}

fn largest_first(flows: HashMap<Flow, u64>) -> Vec<FlowCount> {
    let mut counts: Vec<_> = flows
        .into_iter()
        .map(|(flow, packets)| FlowCount { flow, packets })
        .collect();
    counts.sort_by_key(|it| (std::cmp::Reverse(it.packets), it.flow));
    counts
}
