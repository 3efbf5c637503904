//! Finds a rate that passes too steadily for chance while packets are lost.
//!
//! When a policer drops a packet its bucket is empty, and when a queue does it is full. So from one
//! such drop to a later one exactly the rate's worth of bytes passes, give or take a packet. Under
//! any other loss, what passes wavers with what is sent, and with the luck of the drops besides.

use super::Load;
use super::chance::{Chance, quantile};
use super::curve::Curve;
use super::inquiry::{Inquiry, Times, during};
use crate::time::{Nanos, Time, seconds};

const FEWEST_LOST: usize = 10;
/// The lost packets on either side of one that show how heavy the loss is there.
const NEIGHBOURS: usize = 5;
/// The packets that show it in a step of the totals.
const STEP_PACKETS: f64 = 24.0;
/// Totals must show a limit far more clearly where less than this share is lost.
const SLIGHT_LOSS: f64 = 0.05;
const FEWEST_STRETCHES: usize = 4;
/// The packets that pass in a stretch, at least. The last scale is an eighth of all.
const SCALES: [f64; 3] = [4.0, 16.0, 64.0];
/// How near the rate a stretch must be, in the deviations that chance would give it.
const TOLERANCES: [f64; 3] = [0.05, 0.15, 0.4];

/// A rate limit that was reached.
pub(super) struct Steady {
    pub bytes_per_second: f64,
    /// When it was.
    pub times: Times,
    /// The size of the larger packets.
    pub packet_size: f64,
    /// Whether what was sent meanwhile varied.
    pub resists_change: bool,
}

/// From one time when the limit seemed reached to a later one.
struct Stretch {
    start: Time,
    end: Time,
    passed: f64,
    lost: f64,
}

impl Stretch {
    fn length(&self) -> Nanos {
        self.end - self.start
    }

    fn seconds(&self) -> f64 {
        seconds(self.length())
    }
}

pub(super) fn steady(inquiry: &Inquiry<'_>) -> Option<Steady> {
    if inquiry.lost.len() < FEWEST_LOST {
        return None;
    }
    // The segments of one offloaded frame meet the limit as one packet.
    let frames = inquiry
        .lost
        .chunk_by(|a, b| (a.time, a.flow) == (b.time, b.flow));
    let sizes = frames.map(|it| it.iter().map(|it| f64::from(it.size)).sum::<f64>());
    let packet_size = quantile(sizes, 0.75)?;
    let curve = Curve::of(inquiry.case);
    let at = |marks: Vec<Mark>, is_exact| steady_at(&curve, &marks, packet_size, is_exact);
    match curve.has_every_packet {
        true => at(drops(inquiry), true),
        false => at(drops_in_load(inquiry), true)
            .or_else(|| at(lossy_steps(inquiry, packet_size), false)),
    }
}

/// The marks are exact if each is the time of a drop.
fn steady_at(curve: &Curve, marks: &[Mark], packet_size: f64, is_exact: bool) -> Option<Steady> {
    // Other loss may go on throughout, so the times that lost most are tried by themselves too.
    let heavy = quantile(
        marks
            .iter()
            .flat_map(|it| std::iter::repeat_n(it.share, it.packets)),
        0.8,
    )? / 2.0;
    let times = |least: f64| {
        marks
            .iter()
            .filter(|it| it.share >= least)
            .map(|it| it.time)
            .collect::<Vec<_>>()
    };
    let mut choices = vec![times(0.0), times(heavy)];
    choices.dedup_by(|some, all| 10 * some.len() >= 9 * all.len());
    let mut tries = Vec::new();
    for marks in choices.iter().filter(|it| !it.is_empty()) {
        let all = curve.at(marks[marks.len() - 1]).passed - curve.at(marks[0]).passed;
        let scales = SCALES
            .map(|it| it * packet_size)
            .into_iter()
            .filter(|it| *it < all / 8.0);
        for least in scales.chain([(all / 8.0).max(2.0 * packet_size)]) {
            tries.extend(test(
                &stretches(curve, marks, least),
                curve,
                packet_size,
                is_exact,
            ));
        }
    }
    let (chance, steady) = tries.into_iter().min_by(|a, b| a.0.order(&b.0))?;
    (chance * (4 * choices.len()) as f64)
        .is_rare()
        .then_some(steady)
}

