//! A pair of spans once it has been subtracted, and the packets that were listed from it.

use super::feed::Held;
use super::fetch::{Listing, OutOfReach, Pair};
use crate::engine::Settings;
use crate::engine::difference::Listed;
use crate::engine::query::{Source, Span};
use crate::engine::sketch::Level;
use crate::engine::window::{Oddities, Totals};
use crate::model::{Direction, Doubt};
use crate::packet::{ETHERNET_MTU, Sighting};
use crate::time::Time;

/// A listed packet that waits for its opposite.
#[derive(Clone, Debug)]
pub(super) struct Stray {
    /// Its time is the stamp of the group that will settle it.
    pub sighting: Sighting,
    /// The later fragments of its datagram.
    pub followers: Vec<Sighting>,
    /// 0 if the lane's first point saw it, 1 if the second did.
    pub side: usize,
    pub is_repeat: bool,

    /// Why it proves nothing, whatever is known around the group that settles it.
    pub doubt: Option<Doubt>,
}

/// Some consecutive windows of one point.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Side {
    pub span: Option<Span>,
    pub totals: Totals,
    /// Wire packets by direction.
    pub packets: [u64; 2],
    /// Entries that repeat an earlier one.
    pub copies: u64,
}

/// A subtracted pair. Arrays of two hold the lane's first point, then its second.
#[derive(Clone, Debug)]
pub(super) struct Group {
    /// Rises from each group to the next.
    pub stamp: Time,
    pub start: Time,
    pub end: Time,
    pub sides: [Side; 2],
    /// The times of the earliest and the latest packet at each point.
    pub seen: [Option<(Time, Time)>; 2],
    pub oddities: Oddities,
    pub is_aligned: bool,
    /// Why one of its windows may lack packets.
    pub doubt: Option<Doubt>,
    /// The level that listed, if any did.
    pub level: Option<Level>,
    /// What was listed on each side.
    pub listed: [Totals; 2],
    /// How many of those were netted against another group's.
    pub crossed: u64,
    /// Packets of the first point that the group before passed on to this one.
    pub inherited: u64,
}

impl Group {
    /// Sums the windows of both sides; `stamp` is that of the group before.
    pub fn of(windows: [&[Held]; 2], is_aligned: bool, stamp: Time) -> Group {
        let all = || windows.iter().copied().flatten().map(|held| &held.summary);
        let end = all().map(|summary| summary.end).max().unwrap_or(stamp);
        let is_broken = windows.iter().any(|held| !is_one_run(held));
        let widest =
            |(from, until): (Time, Time), next: (Time, Time)| (from.min(next.0), until.max(next.1));
        Group {
            stamp: end.max(stamp + 1),
            start: all().map(|summary| summary.start).min().unwrap_or(end),
            end,
            sides: windows.map(side),
            seen: windows.map(|held| {
                held.iter()
                    .filter_map(|held| held.summary.seen)
                    .reduce(widest)
            }),
            oddities: all().fold(Oddities::default(), |sum, summary| sum.or(summary.oddities)),
            is_aligned,
            doubt: all()
                .find_map(|summary| summary.blindness)
                .map(|blind| blind.why)
                .or(is_broken.then_some(Doubt::ProbeGap)),
            level: (!is_broken).then_some(Level::FULL),
            listed: Default::default(),
            crossed: 0,
            inherited: 0,
        }
    }

    /// Whether some of its packets are identical.
    pub fn has_repeats(&self) -> bool {
        self.sides.iter().any(|side| side.copies > 0)
    }

    /// The time from its earliest packet to its latest, at either point.
    pub fn busy(&self) -> (Time, Time) {
        let times = || self.seen.iter().flatten();
        (
            times().map(|seen| seen.0).min().unwrap_or(self.start),
            times().map(|seen| seen.1).max().unwrap_or(self.end),
        )
    }

