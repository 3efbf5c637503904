//! Signs that leftovers have their counterparts in a form that the plan does not allow for.

use foldhash::HashMap;

use super::court::Ruling;
use super::feed::Feed;
use super::group::Group;
use super::lane::{Context, Lane};
use super::leftover::Leftover;
use super::points::subtracted_until;
use crate::engine::Plan;
use crate::engine::learn::SEVERAL;
use crate::engine::matching::is_rewritten;
use crate::model::{ByPoint, BySide, CaptureStatus, Doubt, Fate, Notice, Point, Side};
use crate::packet::{Identity, Sighting, Skip};
use crate::time::Time;

/// The kin that a lesson is shown.
const MAX_KIN: usize = 32;

/// What has suggested a lesson since the latest one.
#[derive(Default)]
pub(super) struct Symptoms {
    /// Loss may be reported wrongly until the plan is changed.
    pub is_acute: bool,
    /// Something is unconfirmed or unmonitored that another plan might settle.
    pub is_mild: bool,
    /// Some packets have cancelled.
    pub has_crossing: bool,
    pub has_traffic: ByPoint<bool>,
    pub skips_channels: ByPoint<bool>,
    /// Leftovers that are one packet but for their flow or lane, with their times on the reconciler's clock.
    pub kin: Vec<[Sighting; 2]>,
}

impl Symptoms {
    pub fn note_status(
        &mut self,
        point: Point,
        before: &CaptureStatus,
        now: &CaptureStatus,
        plan: &Plan,
    ) {
        self.is_acute |=
            now.sees_mirror_copies && !before.sees_mirror_copies && plan.copies.is_none();
        let has_grown = |why: Skip| now.skipped[why as usize] > before.skipped[why as usize];
        self.skips_channels[point] |= [Skip::Broadcast, Skip::Multicast, Skip::LinkLocal]
            .into_iter()
            .any(has_grown);
    }

    pub fn note_group(&mut self, group: Option<&Group>) {
        let Some(group) = group else { return };
        let first = &group.sides[Side::First];
        self.has_crossing |= group.is_listed() && first.totals.entries > first.listed.entries;
        let listed = group.sides.map(|it| it.listed.entries);
        self.is_acute |=
            !group.is_listed() && listed.values().all(|&count| count >= SEVERAL as u64);
        self.is_mild |= group.level.is_some() && !group.is_listed();
    }

    pub fn note_rulings(&mut self, rulings: &[Ruling]) {
        let is_strange = |it: &&Ruling| match it.fate {
            Some(Fate::Lost) => it.has_equal,
            Some(fate) => matches!(
                fate.doubt(),
                None | Some(Doubt::NeverCrosses | Doubt::Rewritten)
            ),
            None => false,
        };
        self.is_mild |= rulings.iter().any(|it| is_strange(&it));
    }
}

/// Looks at the leftovers that are called up. If those around them look rewritten, says until when
/// that casts doubt, and what the cause may be.
pub(super) fn examine(
    lanes: &mut [Lane],
    feeds: &ByPoint<Feed>,
    context: &Context,
    symptoms: &mut Symptoms,
) -> Option<(Time, Notice)> {
    let subtracted = lanes.iter().map(|it| subtracted_until(feeds, it.direction));
    // What arrived later may have been sent after the first point's latest cut.
    let horizon = subtracted.min()? - context.skew;
    let kin = find_kin(lanes, horizon, context);
    let is_translated = kin
        .iter()
        .filter(|[one, other]| one.flow != other.flow)
        .count()
        >= SEVERAL;
    symptoms.is_acute |= !kin.is_empty();
    symptoms
        .kin
        .extend(kin.into_iter().filter(|it| it.iter().all(|it| it.ttl > 0)));
    symptoms
        .kin
        .drain(..symptoms.kin.len().saturating_sub(MAX_KIN));

    let identity = &context.format.identity;
    let balances: Vec<_> = lanes
        .iter()
        .map(|it| Balance::of(it, horizon, identity))
        .collect();
    symptoms.is_acute |= balances
        .iter()
        .any(|it| it.alone.values().all(|&count| count >= SEVERAL as u64));
    let notice = match balances
        .iter()
        .find(|it| is_rewritten(it.in_same_flows, it.received as f64))
    {
        _ if is_translated && !identity.nat && !context.has_evidence => nat(),
        Some(balance) => rewritten(identity, balance.is_all_tcp),
        None if context.has_evidence => return None,
        None => {
            let is_all_alone = |it: &&Balance| is_rewritten(it.fewer_alone(), it.received as f64);
            let balance = balances.iter().find(is_all_alone)?;
            if identity.nat {
                rewritten(identity, balance.is_all_tcp)
            } else {
                nat()
            }
        }
    };
    Some((horizon + 4 * context.interval, notice))
}

