//! `outage`: everything is lost for a time.

use super::Packet;
use super::chance::{Chance, Counts, quantile};
use super::inquiry::{Finding, Inquiry, Times, duration, runs, span};
use crate::model::{Cause, Facts};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};
use crate::units::{Count, Lasting, counted};

/// A shorter run is a burst that met a full buffer. The fastest failovers take longer.
const SHORTEST: Nanos = 20 * MILLISECOND;
/// A run may be a burst if it is shorter than the first, and more than the second is lost around it.
const LONGEST_BURST: Nanos = 500 * MILLISECOND;
const HEAVY_LOSS: f64 = 0.05;
const FEWEST: usize = 5;
/// An identical copy that was sent this soon after an outage may be taken for the one that was lost.
const RESENT_WITHIN: Nanos = SECOND;
/// The passed packets on either side of a run that show what is usual there.
const NEIGHBOURS: usize = 20;

/// The outages together must have at least this part of all that was lost.
pub(super) fn outage(inquiry: &Inquiry<'_>, least_part: f64) -> Option<Finding> {
    if inquiry.case.passed.packets.is_empty() {
        return nothing_passed(inquiry);
    }
    let least_delay = quantile(inquiry.passed.iter().filter_map(|it| it.delay), 0.02);
    let long = runs(&inquiry.lost, &inquiry.passed).filter(|(_, run)| run.len() >= FEWEST);
    let outages: Vec<_> = long
        .filter_map(|(before, run)| outage_in(inquiry, before, run, least_delay))
        .collect();
    let packets: usize = outages.iter().map(|run| run.len()).sum();
    if (packets as f64) < least_part * inquiry.lost.len() as f64 {
        return None;
    }
    let longest = outages.iter().max_by_key(|run| duration(run))?;
    let (start, lasted, count) = (longest[0].time, duration(longest), outages.len() as u64);
    let never_ended = inquiry.passed.last().is_none_or(|it| it.time <= start);
    let said = inquiry.rejections.about(&outages.concat());
    let facts = said.with(Facts {
        start: Some(start),
        duration: Some(lasted),
        outages: Some(count),
        ..Facts::default()
    });
    let tell = move |packets| {
        let (packets, lasted, start) = (Count(packets), Lasting(lasted), start.of_day());
        let what = match (count, never_ended) {
            (1, true) => format!(
                "an outage: all {packets} packets were lost from {start} on, for at least {lasted}"
            ),
            (1, false) => {
                format!("an outage: all {packets} packets were lost for {lasted} from {start}")
            }
            _ => format!(
                "{count} outages: all {packets} packets were lost while they lasted, the longest for {lasted} from {start}"
            ),
        };
        format!("Looks like {what}.{}", said.sentence())
    };
    let times: Times = outages.iter().filter_map(|run| span(run)).collect();
    let spans = outages.iter().filter_map(|run| span(run));
    let resent: Times = spans
        .map(|it| *it.start()..=*it.end() + RESENT_WITHIN)
        .collect();
    let covers =
        move |it: &Packet| times.contains(it.time) || it.has_equal && resent.contains(it.time);
    Some(
        Finding::new(Cause::Outage, facts, covers, tell)
            .advising("Look for a link flap, a failover or a route change at that time."),
    )
}

/// The part of a run that is an outage, if any. So many sampled packets passed `before` it.
fn outage_in<'a, 'b>(
    inquiry: &Inquiry<'_>,
    before: usize,
    run: &'a [&'b Packet],
    least_delay: Option<Nanos>,
) -> Option<&'a [&'b Packet]> {
    let passed = &inquiry.passed;
    let neighbours =
        &passed[before.saturating_sub(NEIGHBOURS)..passed.len().min(before + NEIGHBOURS)];
    let run = match inquiry.outweighs_the_unseen(run.len()) {
        true => run,
        false => as_dense_as(inquiry, run, neighbours)?,
    };
    let own = Counts {
        lost: run.len(),
        passed: 0,
    };
    // A slow policer loses long runs too, but one after the other.
    let around = span(neighbours)
        .map(|it| *it.start().min(&run[0].time)..=*it.end().max(&run[run.len() - 1].time))?;
    let nearby = inquiry.counts_during(&around).without(own);
    let chance = Chance::of_excess(own, inquiry.totals().without(own))
        .max(Chance::of_run(nearby.next_lost(), run.len()));
    // A full queue drops until its next packet has left, which takes less than its delay.
    let queued = before
        .checked_sub(1)
        .and_then(|it| Some(passed[it].delay? - least_delay?));
    // A straggler at either end does not make a burst long.
    let lasts = duration(&run[1..run.len() - 1]) >= SHORTEST.max(queued.unwrap_or(0));
    // When the traffic ends, flows that were dead already go on asking.
    let earlier = run[0].time - duration(run)..=run[0].time - 1;
    let is_aftermath = before == passed.len() && inquiry.counts_during(&earlier).lost >= run.len();
    let is_rare = (chance * (passed.len() + 1) as f64).is_rare();
    (lasts && !is_aftermath && is_rare && !may_have_passed_unseen(inquiry, run)).then_some(run)
}

