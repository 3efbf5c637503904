//! Turns a pass's leftovers into verdicts.

mod books;
mod equals;
mod flows;
mod judge;
mod leftovers;

use std::io;

use self::books::Books;
use self::books::Lists;
use self::judge::{Fate, Judge};
use super::Options;
use super::pass::{Census, Leftover};
use super::plan::Plan;
use super::reading::Account;
use super::sorter::{Record, Sorted, Sorter};
use crate::engine::Incomparable;
use crate::model::{Direction, Tally, Timeline, Unconfirmed};
use crate::packet::Sighting;

/// Fewer lost and unexpected packets than this are no pattern.
const SEVERAL: u64 = 8;

/// Leftovers are only kept to be read again.
impl Record for Sighting {
    type Order = ();
    fn order(&self) {}
}

pub(super) struct Settled {
    pub directions: [Tally; 2],
    pub timeline: Timeline,
    pub unconfirmed: Vec<Unconfirmed>,
    pub lists: Lists,
    /// Whether nearly every packet of TCP, or of the rest, is both lost and unexpected.
    pub is_rewritten: bool,
    /// Whether there were too many hosts to follow one by one.
    pub has_coarse_hosts: bool,
    /// Keys that were left at both points.
    pub suspects: foldhash::HashSet<u64>,
}

/// `tcp_share` is the part of the received packets that is TCP.
pub(super) fn settle(
    leftovers: Sorted<Leftover>,
    [up, down]: [Census; 2],
    accounts: &[Account; 2],
    plan: &Plan,
    options: &Options,
    tcp_share: f64,
) -> io::Result<Settled> {
    let mut hosts = [up.hosts, down.hosts];
    let mut incomparable = Incomparable::default();
    let any = |is: fn(&Account) -> bool| accounts.iter().any(is);
    let has_long_packets = any(|it| it.observations.offloaded > 0);
    // By point and lane.
    let mut missed = [[0u64; 2]; 2];
    let mut kept = Sorter::default();
    let suspects = leftovers::find(
        leftovers,
        plan,
        any(|it| it.observations.fragments > 0),
        &mut |sighting| {
            let (point, lane) = (sighting.point() as usize, sighting.lane());
            missed[point][lane as usize] += 1;
            hosts[point].remove(&sighting.flow, lane);
            if has_long_packets {
                incomparable.note(plan.identity(), &sighting);
            }
            kept.push(sighting)
        },
    )?;
    let leftovers = kept.finish()?;

    let received = [0, 1]
        .map(|first| [up.packets, down.packets][first][first].saturating_sub(missed[first][first]));
    let only_at = missed.map(|lanes| lanes[0] + lanes[1]);
    let mut judge = Judge {
        plan,
        is_strict: options.strict,
        hosts,
        incomparable,
        received,
        spans: accounts.each_ref().map(|it| {
            if plan.alignment.has_jumps() {
                it.ends
            } else {
                it.span
            }
        }),
        is_unreliable: [0, 1].map(|point| {
            let drops = accounts[point].reported_drops;
            drops > 0 && drops.saturating_mul(10) >= only_at[1 - point]
        }),
        is_rewritten: [false; 2],
    };
    if only_at.iter().all(|&count| count >= SEVERAL) {
        judge.is_rewritten = find_rewriting(&leftovers, &judge, tcp_share)?;
    }

    let mut books = Books::new(up.timeline, options.keep_packets);
    for sighting in leftovers.iter() {
        let sighting = sighting?;
        let (direction, fate) = judge.judge(&sighting);
        books.enter(
            &sighting,
            plan.alignment.upstream_time(&sighting),
            direction,
            fate,
        )?;
    }
    drop(leftovers);
    let mut directions = books.tallies;
    for (tally, received) in directions.iter_mut().zip(received) {
        *tally += Tally {
            sent: received,
            received,
            ..Tally::default()
        };
    }
    let (timeline, unconfirmed, lists) = books.close()?;
    Ok(Settled {
        directions,
        timeline: timeline.finish(received),
        unconfirmed,
        lists,
        suspects,
        is_rewritten: judge.is_rewritten.contains(&true),
        has_coarse_hosts: judge.hosts.iter().any(|hosts| hosts.is_coarse()),
    })
}

/// For other protocols and for TCP: whether nine in ten packets are both lost and unexpected.
fn find_rewriting(
    leftovers: &Sorted<Sighting>,
    judge: &Judge<'_>,
    tcp_share: f64,
) -> io::Result<[bool; 2]> {
    // By protocol and direction: lost, and unexpected.
    let mut counts = [[[0u64; 2]; 2]; 2];
    for sighting in leftovers.iter() {
        let sighting = sighting?;
        if let (direction, fate @ (Fate::Lost | Fate::Unexpected)) = judge.judge(&sighting) {
            counts[usize::from(sighting.is_tcp())][direction as usize]
                [usize::from(fate == Fate::Unexpected)] += 1;
        }
    }
    let received = (judge.received[0] + judge.received[1]) as f64;
    Ok([0, 1].map(|is_tcp| {
        let both = |direction: Direction| {
            counts[is_tcp][direction as usize]
                .into_iter()
                .min()
                .unwrap_or(0)
        };
        let both: u64 = Direction::BOTH.into_iter().map(both).sum();
        both >= SEVERAL && both as f64 >= 9.0 * received * [1.0 - tcp_share, tcp_share][is_tcp]
    }))
}
