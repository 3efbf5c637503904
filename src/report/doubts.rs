//! What the reports say of unconfirmed packets.

use super::words::Count;
use crate::model::{Doubt, Unconfirmed, UnconfirmedFlow};

/// That some packets may be lost, and why that cannot be told.
pub(super) fn suspicion(reason: &Unconfirmed) -> String {
    let why = match reason.doubt {
        Doubt::OutsideCommonTime => {
            "nothing came back, but the other capture holds no packets from that time and may not have been running"
        }
        Doubt::NeverCrosses => {
            "nothing came back, but one of their hosts is never seen at both points, so they may be local traffic"
        }
        Doubt::CaptureMissed => {
            "the other capture missed packets around that time, and may have missed these too"
        }
        Doubt::CaptureDrops => {
            "the other capture says that it dropped packets, and these may be among them"
        }
        Doubt::Unreadable => {
            "the other capture holds frames of that time that cannot be read, and these may be among them"
        }
        other => other.explanation(),
    };
    format!("{} may be lost: {why}.", packets(reason.suspect))
}

/// The flag or the capture that would tell whether suspect packets are lost.
pub(super) fn remedy(doubt: Doubt) -> &'static str {
    match doubt {
        Doubt::OutsideCommonTime => {
            "If both captures ran throughout, add --same-time. If not, capture again, and start and stop both together."
        }
        Doubt::NeverCrosses => {
            "If all the captured traffic should cross, add --strict, and --filter to pick it."
        }
        Doubt::NothingShared => {
            "If the captures are of one time and path, and all should cross, add --strict."
        }
        Doubt::CaptureMissed | Doubt::CaptureDrops => {
            "Capture again with a larger buffer (tcpdump -B 65536), a snapshot length (-s 128) or a narrower filter."
        }
        Doubt::Unreadable => {
            "Capture again where the traffic is not wrapped or encrypted, with a snapshot length of 256."
        }
        Doubt::UnknownDirection => "Name the networks on the upstream side with --upstream-net.",
        Doubt::Boundaries => "Capture again on the wire, or with offloads off.",
        Doubt::Rewritten => {
            "Capture again with both points on the same side of the device that rewrites them."
        }
        _ => "Capture again, so that both points see the same traffic in the same form.",
    }
}

/// One line on the unconfirmed packets that are not suspect, if there are any.
pub(super) fn aside(reason: &Unconfirmed) -> Option<String> {
    let count = packets(Some(reason.packets - reason.suspect).filter(|&it| it > 0)?);
    Some(match reason.doubt {
        Doubt::NeverCrosses => format!("{count} of traffic that never passes both points"),
        Doubt::OutsideCommonTime => {
            format!("{count} from a time of which the other capture holds nothing")
        }
        Doubt::CaptureMissed => {
            format!("{count} that the other capture missed, and that arrived: an answer came")
        }
        other => format!("{count}, since {}", other.explanation()),
    })
}

/// A suspect flow, and what speaks for its loss.
pub(super) fn suspect_flow(it: &UnconfirmedFlow) -> String {
    let sign = match (it.is_repeated, it.unanswered) {
        _ if it.was_reset => ", met by a reset that the other point did not see",
        (true, _) => ", repeated and unanswered",
        (false, 1..) => ", unanswered",
        (false, 0) => "",
    };
    format!("{}, seen only {}{sign}", it.flow, it.seen_at.name())
}

fn packets(count: u64) -> String {
    format!(
        "{} packet{}",
        Count(count),
        if count == 1 { "" } else { "s" }
    )
}
