//! Gathers the evidence on leftovers, and puts them before the judge.

mod aside;
mod misses;

use foldhash::{HashMap, HashSet};

use self::misses::{Lack, Lacks, is_unexplained};
use super::Task;
use super::feed::Feed;
use super::group::Group;
use super::lane::{Context, Docket, Lane};
use super::leftover::Leftover;
use super::lessons::Knowledge;
use super::points::{OutOfReach, Points, skew, subtracted_until};
use crate::engine::Plan;
use crate::engine::evidence::{Conversation, Heard};
use crate::engine::judge::{Crossing, Evidence, judge};
use crate::engine::learn::SEVERAL;
use crate::engine::matching::is_debris;
use crate::engine::query::{Answer, Inquiry, MAX_HEARD, Query};
use crate::model::{ByPoint, Direction, Doubt, Fate, Point, Routing, Side, Way, class};
use crate::packet::{Address, Flow, ProbeLinks, Role, Sighting};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// For this long a leftover bears on later ones.
const MEMORY: Nanos = 10 * SECOND;
/// The most that is remembered of each kind.
const MAX_REMEMBERED: usize = 1 << 13;

/// The leftovers that are heard before they are due, for signs that a capture misses packets.
const MAX_AHEAD: usize = 128;
const AHEAD_OF_A_FLOW: usize = 4;
/// A packet that has taken twice the usual delay and this much more is not likely to be in flight.
const OVERDUE: Nanos = 100 * MILLISECOND;

/// What is known of a segment, whatever the plan.
pub(super) struct Locale {
    /// Probes skip these, but one may learn of a link a moment before the other.
    pub links: ProbeLinks,
    /// The addresses and routes of the host that holds both points.
    pub own: HashSet<Address>,
    pub routing: Option<Box<dyn Routing + Send>>,
    pub knowledge: Knowledge,
    /// The user has said which traffic is meant, and so that it should cross.
    is_narrowed: bool,
}

impl Locale {
    pub fn new(task: &Task) -> Locale {
        Locale {
            links: ProbeLinks::default(),
            own: HashSet::default(),
            routing: None,
            knowledge: Knowledge::Nothing,
            is_narrowed: task.has_filter
                || !task.settings.upstream_nets.is_empty()
                || task.segment.is_none(),
        }
    }
}

/// What the judge said of one case.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ruling {
    pub direction: Direction,
    pub seen_at: Side,
    /// `None` for a packet that is not to be monitored at all.
    pub fate: Option<Fate>,
    pub evidence: Evidence,
    pub heard: Heard,
    pub has_equal: bool,
}

/// Judges the leftovers of one comparison.
pub(super) struct Court {
    plans: ByPoint<Plan>,
    /// When each flow last had a packet that only this point saw.
    alone: HashMap<(Point, Flow), Time>,
    /// When conversations last crossed by a packet that was listed, which is no witness at its point.
    netted: HashMap<(Point, Conversation), Time>,
    /// Until when conversations that cross were set aside at one point.
    reclaimed: HashMap<Conversation, Time>,
    lacks: Lacks,
    /// When a point was last told to set something aside.
    set_aside: Option<Time>,
}

impl Court {
    pub fn new(plans: &ByPoint<Plan>) -> Court {
        Court {
            plans: plans.clone(),
            alone: HashMap::default(),
            netted: HashMap::default(),
            reclaimed: HashMap::default(),
            lacks: Lacks::default(),
            set_aside: None,
        }
    }

    /// Notes a group that has been subtracted.
    pub fn note_traffic(&mut self, group: &Group) {
        self.lacks.note_traffic(group);
    }

    /// Notes a listed packet that the other point saw after all.
    pub fn note_netted(&mut self, netted: &Leftover) {
        remember(&mut self.netted, netted.conversation(), netted.seen.1);
    }