    /// Subtracts the tables, and gives at most `room` listed packets.
    pub fn list<'a>(
        &mut self,
        lane: Direction,
        settings: &Settings,
        sources: [&mut (dyn Source + 'a); 2],
        expected: usize,
        room: usize,
    ) -> Result<Vec<Stray>, OutOfReach> {
        if self.level.is_none() {
            return Ok(Vec::new());
        }
        let (spans, totals) = (
            self.sides.map(|side| side.span),
            self.sides.map(|side| side.totals),
        );
        let [first, second] = sources;
        let mut pair = Pair {
            settings,
            sources: [first, second],
            spans,
            totals,
            has_repeats: self.has_repeats(),
        };
        let (mut level, mut listed) = match pair.list(expected)? {
            Listing::At(level, listed) => (level, listed),
            failure => {
                self.level = None;
                self.doubt = self
                    .doubt
                    .or(matches!(failure, Listing::Gone).then_some(Doubt::ProbeGap));
                return Ok(Vec::new());
            }
        };
        for rarer in Level::samples() {
            if listed.len() > room && rarer > level {
                listed.retain(|packet| rarer.holds(packet.sighting.key));
                level = rarer;
            }
        }
        if listed.len() > room {
            self.level = None;
            return Ok(Vec::new());
        }
        let needs_names = settings.nat || self.oddities.fragments;
        let names = if needs_names {
            [pair.names(0, &listed)?, pair.names(1, &listed)?]
        } else {
            Default::default()
        };
        self.level = Some(level);
        let stray = |packet: &Listed| {
            self.listed[packet.side] = self.listed[packet.side].plus(packet.totals());
            self.stray(
                lane,
                packet,
                names[packet.side]
                    .get(&packet.sighting.key)
                    .map_or(&[], Vec::as_slice),
            )
        };
        Ok(listed.iter().map(stray).collect())
    }

    fn stray(&self, lane: Direction, packet: &Listed, names: &[Sighting]) -> Stray {
        let mut leads = names.iter().filter(|sighting| !sighting.follows());
        let mut sighting = leads.next().map_or(packet.sighting, |&lead| Sighting {
            content: packet.sighting.content,
            ..lead
        });
        if leads.next().is_some() {
            sighting.flags |= Sighting::UNNAMED;
        }
        // An entry does not say whether its packet was offloaded; a longer one here probably was.
        if names.is_empty() && self.oddities.offloaded && sighting.ip_len > ETHERNET_MTU {
            sighting.flags |= Sighting::OFFLOADED;
        }
        let point = if packet.side == 0 {
            lane.first_point()
        } else {
            lane.first_point().other()
        };
        let placed = |mut sighting: Sighting| {
            sighting.set_place(point, lane);
            Sighting {
                time: self.stamp,
                ..sighting
            }
        };
        let followers = names
            .iter()
            .filter(|other| other.follows() && other.flow == sighting.flow);
        Stray {
            sighting: placed(sighting),
            followers: followers.copied().map(placed).collect(),
            side: packet.side,
            is_repeat: packet.is_repeat,

            doubt: None,
        }
    }
}

/// Whether all the packets of these windows are in tables of one run of the point.
fn is_one_run(windows: &[Held]) -> bool {
    let busy = || {
        windows
            .iter()
            .filter(|held| held.summary.packet_count() > 0)
    };
    let session = busy().next().map(|held| held.session);
    session != Some(None) && busy().all(|held| Some(held.session) == session)
}

fn side(windows: &[Held]) -> Side {
    let mut side = Side::default();
    for Held { summary, session } in windows
        .iter()
        .filter(|held| held.summary.packet_count() > 0)
    {
        side.totals = side.totals.plus(summary.totals);
        side.copies += summary.copies;
        side.packets = [0, 1].map(|direction| side.packets[direction] + summary.packets[direction]);
        if let Some(session) = *session {
            let span = side.span.get_or_insert(Span {
                session,
                lane: summary.lane,
                first: summary.number,
                count: 0,
            });
            span.count = (summary.number.saturating_sub(span.first) as u32).saturating_add(1);
        }
    }
    side
}
