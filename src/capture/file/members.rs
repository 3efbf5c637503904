//! When all of a point's files ran, if some ran side by side.
//!
//! A bundle's members, equal-cost paths or a tap's two directions each have a *member*: one file, or
//! a rotated set. The point sees all its traffic only while every member runs.

use crate::time::{Nanos, Time};

/// Where the time in which all members ran begins, or ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberEdge {
    /// The first packet of the member that begins last, or the like at the end.
    pub time: Time,
    /// The frames that this member, at its usual rate, would have had while only others ran.
    pub frames_beyond: u64,
}

/// One file's time, and how many frames it holds.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub packets: (Time, Time),
    pub stated: Option<(Time, Time)>,
    pub frames: u64,
}

impl Run {
    /// Rotated files may overlap by the few packets that were out of order.
    fn is_continued_by(&self, later: &Run) -> bool {
        let length = |run: &Run| run.packets.1 - run.packets.0;
        self.packets.1 - later.packets.0 <= length(self).max(length(later)) / 100
    }

    fn span(&self) -> (Time, Time) {
        self.stated.unwrap_or(self.packets)
    }

    fn edge(&self, time: Time, outermost: Time) -> MemberEdge {
        let length: Nanos = self.span().1 - self.span().0;
        let rate = (self.frames - 1) as f64 / length.max(1) as f64;
        MemberEdge {
            time,
            frames_beyond: (rate * (time - outermost).abs() as f64) as u64,
        }
    }
}

/// The start and end of the time in which every member ran; `None` if there is but one.
pub(super) fn common_time(runs: &mut [Run]) -> Option<[MemberEdge; 2]> {
    runs.sort_by_key(|run| run.packets);
    // Each one's first file and its latest.
    let mut members: Vec<(Run, Run)> = Vec::new();
    for run in runs {
        let ended = members
            .iter_mut()
            .filter(|(_, latest)| latest.is_continued_by(run));
        match ended.max_by_key(|(_, latest)| latest.packets.1) {
            Some((_, latest)) => *latest = *run,
            None => members.push((*run, *run)),
        }
    }
    let starts = || members.iter().map(|(first, _)| (first.span().0, first));
    let ends = || members.iter().map(|(_, last)| (last.span().1, last));
    let (start, late) = starts().max_by_key(|it| it.0)?;
    let (end, early) = ends().min_by_key(|it| it.0)?;
    let (earliest, latest) = (starts().map(|it| it.0).min()?, ends().map(|it| it.0).max()?);
    (members.len() > 1).then(|| [late.edge(start, earliest), early.edge(end, latest)])
}
