//! Numbers and sentences that the reports share.

use std::fmt;

use crate::model::{Bucket, DelayBasis, Direction, FlowLoss, Tally};

/// Shows a count with its thousands marked.
pub struct Count(pub u64);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = self.0.to_string();
        (1..digits.len())
            .rev()
            .skip(2)
            .step_by(3)
            .for_each(|at| digits.insert(at, ','));
        f.pad(&digits)
    }
}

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

/// Never rounds some to none, or most to all.
pub(super) fn percent(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole.max(1) as f64;
    let decimals = match part {
        _ if part == 0 || part >= whole => 0,
        _ => (1.0 - percent.min(100.0 - percent).log10().floor()).max(2.0) as usize,
    };
    format!("{percent:.decimals$}%")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_what_matters() {
        assert_eq!(
            [0, 999, 1000, 1_234_567].map(|it| Count(it).to_string()),
            ["0", "999", "1,000", "1,234,567"]
        );
        let shares = [
            (0, 0),
            (1, 3),
            (1, 40_000_000),
            (999_999, 1_000_000),
            (5, 5),
        ];
        assert_eq!(
            shares.map(|(part, whole)| percent(part, whole)),
            ["0%", "33.33%", "0.0000025%", "99.99990%", "100%"]
        );
    }
}
