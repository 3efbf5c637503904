//! Protocol 2's samples, and the plans that are learned from them.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::packets::{Sighting, pack, unpack};
use crate::engine::{self, Plan, Sorting};
use crate::link::wire::convert;
use crate::link::wire::v1::{Flow, Lane, Word};
use crate::packet::{self, Decoder, Identity, LONGEST_STAY, MAX_FOLD};
use crate::time::Time;

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    segment: Word,
    replaces: Option<Word>,
    /// From the lowest bit: NAT, ignore TCP numbers, ignore the IP ID, by range, ignore the IP
    /// header's length, unwrap tunnels, monitor multicast, one lane.
    switches: u8,
    channels: Vec<Channel>,
    copies: Option<Copies>,
    nets: Vec<IpNet>,
    classes: Vec<(u16, Lane)>,
    overheard: Option<Lane>,
    examples: Vec<(Flow, Lane)>,
}

#[derive(Serialize, Deserialize)]
enum Channel {
    Group(IpAddr, IpAddr),
    Neighbours(IpAddr, IpAddr),
    Dhcp { is_v4: bool },
}

#[derive(Serialize, Deserialize)]
struct Copies {
    stay: i64,
    across_views: bool,
    across_forms: bool,
    fold: Option<u8>,
    other_folds: Vec<(u16, u8)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Glimpses {
    packets: Vec<Glimpse>,
    limit: u64,
    tunnelled: Vec<Glimpse>,
    channels: Vec<Broadcasts>,
}

#[derive(Serialize, Deserialize)]
struct Glimpse {
    sighting: Sighting,
    link: u16,
    frames: u32,
    soon: u32,
    at_once: u32,
    elsewhere: u32,
    stay: i64,
    is_translated: bool,
    is_bare: bool,
    wrapping: Option<u32>,
    checksum: Checksum,
}

#[derive(Serialize, Deserialize)]
enum Checksum {
    Sound,
    Unknown,
    Bad,
}

#[derive(Serialize, Deserialize)]
struct Broadcasts {
    channel: Channel,
    first: Sighting,
    until: i64,
    packets: u64,
    prints: Vec<u32>,
}

fn with_lanes<A, B: From<A>, C, D: From<C>>(pairs: Vec<(A, C)>) -> Vec<(B, D)> {
    (pairs.into_iter().map(|(it, lane)| (it.into(), lane.into()))).collect()
}

impl From<engine::Order> for Order {
    fn from(order: engine::Order) -> Order {
        let Plan {
            identity,
            decoder,
            channels,
            copies,
            sorting,
        } = order.plan;
        Order {
            segment: Word(order.segment),
            replaces: order.replaces.map(Word),
            switches: pack([
                identity.nat,
                identity.ignore_tcp_seq,
                identity.ignore_ip_id,
                identity.by_range,
                identity.ignore_ip_header,
                decoder.decap,
                decoder.multicast,
                sorting.has_one_lane,
            ]),
            channels: convert(channels),
            copies: copies.map(Copies::from),
            nets: sorting.nets,
            classes: with_lanes(sorting.classes),
            overheard: sorting.overheard.map(Lane::from),
            examples: with_lanes(sorting.examples),
        }
    }
}

impl From<Order> for engine::Order {
    fn from(order: Order) -> engine::Order {
        let [
            nat,
            ignore_tcp_seq,
            ignore_ip_id,
            by_range,
            ignore_ip_header,
            decap,
            multicast,
            has_one_lane,
        ] = unpack(order.switches);
        engine::Order {
            segment: order.segment.0,
            replaces: order.replaces.map(|it| it.0),
            plan: Plan {
                identity: Identity {
                    nat,
                    ignore_tcp_seq,
                    ignore_ip_id,
                    by_range,
                    ignore_ip_header,
                    seed: 0,
                },
                decoder: Decoder {
                    decap,
                    multicast,
                    as_protocol_1: false,
                },
                channels: convert(order.channels),
                copies: order.copies.map(packet::Copies::from),
                sorting: Sorting {
                    nets: order.nets,
                    classes: with_lanes(order.classes),
                    overheard: order.overheard.map(Into::into),
                    examples: with_lanes(order.examples),
                    has_one_lane,
                },
            },
        }
    }
}

impl From<packet::Channel> for Channel {
    fn from(channel: packet::Channel) -> Channel {
        match channel {
            packet::Channel::Group(src, group) => Channel::Group(src.into(), group.into()),
            packet::Channel::Neighbours(one, other) => {
                Channel::Neighbours(one.into(), other.into())
            }
            packet::Channel::Dhcp(is_v4) => Channel::Dhcp { is_v4 },
        }
    }
}

impl From<Channel> for packet::Channel {
    fn from(channel: Channel) -> packet::Channel {
        match channel {
            Channel::Group(src, group) => Self::Group(src.into(), group.into()),
            Channel::Neighbours(one, other) => Self::Neighbours(one.into(), other.into()),
            Channel::Dhcp { is_v4 } => Self::Dhcp(is_v4),
        }
    }
}

impl From<packet::Copies> for Copies {
    fn from(it: packet::Copies) -> Copies {
        Copies {
            stay: it.stay,
            across_views: it.across_views,
            across_forms: it.across_forms,
            fold: it.fold,
            other_folds: it.other_folds,
        }
    }
}

impl From<Copies> for packet::Copies {
    fn from(it: Copies) -> packet::Copies {
        let sane = |fold: u8| fold.clamp(1, MAX_FOLD);
        packet::Copies {
            stay: it.stay.clamp(0, LONGEST_STAY),
            across_views: it.across_views,
            across_forms: it.across_forms,
            fold: it.fold.map(sane),
            other_folds: (it
                .other_folds
                .into_iter()
                .map(|(link, fold)| (link, sane(fold))))
            .collect(),
        }
    }
}

impl From<packet::Glimpses> for Glimpses {
    fn from(it: packet::Glimpses) -> Glimpses {
        Glimpses {
            packets: convert(it.packets),
            limit: it.limit,
            tunnelled: convert(it.tunnelled),
            channels: convert(it.channels),
        }
    }
}

impl From<Glimpses> for packet::Glimpses {
    fn from(it: Glimpses) -> packet::Glimpses {
        packet::Glimpses {
            packets: convert(it.packets),
            limit: it.limit,
            tunnelled: convert(it.tunnelled),
            channels: convert(it.channels),
        }
    }
}

impl From<packet::Glimpse> for Glimpse {
    fn from(it: packet::Glimpse) -> Glimpse {
        Glimpse {
            sighting: it.sighting.into(),
            link: it.link,
            frames: it.frames,
            soon: it.soon,
            at_once: it.at_once,
            elsewhere: it.elsewhere,
            stay: it.stay,
            is_translated: it.is_translated,
            is_bare: it.is_bare,
            wrapping: it.wrapping,
            checksum: match it.checksum {
                packet::Checksum::Sound => Checksum::Sound,
                packet::Checksum::Unknown => Checksum::Unknown,
                packet::Checksum::Bad => Checksum::Bad,
            },
        }
    }
}

impl From<Glimpse> for packet::Glimpse {
    fn from(it: Glimpse) -> packet::Glimpse {
        // The learner multiplies these, and takes each part to be less than its whole.
        let frames = it.frames.clamp(1, 1 << 24);
        packet::Glimpse {
            sighting: it.sighting.into(),
            link: it.link,
            frames,
            soon: it.soon.min(frames - 1),
            at_once: it.at_once.min(frames - 1),
            elsewhere: it.elsewhere.min(1 << 24),
            stay: it.stay.clamp(0, LONGEST_STAY),
            is_translated: it.is_translated,
            is_bare: it.is_bare,
            wrapping: it.wrapping,
            checksum: match it.checksum {
                Checksum::Sound => packet::Checksum::Sound,
                Checksum::Unknown => packet::Checksum::Unknown,
                Checksum::Bad => packet::Checksum::Bad,
            },
        }
    }
}

impl From<packet::Broadcasts> for Broadcasts {
    fn from(it: packet::Broadcasts) -> Broadcasts {
        Broadcasts {
            channel: it.channel.into(),
            first: it.first.into(),
            until: it.until.0,
            packets: it.packets,
            prints: it.prints,
        }
    }
}

impl From<Broadcasts> for packet::Broadcasts {
    fn from(it: Broadcasts) -> packet::Broadcasts {
        packet::Broadcasts {
            channel: it.channel.into(),
            first: it.first.into(),
            until: Time(it.until),
            packets: it.packets,
            prints: it.prints,
        }
    }
}
