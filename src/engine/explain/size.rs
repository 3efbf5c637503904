//! `too_big`: everything above a size is lost, or an ICMP error says so.

use foldhash::HashSet;

use super::Packet;
use super::chance::{Chance, Counts, quantile};
use super::idle::may_be_forgotten;
use super::inquiry::{FEWEST, Finding, Inquiry, duration};
use super::scope::Scope;
use crate::model::{Cause, Facts};
use crate::packet::{ETHERNET_MTU, Rejection};
use crate::time::{SECOND, Time};
use crate::units::Count;

/// Every IPv4 host takes a packet of this size.
const ALWAYS_FITS: u32 = 576;
/// Tunnels leave at least this much, so a limit from here on needs less proof.
const USUAL_LIMIT: u32 = 1200;

/// The traffic that may have a path of its own.
#[derive(Clone, Copy, PartialEq)]
enum Path {
    All,
    Of(Scope),
    /// The route changed then.
    Since(Time),
}

impl Path {
    fn holds(&self, packet: &Packet) -> bool {
        match self {
            Path::All => true,
            Path::Of(scope) => scope.holds(&packet.flow),
            Path::Since(time) => packet.time > *time,
        }
    }
}

pub(super) fn too_big(inquiry: &Inquiry<'_>) -> Option<Finding> {
    by_error(inquiry).or_else(|| {
        let large = inquiry.lost_of(|it| it.size > ALWAYS_FITS);
        let typical = large.get(large.len() / 2)?;
        let size = quantile(large.iter().map(|it| it.size), 0.5)?;
        let last_passed = inquiry
            .passed
            .iter()
            .rfind(|it| it.size >= size && !it.was_cut);
        let flow = &typical.flow;
        let scopes = [
            Scope::Version(flow.src.is_v4()),
            Scope::Protocol(flow.protocol()),
            Scope::To(flow.dst),
            Scope::From(flow.src),
        ];
        let mut paths = [Path::All]
            .into_iter()
            .chain(scopes.map(Path::Of))
            .chain(last_passed.map(|it| Path::Since(it.time)));
        paths.find_map(|path| by_contrast(inquiry, path))
    })
}

fn largest_passed(inquiry: &Inquiry<'_>, is_on_path: impl Fn(&Packet) -> bool) -> Option<u32> {
    let whole = inquiry
        .passed
        .iter()
        .filter(|it| !it.was_cut && is_on_path(it));
    whole.map(|it| it.size).max()
}

fn by_error(inquiry: &Inquiry<'_>) -> Option<Finding> {
    let limit_of = |it: &Packet| match inquiry.rejections.of(it)? {
        Rejection::TooBig(mtu) => Some(mtu),
        _ => None,
    };
    let mtu = inquiry.lost.iter().find_map(|it| limit_of(it))?;
    let told = inquiry.lost_of(|it| limit_of(it) == Some(mtu));
    let limit = mtu.map_or(
        told.iter().map(|it| it.size).min()?.saturating_sub(1),
        u32::from,
    );
    // Routers send few errors. Where nothing larger passed, the limit holds for every receiver.
    let is_general = largest_passed(inquiry, |_| true) <= Some(limit);
    let receivers: HashSet<_> = told.iter().map(|it| it.flow.dst).collect();
    let is_on_path = move |it: &Packet| is_general || receivers.contains(&it.flow.dst);
    let largest = largest_passed(inquiry, |it| is_on_path(it) && it.size <= limit);
    let covers = move |it: &Packet| it.size > limit && is_on_path(it);
    let mut finding = finding(inquiry, covers, largest, String::new())?;
    finding.facts.mtu_bytes = mtu.map(u32::from);
    Some(finding)
}

