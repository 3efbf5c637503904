//! Windows of both points that hold the same packets, but for loss and those near their cuts.

use super::feed::Held;
use super::leftover::Leftover;
use crate::engine::query::Span;
use crate::engine::sketch::Level;
use crate::engine::window::{Oddities, SetAside, Totals};
use crate::model::{ByDirection, BySide, Direction, Doubt, Side};
use crate::time::Time;

/// Some consecutive windows of one point.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Half {
    /// `None` if they hold no packet.
    pub span: Option<Span>,
    pub totals: Totals,
    /// Wire packets.
    pub packets: ByDirection<u64>,
    pub aside: SetAside,
    /// Entries that repeat an earlier one.
    pub copies: u64,
    /// When the first window opened and the last one closed.
    pub times: Option<(Time, Time)>,
    /// The times of the earliest and the latest packet.
    pub seen: Option<(Time, Time)>,
    /// What was listed of it, if only a sample was.
    pub listed: Totals,
}

/// A pair of spans.
#[derive(Clone, Debug)]
pub(super) struct Group {
    /// Its place in its lane.
    pub number: u64,
    pub start: Time,
    pub end: Time,
    pub sides: BySide<Half>,
    pub oddities: Oddities,
    /// Whether, on a path that keeps order, no packet is on different sides of its end.
    pub is_aligned: bool,
    /// Why one of its windows may lack packets.
    pub doubt: Option<Doubt>,
    /// The level that listed, if any did.
    pub level: Option<Level>,
    /// How many of its listed packets were netted against another group's.
    pub crossed: u64,
    /// Packets of the first point that the group before passed on to this one.
    pub inherited: u64,
}

impl Group {
    /// Sums the windows of both sides, of which there is one at least.
    pub fn of(windows: BySide<&[Held]>, is_aligned: bool, number: u64) -> Group {
        let all = || {
            windows
                .values()
                .copied()
                .flatten()
                .map(|held| &held.summary)
        };
        let is_broken = windows.values().any(|held| !is_one_run(held));
        Group {
            number,
            start: all().map(|summary| summary.start).min().unwrap_or_default(),
            end: all().map(|summary| summary.end).max().unwrap_or_default(),
            sides: windows.map(half),
            oddities: all().fold(Oddities::default(), |sum, summary| sum.or(summary.oddities)),
            is_aligned,
            doubt: all()
                .find_map(|summary| summary.blindness)
                .map(|blind| blind.why)
                .or(is_broken.then_some(Doubt::ProbeGap)),
            level: (!is_broken).then_some(Level::FULL),
            crossed: 0,
            inherited: 0,
        }
    }

    /// Whether some of its packets are identical.
    pub fn has_repeats(&self) -> bool {
        self.sides.values().any(|side| side.copies > 0)
    }

    /// Whether one in a hundred is.
    pub fn has_many_repeats(&self) -> bool {
        (self.sides.values())
            .any(|side| side.copies > 0 && side.copies >= side.totals.entries / 100)
    }

    pub fn has_packets(&self) -> bool {
        self.sides.values().any(|side| side.seen.is_some())
    }

    /// Whether its whole difference is known.
    pub fn is_listed(&self) -> bool {
        self.level == Some(Level::FULL)
    }

    /// Whether a leftover is from its own windows of the first point, whichever group settles it.
    pub fn saw_first(&self, leftover: &Leftover) -> bool {
        let is_within = |(from, until)| from <= leftover.seen.0 && leftover.seen.1 <= until;
        leftover.side == Side::First && self.sides[Side::First].seen.is_some_and(is_within)
    }

    /// The first point's entries, and the second's.
    pub fn entries(&self) -> BySide<u64> {
        self.sides.map(|side| side.totals.entries)
    }

    /// By how many entries the points differ.
    pub fn net(&self) -> u64 {
        self.entries()[Side::First].abs_diff(self.entries()[Side::Second])
    }

    /// The time from its earliest packet to its latest, at either point.
    pub fn busy(&self) -> (Time, Time) {
        let times = self.sides.values().filter_map(|side| side.seen);
        times.reduce(widest).unwrap_or((self.start, self.end))
    }

    /// Takes note of what one side's sifted table leaves out.
    pub fn leave_out(&mut self, side: Side, lane: Direction, aside: SetAside) {
        let half = &mut self.sides[side];
        half.packets[lane] = half.packets[lane].saturating_sub(aside.packets(lane));
        half.totals.entries = half.totals.entries.saturating_sub(aside.packets(lane));
        half.aside = half.aside.plus(aside);
    }
}

fn widest((from, until): (Time, Time), next: (Time, Time)) -> (Time, Time) {
    (from.min(next.0), until.max(next.1))
}

/// One span that covers these, as far as they are of the first one's view.
pub(super) fn covering(mut spans: impl Iterator<Item = Span>) -> Option<Span> {
    let mut span = spans.next()?;
    if let Some(last) = spans.filter(|other| other.session == span.session).last() {
        span.count = (last.first.saturating_sub(span.first) as u32).saturating_add(last.count);
    }
    Some(span)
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

fn half(windows: &[Held]) -> Half {
    let mut half = Half {
        times: (windows.first().zip(windows.last()))
            .map(|(first, last)| (first.summary.start, last.summary.end)),
        seen: windows
            .iter()
            .filter_map(|it| it.summary.seen)
            .reduce(widest),
        ..Half::default()
    };
    for Held { summary, .. } in windows {
        half.aside = half.aside.plus(summary.aside);
    }
    let busy = windows
        .iter()
        .filter(|held| held.summary.packet_count() > 0);
    for Held { summary, .. } in busy.clone() {
        half.totals = half.totals.plus(summary.totals);
        half.copies += summary.copies;
        half.packets += summary.packets;
    }
    half.span = covering(busy.filter_map(Held::span));
    half
}
