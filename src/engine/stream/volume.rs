//! Finds how many bytes passed from one lost packet to another, which shows a limit on the rate
//! where a sample is too sparse to.

use super::group::Group;
use crate::engine::explain::Load;
use crate::model::Side;
use crate::time::{Nanos, Time};

/// The steps of one window, at most.
const MAX_STEPS: usize = 128;

/// A packet that the first point saw and the second did not.
pub(super) struct Missing {
    /// On the first point's clock.
    pub time: Time,
    /// On the reconciler's.
    pub seen: Time,
    pub bytes: u64,
    /// False if it is known to have an excuse.
    pub is_lost: bool,
}

/// A step of which only what did not pass is known yet.
struct Step {
    /// Its end, on the first point's clock.
    until: Time,
    missing_bytes: u64,
    load: Load,
}

/// What a window carried.
pub(super) struct Volume {
    /// By the points' totals.
    pub whole: Load,
    /// The last one ends with the window, and the others with a lost packet.
    steps: Vec<Step>,
    is_listed: bool,
}

impl Volume {
    /// `missing` is read only if the group is listed. `offset` is that of the first point's clock.
    /// `is_rough` is as in [`Load`].
    pub fn of(
        group: &Group,
        missing: impl Iterator<Item = Missing>,
        offset: Nanos,
        is_rough: bool,
    ) -> Volume {
        let (start, end) = (group.sides[Side::First].times).unwrap_or((group.start, group.end));
        let [sent, arrived] = group.sides.map(|it| it.totals.bytes).into_array();
        let is_listed = group.is_listed();
        let mut missing: Vec<_> = missing.take_while(|_| is_listed).collect();
        missing.sort_by_key(|it| it.time);
        let lost = missing.iter().filter(|it| it.is_lost).count();
        let step_from = |start: Time| Step {
            until: end - offset,
            missing_bytes: 0,
            load: Load {
                start,
                end,
                is_rough,
                ..Load::default()
            },
        };
        let (mut steps, mut step, mut losses) = (Vec::new(), step_from(start), 0);
        // Packets of one instant cannot be told apart by it.
        for same in missing.chunk_by(|one, other| one.time == other.time) {
            for it in same {
                step.missing_bytes += it.bytes;
                step.load.lost_bytes += if it.is_lost { it.bytes } else { 0 };
                losses += usize::from(it.is_lost);
            }
            if losses > lost / (MAX_STEPS - 1) {
                let time = same[0].seen.min(end).max(step.load.start);
                (step.until, step.load.end, step.load.ends_in_loss) = (same[0].time, time, true);
                steps.push(std::mem::replace(&mut step, step_from(time)));
                losses = 0;
            }
        }
        step.until = (missing.last()).map_or(step.until, |it| it.time.max(step.until));
        steps.push(step);
        let sum = |bytes: fn(&Step) -> u64| steps.iter().map(bytes).sum::<u64>();
        let (missing_bytes, lost_bytes) = match is_listed {
            true => (sum(|it| it.missing_bytes), sum(|it| it.load.lost_bytes)),
            false => (sent.saturating_sub(arrived), sent.saturating_sub(arrived)),
        };
        Volume {
            whole: Load {
                start,
                end,
                passed_bytes: sent.saturating_sub(missing_bytes),
                lost_bytes,
                ends_in_loss: false,
                is_rough,
            },
            steps,
            is_listed,
        }
    }

    /// The times up to which the first point is to tell its bytes.
    pub fn times(&self) -> impl Iterator<Item = Time> {
        self.steps.iter().map(|it| it.until)
    }

    /// Its steps, given the bytes that were sent up to each of those times.
    pub fn steps(&self, sent: &mut impl Iterator<Item = u32>) -> Vec<Load> {
        let fill = |(step, sent): (&Step, u32)| Load {
            passed_bytes: u64::from(sent).saturating_sub(step.missing_bytes),
            ..step.load
        };
        let steps: Vec<Load> = self.steps.iter().zip(sent).map(fill).collect();
        match self.is_listed && steps.len() == self.steps.len() {
            true => steps,
            false => vec![self.whole],
        }
    }
}
