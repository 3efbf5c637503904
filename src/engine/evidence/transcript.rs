//! Reads a leftover's testimony from the accounts and remarks of its conversation.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::account::{Half, Kind, precedes};
use super::{Account, Conversation, Remark, Way};
use crate::engine::judge::Testimony;
use crate::model::{Both, OneOfTwo};
use crate::packet::{Role, Sighting};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// A resolver or a ping has given up by then, so a later packet with the same token is another.
const REQUEST_LASTS: Nanos = 30 * SECOND;
/// TCP's longest wait before it sends again, and a little more.
const SEGMENT_LASTS: Nanos = 130 * SECOND;
/// The remarks held at once; at most half of them are ahead of the leftover.
const MAX_REMARKS: usize = 1 << 15;
/// The remarks that are looked at for one leftover. Only a flood of repeats has more.
const MAX_NEARBY: usize = 64;
/// Connections on the same ports that are held at once.
const MAX_CONNECTIONS: usize = 1 << 12;
/// A sender gets this far only if its peer's acknowledgements reach it.
const STEADY_PACKETS: u64 = 8;

/// What its conversation tells of one leftover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hearing {
    /// What the judge goes by.
    pub testimony: Testimony,
    /// Its sender repeated itself, and this copy got no answer.
    pub is_vain_repeat: bool,
    /// When traffic last came the other way.
    pub heard_back: Option<Time>,
    /// How long the conversation had been silent before it, if that was notable.
    pub silence: Nanos,
    /// Whether it is the first packet of its conversation.
    pub is_first: bool,
}

/// Remarks on sequence numbers and on tokens never share a conversation's flow.
type Place = (Way, u32, Time, Kind);

/// One conversation at one point. Accounts, remarks and leftovers each come in order of time.
#[derive(Default)]
pub struct Transcript {
    /// One account for each connection.
    connections: VecDeque<Account>,
    packets: Both<Way, u64>,
    heard: Both<Way, Option<Time>>,
    /// Each remark's length.
    remarks: BTreeMap<Place, u32>,
    arrivals: VecDeque<Place>,
    longest: u32,
    silences: VecDeque<(Time, Nanos)>,
}

impl Transcript {
    /// Empties it for another conversation.
    pub fn clear(&mut self) {
        self.connections.clear();
        self.remarks.clear();
        self.arrivals.clear();
        self.silences.clear();
        (self.packets, self.heard, self.longest) = Default::default();
    }

    /// Adds an account. All of them come before the first leftover.
    pub fn add_account(&mut self, account: &Account) {
        for way in Way::BOTH {
            let half = account.half(way);
            self.packets[way] += half.packets;
            self.heard[way] = self.heard[way].max((half.heard != Time::MIN).then_some(half.heard));
        }
        let mut remarks = Vec::new();
        let latest = self.connections.back_mut();
        if !latest.is_some_and(|it| it.continue_with(account, &mut |it| remarks.push(it))) {
            if self.connections.len() == MAX_CONNECTIONS {
                self.connections.pop_front();
            }
            self.connections.push_back(*account);
        }
        remarks.iter().for_each(|it| self.add_remark(it));
    }

    /// Whether a remark of this time can bear on a leftover of that time, and has room.
    pub fn wants(&self, remark: Time, leftover: Time) -> bool {
        let halfway = self.arrivals.len().checked_sub(MAX_REMARKS / 2);
        let is_far_ahead = halfway.is_some_and(|it| self.arrivals[it].2 > leftover);
        remark <= leftover + SEGMENT_LASTS && (remark <= leftover || !is_far_ahead)
    }

