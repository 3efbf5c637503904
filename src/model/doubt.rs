//! The reasons for which packets are unconfirmed.

use serde::{Deserialize, Serialize};

/// Why packets are unconfirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Doubt {
    /// The other capture may not have begun, or may have ended.
    OutsideCommonTime,
    /// Their conversation works without the other point, or one of their hosts never passes both.
    NeverCrosses,
    /// The captures have no packet in common.
    NothingShared,
    /// A capture dropped packets.
    CaptureDrops,
    /// A capture was down or restarting.
    CaptureDown,
    /// A probe was out of reach for longer than it keeps its windows.
    ProbeGap,
    /// The points cut the traffic into packets in ways that cannot be compared.
    Boundaries,
    /// The difference was too large to list, and its totals do not tell loss from surplus.
    Overflow,
    /// Nearly every packet is missing at one point and new at the other.
    Rewritten,
    /// The other capture missed them, or others at that time, as answers show.
    CaptureMissed,
    /// Nothing tells which way they travel, and so whether they are lost or unexpected.
    UnknownDirection,
    /// A live run had not yet learned what the path does to packets, or was learning it anew.
    Learning,
    /// Identical packets kept coming, and no moment showed how many were on their way.
    Identical,
    /// The other capture holds frames of that time in which no packet can be found.
    Unreadable,
}

impl Doubt {
    /// Whether every live run has such packets, so that only the suspect ones call for attention.
    pub fn is_routine(self) -> bool {
        matches!(
            self,
            Doubt::OutsideCommonTime | Doubt::NeverCrosses | Doubt::Learning
        )
    }

    /// The name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Doubt::OutsideCommonTime => "outside_common_time",
            Doubt::NeverCrosses => "never_crosses",
            Doubt::NothingShared => "nothing_shared",
            Doubt::CaptureDrops => "capture_drops",
            Doubt::CaptureDown => "capture_down",
            Doubt::ProbeGap => "probe_gap",
            Doubt::Boundaries => "packet_boundaries",
            Doubt::Overflow => "overflow",
            Doubt::Rewritten => "rewritten",
            Doubt::CaptureMissed => "capture_missed",
            Doubt::UnknownDirection => "unknown_direction",
            Doubt::Learning => "learning",
            Doubt::Identical => "identical_packets",
            Doubt::Unreadable => "unreadable",
        }
    }

    /// The reason in words, to follow "unconfirmed: ".
    pub fn explanation(self) -> &'static str {
        match self {
            Doubt::OutsideCommonTime => "the other capture holds nothing from that time",
            Doubt::NeverCrosses => "their traffic never passes both points",
            Doubt::NothingShared => "the captures share no packet",
            Doubt::CaptureDrops => "a capture dropped packets",
            Doubt::CaptureDown => "a capture was down",
            Doubt::ProbeGap => "a probe was out of reach or restarted",
            Doubt::Boundaries => "the points see different packet boundaries",
            Doubt::Overflow => "the difference was too large to list",
            Doubt::Rewritten => "something between the points rewrites the packets",
            Doubt::CaptureMissed => "the other capture missed packets",
            Doubt::UnknownDirection => "nothing tells which way they travel",
            Doubt::Learning => "the path was still being learned",
            Doubt::Identical => "identical packets may still be on their way",
            Doubt::Unreadable => "the other capture holds frames that cannot be read",
        }
    }
}
