//! What one point keeps of one conversation.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::model::{Both, Direction, OneOfTwo};
use crate::packet::tcp_flag::{ACK, SYN};
use crate::packet::{Address, Flow, Role, Sighting};
use crate::time::{Nanos, SECOND, Time};

/// A pause shorter than this ends no middlebox's memory of a conversation.
const NOTABLE_SILENCE: Nanos = SECOND;
/// So many duplicate ACKs show a hole, as they do to the sender.
const DUPLICATE_ACKS: u8 = 3;

/// Names a conversation at one point, alike for both its flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Conversation(pub u64);

/// Tells a conversation's two flows apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Way(bool);

impl OneOfTwo for Way {
    const BOTH: [Way; 2] = [Way(false), Way(true)];

    #[inline(always)]
    fn index(self) -> usize {
        self.0.into()
    }
}

impl Way {
    /// The conversation's other flow.
    #[inline(always)]
    pub fn back(self) -> Way {
        Way(!self.0)
    }
}

impl Conversation {
    /// The conversation of a flow, and which of its two this is.
    #[inline(always)]
    pub fn of(flow: &Flow) -> (Conversation, Way) {
        let (src_port, dst_port) = flow.ports().unwrap_or_default();
        let end = |Address([high, low]): Address, port: u16| {
            let service = u64::from(flow.protocol()) << 16 | u64::from(port);
            let salted = high ^ (service | 1 << 24).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let product = u128::from(salted) * u128::from(low ^ 0xd6e8_feb8_6659_fd93);
            product as u64 ^ (product >> 64) as u64
        };
        let (src, dst) = (end(flow.src, src_port), end(flow.dst, dst_port));
        (Conversation(src.wrapping_add(dst)), Way(src > dst))
    }
}

/// What is remarkable about a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// Its bytes had been sent before, and not acknowledged.
    Repeat,
    /// They had been acknowledged, too.
    NeedlessRepeat,
    /// These bytes before it never passed this point.
    Gap,
    /// A copy of these bytes, or of this request, is a leftover.
    Leftover,
    Request,
    Reply,
    /// It ended a silence of so many milliseconds.
    Silence,
}

impl Kind {
    const ALL: [Kind; 7] = [
        Kind::Repeat,
        Kind::NeedlessRepeat,
        Kind::Gap,
        Kind::Leftover,
        Kind::Request,
        Kind::Reply,
        Kind::Silence,
    ];
}

/// A packet that its conversation's [`Account`] cannot speak for.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Remark {
    /// Whose packet it is.
    pub conversation: Conversation,
    /// When it was seen.
    pub time: Time,
    /// Its first sequence number, or its token.
    pub(super) place: u32,
    /// How many sequence numbers, or milliseconds.
    pub(super) length: u32,
    kind: u32,
    way: u32,
}

impl Remark {
    pub(super) fn new(
        conversation: Conversation,
        way: Way,
        time: Time,
        kind: Kind,
        range: Range<u32>,
    ) -> Remark {
        Remark {
            conversation,
            time,
            place: range.start,
            length: range.end.wrapping_sub(range.start),
            kind: kind as u32,
            way: way.0.into(),
        }
    }

    pub(super) fn kind(&self) -> Kind {
        Kind::ALL[self.kind as usize % Kind::ALL.len()]
    }

    pub(super) fn way(&self) -> Way {
        Way(self.way != 0)
    }
}

/// Whether one sequence number comes before another.
#[inline(always)]
pub(super) fn precedes(one: u32, other: u32) -> bool {
    (one.wrapping_sub(other) as i32) < 0
}

/// What is kept of one flow.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Half {
    pub packets: u64,
    /// The time of its latest packet that was no rejection; [`Time::MIN`] if there is none.
    pub heard: Time,
    /// The sequence numbers that it has sent.
    pub sent_from: u32,
    pub sent_until: u32,
    /// How far the other flow has acknowledged them.
    pub acked: u32,
    /// A set of the constants below.
    pub flags: u8,
    /// How often the other flow has repeated that acknowledgement. It saturates, as the next does.
    duplicate_acks: u8,
    pub needless_repeats: u8,
    /// The [`Direction`] that it is counted in.
    lane: u8,
}

impl Half {
    /// `sent_from` and `sent_until` are known.
    pub const HAS_SENT: u8 = 1;
    /// `acked` is known.
    pub const IS_ACKED: u8 = 2;
    /// It began a connection with a SYN.
    pub const OPENS: u8 = 4;

