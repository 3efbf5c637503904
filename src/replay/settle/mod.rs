//! Gives a pass's leftovers their fates.
//!
//! [`leftovers`] nets them against each other. [`hearings`] joins the rest with their conversations,
//! and [`cases`] adds what is known of hosts and of the time that each capture was [`running`].
//! [`dropping`] allows for the captures' own drops, and the [`books`] add up what the judge says.
//! [`losses`] finds the causes.

mod books;
mod cases;
mod doubts;
mod dropping;
mod equals;
mod hearings;
mod inner;
mod leftovers;
mod losses;
mod marks;
mod passages;
mod running;
mod services;
mod unexpected;

use std::io;

use foldhash::HashSet;

use self::books::{Books, Lists};
use self::cases::{Cases, Segments};
use self::dropping::Dropping;
use self::hearings::Docket;
use self::losses::Losses;
pub(super) use self::marks::{Mark, Status, Word};
use self::passages::Passages;
pub(super) use self::running::{Edge, Running};
use super::Options;
use super::pair::Neighbours;
use super::pass::{Census, Leftover};
use super::plan::Plan;
use super::reading::Readout;
use super::sorter::Sorted;
use super::spool::Spool;
use super::timing::Timing;
use crate::cpu::side_by_side;
use crate::engine::Incomparable;
use crate::engine::evidence::{is_answerable, silent_per_telling};
use crate::engine::judge::Crossing;
use crate::engine::learn::Twin;
use crate::engine::matching::{LEAST_REWRITTEN, Shapes, is_rewritten};
use crate::model::{
    ByDirection, ByPoint, BySide, Direction, Point, Side, Tally, Timeline, Unconfirmed,
};
use crate::packet::{Address, Flow, Sighting};

pub(super) struct Settled {
    pub directions: ByDirection<Tally>,
    pub timeline: Timeline,
    pub unconfirmed: Vec<Unconfirmed>,
    pub lists: Lists,
    /// Each point's leftovers, if the pair has neighbours.
    pub marks: ByPoint<Spool<Mark>>,
    pub running: ByPoint<Running>,
    /// The packets that are proved to have passed each capture unseen.
    pub missed: ByPoint<u64>,
    /// Whether nearly every packet of TCP, or of the rest, is both lost and unexpected.
    pub is_rewritten: bool,
    /// Whether there were too many hosts to follow one by one.
    pub has_coarse_hosts: bool,
    /// The bundles that each point saw in the place of several datagrams.
    pub bundles: ByPoint<u64>,
    /// The packets that arrived with a bad checksum, and the flow of one.
    pub bad_checksums: Option<(u64, Flow)>,
    /// Keys that were left at both points.
    pub unsure_keys: HashSet<u64>,
}

/// What the traffic that crossed consists of, from a fair sample.
pub(super) struct Mix {
    tcp: f64,
    /// The part of each direction's packets that asks for an answer.
    answerable: ByDirection<f64>,
    /// Sources that travel against the direction that `--upstream-net` gives them.
    pub misdirected: HashSet<Address>,
    passages: Passages,
}

impl Mix {
    pub fn new(twins: &[Twin], timing: Option<&Timing>, misdirected: HashSet<Address>) -> Mix {
        let share = |lane: Option<Direction>, is: fn(&Sighting) -> bool| {
            let all = twins
                .iter()
                .map(|it| &it.up)
                .filter(|it| lane.is_none_or(|lane| it.lane() == lane));
            all.clone().filter(|it| is(it)).count() as f64 / all.count().max(1) as f64
        };
        Mix {
            tcp: share(None, Sighting::is_tcp),
            answerable: ByDirection::from_fn(|lane| share(Some(lane), is_answerable)),
            misdirected,
            passages: Passages::new(twins, timing),
        }
    }

    /// Of the packets that this capture could miss, how many would look lost for each that would
    /// give it away.
    fn silent_per_telling(&self, point: Point, received: ByDirection<u64>) -> f64 {
        let arriving = Direction::BOTH
            .into_iter()
            .find(|it| it.point_at(Side::Second) == point);
        arriving.map_or(1.0, |arriving| {
            silent_per_telling(
                received[arriving],
                self.answerable[arriving],
                received[arriving.opposite()],
            )
        })
    }
}