/// Whether packets may have passed during a run, although a sparse sample has none.
fn may_have_passed_unseen(inquiry: &Inquiry<'_>, run: &[&Packet]) -> bool {
    if inquiry.case.passed.is_whole() {
        return false;
    }
    let (load, first, last) = (&inquiry.case.load, run[0].time, run[run.len() - 1].time);
    let time_with = |has_passed: bool| -> Nanos {
        let later = &load[load.partition_point(|it| it.start < first)..];
        let within = later.iter().take_while(|it| it.end <= last);
        let alike = within.filter(|it| !it.is_rough && (it.passed_bytes > 0) == has_passed);
        alike.map(|it| it.end - it.start).sum()
    };
    let own = Counts {
        lost: run.len(),
        passed: 0,
    };
    let around = inquiry.counts_during(&(first - SECOND..=last + SECOND));
    // Amid heavy loss it may be a burst that met a limit on the rate, unless the totals deny that.
    let may_be_burst = last - first < LONGEST_BURST
        && inquiry.share(around.without(own)) > HEAVY_LOSS
        && time_with(false) < (last - first) / 2;
    may_be_burst || time_with(true) > (last - first) / 4
}

/// A sparse sample has no packet in a short outage anyway. But in one, packets are lost about as
/// fast as they are sent around it.
fn as_dense_as<'a, 'b>(
    inquiry: &Inquiry<'_>,
    run: &'a [&'b Packet],
    neighbours: &[&Packet],
) -> Option<&'a [&'b Packet]> {
    let case = inquiry.case;
    let spacing = duration(neighbours) as f64 / (neighbours.len() as f64 * case.passed.weight)
        * case.lost.weight;
    let clusters = run.chunk_by(|a, b| ((b.time - a.time) as f64) < 8.0 * spacing);
    let densest = clusters
        .max_by_key(|it| it.len())
        .filter(|it| it.len() >= 4 * FEWEST)?;
    let share = densest.len() as f64 * spacing / duration(densest).max(1) as f64;
    (0.65..1.6).contains(&share).then_some(densest)
}

/// With nothing to compare, one service is taken for blocked, and several for an outage.
fn nothing_passed(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let (lost, lasted) = (&inquiry.lost, duration(&inquiry.lost));
    if lost.len() < FEWEST || lasted < SHORTEST || inquiry.case.passed.weight > 1.0 {
        return None;
    }
    let said = inquiry.rejections.about(lost);
    let only = inquiry
        .scope_of(lost)
        .filter(|_| inquiry.services_of(lost).len() == 1);
    let start: Time = lost[0].time;
    let (cause, facts) = match only {
        Some(scope) => (Cause::Blocked, scope.facts()),
        None => (
            Cause::Outage,
            Facts {
                start: Some(start),
                duration: Some(lasted),
                outages: Some(1),
                ..Facts::default()
            },
        ),
    };
    let tell = move |packets| {
        let (packets, said) = (counted(packets, "packet"), said.sentence());
        match only {
            Some(scope) => format!(
                "Looks like a filter or a missing route: all {packets} {scope} were lost.{said} Nothing else was sent this way, so the path itself may be down."
            ),
            None => format!(
                "Looks like the path is down: all {packets} were lost, for at least {} from {}.{said}",
                Lasting(lasted),
                start.of_day()
            ),
        }
    };
    Some(Finding::new(cause, said.with(facts), |_| true, tell))
}
