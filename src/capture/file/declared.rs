//! What a file says of its own capture: when it ran, and what it missed.

use super::MemberEdge;
use crate::model::Doubt;
use crate::time::{Nanos, Time};

/// Beyond this many stretches, the closest are merged.
const MAX_STRETCHES: usize = 4096;

/// A stretch of a capture's own time that lacks packets, or holds them in a useless form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeclaredDrops {
    /// [`Time::MIN`] if unknown.
    pub from: Time,
    /// Included in the stretch; [`Time::MAX`] if unknown.
    pub until: Time,
    /// How many packets it lacks.
    pub packets: u64,
    /// Why the other point's packets of that time are in doubt.
    pub doubt: Doubt,
}

/// What a capture's files say of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Declared {
    /// When the capture started and stopped, where that fits the packets that the files hold.
    pub span: Option<(Time, Time)>,
    /// If some of its files ran side by side, the start and end of the time in which all did.
    pub common_time: Option<[MemberEdge; 2]>,
    /// A few thousand at most. They may overlap, and are in no order.
    pub drops: Vec<DeclaredDrops>,
}

impl Declared {
    /// The packets of all stretches with this reason.
    pub fn packets(&self, doubt: Doubt) -> u64 {
        let stretches = self.drops.iter().filter(|it| it.doubt == doubt);
        stretches.fold(0, |sum, it| sum.saturating_add(it.packets))
    }

    /// Notes that the capture also ran over this time.
    pub(super) fn cover(&mut self, (start, end): (Time, Time)) {
        let known = self.span.unwrap_or((start, end));
        self.span = Some((known.0.min(start), known.1.max(end)));
    }

    /// Notes a stretch, unless it lacks nothing.
    pub fn add(&mut self, drops: DeclaredDrops) {
        if drops.packets > 0 {
            self.drops.push(drops);
        }
        if self.drops.len() > MAX_STRETCHES {
            self.merge_closest();
        }
    }

    /// Merges about half of the stretches with the one before. Doubt only ever widens by it.
    fn merge_closest(&mut self) {
        // A stretch of unknown time would swallow all the precise ones.
        let kind = |it: &DeclaredDrops| (it.doubt, it.from == Time::MIN, it.until == Time::MAX);
        let gap = |earlier: &DeclaredDrops, later: &DeclaredDrops| {
            (kind(earlier) == kind(later)).then(|| later.from - earlier.until)
        };
        self.drops.sort_unstable_by_key(|it| (kind(it), it.from));
        let pairs = self.drops.windows(2);
        let mut gaps: Vec<Nanos> = pairs.filter_map(|it| gap(&it[0], &it[1])).collect();
        let mut to_merge = gaps.len() / 2;
        let widest = *gaps.select_nth_unstable(to_merge).1;
        self.drops.dedup_by(|later, earlier| {
            let merges = to_merge > 0 && gap(earlier, later).is_some_and(|gap| gap <= widest);
            if merges {
                to_merge -= 1;
                earlier.until = earlier.until.max(later.until);
                earlier.packets = earlier.packets.saturating_add(later.packets);
            }
            merges
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_keeps_every_drop_inside_a_stretch_and_long_pauses_outside() {
        let mut declared = Declared::default();
        let times = (0..20_000).map(|it| Time(it * 10 + it / 1000 * 1_000_000));
        for time in times.clone() {
            declared.add(DeclaredDrops {
                from: time,
                until: time + 1,
                packets: 2,
                doubt: Doubt::CaptureDrops,
            });
        }
        assert!(declared.drops.len() <= MAX_STRETCHES);
        assert_eq!(declared.packets(Doubt::CaptureDrops), 40_000);
        let is_covered = |time| {
            let mut stretches = declared.drops.iter();
            stretches.any(|it| (it.from..=it.until).contains(&time))
        };
        assert!(times.step_by(97).all(is_covered));
        assert!(!is_covered(Time(500_000)));
    }
}
