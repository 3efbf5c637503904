//! Tells when a capture was missing packets that it does not own up to.
//!
//! Some of the packets that a capture misses give it away: they were answered, or they turn up at
//! their second point. Those are its *signs*. The others look lost. Where the signs come in a burst,
//! they speak for that moment only; where they are spread out, for all the time between them. And
//! they speak only for as many packets as a like rate would take.
//!
//! A capture may miss so many packets a second, or so many in a thousand. So nearness is measured
//! both in time and in packets, and the stronger doubt counts.

use crate::engine::judge::Evidence;
use crate::model::Side;
use crate::packet::{Role, Sighting};
use crate::time::{Nanos, Time};

/// The times that are kept of each kind. Of more, every second one is.
const MAX_TIMES: usize = 1 << 16;
/// The nearest signs that speak for a packet. So many also prove a rate.
const NEIGHBOURS: usize = 8;
/// Amid evenly spread signs, a packet is out of their reach once in so many times.
const RARELY: f64 = 1000.0;
/// Rates within this factor are alike.
const LIKE: f64 = 4.0;
/// What one sign may stand for at any rate.
const FEW: f64 = 2.0;
/// Where the rate is far higher than the signs', this many times their share is set aside.
const GENEROUS: f64 = 2.0;

/// How many of the packets that are missing at some time the capture may have missed, from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Share(pub f64);

/// Whether a leftover is sure to have passed the other point, unseen by that capture.
pub fn passed_unseen(sighting: &Sighting, seen_at: Side, evidence: &Evidence) -> bool {
    // A middlebox may have made it, or made it of another.
    let may_be_made =
        sighting.role() == Role::Rejection || sighting.is(Sighting::HAS_EQUAL | Sighting::ORPHAN);
    let has_arrived = match seen_at {
        Side::First => evidence.testimony.was_answered,
        Side::Second => !may_be_made,
    };
    has_arrived && evidence.unmatchable.is_none() && !evidence.has_no_direction
}

/// Whether a packet asks for an answer.
pub fn is_answerable(sighting: &Sighting) -> bool {
    match sighting.role() {
        Role::Segment => sighting.stream_len() > 0,
        role => role == Role::Request,
    }
}

/// Of the packets that a capture could miss, how many would look lost for each that would give it
/// away. It is the second point of `arriving` packets, of which a share is `answerable`, and the
/// first of `leaving` ones.
pub fn silent_per_telling(arriving: u64, answerable: f64, leaving: u64) -> f64 {
    let answerable = arriving as f64 * answerable;
    // Answers may be few in a sample, or never come.
    (arriving as f64 - answerable / 2.0) / (answerable + leaving as f64).max(1.0)
}

/// When a packet passed the point that saw it.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// On a clock that all moments share.
    pub time: Time,
    /// How many packets had passed by then.
    pub packets: u64,
}

impl Moment {
    /// As a place on an axis whose unit is one packet.
    fn by_packets(self) -> Time {
        Time(self.packets as i64)
    }
}

/// What one capture lacks.
#[derive(Default)]
pub struct Misses {
    by_time: Axis,
    by_packets: Axis,
}

impl Misses {
    /// Notes a packet that the capture is proved to have missed.
    pub fn add_sign(&mut self, at: Moment) {
        self.by_time.signs.add(at.time);
        self.by_packets.signs.add(at.by_packets());
    }

    /// Notes a packet that it lacks, and that nothing proves to be missed or lost.
    pub fn add_unexplained(&mut self, at: Moment) {
        self.by_time.unexplained.add(at.time);
        self.by_packets.unexplained.add(at.by_packets());
    }

    /// Whether there is no sign.
    pub fn is_empty(&self) -> bool {
        self.by_time.signs.kept.is_empty()
    }

    /// Must come between the last note and [`Misses::share_at`].
    pub fn sort(&mut self) {
        for axis in [&mut self.by_time, &mut self.by_packets] {
            axis.signs.kept.sort_unstable();
            axis.unexplained.kept.sort_unstable();
        }
    }

    /// `silent_per_telling` is how many packets would leave no sign if missed, for each that would.
    /// Times may be off by `slack`.
    pub fn share_at(&self, at: Moment, silent_per_telling: f64, slack: Nanos) -> Share {
        let by_time = self.by_time.share_at(at.time, silent_per_telling, slack);
        // Fewer signs show no rate.
        let by_packets = (self.by_packets.signs.kept.len() >= NEIGHBOURS)
            .then(|| (self.by_packets).share_at(at.by_packets(), silent_per_telling, 0));
        Share(by_time.0.max(by_packets.map_or(0.0, |it| it.0)))
    }
}

/// A bounded, even sample of times.
#[derive(Default)]
struct Times {
    kept: Vec<Time>,
    offered: u64,
    halvings: u32,
}

impl Times {
    fn add(&mut self, time: Time) {
        if self.offered.trailing_zeros() >= self.halvings {
            self.kept.push(time);
        }
        self.offered += 1;
        if self.kept.len() == MAX_TIMES {
            self.kept = self.kept.iter().step_by(2).copied().collect();
            self.halvings += 1;
        }
    }

    /// About how many there were within `radius` of `time`.
    fn near(&self, time: Time, radius: Nanos) -> f64 {
        let from = self.kept.partition_point(|&it| it < time - radius);
        let until = self.kept.partition_point(|&it| it <= time + radius);
        ((until - from) as u64 * (1 << self.halvings)) as f64
    }
}

/// Where the lacking packets lie by one measure.
#[derive(Default)]
struct Axis {
    signs: Times,
    unexplained: Times,
}

impl Axis {
    fn share_at(&self, time: Time, silent_per_telling: f64, slack: Nanos) -> Share {
        let nearest = self.nearest_signs(time);
        let (Some(&first), Some(&last)) = (nearest.first(), nearest.last()) else {
            return Share(0.0);
        };
        if nearest.len() == 1 {
            return Share(f64::from(self.unexplained.offered as f64 <= FEW));
        }
        let outside = (first - time).max(time - last);
        let reach = (last - first) as f64 * (RARELY.powf(1.0 / (nearest.len() - 1) as f64) - 1.0);
        if outside.saturating_sub(slack) as f64 > reach {
            return Share(0.0);
        }
        let radius = (time - first).max(last - time).saturating_add(slack);
        let expected = self.signs.near(time, radius) * silent_per_telling;
        let missing = self.unexplained.near(time, radius);
        Share(match nearest.len() {
            _ if missing <= LIKE * expected + FEW => 1.0,
            NEIGHBOURS => GENEROUS * expected / missing,
            _ => 0.0,
        })
    }

    fn nearest_signs(&self, time: Time) -> &[Time] {
        let signs = &self.signs.kept;
        let after = signs.partition_point(|&it| it < time);
        let mut near =
            &signs[after.saturating_sub(NEIGHBOURS)..signs.len().min(after + NEIGHBOURS)];
        while let [first, .., last] = *near
            && near.len() > NEIGHBOURS
        {
            near = if time - first > last - time {
                &near[1..]
            } else {
                &near[..near.len() - 1]
            };
        }
        near
    }
}
