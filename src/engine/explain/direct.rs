//! Causes that a packet shows by itself: it came late, or its TTL could not last.

use foldhash::HashSet;

use super::Packet;
use super::chance::quantile;
use super::inquiry::{FEWEST, Finding, Inquiry, Times, span};
use crate::model::{Cause, Facts};
use crate::packet::Rejection;
use crate::time::SECOND;
use crate::units::{Lasting, counted};

/// A TTL that falls by more than this was rewritten.
const MAX_HOPS: u8 = 32;
/// No host begins with a TTL this low, unless it means the packet not to get far.
const LOW_TTL: u8 = 8;

pub(super) fn late(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let longest = inquiry.lost.iter().filter_map(|it| it.delay).max()?;
    let shortest = inquiry.lost.iter().filter_map(|it| it.delay).min()?;
    let facts = Facts {
        delay: Some(longest),
        ..Facts::default()
    };
    let tell = move |packets| {
        format!(
            "Looks like a stall, not a drop: {} did arrive, but up to {} late.",
            counted(packets, "packet"),
            Lasting(longest),
        )
    };
    let advice = format!(
        "Look for a tunnel or a radio link that holds packets back. --max-delay {}s counts them as received.",
        longest / SECOND + 1
    );
    let covers = move |it: &Packet| it.delay >= Some(shortest / 2);
    let late = inquiry.lost_of(covers);
    let stalls: Times = late
        .iter()
        .map(|it| it.time - shortest / 4..=it.time + it.delay.unwrap_or(0))
        .collect();
    let mut finding = Finding::new(Cause::Late, facts, covers, tell).advising(advice);
    // The few packets that a link kept through an outage do not make that a stall.
    if 2 * late.len() >= inquiry.lost_of(|it| stalls.contains(it.time)).len() {
        finding.clouds = stalls;
    }
    Some(finding)
}

pub(super) fn ttl(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let told = inquiry.lost_of(|it| inquiry.rejections.of(it) == Some(Rejection::TimeExceeded));
    let lowest_passed = inquiry.passed.iter().map(|it| it.ttl).min();
    let never_passed =
        |ttl: &u8| lowest_passed.is_none_or(|lowest| *ttl < lowest) && *ttl <= MAX_HOPS;
    let hops = quantile(inquiry.passed.iter().map(|it| it.hops), 0.5).filter(|it| *it <= MAX_HOPS);

    let by_error = told.iter().map(|it| it.ttl).filter(never_passed).max();
    let lost_ttls = || inquiry.lost.iter().map(|it| it.ttl).filter(never_passed);
    let by_hops = lost_ttls()
        .filter(|ttl| Some(*ttl) <= hops && *ttl > 0)
        .max();
    let by_contrast = lost_ttls()
        .filter(|ttl| *ttl <= LOW_TTL)
        .max()
        .filter(|&ttl| {
            let contrast = inquiry.contrast(|it| it.ttl <= ttl);
            contrast.kind.lost >= FEWEST
                && contrast.chance().is_rare()
                && inquiry.singles_out(|it| it.ttl <= ttl)
        });
    let Some(ttl) = by_error.max(by_hops).max(by_contrast) else {
        return routing_loop(inquiry, &told);
    };
    let said = inquiry
        .rejections
        .about(&inquiry.lost_of(|it| it.ttl <= ttl));
    let facts = said.with(Facts {
        ttl: Some(ttl),
        ..Facts::default()
    });
    let or_less = if lost_ttls().any(|it| it < ttl) {
        " or less"
    } else {
        ""
    };
    let path = match hops {
        Some(hops @ 1..) => format!(", and the path has {}", counted(hops.into(), "router")),
        _ => String::new(),
    };
    let tell = move |packets| {
        format!(
            "Looks like the TTL ran out: {} had a TTL of {ttl}{or_less}{path}.{}",
            counted(packets, "packet"),
            said.sentence(),
        )
    };
    Some(
        Finding::new(Cause::Ttl, facts, move |it| it.ttl <= ttl, tell)
            .advising("Unless this is a traceroute, raise the sender's TTL."),
    )
}

/// A TTL that others got by with ran out, so these packets went a far longer way.
fn routing_loop(inquiry: &Inquiry<'_>, told: &[&Packet]) -> Option<Finding> {
    // Routers send few errors, so the packets between two of them are in the loop too.
    let times = span(told).map(|it| *it.start() - SECOND..=*it.end() + SECOND)?;
    let receivers: HashSet<_> = told.iter().map(|it| it.flow.dst).collect();
    let ttl = told.iter().map(|it| it.ttl).max()?;
    let said = inquiry.rejections.about(told);
    let facts = said.with(Facts {
        ttl: Some(ttl),
        ..Facts::default()
    });
    let tell = move |packets| {
        format!(
            "Looks like a routing loop: {} ran out of a TTL as high as {ttl}.{}",
            counted(packets, "packet"),
            said.sentence(),
        )
    };
    let covers = move |it: &Packet| times.contains(&it.time) && receivers.contains(&it.flow.dst);
    Some(Finding::new(Cause::Ttl, facts, covers, tell).advising("Check the routes there."))
}
