//! Recognises a middlebox that rewrites packets, which would otherwise pass for heavy loss.

use foldhash::HashMap;

use super::lane::Lane;
use super::ledger::Ledger;
use crate::engine::Settings;
use crate::model::Notice;
use crate::packet::{Flow, Sighting};

/// Fewer packets than this are no pattern.
const SEVERAL: u64 = 4;

/// The likely cause, if the packets that wait in the ledgers look rewritten.
pub(super) fn diagnose(settings: &Settings, lanes: &[Lane]) -> Option<Notice> {
    let nat = || {
        Notice::new(
            "rewritten",
            "packets arrive with other addresses or ports, so they are unconfirmed; there is a NAT between the points: add --nat",
        )
    };
    if !settings.nat && is_translated(lanes) {
        return Some(nat());
    }
    let ledger = &lanes
        .iter()
        .find(|lane| is_nearly_all_different(lane))?
        .ledger;
    let flows = |side| {
        ledger
            .strays
            .iter()
            .filter(move |stray| stray.side == side)
            .map(|stray| stray.sighting.flow)
    };
    let some: Vec<Flow> = flows(0).take(256).collect();
    if !settings.nat && !flows(1).any(|flow| some.contains(&flow)) {
        return Some(nat());
    }
    let is_all_tcp = ledger.strays.iter().all(|stray| stray.sighting.is_tcp());
    let cause = match (
        is_all_tcp && !settings.ignore_tcp_seq,
        settings.ignore_ip_id,
    ) {
        (true, _) => "a firewall may randomise TCP sequence numbers: add --ignore-tcp-seq",
        (false, false) => "a firewall may rewrite IP IDs: add --ignore-ip-id",
        (false, true) => "a proxy may end the connections",
    };
    let message = format!(
        "nearly every packet is both lost and unexpected, so they are unconfirmed; {cause}. Or the delay exceeds --max-delay"
    );
    Some(Notice::new("rewritten", message))
}

/// How many packets the waiting ones stand for on each side, and how many each side saw.
fn missing_and_seen(lane: &Lane) -> ([u64; 2], [u64; 2]) {
    let Ledger { groups, strays, .. } = &lane.ledger;
    // What arrived after the first point's latest cut may have been sent after it, too.
    let sent_until = groups
        .iter()
        .filter_map(|group| Some(group.seen[0]?.1))
        .max();
    let ripe = 1 + groups
        .iter()
        .skip(1)
        .take_while(|group| Some(group.busy().1) <= sent_until)
        .count();
    let groups = || groups.iter().take(ripe);
    let last = groups().next_back().map(|group| group.stamp);
    let mut missing = [0; 2];
    // The opposite of a packet outside the common level may merely be unlisted.
    if let Some(level) = lane.common_level() {
        for stray in strays
            .iter()
            .filter(|stray| level.holds(stray.sighting.key) && Some(stray.sighting.time) <= last)
        {
            missing[stray.side] += level.scale();
        }
    }
    let seen = |side: usize| groups().map(|group| group.sides[side].totals.entries).sum();
    (missing, [seen(0), seen(1)])
}

fn is_nearly_all_different(lane: &Lane) -> bool {
    // Offloaded packets that were cut wrongly differ too, but are netted by range.
    if lane
        .ledger
        .groups
        .iter()
        .any(|group| group.oddities.offloaded)
    {
        return false;
    }
    let (missing, seen) = missing_and_seen(lane);
    let several = 2 * SEVERAL * lane.common_level().map_or(1, |level| level.scale());
    (0..2).all(|side| missing[side] >= several && missing[side] * 4 >= seen[side] * 3)
}

/// Whether much of the traffic is at one point only, and at the other but for its flow.
fn is_translated(lanes: &[Lane]) -> bool {
    let at = |point: usize| {
        let strays = lanes.iter().flat_map(|lane| &lane.ledger.strays);
        strays
            .map(|stray| &stray.sighting)
            .filter(move |sighting| sighting.point() as usize == point)
    };
    let fewer = at(0).count().min(at(1).count()) as u64;
    let (missing, seen) = lanes
        .iter()
        .map(missing_and_seen)
        .fold((0, 0), |sum, (missing, seen)| {
            (sum.0 + missing[0] + missing[1], sum.1 + seen[0] + seen[1])
        });
    if fewer < SEVERAL || missing * 10 < seen {
        return false;
    }
    let body = |sighting: &Sighting| (sighting.content, sighting.ip_len, sighting.flow.protocol());
    let mut upstream: HashMap<_, Flow> = at(0)
        .map(|sighting| (body(sighting), sighting.flow))
        .collect();
    // An echo has the same body as its request, and both may be lost.
    let is_translation =
        |up: Flow, down: Flow| up != down && up.src != down.dst && up.dst != down.src;
    let twins = at(1)
        .filter(|down| {
            upstream
                .remove(&body(down))
                .is_some_and(|up| is_translation(up, down.flow))
        })
        .count() as u64;
    twins >= SEVERAL && twins * 2 >= fewer
}
