//! Gives a *leftover*, a packet that only one point saw, its fate.
//!
//! Absence is loss only if the packet was meant for the other point, and that capture would have
//! seen it. [`judge`] decides this for replay and live alike. Each driver gathers the [`Evidence`]
//! in its own way.
//!
//! A *conversation* is a flow and its reverse. It *crosses* once any packet of it was seen at both
//! points. An *answer* is an ACK of the bytes, a SYN-ACK, or the reply to a DNS query or a ping.
//! Middleboxes forge resets and ICMP errors, so those never count as an answer or as traffic.

use crate::model::{Doubt, Fate, Side};

/// All that bears on one leftover. The default is a packet with nothing to excuse its absence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Evidence {
    /// The user wants the plain difference of the captures.
    pub is_strict: bool,
    /// Why the other point may hold it in a form that cannot be matched.
    pub unmatchable: Option<Doubt>,
    /// Whether its traffic is known to pass both points.
    pub crossing: Crossing,
    /// What its conversation shows at the point that saw it.
    pub testimony: Testimony,
    /// Why the other capture, while it ran, may have dropped it.
    pub dropping: Option<Doubt>,
    /// Why the other capture may not have been running.
    pub absent: Option<Doubt>,
    /// It is counted in a direction that is a mere guess.
    pub has_no_direction: bool,
}

/// What the points beyond the one that lacks a packet say of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Further {
    /// Nothing, or there are none.
    #[default]
    Unknown,
    /// One of them saw it.
    Seen,
    /// The next one lacks it too, with no excuse.
    Lost,
}

/// The narrowest traffic, of that which a packet belongs to, that was seen at both points.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Crossing {
    /// None, and it is known to belong elsewhere, as by a routing table.
    Elsewhere,
    /// None: one of its hosts never crosses.
    Nothing,
    /// Other traffic of both its hosts, or it is known that it should cross.
    Hosts,
    /// Its conversation.
    #[default]
    Conversation,
}

impl Crossing {
    /// That of a packet whose conversation crosses. Its own flow may still go by another path, as
    /// with asymmetric routes or a capture of one direction: it never crosses, yet reaches its peer.
    pub fn of_conversation(goes_by_another_path: bool) -> Crossing {
        match goes_by_another_path {
            true => Crossing::Elsewhere,
            false => Crossing::Conversation,
        }
    }
}

/// What a packet's conversation shows at the point that saw it, and what other points show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Testimony {
    /// It was answered, and no other copy of it can have caused the answer.
    pub was_answered: bool,
    /// The receiver showed the hole, or the sender had to send it again.
    pub was_resent: bool,
    /// The conversation has traffic both ways.
    pub is_two_way: bool,
    /// Traffic came back after it.
    pub came_back: bool,
    /// What points further along a path saw of it.
    pub further: Further,
}

/// The fate of a leftover that was seen at this side of its direction.
pub fn judge(seen_at: Side, evidence: &Evidence) -> Fate {
    let plain = match seen_at {
        Side::First => Fate::Lost,
        Side::Second => Fate::Unexpected,
    };
    // What was seen only at its second point has arrived, if that is indeed its second.
    let may_be_lost = plain == Fate::Lost || evidence.has_no_direction;
    let suspect_if = |is_unexplained: bool, doubt| match may_be_lost && is_unexplained {
        true => Fate::Suspect(doubt),
        false => Fate::Unconfirmed(doubt),
    };
    let Evidence {
        crossing,
        testimony,
        absent,
        ..
    } = *evidence;
    let conversation_crosses = crossing == Crossing::Conversation;
    let has_arrived = may_be_lost && testimony.was_answered;
    let works_elsewhere =
        crossing == Crossing::Elsewhere || (!conversation_crosses && testimony.is_two_way);
    let is_shown_lost =
        plain == Fate::Lost && (testimony.was_resent || testimony.further == Further::Lost);

    // It was seen on both sides of the point that lacks it.
    if testimony.further == Further::Seen {
        return Fate::Unconfirmed(absent.unwrap_or(Doubt::CaptureMissed));
    }
    // No difference of the captures says anything of what cannot be matched.
    if let Some(doubt) = evidence.unmatchable {
        return suspect_if(!has_arrived && !works_elsewhere, doubt);
    }
    // 1. The user asked for the plain difference.
    if evidence.is_strict {
        return plain;
    }
    // 2. It was answered, so it arrived.
    if has_arrived {
        let doubt = if conversation_crosses {
            Doubt::CaptureMissed
        } else {
            Doubt::NeverCrosses
        };
        return Fate::Unconfirmed(absent.unwrap_or(doubt));
    }
    // 3. Its conversation never crosses, and works all the same.
    if works_elsewhere {
        return Fate::Unconfirmed(absent.unwrap_or(Doubt::NeverCrosses));
    }
    // 4. The other capture was dropping, and the endpoints do not show the loss.
    if let Some(doubt) = evidence.dropping.filter(|_| !is_shown_lost) {
        return suspect_if(true, doubt);
    }
    // 5. It lies outside the other capture's time.
    if let Some(doubt) = absent {
        return suspect_if(!testimony.came_back, doubt);
    }
    // 6. One of its hosts never crosses: it is local, or wholly blocked.
    if crossing == Crossing::Nothing {
        return suspect_if(true, Doubt::NeverCrosses);
    }
    // 7. What is lost one way would be unexpected the other.
    if evidence.has_no_direction {
        return Fate::Suspect(Doubt::UnknownDirection);
    }
    plain
}
