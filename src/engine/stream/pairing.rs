//! Chooses which windows of the two points to subtract from each other.
//!
//! The best place to end a pair is a marker that both points chose. Where there is none, as under
//! heavy loss, the nearest cuts in time serve, and the ledger absorbs what lies between them.

use super::feed::{Held, Queue};
use crate::engine::window::{Ending, silence};
use crate::model::{Both, BySide, Side};
use crate::time::{MILLISECOND, Nanos, Time};

/// Cuts that leave no more than this many packets between them are not worth waiting for better.
const FEW_PACKETS: f64 = 64.0;
/// A marker this close to where it is expected is the one, even if its key repeats.
const UNMISTAKABLE: Nanos = 5 * MILLISECOND;

/// What is known of the path.
pub(super) struct Path {
    pub interval: Nanos,
    /// The latest delay measured.
    pub delay: Nanos,
    /// The furthest that one packet's two times can be apart.
    pub reach: Nanos,
    /// How far the two points' times may be off against each other.
    pub skew: Nanos,
    /// The packets that a table lists.
    pub capacity: usize,
}

/// The end of a pair.
pub(super) struct Cut {
    /// How many windows to take from each queue.
    pub counts: BySide<usize>,
    /// Whether, on a path that keeps order, no packet is on different sides of it.
    pub is_aligned: bool,
}

/// The next pair's end, or `None` to wait for more windows.
pub(super) fn next_cut(queues: BySide<&Queue>, path: &Path) -> Option<Cut> {
    let head = &queues[Side::First].windows.front()?.summary;
    let long_wait = head.start + path.interval.saturating_mul(3);
    let is_idle = head.seen.is_none() && head.marker().is_none();
    if !is_idle && let Some(cut) = common_marker(queues, path, long_wait.max(head.end)) {
        return Some(cut);
    }
    let known = queues[Side::First]
        .heard_until
        .min(queues[Side::Second].heard_until - path.delay);
    let short_wait = if is_idle {
        head.end
    } else {
        head.end
            .max(head.start + path.interval / 2 + 250 * MILLISECOND)
    };

    // The longer the wait, the more packets a cut may split.
    let stages = [
        (
            short_wait,
            if is_idle { f64::INFINITY } else { FEW_PACKETS },
        ),
        (short_wait + 250 * MILLISECOND, path.capacity as f64 / 2.0),
        (long_wait.max(head.end), f64::INFINITY),
    ];
    let mut due = stages.into_iter().filter(|&(wait, _)| known >= wait);
    due.find_map(|(wait, most)| {
        nearest_in_time(queues, path, wait).filter(|&(_, cost)| cost <= most)
    })
    .map(|(cut, _)| cut)
}

fn common_marker(queues: BySide<&Queue>, path: &Path, limit: Time) -> Option<Cut> {
    let [first, second] = queues.into_array();
    let candidates = first
        .windows
        .iter()
        .take_while(|held| held.summary.end <= limit);
    candidates.enumerate().find_map(|(index, held)| {
        let key = held.summary.marker()?.key;
        let expected = held.summary.end + path.delay;
        let (partner, arrived) = nearest_marker(second, key, expected, path.reach)?;
        if (arrived - held.summary.end).abs() > path.reach {
            return None;
        }
        // A keepalive is a marker again and again: a lost one must not be paired with the next.
        let sent = arrived - path.delay;
        let is_mutual =
            first.heard_until >= sent && nearest_marker(first, key, sent, path.reach)?.0 == index;
        let is_unmistakable = (arrived - expected).abs() <= UNMISTAKABLE;
        let comes_again = |queue: &Queue| {
            let is_recent = |(taken, time)| taken == key && held.summary.end - time <= path.reach;
            queue.taken_marker.is_some_and(is_recent)
                || markers_of(queue, key, arrived + path.reach).count() > 1
        };
        // It did not arrive before it left, so that was an earlier copy.
        let is_early = arrived < held.summary.end - path.skew;
        let may_be_copy = is_early || comes_again(first) || comes_again(second);
        (is_unmistakable || is_mutual).then(|| Cut {
            counts: Both::new(index + 1, partner + 1),
            is_aligned: is_unmistakable || !may_be_copy,
        })
    })
}

/// The place and end of each window up to `until` that this marker ended.
fn markers_of(queue: &Queue, key: u64, until: Time) -> impl Iterator<Item = (usize, Time)> {
    let within = queue
        .windows
        .iter()
        .take_while(move |held| held.summary.end <= until)
        .enumerate();
    let same = within.filter(move |(_, held)| {
        held.summary
            .marker()
            .is_some_and(|marker| marker.key == key)
    });
    same.map(|(index, held)| (index, held.summary.end))
}

fn nearest_marker(queue: &Queue, key: u64, time: Time, reach: Nanos) -> Option<(usize, Time)> {
    markers_of(queue, key, time + reach).min_by_key(|&(_, end)| (end - time).abs())
}

/// The best cut up to `limit`, and about how many packets it adds to the difference.
fn nearest_in_time(queues: BySide<&Queue>, path: &Path, limit: Time) -> Option<(Cut, f64)> {
    let [first, second] = queues.into_array();
    let candidates = first
        .windows
        .iter()
        .take_while(|held| held.summary.end <= limit)
        .enumerate();
    let with_partner = candidates.map(|(index, held)| {
        let expected = held.summary.end + path.delay;
        let before = second
            .windows
            .partition_point(|other| other.summary.end <= expected);
        let end_of = |count: usize| {
            count
                .checked_sub(1)
                .map_or(second.taken_until, |last| second.windows[last].summary.end)
        };
        let distance = |&count: &usize| (end_of(count) - expected).abs();
        let count = (before..=(before + 1).min(second.windows.len()))
            .min_by_key(distance)
            .unwrap_or(before);
        (distance(&count), [index + 1, count])
    });
    let (distance, counts) =
        with_partner.min_by_key(|&(distance, counts)| (distance, std::cmp::Reverse(counts)))?;
    let counts = BySide::from(counts);
    let packets = |queue: &Queue, count: usize| {
        queue
            .windows
            .range(..count)
            .map(|held| held.summary.packet_count())
            .sum::<u64>()
    };
    let (sent, arrived) = (
        packets(first, counts[Side::First]),
        packets(second, counts[Side::Second]),
    );
    let last = &first.windows[counts[Side::First] - 1];
    let length = (last.summary.end - first.windows[0].summary.start).max(1);
    let between = sent.max(arrived) as f64 * distance as f64 / length as f64;
    let is_quiet =
        |held: &Held| held.summary.ending == Ending::Quiet || held.summary.seen.is_none();
    let second_is_quiet = counts[Side::Second]
        .checked_sub(1)
        .map_or(second.windows.front().is_some_and(is_quiet), |last| {
            is_quiet(&second.windows[last])
        });
    let is_in_silence = is_quiet(last) && second_is_quiet;
    // A slower packet can span the silence that ends a window.
    let is_aligned = is_in_silence && path.delay + path.skew <= silence(path.interval) / 2;
    // In an outage few markers get through, and the news should not wait for one.
    let is_outage = arrived < sent / 2 || sent.saturating_sub(arrived) as f64 > 2.0 * between;
    let cost = if is_in_silence || is_outage {
        0.0
    } else {
        between
    };
    Some((Cut { counts, is_aligned }, cost))
}