/// A time at which the limit may have been reached.
struct Mark {
    time: Time,
    /// The share that was lost around it.
    share: f64,
    /// The sampled lost packets that it stands for.
    packets: usize,
}

fn drops(inquiry: &Inquiry<'_>) -> Vec<Mark> {
    let lost = &inquiry.lost;
    let mark = |place: usize| {
        let around = lost[place.saturating_sub(NEIGHBOURS)].time
            ..=lost[(place + NEIGHBOURS).min(lost.len() - 1)].time;
        Mark {
            time: lost[place].time,
            share: inquiry.share(inquiry.counts_during(&around)),
            packets: 1,
        }
    };
    (0..lost.len()).map(mark).collect()
}

/// The drops that end a step of the load, unless they have been explained.
fn drops_in_load(inquiry: &Inquiry<'_>) -> Vec<Mark> {
    let (load, sampled) = (&inquiry.case.load, &inquiry.case.lost.packets);
    let mark = |(place, step): (usize, &Load)| {
        // The drop may not be in the sample, so the latest that is stands for it.
        let latest = sampled[..sampled.partition_point(|it| it.time <= step.end)].last()?;
        during(&inquiry.lost, &(latest.time..=latest.time)).first()?;
        let around =
            &load[place.saturating_sub(NEIGHBOURS - 1)..load.len().min(place + NEIGHBOURS + 1)];
        let around = around.iter().copied().reduce(Load::and)?;
        let (lost, passed) = (around.lost_bytes as f64, around.passed_bytes as f64);
        Some(Mark {
            time: step.end,
            share: lost / (lost + passed).max(1.0),
            packets: during(&inquiry.lost, &(step.start + 1..=step.end)).len(),
        })
    };
    let drops = load.iter().enumerate().filter(|it| it.1.ends_in_loss);
    drops.filter_map(mark).collect()
}

/// The times between two steps that both lost packets which are not explained yet.
fn lossy_steps(inquiry: &Inquiry<'_>, packet_size: f64) -> Vec<Mark> {
    let load = &inquiry.case.load;
    let lost_in = |steps: &[Load]| {
        during(
            &inquiry.lost,
            &(steps[0].start..=steps[steps.len() - 1].end),
        )
        .len()
    };
    let sum = |steps: &[Load], bytes: fn(&Load) -> u64| steps.iter().map(bytes).sum::<u64>() as f64;
    // Steps are joined until they have enough packets for a share.
    let sizes = load
        .chunks(1)
        .flat_map(|it| std::iter::repeat_n(it[0].passed_bytes + it[0].lost_bytes, lost_in(it)));
    let joined = (STEP_PACKETS * packet_size / quantile(sizes, 0.5).unwrap_or(0).max(1) as f64)
        .ceil() as usize;
    let share = |steps: &[Load]| {
        let lost = sum(steps, |it| it.lost_bytes);
        (lost_in(steps) > 0).then(|| lost / (lost + sum(steps, |it| it.passed_bytes)).max(1.0))
    };
    let steps = load.chunks(joined.max(1));
    let mark = |(one, next): (&[Load], &[Load])| {
        Some(Mark {
            time: one[one.len() - 1].end,
            share: share(one)?.min(share(next)?),
            packets: lost_in(one),
        })
    };
    steps.clone().zip(steps.skip(1)).filter_map(mark).collect()
}

/// Stretches end to end between marks, in each of which at least `least` bytes passed.
fn stretches(curve: &Curve, marks: &[Time], least: f64) -> Vec<Stretch> {
    let mut stretches = Vec::new();
    let mut points = marks.iter().map(|&mark| (mark, curve.at(mark)));
    let Some((mut start, mut from)) = points.next() else {
        return stretches;
    };
    for (end, until) in points {
        if until.passed - from.passed >= least && end > start {
            stretches.push(Stretch {
                start,
                end,
                passed: until.passed - from.passed,
                lost: until.lost - from.lost,
            });
            (start, from) = (end, until);
        }
    }
    stretches
}