/// Marks and gives the pairs, of which one at least is called up.
fn find_kin(lanes: &mut [Lane], horizon: Time, context: &Context) -> Vec<[Sighting; 2]> {
    let has_point = |point| {
        lanes.iter().any(|it| {
            it.ledger
                .waiting
                .iter()
                .any(|it| it.sighting.point() == point)
        })
    };
    if !Point::BOTH.into_iter().all(has_point) {
        return Vec::new();
    }
    let mut by_print = HashMap::<u64, ByPoint<Vec<(bool, &mut Leftover)>>>::default();
    for lane in lanes {
        let last_called = lane.last_called();
        for it in &mut lane.ledger.waiting {
            // Empty datagrams are all alike.
            let tells = it.sighting.is_tcp() || it.sighting.ip_len > 48;
            if tells && it.seen.1 <= horizon && !it.has_equal() && !it.has_kin {
                let is_called = Some(it.group) <= last_called;
                by_print.entry(it.print).or_default()[it.sighting.point()].push((is_called, it));
            }
        }
    }
    let mut pairs = Vec::new();
    for [up, down] in by_print.into_values().map(ByPoint::into_array) {
        let (Ok([(up_is_called, up)]), Ok([(down_is_called, down)])) =
            (<[_; 1]>::try_from(up), <[_; 1]>::try_from(down))
        else {
            continue;
        };
        let (one, other) = (up.sighting.flow, down.sighting.flow);
        // An echo has the same body as its request, and both may be lost.
        let is_echo = one.src == other.dst && one.src != one.dst;
        let is_elsewhere = one != other || up.sighting.lane() != down.sighting.lane();
        let is_timely = up.seen.0.max(down.seen.0) - up.seen.1.min(down.seen.1) <= context.reach();
        if (up_is_called || down_is_called) && is_elsewhere && !is_echo && is_timely {
            pairs.push([up, down].map(|it| {
                it.has_kin = true;
                Sighting {
                    time: it.seen.0,
                    ..it.sighting
                }
            }));
        }
    }
    pairs.sort_by_key(|it| it[0].time);
    pairs
}

/// About how many packets the leftovers of one lane stand for.
struct Balance {
    alone: BySide<u64>,
    /// Those that are missing at one point while as many of their flow are new at the other.
    in_same_flows: u64,
    received: u64,
    is_all_tcp: bool,
}

impl Balance {
    fn of(lane: &Lane, horizon: Time, identity: &Identity) -> Balance {
        let level = lane.common_level().unwrap_or_default();
        let groups = &lane.ledger.groups;
        let ripe = || {
            groups
                .iter()
                .enumerate()
                .filter(|(place, it)| *place == 0 || it.busy().1 <= horizon)
        };
        let last = ripe().map(|(_, it)| it.number).max();
        // Offloaded packets that were cut wrongly differ too, but are netted by range.
        let is_offloaded = groups.iter().any(|it| it.oddities.offloaded);
        let counts = |it: &&Leftover| {
            let is_netted_later = it.sighting.is(Sighting::FRAGMENT)
                || (is_offloaded && identity.is_range(&it.sighting));
            // The opposite of a packet outside the common level may merely be unlisted.
            level.holds(it.sighting.key)
                && Some(it.group) <= last
                && !is_netted_later
                && !it.has_equal()
        };
        let counted = || lane.ledger.waiting.iter().filter(counts);
        let mut flows = HashMap::<u64, BySide<u64>>::default();
        let has_surplus = counted().any(|it| it.side == Side::Second);
        for it in counted().filter(|_| has_surplus) {
            flows
                .entry(identity.flow_hash(&it.sighting.flow))
                .or_default()[it.side] += 1;
        }
        // A few packets of a sample are no pattern, however many they stand for.
        let scaled = |count: u64| {
            if count < 2 * SEVERAL as u64 {
                count
            } else {
                count * level.scale()
            }
        };
        let alone = BySide::from_fn(|side| scaled(flows.values().map(|it| it[side]).sum()));
        let sent: u64 = ripe().map(|(_, it)| it.entries()[Side::First]).sum();
        let arrived: u64 = ripe().map(|(_, it)| it.entries()[Side::Second]).sum();
        Balance {
            alone,
            in_same_flows: scaled(
                flows
                    .values()
                    .map(|it| it[Side::First].min(it[Side::Second]))
                    .sum(),
            ),
            received: (sent.saturating_sub(alone[Side::First]))
                .min(arrived.saturating_sub(alone[Side::Second])),
            is_all_tcp: counted().all(|it| it.sighting.is_tcp()),
        }
    }

    fn fewer_alone(&self) -> u64 {
        self.alone[Side::First].min(self.alone[Side::Second])
    }
}

fn nat() -> Notice {
    Notice::new(
        "rewritten",
        "packets arrive with other addresses or ports, so they are unconfirmed; there is a NAT between the points: add --nat",
    )
}

fn rewritten(identity: &Identity, is_all_tcp: bool) -> Notice {
    let cause = match (
        is_all_tcp && !identity.ignore_tcp_seq,
        identity.ignore_ip_id,
    ) {
        (true, _) => "a firewall may randomise TCP sequence numbers: add --ignore-tcp-seq",
        (false, false) => "a firewall may rewrite IP IDs: add --ignore-ip-id",
        (false, true) => "a proxy may end the connections",
    };
    let message = format!(
        "nearly every packet is both lost and unexpected, so they are unconfirmed; {cause}. Or the delay exceeds --max-delay"
    );
    Notice::new("rewritten", message)
}