    #[inline(always)]
    pub fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// Whether the bytes before `end`, which were sent, are acknowledged. Asking which are *not*
    /// holds however often the numbers have wrapped since.
    pub fn has_ack_for(&self, end: u32) -> bool {
        let is_outstanding = precedes(self.acked, end) && !precedes(self.sent_until, end);
        self.is(Half::IS_ACKED) && !is_outstanding
    }

    /// Whether the receiver keeps asking for a byte of this range.
    pub fn has_hole_in(&self, range: &Range<u32>) -> bool {
        self.duplicate_acks >= DUPLICATE_ACKS
            && !precedes(self.acked, range.start)
            && precedes(self.acked, range.end)
    }

    #[inline(always)]
    fn acknowledge(&mut self, ack: u32, is_bare: bool) {
        let is_news = !self.is(Half::IS_ACKED) | precedes(self.acked, ack);
        // With nothing outstanding, it answers a keepalive or opens the window.
        let is_duplicate = is_bare & (ack == self.acked) & precedes(ack, self.sent_until);
        self.duplicate_acks = if is_news {
            0
        } else {
            self.duplicate_acks.saturating_add(is_duplicate.into())
        };
        self.acked = if is_news { ack } else { self.acked };
        self.flags |= Half::IS_ACKED;
    }

    /// Notes bytes that do not simply follow those before, and says what is remarkable in them.
    #[inline(never)]
    fn send_out_of_turn(&mut self, range: Range<u32>, is_syn: bool) -> Option<(Kind, Range<u32>)> {
        if !self.is(Half::HAS_SENT) || (is_syn && range.start != self.sent_from) {
            (self.sent_from, self.sent_until) = (range.start, range.end);
            self.flags |= Half::HAS_SENT;
            return None;
        }
        let sent_until = self.sent_until;
        if precedes(sent_until, range.end) {
            self.sent_until = range.end;
        }
        if precedes(sent_until, range.start) {
            return Some((Kind::Gap, sent_until..range.start));
        }
        // A keepalive asks again for the answer to the latest byte, which its sender has had.
        let is_keepalive = range.start.wrapping_add(1) == sent_until;
        let is_bare = range.start == range.end;
        let range = match is_bare {
            true if is_keepalive => range.start..sent_until,
            true => return None,
            false => range,
        };
        let is_acked = self.is(Half::IS_ACKED) && !precedes(self.acked, range.end);
        if is_acked || is_bare {
            self.needless_repeats = self.needless_repeats.saturating_add(1);
            return Some((Kind::NeedlessRepeat, range));
        }
        Some((Kind::Repeat, range))
    }
}

/// One conversation at one point, for a time. A later account of it may follow.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Account {
    halves: [Half; 2],
    /// Whose it is.
    pub conversation: Conversation,
    /// The flow of its first packet.
    pub flow: Flow,
    /// That packet's time.
    pub began: Time,
    /// That packet's frame number.
    pub first_frame: u64,
}

impl Account {
    /// An account that is about to count `first`.
    pub(super) fn new(conversation: Conversation, first: &Sighting) -> Account {
        Account {
            halves: [Half {
                heard: Time::MIN,
                ..Half::zeroed()
            }; 2],
            conversation,
            flow: first.flow,
            began: first.time,
            first_frame: first.frame,
        }
    }

    /// A further account, of the packets that offload hid in `bundle` and in later ones of its flow.
    pub fn of_parts(bundle: &Sighting, packets: u64) -> Account {
        let (conversation, way) = Conversation::of(&bundle.flow);
        let mut account = Account::new(conversation, bundle);
        let own = &mut account.halves[way.index()];
        (own.packets, own.lane) = (packets, bundle.lane() as u8);
        account.first_frame += 1;
        account
    }

    #[inline(always)]
    pub(super) fn half(&self, way: Way) -> &Half {
        &self.halves[way.index()]
    }

    /// The packets of each flow.
    pub fn packets(&self) -> Both<Way, u64> {
        Both::from_fn(|way| self.half(way).packets)
    }

