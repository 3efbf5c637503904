//! What the markers that both points chose tell of the path: its delay, and which way traffic goes.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::exempt::Exemptions;
use crate::engine::Nets;
use crate::engine::window::Marker;
use crate::model::{Direction, Notice};
use crate::packet::Address;
use crate::time::{Nanos, Time};

const MAX_RECENT: usize = 2048;
const MAX_SOURCES: usize = 4096;
/// This many markers of one source going the wrong way are steady traffic, not a stray packet.
const STEADY: u32 = 3;
const MAX_WARNINGS: usize = 5;

/// One lane's markers. Arrays of two hold its first point, then its second.
pub(super) struct Timing {
    lane: Direction,
    nets: Nets,
    is_mixed: bool,
    recent: [VecDeque<(Marker, Time)>; 2],
    /// The latest delay of the lane's own direction.
    pub delay: Nanos,
    /// By direction: a delay that no verdict has carried yet.
    pub unreported: [Option<Nanos>; 2],
    /// What upstream sources are called past the NAT.
    translated: HashSet<Address>,
    wrong_way: HashMap<Address, u32>,
    warnings: usize,
}

impl Timing {
    pub fn new(lane: Direction, nets: Nets, is_mixed: bool) -> Timing {
        Timing {
            lane,
            nets,
            is_mixed,
            recent: Default::default(),
            delay: 0,
            unreported: [None; 2],
            translated: HashSet::default(),
            wrong_way: HashMap::default(),
            warnings: 0,
        }
    }

    /// The direction of a packet from `src` that `side` saw.
    pub fn direction(&self, side: usize, src: Address) -> Direction {
        match self.is_mixed {
            false => self.lane,
            true if side == 1 && self.translated.contains(&src) => Direction::Forward,
            true => self.nets.direction(src),
        }
    }

    /// Notes a marker. Its twin lies within `reach`, and either's time may be off by `skew`.
    pub fn hear(
        &mut self,
        side: usize,
        marker: Marker,
        time: Time,
        reach: Nanos,
        skew: Nanos,
        exemptions: &mut Exemptions,
    ) -> Option<Notice> {
        let near = |side: usize, reach: Nanos| {
            let same = move |&&(other, when): &&(Marker, Time)| {
                other.key == marker.key && (when - time).abs() <= reach
            };
            self.recent[side].iter().filter(same).copied()
        };
        let twin = near(1 - side, reach).min_by_key(|&(_, when)| (when - time).abs());
        let repeats = near(side, reach.saturating_mul(2)).next().is_some()
            || near(1 - side, reach).nth(1).is_some();
        if self.recent[side].len() == MAX_RECENT {
            self.recent[side].pop_front();
        }
        self.recent[side].push_back((marker, time));
        twin.iter().for_each(|(other, _)| {
            [other, &marker]
                .into_iter()
                .for_each(|it| exemptions.note_crossing(it))
        });
        let twin = twin.filter(|_| !repeats)?;
        let [(sent, left), (received, arrived)] = if side == 0 {
            [(marker, time), twin]
        } else {
            [twin, (marker, time)]
        };
        let direction = self.direction(0, sent.src);
        if self.is_mixed && direction == Direction::Forward && self.translated.len() < MAX_SOURCES {
            self.translated.insert(received.src);
        }
        let (delay, hops) = (
            arrived - left,
            i16::from(sent.ttl) - i16::from(received.ttl),
        );
        let (delay, hops) = if direction == self.lane {
            (delay, hops)
        } else {
            (-delay, -hops)
        };
        if delay < -skew && hops > 0 {
            // It is the twin of an identical packet.
            return None;
        }
        if delay < -skew || (hops < 0 && delay < skew) {
            return self.count_wrong_way(sent.src, direction);
        }
        if direction == self.lane {
            self.delay = delay.max(0);
        }
        self.unreported[direction as usize] = Some(delay);
        None
    }

    fn count_wrong_way(&mut self, src: Address, direction: Direction) -> Option<Notice> {
        if self.wrong_way.len() >= MAX_SOURCES {
            self.wrong_way.retain(|_, count| *count >= STEADY);
        }
        if self.warnings == MAX_WARNINGS {
            return None;
        }
        let count = self.wrong_way.entry(src).or_default();
        *count = count.saturating_add(1);
        if *count != STEADY {
            return None;
        }
        self.warnings += 1;
        let first = direction.first_point().other().name();
        let message = format!(
            "traffic from {src} reaches the {first} point first but is counted as {}, so its losses show as \
             unexpected; name the networks on the upstream side with --upstream-net",
            direction.name()
        );
        Some(Notice::new("wrong_direction", message))
    }
}