    /// The rulings on each docket's cases. In the `is_last` round a point that is out of reach gives
    /// no evidence; before, it is waited for.
    pub fn try_cases(
        &mut self,
        dockets: &[Docket],
        lanes: &[Lane],
        context: &Context,
        points: &mut Points<'_, '_, '_>,
        locale: &mut Locale,
        is_last: bool,
    ) -> Result<Vec<Vec<Ruling>>, OutOfReach> {
        let cases: Vec<&Leftover> = dockets.iter().flat_map(|it| &it.cases).collect();
        let now = dockets
            .iter()
            .map(|it| it.group.end)
            .max()
            .unwrap_or(Time::MIN);
        let heard = match context.has_evidence {
            true => self.hear(&cases, points, is_last)?,
            false => vec![Some(Heard::default()); cases.len()],
        };
        let weighs = context.has_evidence && !cases.is_empty();
        if weighs {
            self.note_flows(&cases, lanes, points.feeds, now);
        }
        let mut rulings = self.rule_all(&cases, heard, lanes, context, points.feeds, locale);
        if weighs {
            self.lacks.extend(lacks(&cases, &rulings, lanes), now);
            if rulings.iter().any(is_unexplained) {
                let ahead = self.lacks_ahead(lanes, context, points, locale);
                let slack = context.skew + lanes.iter().map(|it| it.timing.delay).sum::<Nanos>();
                self.lacks.excuse(&cases, &mut rulings, &ahead, slack);
            }
            let asides = cases
                .iter()
                .zip(&rulings)
                .filter_map(|(case, it)| Some((*case, it.aside()?)));
            // What is not set aside now will be at its next trial.
            _ = self.tell_aside(asides, SEVERAL, now, points);
        }
        let mut rulings = rulings.into_iter();
        Ok((dockets
            .iter()
            .map(|it| rulings.by_ref().take(it.cases.len()).collect()))
        .collect())
    }

    /// What the leftovers that still wait show of packets that the captures miss, if any may.
    fn lacks_ahead(
        &mut self,
        lanes: &[Lane],
        context: &Context,
        points: &mut Points<'_, '_, '_>,
        locale: &mut Locale,
    ) -> Vec<Lack> {
        let overdue = lanes.iter().flat_map(|lane| {
            let until = subtracted_until(points.feeds, lane.direction) - context.skew;
            let until = move |side| {
                until
                    - if side == Side::First {
                        2 * lane.timing.delay + OVERDUE
                    } else {
                        0
                    }
            };
            // Either of these may yet be netted, and proves nothing.
            let is_plain = |it: &Leftover| {
                it.parts.is_none() && !it.sighting.is(Sighting::OFFLOADED | Sighting::FRAGMENT)
            };
            let is_offloaded = lane.ledger.groups.iter().any(|it| it.oddities.offloaded);
            let is_listed = lane.is_all_listed() && !is_offloaded;
            (lane.ledger.waiting.iter())
                .filter(move |it| is_listed && is_plain(it) && it.seen.1 <= until(it.side))
        });
        let mut ahead: Vec<&Leftover> = overdue.collect();
        if !self.lacks.has_signs()
            && ahead
                .iter()
                .all(|it| it.side == Side::First || it.has_equal())
        {
            return Vec::new();
        }
        ahead.sort_by_key(|it| it.seen);
        // A flow that does not cross would else take all the room.
        let mut taken = HashMap::<Flow, usize>::default();
        ahead.retain(|it| {
            let taken = taken.entry(it.sighting.flow).or_default();
            *taken += 1;
            *taken <= AHEAD_OF_A_FLOW
        });
        ahead.truncate(MAX_AHEAD);
        let heard = self.hear(&ahead, points, true).unwrap_or_default();
        let rulings = self.rule_all(&ahead, heard, lanes, context, points.feeds, locale);
        lacks(&ahead, &rulings, lanes).collect()
    }

    fn rule_all(
        &self,
        cases: &[&Leftover],
        heard: Vec<Option<Heard>>,
        lanes: &[Lane],
        context: &Context,
        feeds: &ByPoint<Feed>,
        locale: &mut Locale,
    ) -> Vec<Ruling> {
        let rule = |(case, heard): (&&Leftover, Option<Heard>)| {
            self.rule(
                case,
                heard,
                &lanes[case.sighting.lane() as usize],
                context,
                feeds,
                locale,
            )
        };
        cases.iter().zip(heard).map(rule).collect()
    }