fn by_contrast(inquiry: &Inquiry<'_>, path: Path) -> Option<Finding> {
    let largest = largest_passed(inquiry, |it| path.holds(it))?;
    let covers =
        move |it: &Packet| it.size > largest.max(ALWAYS_FITS) && path.holds(it) && !it.was_cut;
    let lost = inquiry.lost_of(covers);
    if lost.len() < FEWEST {
        return None;
    }
    let smaller = inquiry.contrast(|it| path.holds(it) && !covers(it)).kind;
    let larger = Counts {
        lost: lost.len(),
        passed: 0,
    };
    let smallest = lost.iter().map(|it| it.size).min()?;
    let sizes: HashSet<_> = lost.iter().map(|it| it.size).collect();
    let is_usual = lost.iter().any(|it| it.size > USUAL_LIMIT);
    let places = match path {
        Path::All if is_usual => 0.25,
        Path::All => 1.0,
        Path::Of(_) => 8.0,
        Path::Since(_) => 100.0,
    };
    let is_rare = (Chance::of_excess(larger, smaller) * places).is_rare();
    // One request that is sent again and again has one size, whatever stops it.
    let is_about_size = is_usual || sizes.len() >= FEWEST;
    // A full queue or an empty bucket has room for small packets only, but not for long.
    let lasts = !matches!(path, Path::Since(_)) || duration(&lost) >= SECOND;
    // One service that sends nothing smaller may as well be blocked.
    let has_witness = inquiry.has_passed_akin(&lost)
        || inquiry.services_of(&lost).len() > 1
        || smallest > ETHERNET_MTU;
    // Where fragments are dropped, the first ones are the largest packets.
    let fragments = inquiry.contrast(|it| it.is_fragment && !covers(it)).kind;
    let whole = lost.iter().filter(|it| !it.is_fragment).count();
    let is_about_fragments = 10 * whole < lost.len() && inquiry.share(fragments) > 0.5;
    // A sparse sample misses the few large packets that did pass.
    let may_be_unseen = !inquiry.outweighs_the_unseen(lost.len())
        && lost.iter().any(|it| it.came_back)
        && !is_usual;

    // Their like got through in fragments, so it was those that were dropped.
    let services = inquiry.services_of(&lost);
    let is_like =
        |it: &&Packet| it.size >= smallest && services.contains(&inquiry.services.of(&it.flow));
    let may_be_cut = inquiry.passed.iter().any(|it| it.was_cut && is_like(it));

    let holds = !may_be_cut
        && is_rare
        && is_about_size
        && lasts
        && has_witness
        && !is_about_fragments
        && !may_be_unseen
        && (path == Path::All || !may_be_forgotten(&lost));
    let which = match path {
        Path::All => String::new(),
        Path::Of(scope) => format!(" {scope}"),
        Path::Since(_) => format!(" from {} on", lost[0].time.of_day()),
    };
    (holds && inquiry.singles_out(covers))
        .then(|| finding(inquiry, covers, Some(largest), which))?
}

fn finding(
    inquiry: &Inquiry<'_>,
    covers: impl Fn(&Packet) -> bool + Send + 'static,
    largest_passed: Option<u32>,
    which: String,
) -> Option<Finding> {
    let lost = inquiry.lost_of(&covers);
    let smallest = lost.iter().map(|it| it.size).min()?;
    let said = inquiry.rejections.about(&lost);
    let facts = said.with(Facts {
        largest_passed_bytes: largest_passed,
        smallest_lost_bytes: Some(smallest),
        ..Facts::default()
    });
    let is_all = inquiry.case.passed.is_whole() && !inquiry.passed.iter().any(|it| covers(it));
    let passed = largest_passed.map_or(String::new(), |size| {
        format!(", and the largest seen to pass had {}", Count(size.into()))
    });
    let advice = match (said.is_nothing(), duration(&lost) >= SECOND) {
        (true, _) => {
            "The sender cannot adapt without those errors: let them through, clamp the MSS, or raise the MTU."
        }
        (false, true) => {
            "The sender went on all the same: check that the errors reach it and are heeded."
        }
        (false, false) => {
            "That is how a sender learns a path's MTU, and harmless if it then adapts."
        }
    };
    let tell = move |packets| {
        let size = Count(smallest.into());
        let lost = match (packets, is_all) {
            (1, _) => format!("1 packet{which} of {size} bytes was lost"),
            (_, true) => format!(
                "all {} packets{which} of {size} bytes or more were lost",
                Count(packets)
            ),
            (_, false) => format!(
                "{} packets{which} of {size} bytes or more were lost",
                Count(packets)
            ),
        };
        format!(
            "Looks like an MTU limit: {lost}{passed}.{}",
            if said.is_nothing() {
                " No ICMP error came back.".to_owned()
            } else {
                said.sentence()
            }
        )
    };
    Some(Finding::new(Cause::TooBig, facts, covers, tell).advising(advice))
}
