//! `queue` and `policer`: more was sent than a limit lets through. A queue delays what it lets
//! through, and a policer does not.

use super::Packet;
use super::chance::{Chance, Counts, quantile};
use super::inquiry::{Finding, Inquiry, Times, span};
use super::queue::{Ceiling, Delays, LEAST_RISE, ceiling};
use super::steady::{Steady, steady};
use crate::model::{Cause, Facts};
use crate::time::{MILLISECOND, Nanos, SECOND, seconds};
use crate::units::{BitRate, Lasting, counted};

/// A rise in delay of fewer packets' time than this is no queue.
const SHORTEST_QUEUE: f64 = 2.5;
/// Hosts and cards add up to this much when they are busy, but with no sharp ceiling.
const BUSY_HOST: Nanos = 5 * MILLISECOND;
/// The passed packets that show the delay away from the limit.
const FEWEST_CALM: usize = 10;

pub(super) fn congestion(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let (steady, noise) = (steady(inquiry), inquiry.case.clock_noise);
    let is_queue = |delay: Nanos, usual: Nanos, times: &Times| {
        let rise = delay - usual - noise;
        let holds_packets = steady.as_ref().is_none_or(|it| {
            seconds(rise) * it.bytes_per_second / it.packet_size >= SHORTEST_QUEUE
        });
        let times = steady.as_ref().map_or(times, |it| &it.times);
        let meanwhile = inquiry.passed.iter().filter(|it| times.contains(it.time));
        let highest = || quantile(meanwhile.filter_map(|it| it.delay), 0.98).unwrap_or(delay);
        rise >= LEAST_RISE && holds_packets && (rise >= BUSY_HOST || highest() - delay <= rise / 3)
    };
    if let Some(ceiling) = ceiling(inquiry).filter(|it| is_queue(it.delay, it.floor, &it.times)) {
        let exact = steady
            .as_ref()
            .map(|it| it.bytes_per_second)
            .filter(|_| !inquiry.case.passed.is_whole());
        let rate = exact.or(ceiling.bytes_per_second);
        let Ceiling {
            delay,
            floor,
            times,
            ..
        } = ceiling;
        return Some(queue(delay, Some(floor), rate, times));
    }
    let steady = steady.as_ref()?;
    let (rate, times) = (steady.bytes_per_second, steady.times.clone());
    let delays = Delays::of(inquiry.case.passed.packets.iter());
    let at_drops = inquiry
        .lost
        .iter()
        .filter(|it| times.contains(it.time))
        .filter_map(|it| delays.at(it.time));
    let Some(delay) = quantile(at_drops, 0.25) else {
        return Some(undecided(rate, times));
    };
    let calm = inquiry
        .passed
        .iter()
        .filter(|it| !times.contains(it.time))
        .filter_map(|it| it.delay);
    let calm: Vec<_> = calm.collect();
    let usual = (calm.len() >= FEWEST_CALM)
        .then(|| quantile(calm, 0.5))
        .flatten();
    let usual = usual.into_iter().chain(inquiry.case.usual_delay).min();
    let has_risen = |usual: Nanos| is_queue(delay, usual, &times);
    match usual {
        Some(usual) if has_risen(usual) => Some(queue(delay, Some(usual), Some(rate), times)),
        _ if is_paced(inquiry, steady) => Some(queue(delay, None, Some(rate), times)),
        None if !inquiry.case.passed.is_whole() && has_risen(0) => Some(undecided(rate, times)),
        // The clocks may hide a rise, as they may feign one.
        Some(usual) if has_risen(usual - noise) || noise >= BUSY_HOST => {
            Some(undecided(rate, times))
        }
        _ => depends_on_rate(inquiry, steady).then(|| policer(rate, times)),
    }
}

/// Whether packets arrived at the rate's even pace although they were not sent so. That shows a
/// queue that was full throughout.
fn is_paced(inquiry: &Inquiry<'_>, steady: &Steady) -> bool {
    let passed = &inquiry.case.passed;
    let pairs = passed
        .packets
        .windows(2)
        .filter(|it| steady.times.contains(it[0].time));
    let errors = pairs.filter_map(|pair| {
        let due = f64::from(pair[1].size) / steady.bytes_per_second;
        let sent = seconds(pair[1].time - pair[0].time);
        Some((
            (sent - due).abs(),
            (sent + seconds(pair[1].delay? - pair[0].delay?) - due).abs(),
        ))
    });
    let (sent, arrived): (Vec<_>, Vec<_>) = errors.unzip();
    let typical = |errors| quantile(errors, 0.75).unwrap_or(0.0);
    passed.is_whole() && 3.0 * typical(arrived) < typical(sent)
}

