//! Says what a comparison detected, and what limits it.

use super::Options;
use super::plan::Plan;
use super::reading::Readout;
use super::settle::{Edge, Settled};
use crate::capture::Input;
use crate::engine::Incomparable;
use crate::engine::learn::Basis;
use crate::model::{ByPoint, Clock, DelayBasis, Doubt, Notice, OneOfTwo, Point};
use crate::packet::{Address, Filter, Flow, Skip};
use crate::time::{Nanos, Span};

/// What there is to speak of.
pub(super) struct Draft<'a> {
    pub inputs: &'a ByPoint<Input>,
    pub readouts: &'a ByPoint<Readout>,
    /// Monitored packets.
    pub packets: ByPoint<u64>,
    pub options: &'a Options,
    pub plan: &'a Plan,
    pub settled: &'a Settled,
    pub clock: Option<Clock>,
    /// A flow in its two forms.
    pub translation: Option<(Flow, Flow)>,
    /// A source that travels against the direction that `--upstream-net` gives it.
    pub misdirected: Option<Address>,
}

/// Why a capture has no IP packets, if it has none.
pub(super) fn lack_of_ip(input: &Input, readout: &Readout) -> Option<String> {
    let seen = &readout.observations;
    let count = |reason: Skip| seen.skipped[reason as usize];
    let unreadable = [
        count(Skip::NonIp) + count(Skip::UnknownEncapsulation),
        count(Skip::UnsupportedLink),
    ];
    let cause = match unreadable {
        _ if seen.frames == 0 => "holds no packets",
        [0, all] if all == seen.frames => {
            "holds no IP packets, only frames of an unsupported link type"
        }
        [some, rest] if some + rest == seen.frames => "holds no IP packets",
        _ => return None,
    };
    let truncated = if readout.warnings.is_empty() {
        ""
    } else {
        " (it is truncated)"
    };
    Some(format!("{} {cause}{truncated}", input.name()))
}

/// What to tell of frames that may hold packets, but cannot be read.
fn unreadable(reason: Skip) -> Option<&'static str> {
    Some(match reason {
        Skip::UnsupportedLink => "are of an unsupported link type",
        Skip::Malformed => "are malformed, damaged or cut off before their addresses",
        Skip::UnknownEncapsulation => "have a tag or a wrapping that tapdiff does not know",
        Skip::Encrypted => {
            "are encrypted by Wi-Fi or MACsec; decrypt the file first (airdecap-ng does so for Wi-Fi), or capture on a station's own interface"
        }
        _ => return None,
    })
}