    /// Adds a remark, and forgets the oldest if there are too many.
    pub fn add_remark(&mut self, remark: &Remark) {
        if remark.kind() == Kind::Silence {
            if self.silences.len() == MAX_REMARKS {
                self.silences.pop_front();
            }
            return self
                .silences
                .push_back((remark.time, Nanos::from(remark.length) * MILLISECOND));
        }
        if self.arrivals.len() == MAX_REMARKS {
            self.arrivals.pop_front().map(|it| self.remarks.remove(&it));
        }
        let place = (remark.way(), remark.place, remark.time, remark.kind());
        self.arrivals.push_back(place);
        self.remarks.insert(place, remark.length);
        self.longest = self.longest.max(remark.length);
    }

    /// The packets of each flow.
    pub fn packets(&self) -> Both<Way, u64> {
        self.packets
    }

    /// The conversation's earliest account that is held.
    pub fn first_account(&self) -> Option<&Account> {
        self.connections.front()
    }

    /// Whether a TCP flow reaches its peer, by whatever path: its bytes are acknowledged, or it has
    /// none and its acknowledgements keep the peer going.
    pub fn reaches_peer(&self, way: Way) -> bool {
        self.connections.iter().any(|account| {
            let (own, peer) = (account.half(way), account.half(way.back()));
            let has_bytes = own.sent_from != own.sent_until;
            let is_acked = own.is(Half::IS_ACKED) && precedes(own.sent_from, own.acked);
            let peer_goes_on = peer.is(Half::IS_ACKED)
                && peer.needless_repeats < u8::MAX
                && peer.packets >= STEADY_PACKETS * (1 + u64::from(peer.needless_repeats));
            if has_bytes { is_acked } else { peer_goes_on }
        })
    }

    /// What the conversation tells of this leftover.
    pub fn hear(&mut self, leftover: &Sighting) -> Hearing {
        let (conversation, way) = Conversation::of(&leftover.flow);
        let (time, role) = (leftover.time, leftover.role());
        let heard_back = self.heard[way.back()];
        let after = self.connections.partition_point(|it| it.began <= time);
        let account = self.connections.get(after.saturating_sub(1)).copied();
        let range = match role {
            Role::Segment => leftover.sequence(),
            _ => leftover.token..leftover.token,
        };
        let is_bare = range.start == range.end;
        let mut hearing = match (role, &account) {
            (Role::Segment, Some(_)) if is_bare => self.hear_bare_segment(way, time, range.start),
            (Role::Segment, Some(account)) => self.hear_bytes(account, way, time, &range),
            (Role::Request, _) => self.hear_request(way, time, leftover.token),
            _ => Hearing::default(),
        };
        let asks_for_answer = role == Role::Request || !is_bare || hearing.is_vain_repeat;
        if asks_for_answer {
            self.add_remark(&Remark::new(conversation, way, time, Kind::Leftover, range));
        }
        let is_last_word = !asks_for_answer && role != Role::Other;
        let testimony = &mut hearing.testimony;
        testimony.is_two_way = heard_back.is_some() && self.heard[way].is_some();
        testimony.came_back = heard_back > Some(time) || (is_last_word && heard_back.is_some());
        // The answer may be to the equal.
        testimony.was_answered &= !leftover.is(Sighting::HAS_EQUAL);
        let silence = self.silences.binary_search_by_key(&time, |it| it.0);
        Hearing {
            heard_back,
            silence: silence.map_or(0, |at| self.silences[at].1),
            is_first: account.is_some_and(|it| it.first_frame == leftover.frame),
            ..hearing
        }
    }

    /// The time and kind of the remarks on any of these bytes.
    fn on_bytes(
        &self,
        way: Way,
        time: Time,
        range: &Range<u32>,
    ) -> impl Iterator<Item = (Time, Kind)> + Clone {
        let (start, end) = (range.start, range.end);
        let last = (way, end.wrapping_sub(1), Time::MAX, Kind::Silence);
        // Downwards from the range's end, and round to the highest numbers.
        let below = self.remarks.range((way, 0, Time::MIN, Kind::Repeat)..=last);
        let above = self
            .remarks
            .range(last..=(way, u32::MAX, Time::MAX, Kind::Silence));
        let reach = end.wrapping_sub(start).saturating_add(self.longest);
        (below.rev().chain(above.rev()).take(MAX_NEARBY))
            .take_while(move |(place, _)| end.wrapping_sub(place.1) <= reach)
            .filter(move |&(place, &length)| precedes(start, place.1.wrapping_add(length)))
            .filter(move |(place, _)| (place.2 - time).abs() <= SEGMENT_LASTS)
            .map(|(place, _)| (place.2, place.3))
    }