/// Dropping every tenth packet of an even stream leaves an even stream too. A policer shows itself
/// by holding its rate when the sender's changes, or by sparing slower times.
fn depends_on_rate(inquiry: &Inquiry<'_>, steady: &Steady) -> bool {
    let Some(times) = span(&inquiry.lost_of(|it| steady.times.contains(it.time))) else {
        return false;
    };
    let during = inquiry.counts_during(&times);
    let besides = inquiry.totals().without(during);
    let case = inquiry.case;
    let after = case
        .passed
        .packets
        .iter()
        .filter(|it| it.time > *times.end() && it.time <= *times.end() + SECOND);
    let (bytes, last) = after.fold((0.0, *times.end()), |(bytes, _), it| {
        (bytes + f64::from(it.size), it.time)
    });
    // An empty bucket lets no more than the rate through, where a rule that was lifted does.
    let allowed = steady.bytes_per_second * seconds(last - *times.end()) + 2.0 * steady.packet_size;
    let keeps_to_it =
        !case.passed.is_whole() || bytes <= allowed * (1.0 + inquiry.share(during) / 2.0);
    let spares_calm = (Chance::of_excess(during, besides) * 100.0).is_rare();
    let Counts { lost, passed } = during;
    let period = passed as f64 / (lost.max(2) - 1) as f64;
    let is_every_nth =
        case.passed.is_whole() && (period - period.round()).abs() * (lost as f64) < 2.0;
    let is_heavy = inquiry.share(during) >= 0.15;
    steady.resists_change || keeps_to_it && (spares_calm || is_heavy && !is_every_nth)
}

fn bits(bytes_per_second: f64) -> u64 {
    (8.0 * bytes_per_second) as u64
}

fn within(times: Times) -> impl Fn(&Packet) -> bool {
    move |it| times.contains(it.time)
}

fn queue(
    delay: Nanos,
    floor: Option<Nanos>,
    bytes_per_second: Option<f64>,
    times: Times,
) -> Finding {
    let rate = bytes_per_second.map(bits);
    // Between two clocks a delay can come out below zero, and only its rise is sure.
    let too_low = floor.map_or(0, |it| it.min(0));
    let (delay, floor) = (delay - too_low, floor.map(|it| it - too_low));
    let facts = Facts {
        delay: Some(delay),
        rate_bps: rate,
        ..Facts::default()
    };
    let tell = move |packets| {
        format!(
            "Looks like a full queue: {} were lost while the delay stood at about {}{}{}.",
            counted(packets, "packet"),
            Lasting(delay),
            floor.map_or(String::new(), |it| format!(" (up from {})", Lasting(it))),
            rate.map_or(String::new(), |it| format!(" and {} passed", BitRate(it))),
        )
    };
    Finding::new(Cause::Queue, facts, within(times), tell)
        .advising("Send less, raise that link's rate, or give it fair queueing.")
}

fn at_rate(bytes_per_second: f64) -> (BitRate, Facts) {
    let facts = Facts {
        rate_bps: Some(bits(bytes_per_second)),
        ..Facts::default()
    };
    (BitRate(bits(bytes_per_second)), facts)
}

fn policer(bytes_per_second: f64, times: Times) -> Finding {
    let (rate, facts) = at_rate(bytes_per_second);
    let tell = move |packets| {
        format!(
            "Looks like a policer: {} were lost while a steady {rate} passed, and no queue built up.",
            counted(packets, "packet"),
        )
    };
    Finding::new(Cause::Policer, facts, within(times), tell)
        .advising("Shape the traffic to just below that rate, or have the limit raised.")
}

fn undecided(bytes_per_second: f64, times: Times) -> Finding {
    let (rate, facts) = at_rate(bytes_per_second);
    let tell = move |packets| {
        format!(
            "{} were lost while a steady {rate} passed, by a policer or a full queue.",
            counted(packets, "packet"),
        )
    };
    Finding::new(Cause::Unexplained, facts, within(times), tell)
        .advising("The delay at a quiet time would tell which.")
}