fn test(
    stretches: &[Stretch],
    curve: &Curve,
    packet_size: f64,
    is_exact: bool,
) -> Option<(Chance, Steady)> {
    if stretches.len() < FEWEST_STRETCHES {
        return None;
    }
    let rate = quantile(stretches.iter().map(|it| it.passed / it.seconds()), 0.5)?;
    let lost_share = quantile(
        stretches.iter().map(|it| it.lost / (it.lost + it.passed)),
        0.5,
    )?;
    // How much what is sent wavers, from each stretch against a like one that no drop marks out.
    let wavering = stretches.iter().filter_map(|it| {
        let (shift, sides) = match curve.has_every_packet {
            true => (it.length() / 2, 1.0),
            false => (it.length(), 2.0),
        };
        let [from, until] = [it.start, it.end].map(|time| curve.at(time + shift));
        let length = match curve.has_every_packet {
            true => it.length(),
            false => until.time - from.time,
        };
        let sent = (until.passed + until.lost - from.passed - from.lost) * it.length() as f64
            / length.max(1) as f64;
        (length > 0).then(|| (sent - it.passed - it.lost).powi(2) / it.seconds() / sides)
    });
    // The median of a squared normal deviate is 0.45. A little more leaves room for error.
    let wavering = quantile(wavering, 0.5)? / 0.6 * (1.0 - lost_share).powi(2);
    let luck = |it: &Stretch| it.passed * lost_share * packet_size;
    let deviation = |it: &Stretch| (luck(it) + wavering * it.seconds()).sqrt();

    let judge = |tolerance: f64| {
        let slack = |it: &Stretch| {
            let most = 1.2 * packet_size + it.passed * if is_exact { 0.02 } else { 0.05 };
            (tolerance * deviation(it)).clamp(packet_size / 2.0, most)
        };
        let is_tight = |it: &&Stretch| (it.passed - rate * it.seconds()).abs() <= slack(it);
        let by_chance = |it: &Stretch| (0.8 * slack(it) / deviation(it)).min(1.0);
        let by_chance = stretches.iter().map(by_chance).sum::<f64>() / stretches.len() as f64;
        let tight: Vec<_> = stretches.iter().filter(is_tight).collect();
        // The rate is that of one of them, which is tight for nothing.
        let (hits, tries) = (tight.len().saturating_sub(1), stretches.len() - 1);
        let is_most = hits as f64 >= tries as f64 * (0.5 + by_chance / 2.0).max(1.5 * by_chance);
        is_most.then(|| (Chance::of_hits(hits, tries, by_chance), tight))
    };
    let (chance, tight) = TOLERANCES
        .into_iter()
        .filter_map(judge)
        .min_by(|a, b| a.0.order(&b.0))?;
    let sum = |value: fn(&Stretch) -> f64| tight.iter().map(|it| value(it)).sum::<f64>();
    let bytes_per_second = sum(|it| it.passed) / sum(Stretch::seconds);
    // The drops just outside a stretch belong to it: its ends are only the marks that were chosen.
    let reach = quantile(tight.iter().map(|it| it.length()), 0.5)?.saturating_mul(if is_exact {
        1
    } else {
        2
    });
    let is_full = |it: &&Stretch| it.passed >= 0.9 * bytes_per_second * it.seconds();
    let steady = Steady {
        bytes_per_second,
        times: stretches
            .iter()
            .filter(is_full)
            .map(|it| it.start - reach..=it.end + reach)
            .collect(),
        packet_size,
        resists_change: wavering * sum(Stretch::seconds)
            > 4.0 * tight.len() as f64 * packet_size.powi(2),
    };
    // Where little is lost, a sender that happens to be steady for a while gives the same sign.
    let is_slight = !curve.has_every_packet && lost_share < SLIGHT_LOSS;
    Some((chance * if is_slight { 1000.0 } else { 1.0 }, steady))
}
