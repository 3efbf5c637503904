//! What the markers that both points chose tell of the path: its delay, and which way traffic goes.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::Task;
use super::lane::Context;
use crate::engine::Nets;
use crate::engine::learn::SEVERAL;
use crate::engine::window::Marker;
use crate::model::{ByDirection, BySide, Direction, Notice, Side};
use crate::packet::Address;
use crate::time::{Nanos, SECOND, Span, Time};

const MAX_RECENT: usize = 2048;
const MAX_SOURCES: usize = 4096;
const MAX_WARNINGS: usize = 5;
/// No queue holds a packet for longer, and one that has is taken to go on for as long.
const LATEST: Nanos = 30 * SECOND;

/// What one marker gave away.
#[derive(Default)]
pub(super) struct Finding {
    pub goes_wrong_way: bool,
    pub warning: Option<Notice>,
}

/// One lane's markers.
pub(super) struct Timing {
    lane: Direction,
    nets: Nets,
    is_mixed: bool,
    /// Whether only the user can put directions right.
    has_fixed_directions: bool,
    recent: BySide<VecDeque<(Marker, Time)>>,
    /// The latest delay of the lane's own direction.
    pub delay: Nanos,
    is_timed: bool,
    /// A delay that no verdict has carried yet.
    pub unreported: ByDirection<Option<Nanos>>,
    /// What upstream sources are called past the NAT.
    translated: HashSet<Address>,
    wrong_way: HashMap<Address, usize>,
    warnings: usize,
    /// How many markers have come later than `--max-delay`, and when the latest did.
    late: (usize, Time),
}

impl Timing {
    pub fn new(lane: Direction, task: &Task, is_mixed: bool) -> Timing {
        Timing {
            lane,
            nets: Nets::new(&task.settings.upstream_nets),
            is_mixed,
            has_fixed_directions: task.segment.is_none() || !task.settings.upstream_nets.is_empty(),
            recent: BySide::default(),
            delay: 0,
            is_timed: false,
            unreported: ByDirection::default(),
            translated: HashSet::default(),
            wrong_way: HashMap::default(),
            warnings: 0,
            late: (0, Time::MIN),
        }
    }

    /// The direction of a packet from `src` that `side` saw.
    pub fn direction(&self, side: Side, src: Address) -> Direction {
        match self.is_mixed {
            false => self.lane,
            true if side == Side::Second && self.translated.contains(&src) => Direction::Forward,
            true => self.nets.direction(src),
        }
    }

    /// After how long a packet is not likely to be in flight, as the two points' times show it.
    pub fn overdue(&self, context: &Context) -> Nanos {
        match self.is_timed {
            true => context.reach().min(2 * self.delay + context.skew),
            false => context.reach(),
        }
    }

    /// Whether this source steadily travels against the direction that it is given.
    pub fn goes_wrong_way(&self, src: Address) -> bool {
        self.wrong_way
            .get(&src)
            .is_some_and(|&count| count >= SEVERAL)
    }

    /// Whether packets of about this time may have taken longer than `--max-delay`.
    pub fn was_late_at(&self, time: Time) -> bool {
        time - self.late.1 <= LATEST
    }

    /// Notes a marker.
    pub fn hear(&mut self, side: Side, marker: Marker, time: Time, context: &Context) -> Finding {
        let near = |side: Side, reach: Nanos| {
            let same = move |&&(other, when): &&(Marker, Time)| {
                other.key == marker.key && (when - time).abs() <= reach
            };
            self.recent[side].iter().filter(same).copied()
        };
        // One that repeats may be paired with the wrong copy.
        let only_twin = |reach: Nanos| {
            let repeats = near(side, reach.saturating_mul(2)).next().is_some()
                || near(side.other(), reach).nth(1).is_some();
            near(side.other(), reach).next().filter(|_| !repeats)
        };
        let twin = only_twin(context.reach()).or_else(|| only_twin(LATEST));
        if self.recent[side].len() == MAX_RECENT {
            self.recent[side].pop_front();
        }
        self.recent[side].push_back((marker, time));
        match (twin, side) {
            (None, _) => Finding::default(),
            (Some(twin), Side::First) => self.hear_twin((marker, time), twin, context),
            (Some(twin), Side::Second) => self.hear_twin(twin, (marker, time), context),
        }
    }

    fn hear_twin(
        &mut self,
        (sent, left): (Marker, Time),
        (received, arrived): (Marker, Time),
        context: &Context,
    ) -> Finding {
        let direction = self.direction(Side::First, sent.src);
        let sign = direction.sign() * self.lane.sign();
        let delay = sign * (arrived - left);
        let hops = sign * (i64::from(sent.ttl) - i64::from(received.ttl));
        if delay.abs() > context.reach() {
            return self.count_late(delay, arrived, direction, context);
        }
        if self.is_mixed && direction == Direction::Forward && self.translated.len() < MAX_SOURCES {
            self.translated.insert(received.src);
        }
        let is_early = delay < -context.skew;
        let is_of_an_equal = is_early && hops > 0;
        if is_of_an_equal {
            return Finding::default();
        }
        if is_early || (hops < 0 && delay < context.skew) {
            return Finding {
                goes_wrong_way: true,
                warning: self.count_wrong_way(sent.src, direction),
            };
        }
        if direction == self.lane {
            (self.delay, self.is_timed) = (delay.max(0), true);
        }
        self.unreported[direction] = Some(delay);
        Finding::default()
    }

    fn count_late(
        &mut self,
        delay: Nanos,
        time: Time,
        direction: Direction,
        context: &Context,
    ) -> Finding {
        if delay < 0 {
            return Finding::default();
        }
        let before = if self.was_late_at(time) {
            self.late.0
        } else {
            0
        };
        self.late = (before + 1, time);
        if self.late.0 < SEVERAL {
            return Finding::default();
        }
        self.unreported[direction] = Some(delay);
        let message = format!(
            "{} packets take longer than --max-delay ({}), so they count as lost and then as unexpected; \
             the delay metrics show how long",
            direction.name(),
            Span(context.max_delay)
        );
        Finding {
            goes_wrong_way: false,
            warning: Some(Notice::new("late", message)),
        }
    }

    fn count_wrong_way(&mut self, src: Address, direction: Direction) -> Option<Notice> {
        if self.wrong_way.len() >= MAX_SOURCES {
            self.wrong_way.retain(|_, count| *count >= SEVERAL);
        }
        if self.wrong_way.len() >= MAX_SOURCES || !self.has_fixed_directions {
            return None;
        }
        let count = self.wrong_way.entry(src).or_default();
        *count = count.saturating_add(1);
        if *count != SEVERAL || self.warnings == MAX_WARNINGS {
            return None;
        }
        self.warnings += 1;
        let first = direction.first_point().other().name();
        let message = format!(
            "traffic from {src} reaches the {first} point first but is counted as {}, so its losses are \
             not seen as such; name the networks on the upstream side with --upstream-net",
            direction.name()
        );
        Some(Notice::new("wrong_direction", message))
    }
}