    /// The direction that one of its flows is counted in, and that flow, if it has any packet.
    pub fn flow_of(&self, way: Way) -> Option<(Direction, Flow)> {
        let half = self.half(way);
        let is_first = Conversation::of(&self.flow).1 == way;
        let flow = if is_first {
            self.flow
        } else {
            self.flow.reversed()
        };
        (half.packets > 0).then(|| (Direction::BOTH[usize::from(half.lane & 1)], flow))
    }

    /// The time of its latest packet that was no rejection, or else of its first.
    #[inline(always)]
    pub fn latest(&self) -> Time {
        match self.halves[0].heard.max(self.halves[1].heard) {
            Time::MIN => self.began,
            heard => heard,
        }
    }

    /// Whether `sighting` opens another connection on the same ports.
    #[inline(always)]
    pub(super) fn is_ended_by(&self, sighting: &Sighting, way: Way) -> bool {
        sighting.control & (SYN | ACK) == SYN
            && sighting.role() == Role::Segment
            && self.half(way).is(Half::HAS_SENT)
            && self.half(way).sent_from != sighting.seq
    }

    /// Counts a packet, and returns how many its flow now has.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        sighting: &Sighting,
        way: Way,
        remark: &mut impl FnMut(Remark),
    ) -> u64 {
        let role = sighting.role();
        let silence = sighting.time - self.latest();
        let Account {
            halves,
            conversation,
            ..
        } = self;
        let mut remark =
            |kind, range| remark(Remark::new(*conversation, way, sighting.time, kind, range));
        let own = &mut halves[way.index()];
        own.packets += 1;
        own.lane = sighting.lane() as u8;
        let packets = own.packets;
        if role == Role::Rejection {
            return packets;
        }
        own.heard = sighting.time;
        if silence >= NOTABLE_SILENCE {
            remark(
                Kind::Silence,
                0..u32::try_from(silence / (SECOND / 1000)).unwrap_or(u32::MAX),
            );
        }
        match role {
            Role::Segment => {
                let (range, is_syn) = (sighting.sequence(), sighting.control & SYN != 0);
                let is_bare = range.start == range.end;
                if own.is(Half::HAS_SENT) && range.start == own.sent_until && !is_syn {
                    own.sent_until = range.end;
                } else if let Some((kind, range)) = own.send_out_of_turn(range, is_syn) {
                    remark(kind, range);
                }
                if sighting.control & ACK != 0 {
                    halves[way.back().index()].acknowledge(sighting.ack, is_bare);
                } else if is_syn {
                    own.flags |= Half::OPENS;
                }
            }
            Role::Request => remark(Kind::Request, sighting.token..sighting.token),
            Role::Reply => remark(Kind::Reply, sighting.token..sighting.token),
            Role::Rejection | Role::Other => {}
        }
        packets
    }

    /// Takes in the account that was begun when this one had to make room, and remarks on the
    /// bytes that both have. False if `later` is of another connection.
    pub(super) fn continue_with(
        &mut self,
        later: &Account,
        remark: &mut impl FnMut(Remark),
    ) -> bool {
        let is_new = |way| {
            let (old, new) = (self.half(way), later.half(way));
            new.is(Half::OPENS) && (old.sent_from, old.is(Half::HAS_SENT)) != (new.sent_from, true)
        };
        if Way::BOTH.into_iter().any(is_new) {
            return false;
        }
        for (way, (old, new)) in Way::BOTH
            .into_iter()
            .zip(self.halves.iter_mut().zip(&later.halves))
        {
            if !old.is(Half::HAS_SENT) {
                (old.sent_from, old.sent_until) = (new.sent_from, new.sent_until);
            } else if new.is(Half::HAS_SENT) {
                let has_advanced = precedes(old.sent_until, new.sent_until);
                let shared = new.sent_from..if has_advanced {
                    old.sent_until
                } else {
                    new.sent_until
                };
                if precedes(shared.start, shared.end) {
                    remark(Remark::new(
                        self.conversation,
                        way,
                        later.began,
                        Kind::Repeat,
                        shared,
                    ));
                }
                if has_advanced {
                    old.sent_until = new.sent_until;
                }
            }
            if new.is(Half::IS_ACKED) {
                (old.acked, old.duplicate_acks) = (new.acked, new.duplicate_acks);
            }
            if new.packets > 0 {
                old.lane = new.lane;
            }
            old.packets += new.packets;
            old.heard = old.heard.max(new.heard);
            old.flags |= new.flags;
            old.needless_repeats = old.needless_repeats.saturating_add(new.needless_repeats);
        }
        true
    }
}
