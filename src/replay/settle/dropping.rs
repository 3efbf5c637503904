//! Which of the packets that a capture lacks it may have dropped itself.
//!
//! A file may declare how many it dropped in some stretch of time, and [`Misses`] infers the rest.
//! Where more are missing than either explains, the excess is lost. Which packets those are cannot
//! be told, so the doubt is spread evenly and their flows are not exact.

use super::cases::Case;
use crate::capture::DeclaredDrops;
use crate::engine::evidence::{Misses, Moment, Share};
use crate::engine::judge::{Crossing, Further};
use crate::model::{BySide, Doubt, Fate, Side};
use crate::time::{MILLISECOND, Nanos};

/// Times are known to no better than this.
const SLACK: Nanos = MILLISECOND;

/// What a capture's own drops say of one packet.
#[derive(Clone, Copy, Default)]
pub(super) struct Excuse {
    pub doubt: Option<Doubt>,
    /// Whether another packet could as well have had the doubt.
    pub is_arbitrary: bool,
}

/// Declared drops that no packet's time tells apart.
struct Stretch {
    declared: DeclaredDrops,
    /// The packets of this time that are proved to have passed unseen, by where they were seen.
    proved: BySide<u64>,
    /// Those that may have, and how many of each kind have been asked about.
    unexplained: u64,
    asked: BySide<u64>,
}

impl Stretch {
    fn left_over(&self) -> u64 {
        self.declared
            .packets
            .saturating_sub(self.proved.values().sum())
    }

    fn owns_up(&self) -> bool {
        self.proved.values().sum::<u64>() <= self.declared.packets
    }

    /// Says yes to as many as it has room for, evenly spread.
    fn excuse(&mut self, side: Side) -> Excuse {
        let (room, of) = match side {
            Side::First => (self.left_over(), self.unexplained),
            Side::Second => (self.declared.packets, self.proved[side]),
        };
        let given = |asked: u64| u128::from(asked) * u128::from(room) / u128::from(of.max(1));
        self.asked[side] += 1;
        let is_excused = room >= of || given(self.asked[side]) > given(self.asked[side] - 1);
        Excuse {
            doubt: is_excused.then_some(self.declared.doubt),
            is_arbitrary: (1..of).contains(&room),
        }
    }
}

/// One capture's drops. Every case that it lacks is shown to [`Dropping::count`], then to
/// [`Dropping::weigh`], and then to [`Dropping::excuse`].
pub(super) struct Dropping {
    /// In order, and apart.
    stretches: Vec<Stretch>,
    misses: Misses,
    silent_per_telling: f64,
    /// The part of a packet that the shares so far come to.
    owed: f64,
    /// Packets that are proved to have passed it unseen.
    pub signs: u64,
}

impl Dropping {
    /// `margin` is how much the delay may vary. See [`Misses::share_at`] for the other number.
    pub fn new(declared: &[DeclaredDrops], margin: Nanos, silent_per_telling: f64) -> Dropping {
        let mut declared = declared.to_vec();
        declared.sort_by_key(|it| it.from);
        declared.dedup_by(|later, earlier| {
            let is_near = later.from <= earlier.until + margin + 2 * SLACK;
            if is_near {
                earlier.until = earlier.until.max(later.until);
                earlier.doubt = if later.packets > earlier.packets {
                    later.doubt
                } else {
                    earlier.doubt
                };
                earlier.packets = earlier.packets.saturating_add(later.packets);
            }
            is_near
        });
        let stretch = |declared| Stretch {
            declared,
            proved: BySide::default(),
            unexplained: 0,
            asked: BySide::default(),
        };
        Dropping {
            stretches: declared.into_iter().map(stretch).collect(),
            misses: Misses::default(),
            silent_per_telling,
            owed: 0.5,
            signs: 0,
        }
    }

    fn stretch(&mut self, case: &Case<'_>) -> Option<&mut Stretch> {
        let index = self
            .stretches
            .partition_point(|it| it.declared.until < case.passage.earliest - SLACK);
        self.stretches
            .get_mut(index)
            .filter(|it| it.declared.from <= case.passage.latest + SLACK)
    }

    pub fn count(&mut self, case: &Case<'_>) {
        let is_sign = is_sign(case);
        let is_proved = is_sign || case.evidence.testimony.further == Further::Seen;
        self.signs += u64::from(is_sign);
        if let Some(stretch) = self.stretch(case) {
            stretch.proved[case.seen_at] += u64::from(is_proved);
            stretch.unexplained += u64::from(is_unexplained(case));
        }
    }

    /// Signs that the declared drops do not account for show that there were others.
    pub fn weigh(&mut self, case: &Case<'_>) {
        if is_unexplained(case) {
            self.misses.add_unexplained(moment(case));
        } else if is_sign(case) && !self.stretch(case).is_some_and(|it| it.owns_up()) {
            self.misses.add_sign(moment(case));
        }
    }

    pub fn finish_weighing(&mut self) {
        self.misses.sort();
    }

    pub fn excuse(&mut self, case: &Case<'_>) -> Excuse {
        if case.seen_at == Side::Second {
            let is_open = case.fate() == Fate::Unexpected && case.passed_unseen();
            return self
                .stretch(case)
                .filter(|_| is_open)
                .map(|it| it.excuse(Side::Second))
                .unwrap_or_default();
        }
        if (self.stretches.is_empty() && self.misses.is_empty()) || !is_unexplained(case) {
            return Excuse::default();
        }
        let declared = self
            .stretch(case)
            .map(|it| it.excuse(Side::First))
            .unwrap_or_default();
        if declared.doubt.is_some() {
            return declared;
        }
        let slack = case.passage.latest - case.passage.earliest + SLACK;
        let Share(share) = self
            .misses
            .share_at(moment(case), self.silent_per_telling, slack);
        self.owed += share;
        let is_excused = self.owed >= 1.0;
        self.owed -= f64::from(is_excused);
        Excuse {
            doubt: is_excused.then_some(Doubt::CaptureMissed),
            is_arbitrary: declared.is_arbitrary || (share > 0.0 && share < 1.0),
        }
    }
}

fn moment(case: &Case<'_>) -> Moment {
    Moment {
        time: case.passage.earliest,
        packets: case.sighting.frame,
    }
}

/// Whether it shows that the capture, while it ran, missed a packet of the kind that it holds.
/// What a further point saw is no sign: that point has spoken for the other missing packets too.
fn is_sign(case: &Case<'_>) -> bool {
    let is_of_that_kind = case.evidence.crossing == Crossing::Conversation && !case.flow_is_apart;
    let is_open =
        case.evidence.absent.is_none() && case.evidence.testimony.further != Further::Seen;
    is_of_that_kind && is_open && case.passed_unseen()
}

/// Whether it is lost unless the capture dropped it.
fn is_unexplained(case: &Case<'_>) -> bool {
    case.fate() == Fate::Lost
        && !case.evidence.testimony.was_resent
        && case.evidence.testimony.further != Further::Lost
}