    fn hear_bytes(&self, account: &Account, way: Way, time: Time, range: &Range<u32>) -> Hearing {
        let half = account.half(way);
        let remarks = self.on_bytes(way, time, range);
        let so_far = |kinds: &[Kind]| {
            remarks
                .clone()
                .filter(|it| it.0 <= time && kinds.contains(&it.1))
                .count()
        };
        let is_sent_again = remarks
            .clone()
            .any(|it| it.0 > time && it.1 == Kind::Repeat);
        let was_needless = so_far(&[Kind::NeedlessRepeat]) > 0;
        let heard_back = account.half(way.back()).heard;
        let is_acked = half.has_ack_for(range.end) && heard_back >= time;
        // A receiver sends no ACK at all until it has the SYN.
        let is_syn = half.is(Half::OPENS) && range.start == half.sent_from;
        // Each repeat so far, this one included, stands for one copy before it.
        let earlier_copies = so_far(&[Kind::Repeat]);
        let is_only_copy_left = so_far(&[Kind::Leftover, Kind::Gap]) >= earlier_copies;
        Hearing {
            testimony: Testimony {
                was_answered: is_acked && is_only_copy_left && !is_sent_again && !was_needless,
                was_resent: is_sent_again || (!is_syn && half.has_hole_in(range)),
                ..Testimony::default()
            },
            is_vain_repeat: is_sent_again || (!is_acked && (earlier_copies > 0 || was_needless)),
            ..Hearing::default()
        }
    }

    /// Of the segments that carry nothing, only a keepalive asks for an answer.
    fn hear_bare_segment(&self, way: Way, time: Time, seq: u32) -> Hearing {
        let byte = seq..seq.wrapping_add(1);
        let mut remarks = self.on_bytes(way, time, &byte);
        let is_keepalive = remarks.any(|it| it == (time, Kind::NeedlessRepeat));
        Hearing {
            is_vain_repeat: is_keepalive && self.heard[way.back()] < Some(time),
            ..Hearing::default()
        }
    }

    fn hear_request(&self, way: Way, time: Time, token: u32) -> Hearing {
        let times = |way, kind| {
            let near = (way, token, time - REQUEST_LASTS, Kind::Repeat)
                ..=(way, token, time + REQUEST_LASTS, Kind::Silence);
            let places = self.remarks.range(near).take(MAX_NEARBY).map(|it| it.0);
            places.filter(move |it| it.3 == kind).map(|it| it.2)
        };
        let reply = times(way.back(), Kind::Reply).find(|&it| it >= time);
        let previous_reply = times(way.back(), Kind::Reply)
            .take_while(|&it| it < time)
            .last();
        let before = |kind| {
            times(way, kind)
                .filter(|&it| it < time && Some(it) > previous_reply)
                .count()
        };
        let is_sent_again =
            times(way, Kind::Request).any(|it| it > time && reply.is_none_or(|reply| it <= reply));
        let is_only_copy_left = before(Kind::Leftover) >= before(Kind::Request);
        Hearing {
            testimony: Testimony {
                was_answered: reply.is_some() && is_only_copy_left && !is_sent_again,
                was_resent: is_sent_again,
                ..Testimony::default()
            },
            is_vain_repeat: is_sent_again || (reply.is_none() && before(Kind::Request) > 0),
            ..Hearing::default()
        }
    }
}
