//! Numbers and sentences that the reports share.

use crate::model::{Bucket, DelayBasis, Direction, FlowLoss, Tally};
pub(super) use crate::units::{Count, percent};

/// Text from a user or a file, unable to break a line or steer a terminal.
pub fn printable(text: &str) -> String {
    let escaped = |it: char| {
        if it.is_control() {
            it.escape_default().collect()
        } else {
            it.to_string()
        }
    };
    text.chars().map(escaped).collect()
}

/// What became of one direction's packets.
pub(super) fn verdict(tally: &Tally) -> String {
    let (lost, compared) = (tally.lost, tally.compared());
    let mut text = format!("{} lost of {} compared", Count(lost), Count(compared));
    if compared > 0 {
        text += &format!(" ({})", percent(lost, compared));
    }
    let others = [
        (tally.unattributed, "unattributed"),
        (tally.suspect, "suspect"),
        (tally.altered, "altered"),
        (tally.unexpected, "unexpected"),
        (
            tally.unconfirmed.saturating_sub(tally.suspect),
            "not compared",
        ),
    ];
    for (count, name) in others.into_iter().filter(|(count, _)| *count > 0) {
        text += &format!(", {} {name}", Count(count));
    }
    text
}

/// The same where the packets that were not compared get lines of their own.
pub(super) fn short_verdict(tally: &Tally) -> String {
    verdict(&Tally {
        unconfirmed: tally.suspect,
        ..*tally
    })
}

/// A flow, and its other form if it has one.
pub(super) fn flow_name(loss: &FlowLoss) -> String {
    match loss.translated {
        Some(other) => format!("{} (past the NAT: {other})", loss.flow),
        None => loss.flow.to_string(),
    }
}

/// What must be said with a delay.
pub(super) fn delay_caveat(basis: DelayBasis) -> &'static str {
    match basis {
        DelayBasis::SameClock => "by the timestamps as they are",
        DelayBasis::Symmetric => "assuming that the fastest packets take equally long each way",
        DelayBasis::AboveFastest => "above that of the fastest packet, since the clocks differ",
    }
}

/// One direction's packets in some buckets.
pub(super) fn total(buckets: &[Bucket], direction: Direction) -> Tally {
    let mut total = Tally::default();
    buckets
        .iter()
        .for_each(|bucket| total += bucket.directions[direction]);
    total
}
