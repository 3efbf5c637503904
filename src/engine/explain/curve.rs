//! The bytes that had passed and been lost by each of some times.

use super::Case;
use crate::time::Time;

/// The sums up to one time.
#[derive(Clone, Copy)]
pub(super) struct Sums {
    pub time: Time,
    pub passed: f64,
    pub lost: f64,
}

/// Sums in order of time.
pub(super) struct Curve {
    points: Vec<Sums>,
    /// Whether it has a point for each packet, and so is right at any time.
    pub has_every_packet: bool,
}

impl Curve {
    /// From the samples if they are whole, or else from the totals.
    pub fn of(case: &Case) -> Curve {
        let point = |time, passed, lost| Sums { time, passed, lost };
        let has_every_packet = case.passed.is_whole();
        let mut points = Vec::new();
        if has_every_packet {
            let (passed, lost) = (&case.passed, &case.lost);
            points.extend(
                (passed.packets.iter())
                    .map(|it| point(it.time, f64::from(it.size) * passed.weight, 0.0)),
            );
            points.extend(
                (lost.packets.iter())
                    .map(|it| point(it.time, 0.0, f64::from(it.size) * lost.weight)),
            );
            points.sort_by_key(|it| it.time);
        } else {
            for it in &case.load {
                points.push(point(it.start, 0.0, 0.0));
                points.push(point(it.end, it.passed_bytes as f64, it.lost_bytes as f64));
            }
        }
        let mut sums = (0.0, 0.0);
        for it in &mut points {
            sums = (sums.0 + it.passed, sums.1 + it.lost);
            (it.passed, it.lost) = sums;
        }
        Curve {
            points,
            has_every_packet,
        }
    }

    /// The last point at or before `time`.
    pub fn at(&self, time: Time) -> Sums {
        let place = self.points.partition_point(|it| it.time <= time);
        let nothing = Sums {
            time,
            passed: 0.0,
            lost: 0.0,
        };
        place.checked_sub(1).map_or(nothing, |it| self.points[it])
    }
}