impl Draft<'_> {
    pub fn detected(&self) -> Vec<Notice> {
        let rules = &self.plan.rules[Point::Upstream];
        let mut notices = Vec::new();
        let mut say = |code, message: String| notices.push(Notice::new(code, message));
        let direction = match self.plan.basis {
            Basis::Given => None,
            Basis::Ttl => Some("directions inferred from the TTL"),
            Basis::Timing => Some("directions inferred from the timestamps"),
            Basis::Neighbour => Some("directions taken from the rest of the path"),
            Basis::None => Some(
                "no sign of direction, so all traffic is assumed to go forward (--upstream-net sets it)",
            ),
            Basis::Unknown => Some(
                "traffic goes both ways, and neither TTL nor timestamps tell which is which (--upstream-net sets it)",
            ),
        };
        direction.inspect(|it| say("direction", (*it).to_owned()));
        self.clock.inspect(|clock| say("clock", describe(clock)));
        for (point, running) in self.settled.running.iter() {
            for edge in Edge::BOTH {
                if let Some(length) = running.assumption(edge) {
                    say("assumed_running", assumption(point, edge, length));
                }
            }
        }
        self.undone()
            .into_iter()
            .for_each(|it| say(it.code, it.message));
        if self
            .readouts
            .values()
            .any(|it| it.observations.fragments > 0)
        {
            say(
                "fragments",
                "IP fragments: a packet is lost if any of its bytes is".to_owned(),
            );
        }
        if rules.depth != u32::MAX {
            say(
                "snaplen",
                format!(
                    "short snaplen: packets are compared on their first {} bytes",
                    rules.depth
                ),
            );
        }
        notices
    }

    pub fn warnings(&self) -> Vec<Notice> {
        let mut notices = Vec::new();
        Point::BOTH
            .into_iter()
            .for_each(|point| self.warn_of_capture(point, &mut notices));
        self.warn_of_path(&mut notices);
        notices.extend(self.bad_checksums().into_iter().chain(self.streams_apart()));
        // One file may be both captures.
        let mut distinct: Vec<Notice> = Vec::new();
        for notice in notices {
            if !distinct.contains(&notice) {
                distinct.push(notice);
            }
        }
        distinct
    }

    fn warn_of_capture(&self, point: Point, notices: &mut Vec<Notice>) {
        let (readout, name) = (&self.readouts[point], self.inputs[point].name());
        let seen = &readout.observations;
        notices.extend(readout.warnings.iter().cloned());
        let mut say = |code, message: String| notices.push(Notice::new(code, message));
        if let Some(lack) = lack_of_ip(&self.inputs[point], readout) {
            say("no_packets", lack);
        } else if self.packets[point] == 0 {
            let reasons = Skip::ALL
                .into_iter()
                .filter(|&reason| seen.skipped[reason as usize] > 0);
            let reasons: Vec<_> = reasons.map(Skip::name).collect();
            let is_filtered_alone = seen.skipped[Skip::Filtered as usize] > 0
                && self.packets.values().any(|&it| it > 0);
            let advice = match is_filtered_alone {
                true => {
                    "; behind a NAT or in an encrypted tunnel, filter on what both captures show alike"
                }
                false => "",
            };
            say(
                "no_packets",
                format!(
                    "{name} holds no packets to monitor: all were skipped ({}){advice}",
                    reasons.join(", ")
                ),
            );
        }
        for reason in Skip::ALL {
            if let (frames @ 1.., Some(why)) = (seen.skipped[reason as usize], unreadable(reason)) {
                say(
                    reason.name(),
                    format!("{name}: {frames} frames were skipped, since they {why}"),
                );
            }
        }
        if let drops @ 1.. = readout.declared.packets(Doubt::CaptureDrops) {
            say(
                "capture_drops",
                format!(
                    "{name} says that its capture dropped {drops} packets, which cannot be told from loss"
                ),
            );
        }
        let declared: u64 = readout
            .declared
            .drops
            .iter()
            .fold(0, |sum, it| sum.saturating_add(it.packets));
        if let missed @ 1.. = self.settled.missed[point].saturating_sub(declared) {
            say(
                "capture_missed",
                format!(
                    "{name} seems to have missed {missed} or more packets, which were answered or were seen further on"
                ),
            );
        }
        // Copies that the other capture has too are left in a plain difference.
        let is_kept = self.options.strict && self.plan.rules[point].copies.is_none();
        if is_kept && !self.options.dedup && readout.glimpses.suggest_copies() {
            say(
                "mirror_copies",
                format!(
                    "{name} holds packets twice, as from a mirror port or `-i any`; add --dedup"
                ),
            );
        }
    }

    fn warn_of_path(&self, notices: &mut Vec<Notice>) {
        let Settled {
            directions,
            unconfirmed,
            ..
        } = self.settled;
        let (identity, asked) = (self.plan.identity(), &self.options.settings);
        if unconfirmed.iter().any(|it| it.doubt == Doubt::Boundaries) {
            notices.push(Incomparable::notice());
        }
        let mut say = |code, message: &str| notices.push(Notice::new(code, message));
        if (self.options.filter.as_ref()).is_some_and(Filter::reads_what_routers_change) {
            say(
                "filter_on_changing_field",
                "--filter tests the DSCP, ECN or TTL, which the path may change; a packet that no \
                longer matches at its second point is missing there, and may count as lost",
            );
        }
        if let Some(source) = self.misdirected {
            say(
                "wrong_direction",
                &format!(
                    "--upstream-net seems wrong or incomplete: by TTL or timestamps, traffic from {source} travels the other way"
                ),
            );
        }
        if identity.ignore_tcp_seq && !asked.ignore_tcp_seq {
            say(
                "tcp_seq_rewritten",
                "a firewall randomises TCP sequence numbers, so packets were matched without \
                them, as with --ignore-tcp-seq",
            );
        }
        // IPv6 has no ID for NAT64 to keep.
        if identity.ignore_ip_id && !asked.ignore_ip_id && !identity.ignore_ip_header {
            say(
                "ip_id_rewritten",
                "something rewrites IP IDs, so packets were matched without them, as with \
                --ignore-ip-id",
            );
        }
        const CAUSES: &str = "an encrypted tunnel at one point, a NAT (--nat), a firewall that randomises TCP \
            sequence numbers (--ignore-tcp-seq) or IP IDs (--ignore-ip-id), or a proxy that ends the connections";
        if directions.values().all(|it| it.received == 0) && self.packets.values().all(|&it| it > 0)
        {
            say(
                "nothing_shared",
                &format!(
                    "the captures share no packets. They may be of different times or paths, all may be lost, or there \
                 is {CAUSES}"
                ),
            );
        } else if self.settled.is_rewritten {
            say(
                "rewritten",
                &format!(
                    "nearly every packet is both lost and unexpected. The delay may exceed --max-delay, or there is {CAUSES}"
                ),
            );
        } else {
            for (direction, tally) in directions.iter() {
                if tally.unexpected >= 20 && tally.unexpected * 20 >= tally.received {
                    say(
                        "many_unexpected",
                        &format!(
                            "many {} packets are unexpected: the {} capture may have missed them, they may be later \
                         than --max-delay, or they travel the other way (--upstream-net)",
                            direction.name(),
                            direction.first_point().name()
                        ),
                    );
                }
            }
        }
        if self.settled.has_coarse_hosts && !self.options.strict {
            say(
                "many_hosts",
                "there are too many hosts to follow one by one, so a host that never crosses both \
                points counts as crossing if its network does",
            );
        }
    }
}

fn assumption(point: Point, edge: Edge, length: Nanos) -> String {
    let when = match edge {
        Edge::Start => "before its first packet",
        Edge::End => "after its last packet",
    };
    format!(
        "the {} capture is assumed to have run for {} {when}, since a sender repeated itself unanswered all that time",
        point.name(),
        Span(length)
    )
}

fn describe(clock: &Clock) -> String {
    if clock.basis == DelayBasis::SameClock {
        return "the timestamps fit clocks that agree".to_owned();
    }
    let side = if clock.offset < 0 { "behind" } else { "ahead" };
    let mut text = format!(
        "the downstream clock is {} {side}",
        Span(clock.offset.saturating_abs())
    );
    text += &match clock.uncertainty {
        Some(uncertainty) => format!(" (± {})", Span(uncertainty)),
        None => " (delay included)".to_owned(),
    };
    if clock.drift_ppm != 0.0 {
        text += &format!(", drifting by {:+.0} ppm", clock.drift_ppm);
    }
    if clock.wander != 0 {
        text += &format!(" at first, and wanders by {}", Span(clock.wander));
    }
    match clock.steps {
        0 => text,
        1 => text + ", and a clock stepped once",
        steps => text + &format!(", and a clock stepped {steps} times"),
    }
}