    /// What each case's own point knows of it; `None` where it no longer has the view.
    fn hear(
        &mut self,
        cases: &[&Leftover],
        points: &mut Points<'_, '_, '_>,
        is_last: bool,
    ) -> Result<Vec<Option<Heard>>, OutOfReach> {
        let mut heard = vec![None; cases.len()];
        for point in Point::BOTH {
            let at =
                |point| (0..cases.len()).filter(move |&it| cases[it].sighting.point() == point);
            let mut own: Vec<usize> = at(point).collect();
            // One transcript hears all of a conversation.
            own.sort_by_key(|&it| {
                (
                    Conversation::of(&cases[it].sighting.flow).0,
                    cases[it].sighting.time,
                )
            });
            let missing: Vec<usize> = at(point.other())
                .filter(|_| points.feeds[point].has_aside)
                .collect();
            for round in 0..own.len().max(missing.len()).div_ceil(MAX_HEARD) {
                let [own, missing] =
                    [&own, &missing].map(|it| it.chunks(MAX_HEARD).nth(round).unwrap_or_default());
                let feed = &mut points.feeds[point];
                let may_be_skipped = is_last || feed.is_given_up;
                let inquiry = Inquiry {
                    session: feed.session().unwrap_or_default(),
                    cleared: feed.take_cleared(),
                    leftovers: own.iter().map(|&it| cases[it].sighting).collect(),
                    missing: missing.iter().map(|&it| cases[it].sighting.key).collect(),
                };
                let (said, reclaimed) = match points.ask(point, &Query::Hear(inquiry)) {
                    Ok(Answer::Heard(said, reclaimed)) => (said, reclaimed),
                    Err(OutOfReach) if !may_be_skipped => return Err(OutOfReach),
                    _ => break,
                };
                own.iter()
                    .zip(said)
                    .for_each(|(&place, it)| heard[place] = Some(it));
                for case in missing.iter().map(|&it| cases[it]) {
                    if reclaimed.contains(&case.sighting.key) {
                        self.reclaim(
                            case,
                            points.feeds[point].queues[case.sighting.lane()].heard_until,
                        );
                    }
                }
            }
        }
        Ok(heard)
    }

    /// Notes the flows that have packets at one point only: those of the cases, and those that reached
    /// their second point and wait in vain.
    fn note_flows(
        &mut self,
        cases: &[&Leftover],
        lanes: &[Lane],
        feeds: &ByPoint<Feed>,
        now: Time,
    ) {
        let waiting = lanes.iter().flat_map(|lane| {
            let until = subtracted_until(feeds, lane.direction) - skew(feeds);
            // The opposite of a packet outside the common level may merely be unlisted.
            let level = lane.common_level().unwrap_or_default();
            let is_alone = move |it: &&Leftover| {
                level.holds(it.sighting.key) && (it.side == Side::First || it.seen.1 <= until)
            };
            lane.ledger.waiting.iter().filter(is_alone)
        });
        let asked = |it: &&Leftover| (it.sighting.point(), it.sighting.flow.reversed());
        let wanted: HashSet<_> = cases.iter().map(asked).collect();
        let waiting =
            waiting.filter(|it| wanted.contains(&(it.sighting.point(), it.sighting.flow)));
        for it in cases.iter().copied().chain(waiting) {
            if !it.has_equal() && it.sighting.role() != Role::Rejection {
                remember(
                    &mut self.alone,
                    (it.sighting.point(), it.sighting.flow),
                    now,
                );
            }
        }
    }

