//! Protocol 2's packets, and the evidence on them.

use serde::{Deserialize, Serialize};

use crate::engine::evidence::{self, Hearing};
use crate::engine::judge::{self, Testimony};
use crate::link::wire::v1::{Flow, Word};
use crate::packet;
use crate::time::{MILLISECOND, Time};

/// BIG TCP's limit. A faulty probe must not make a collector cut a packet into billions.
const LONGEST_PACKET: u32 = 1 << 19;

/// What a point needs to find a packet in its conversation.
#[derive(Serialize, Deserialize)]
pub(super) struct Asked {
    time: i64,
    flow: Flow,
    seq: u32,
    ip_len: u32,
    whole_len: u16,
    offset: u16,
    ip_header: u16,
    tcp_header: u8,
    flags: u8,
    place: u8,
    token: u32,
    control: u8,
}

/// All of a sighting but its key, which follows from the rest, and its frame number.
#[derive(Serialize, Deserialize)]
pub(super) struct Sighting {
    asked: Asked,
    content: Word,
    ack: u32,
    id: u16,
    ttl: u8,
    class: u16,
    dscp: u8,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Heard {
    crossing: Crossing,
    /// From the lowest bit: was answered, was resent, is two-way, came back, is a vain repeat, has
    /// lapsed, its flow is apart.
    facts: u8,
    silence_ms: u32,
    packets: u64,
}

#[derive(Serialize, Deserialize)]
enum Crossing {
    Elsewhere,
    Nothing,
    Hosts,
    Conversation,
}

impl From<packet::Sighting> for Asked {
    fn from(it: packet::Sighting) -> Asked {
        Asked {
            time: it.time.0,
            flow: it.flow.into(),
            seq: it.seq,
            ip_len: it.ip_len,
            whole_len: it.whole_len,
            offset: it.offset,
            ip_header: it.ip_header,
            tcp_header: it.tcp_header,
            flags: it.flags,
            place: it.place,
            token: it.token,
            control: it.control,
        }
    }
}

impl From<Asked> for packet::Sighting {
    fn from(it: Asked) -> packet::Sighting {
        packet::Sighting {
            time: Time(it.time),
            flow: it.flow.into(),
            seq: it.seq,
            ip_len: it.ip_len.min(LONGEST_PACKET),
            whole_len: it.whole_len,
            offset: it.offset,
            ip_header: it.ip_header,
            tcp_header: it.tcp_header,
            flags: it.flags,
            place: it.place,
            token: it.token,
            control: it.control,
            ..packet::Sighting::default()
        }
    }
}

impl From<packet::Sighting> for Sighting {
    fn from(it: packet::Sighting) -> Sighting {
        Sighting {
            asked: it.into(),
            content: Word(it.content),
            ack: it.ack,
            id: it.id,
            ttl: it.ttl,
            class: it.class,
            dscp: it.dscp,
        }
    }
}

impl From<Sighting> for packet::Sighting {
    fn from(it: Sighting) -> packet::Sighting {
        packet::Sighting {
            content: it.content.0,
            ack: it.ack,
            id: it.id,
            ttl: it.ttl,
            class: it.class,
            dscp: it.dscp,
            ..it.asked.into()
        }
    }
}

/// The first is the lowest bit.
pub(super) fn pack<const N: usize>(bits: [bool; N]) -> u8 {
    (bits.into_iter().rev()).fold(0, |packed, bit| packed << 1 | u8::from(bit))
}

pub(super) fn unpack<const N: usize>(packed: u8) -> [bool; N] {
    std::array::from_fn(|place| packed >> place & 1 == 1)
}

impl From<evidence::Heard> for Heard {
    fn from(heard: evidence::Heard) -> Heard {
        let Hearing {
            testimony,
            is_vain_repeat,
            silence,
            ..
        } = heard.hearing;
        Heard {
            crossing: match heard.crossing {
                judge::Crossing::Elsewhere => Crossing::Elsewhere,
                judge::Crossing::Nothing => Crossing::Nothing,
                judge::Crossing::Hosts => Crossing::Hosts,
                judge::Crossing::Conversation => Crossing::Conversation,
            },
            facts: pack([
                testimony.was_answered,
                testimony.was_resent,
                testimony.is_two_way,
                testimony.came_back,
                is_vain_repeat,
                heard.has_lapsed,
                heard.flow_is_apart,
            ]),
            silence_ms: u32::try_from(silence / MILLISECOND).unwrap_or(u32::MAX),
            packets: heard.packets,
        }
    }
}

impl From<Heard> for evidence::Heard {
    fn from(heard: Heard) -> evidence::Heard {
        let [
            was_answered,
            was_resent,
            is_two_way,
            came_back,
            is_vain_repeat,
            has_lapsed,
            flow_is_apart,
        ] = unpack(heard.facts);
        evidence::Heard {
            hearing: Hearing {
                testimony: Testimony {
                    was_answered,
                    was_resent,
                    is_two_way,
                    came_back,
                    ..Testimony::default()
                },
                is_vain_repeat,
                silence: i64::from(heard.silence_ms) * MILLISECOND,
                ..Hearing::default()
            },
            crossing: match heard.crossing {
                Crossing::Elsewhere => judge::Crossing::Elsewhere,
                Crossing::Nothing => judge::Crossing::Nothing,
                Crossing::Hosts => judge::Crossing::Hosts,
                Crossing::Conversation => judge::Crossing::Conversation,
            },
            has_lapsed,
            flow_is_apart,
            packets: heard.packets,
        }
    }
}
