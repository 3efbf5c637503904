//! What became of packets, one by one and in sum.

use std::ops::AddAssign;

use serde::Serialize;

use super::{Direction, Doubt, Side};
use crate::packet::Flow;

/// What became of a packet that only one point saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It should have reached its second point, whose capture would have seen it.
    Lost,
    /// It reached its second point without passing its first.
    Unexpected,
    /// It arrived, or belongs elsewhere, or nothing suggests that it is lost.
    Unconfirmed(Doubt),
    /// It is unconfirmed, and may well be lost.
    Suspect(Doubt),
}

impl Fate {
    /// Why it is unconfirmed, if it is.
    pub fn doubt(self) -> Option<Doubt> {
        match self {
            Fate::Lost | Fate::Unexpected => None,
            Fate::Unconfirmed(doubt) | Fate::Suspect(doubt) => Some(doubt),
        }
    }
}

/// What became of the packets of one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Seen at their first point.
    pub sent: u64,
    /// Seen at both points.
    pub received: u64,
    /// Seen at their first point and not at their second.
    pub lost: u64,
    /// IP bytes of the lost packets.
    pub lost_bytes: u64,
    /// The part of `lost` that was counted but not named packet by packet.
    pub unattributed: u64,
    /// Seen only at their second point.
    pub unexpected: u64,
    /// Seen at one point, with no proof that the other should have seen them.
    pub unconfirmed: u64,
    /// The part of `unconfirmed` that may well be lost.
    pub suspect: u64,
    /// The part of `received` that arrived changed.
    pub altered: u64,
}

impl Tally {
    /// One packet that only the point at `seen_at` saw, of this IP length.
    pub fn of(fate: Fate, seen_at: Side, length: u32) -> Tally {
        let is_lost = fate == Fate::Lost;
        Tally {
            sent: (seen_at == Side::First).into(),
            lost: is_lost.into(),
            lost_bytes: if is_lost { length.into() } else { 0 },
            unexpected: (fate == Fate::Unexpected).into(),
            unconfirmed: fate.doubt().is_some().into(),
            suspect: matches!(fate, Fate::Suspect(_)).into(),
            ..Tally::default()
        }
    }

    /// The packets whose fate is known. Every loss percentage is of these.
    pub fn compared(&self) -> u64 {
        self.received + self.lost
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Tally) {
        self.sent += more.sent;
        self.received += more.received;
        self.lost += more.lost;
        self.lost_bytes += more.lost_bytes;
        self.unattributed += more.unattributed;
        self.unexpected += more.unexpected;
        self.unconfirmed += more.unconfirmed;
        self.suspect += more.suspect;
        self.altered += more.altered;
    }
}

/// How well a window could be settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Both points saw the same packets.
    Clean,
    /// Every packet of the difference was listed.
    Listed,
    /// The difference did not fit the table: totals are counted, flows are estimated.
    Estimated,
    /// A capture could not be trusted.
    Unconfirmed,
}

impl Outcome {
    /// Every outcome, in the order of its discriminant.
    pub const ALL: [Outcome; 4] = [
        Outcome::Clean,
        Outcome::Listed,
        Outcome::Estimated,
        Outcome::Unconfirmed,
    ];

    /// That of a window whose every leftover was listed.
    pub fn of(tally: &Tally) -> Outcome {
        if tally.unconfirmed > 0 {
            Outcome::Unconfirmed
        } else if tally.lost + tally.unexpected > 0 {
            Outcome::Listed
        } else {
            Outcome::Clean
        }
    }

    /// The name in the `outcome` label.
    pub fn name(self) -> &'static str {
        ["clean", "listed", "estimated", "unconfirmed"][self as usize]
    }
}

/// What one flow lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowLoss {
    /// Which way it travels.
    pub direction: Direction,
    /// The flow as the point that saw the lost packets saw it.
    pub flow: Flow,
    /// The same flow at the other point, if a NAT changes it and that form is known.
    pub translated: Option<Flow>,
    /// Lost packets.
    pub packets: u64,
    /// Their IP bytes.
    pub bytes: u64,
    /// False for an estimate, or if a capture's drops leave open which packets were lost.
    pub exact: bool,
    /// All its packets, where they are known.
    pub traffic: Option<FlowTraffic>,
}

/// The packets of one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowTraffic {
    /// Seen at their first point.
    pub sent: u64,
    /// Received or lost.
    pub compared: u64,
}

/// Some packets of one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowCount {
    /// The flow as the point that saw them saw it.
    pub flow: Flow,
    /// How many.
    pub packets: u64,
}