pub(super) fn settle(
    listed: Sorted<Leftover>,
    mut censuses: ByPoint<Census>,
    readouts: &ByPoint<Readout>,
    plan: &Plan,
    options: &Options,
    mix: &Mix,
    neighbours: Option<Neighbours<'_>>,
) -> io::Result<Settled> {
    let (filing, matched) = file(listed, &mut censuses, readouts, plan, options)?;
    let counts = filing.counts;
    let received = ByDirection::from_fn(|it: Direction| {
        censuses[it.first_point()].packets[it].saturating_sub(counts[it.first_point()][it])
    });
    let (reshaped, bad_checksums) = reshaped(censuses.each_ref().map(|it| &it.shapes), plan);

    let ([up, down], [up_docket, down_docket]) =
        (censuses.into_array(), filing.dockets.into_array());
    let mut records = ByPoint::new(up.records, down.records);
    let words = |point| Some(&neighbours?.words?[point]);
    let [up_records, down_records] = records.each_mut().into_array();
    let (up_hearings, down_hearings) = side_by_side(
        || up_docket.hear(up_records),
        || down_docket.hear(down_records),
    );
    let mut cases = Cases {
        plan,
        is_strict: options.strict,
        hearings: ByPoint::new(
            up_hearings?.with_words(words(Point::Upstream))?,
            down_hearings?.with_words(words(Point::Downstream))?,
        ),
        segments: filing.segments,
        incomparable: filing.incomparable,
        received,
        running: readouts.each_ref().map(|it| running(it, plan, options)),
        misdirected: &mix.misdirected,
        is_rewritten: [false; 2],
    };
    let mut dropping = ByPoint::from_fn(|point| {
        let declared = if options.strict {
            &[][..]
        } else {
            &readouts[point].declared.drops
        };
        Dropping::new(
            declared,
            plan.alignment.widest_margin(),
            mix.silent_per_telling(point, received),
        )
    });
    if !options.strict {
        if counts
            .values()
            .all(|it| it.values().sum::<u64>() >= LEAST_REWRITTEN)
        {
            cases.is_rewritten = find_rewriting(&cases, mix.tcp)?;
        }
        weigh_captures(&mut cases, &mut dropping)?;
    }

    let traffic = ByDirection::new(up.traffic, down.traffic);
    let losses = Losses::new(
        traffic,
        &mix.passages,
        readouts.each_ref().map(|it| &it.inner_flows),
    );
    let mut books = Books::new(up.timeline, losses);
    let mut marks = ByPoint::<Spool<Mark>>::default();
    cases.read(|mut case| {
        let excuse = dropping[case.other_point()].excuse(&case);
        case.evidence.dropping = excuse.doubt;
        if neighbours.is_some() {
            marks[case.sighting.point()].push(Mark::of(&case))?;
        }
        books.enter(
            &case,
            plan.alignment.upstream_time(case.sighting),
            excuse.is_arbitrary,
        )
    })?;
    let mut directions = books.tallies;
    let (mut lists, timeline, unconfirmed) =
        books.finish(received, &records, options.keep_packets)?;
    if neighbours.is_some() {
        lists.put_away()?;
    }
    for (direction, &received) in received.iter() {
        directions[direction] += Tally {
            sent: received,
            received,
            altered: received.min(matched.altered[direction] + reshaped[direction]),
            ..Tally::default()
        };
    }
    Ok(Settled {
        directions,
        timeline,
        unconfirmed,
        lists,
        marks,
        running: cases.running,
        missed: dropping.map(|it| it.signs),
        unsure_keys: matched.unsure_keys,
        bundles: matched.bundles,
        bad_checksums,
        is_rewritten: cases.is_rewritten.contains(&true),
        has_coarse_hosts: cases.hearings.values().any(|it| it.hosts.is_coarse()),
    })
}