    fn rule(
        &self,
        case: &Leftover,
        heard: Option<Heard>,
        lane: &Lane,
        context: &Context,
        feeds: &ByPoint<Feed>,
        locale: &mut Locale,
    ) -> Ruling {
        let (sighting, point) = (&case.sighting, case.sighting.point());
        let direction = lane.timing.direction(case.side, sighting.flow.src);
        let seen_at = direction.side_of(point);
        let is_unheard = heard.is_none();
        let mut heard = heard.unwrap_or_default();

        // Traffic back shows that a conversation works elsewhere only if that does not cross either.
        let back = self.alone.get(&(point, sighting.flow.reversed()));
        let is_alone_both_ways = back.is_some_and(|&time| case.seen.0 - time <= MEMORY);
        let mut testimony = heard.hearing.testimony;
        testimony.is_two_way &= is_alone_both_ways;
        if heard.has_lapsed && is_alone_both_ways {
            heard.crossing = Crossing::Hosts;
        }
        let (crossing, way) = match context.has_evidence {
            true => self.crossing(case, &heard, direction, locale),
            false => (Crossing::Conversation, Way::Unknown),
        };

        let other = &feeds[point.other()];
        let blind = |seen_at| match seen_at {
            Side::First => {
                other.blind_between(case.seen.0 - context.skew, case.seen.1 + context.reach())
            }
            Side::Second => {
                other.blind_between(case.seen.0 - context.reach(), case.seen.1 + context.skew)
            }
        };
        // Where directions mix, a packet's own is a guess.
        let is_fault = |why: &Doubt| context.format.is_mixed && *why != Doubt::OutsideCommonTime;
        let (mut dropping, mut absent, mut unmatchable) = (None, None, None);
        let doubts = (blind(seen_at).chain(blind(seen_at.other()).filter(is_fault)))
            .chain(case.doubt)
            .chain(is_unheard.then_some(Doubt::ProbeGap))
            .chain(self.is_reclaimed(case).then_some(Doubt::Learning));
        for doubt in doubts {
            match doubt {
                Doubt::CaptureDrops if case.doubt != Some(doubt) => &mut dropping,
                Doubt::Boundaries | Doubt::Rewritten => &mut unmatchable,
                _ => &mut absent,
            }
            .get_or_insert(doubt);
        }
        let is_translated =
            case.has_kin && !(context.has_evidence && crossing == Crossing::Conversation);
        let is_debris = is_debris(
            &context.format.identity,
            self.plans[point].decoder.decap,
            sighting,
            seen_at,
        );
        let is_nameless = sighting.is(Sighting::UNNAMED) && sighting.flow.src == Address::v4(0);
        let goes_wrong_way = context.has_evidence && lane.timing.goes_wrong_way(sighting.flow.src);
        let mut evidence = Evidence {
            is_strict: false,
            unmatchable: unmatchable
                .or(is_debris.then_some(Doubt::Boundaries))
                .or(is_translated.then_some(Doubt::Rewritten)),
            crossing,
            testimony,
            dropping,
            absent,
            has_no_direction: (is_nameless && context.format.is_mixed)
                || goes_wrong_way
                || locale.knowledge == Knowledge::AllButDirections,
        };
        // Until something is seen to cross, the other point may hold anything in a form not learned yet.
        let other_is_silent = !other.has_seen[lane.direction];
        let is_unlearned = locale.knowledge == Knowledge::Nothing
            && !locale.is_narrowed
            && !(way == Way::Across && other_is_silent);
        if is_unlearned && judge(seen_at, &evidence).doubt().is_none() {
            evidence.absent = Some(Doubt::Learning);
        }
        Ruling {
            direction,
            seen_at,
            fate: (!locale.links.carry(&sighting.flow)).then(|| judge(seen_at, &evidence)),
            evidence,
            heard,
            has_equal: case.has_equal(),
        }
    }

    /// What its point has seen cross, with what the routes and the flags say should.
    fn crossing(
        &self,
        case: &Leftover,
        heard: &Heard,
        direction: Direction,
        locale: &mut Locale,
    ) -> (Crossing, Way) {
        let (sighting, point) = (&case.sighting, case.sighting.point());
        let plan = &self.plans[point];
        if sighting.is(Sighting::UNNAMED) {
            // Only the totals can speak for it.
            return (Crossing::Hosts, Way::Unknown);
        }
        let class = match sighting.class {
            class::UNKNOWN if !case.is_whole => plan.sorting.host_class(direction),
            class => class,
        };
        let way = (locale.routing.as_mut())
            .map_or(Way::Unknown, |it| it.way(point, class, &sighting.flow));
        let is_own = [sighting.flow.src, sighting.flow.dst]
            .iter()
            .any(|it| locale.own.contains(it));
        let netted = self.netted.get(&case.conversation());
        let was_netted = netted.is_some_and(|&time| case.seen.0 - time <= MEMORY);
        let crossing = match (way, heard.crossing) {
            (Way::Elsewhere, _) => Crossing::Elsewhere,
            (_, Crossing::Nothing | Crossing::Hosts) if was_netted => Crossing::Conversation,
            (_, Crossing::Conversation) => Crossing::Conversation,
            // A NAT makes the packets of others look local, and their conversation is forgotten.
            (Way::Local, _) if plan.identity.nat && heard.packets == 0 => Crossing::Nothing,
            (Way::Local, _) => Crossing::Elsewhere,
            (Way::Across, Crossing::Nothing) => Crossing::Hosts,
            (_, Crossing::Nothing) if locale.is_narrowed && !is_own => Crossing::Hosts,
            (_, crossing) => crossing,
        };
        (crossing, way)
    }
}

fn lacks<'a>(
    cases: &'a [&Leftover],
    rulings: &'a [Ruling],
    lanes: &'a [Lane],
) -> impl Iterator<Item = Lack> + 'a {
    let may_be_late = |case: &Leftover| lanes.iter().any(|it| it.timing.was_late_at(case.seen.0));
    (cases.iter().zip(rulings))
        .filter_map(move |(case, ruling)| Lack::of(case, ruling, may_be_late(case)))
}

/// Notes a time in a bounded map, which forgets the older half when it is full.
fn remember<K: std::hash::Hash + Eq>(times: &mut HashMap<K, Time>, key: K, now: Time) {
    super::recent::make_room(times, MAX_REMEMBERED, |it| *it);
    times.insert(key, now);
}