/// The leftovers that match nothing, and what is gathered while they are filed.
struct Filing {
    dockets: ByPoint<Docket>,
    counts: ByPoint<ByDirection<u64>>,
    segments: Segments,
    incomparable: Incomparable,
}

fn file(
    listed: Sorted<Leftover>,
    censuses: &mut ByPoint<Census>,
    readouts: &ByPoint<Readout>,
    plan: &Plan,
    options: &Options,
) -> io::Result<(Filing, leftovers::Matched)> {
    let has_long_packets = readouts.values().any(|it| it.observations.offloaded > 0);
    let has_fragments = readouts.values().any(|it| it.observations.fragments > 0);
    let mut filing = Filing {
        dockets: ByPoint::default(),
        counts: ByPoint::default(),
        segments: Segments::default(),
        incomparable: Incomparable::within(options.max_delay),
    };
    let matched = leftovers::find(
        listed,
        plan,
        censuses.each_mut(),
        has_fragments,
        |sighting| {
            filing.counts[sighting.point()][sighting.lane()] += 1;
            if has_long_packets {
                filing.incomparable.note(
                    plan.identity(),
                    &plan.alignment.on_upstream_clock(&sighting),
                );
            }
            filing.segments.note(&sighting);
            filing.dockets[sighting.point()].add(sighting)
        },
    )?;
    Ok((filing, matched))
}

/// The packets that cancelled though they had changed, and those that arrived with a bad checksum.
fn reshaped(
    shapes: ByPoint<&ByDirection<Shapes>>,
    plan: &Plan,
) -> (ByDirection<u64>, Option<(u64, Flow)>) {
    let at = |direction: Direction, side| &shapes[direction.point_at(side)][direction];
    let altered = ByDirection::from_fn(|it| {
        at(it, Side::First).altered_into(at(it, Side::Second), plan.identity())
    });
    let arrived = Direction::BOTH.map(|it| at(it, Side::Second));
    let bad = arrived.iter().filter(|it| it.bad_checksums() > 0);
    let flow = bad.clone().find_map(|it| it.bad_flow);
    (
        altered,
        flow.map(|flow| (bad.map(|it| it.bad_checksums()).sum(), flow)),
    )
}

fn running(readout: &Readout, plan: &Plan, options: &Options) -> Running {
    // After a step of its clock, a capture's earliest packet need not be its first.
    let packets = if plan.alignment.has_jumps() {
        readout.ends
    } else {
        readout.span
    };
    match options.same_time {
        true => Running::always(),
        false => Running::new(packets, &readout.declared),
    }
}

/// Learns from all cases together when each capture ran, and when it dropped packets.
fn weigh_captures(cases: &mut Cases<'_>, dropping: &mut ByPoint<Dropping>) -> io::Result<()> {
    let mut running = cases.running;
    cases.read(|case| {
        running[case.other_point()].note(&case);
        dropping[case.other_point()].count(&case);
        Ok(())
    })?;
    cases.running = running;
    if dropping.values().any(|it| it.signs > 0) {
        cases.read(|case| {
            dropping[case.other_point()].weigh(&case);
            Ok(())
        })?;
        dropping.values_mut().for_each(Dropping::finish_weighing);
    }
    Ok(())
}

/// For other protocols and for TCP: whether nine in ten packets are both lost and unexpected.
fn find_rewriting(cases: &Cases<'_>, tcp_share: f64) -> io::Result<[bool; 2]> {
    let mut counts = [ByDirection::<BySide<u64>>::default(); 2];
    cases.read(|case| {
        let evidence = case.evidence;
        let should_cross = evidence.crossing >= Crossing::Hosts
            && evidence.absent.or(evidence.unmatchable).is_none();
        counts[usize::from(case.sighting.is_tcp())][case.direction][case.seen_at] +=
            u64::from(should_cross);
        Ok(())
    })?;
    let received = cases.received.values().sum::<u64>() as f64;
    Ok([0, 1].map(|is_tcp| {
        let both: u64 = counts[is_tcp]
            .values()
            .map(|it| it[Side::First].min(it[Side::Second]))
            .sum();
        is_rewritten(both, received * [1.0 - tcp_share, tcp_share][is_tcp])
    }))
}
