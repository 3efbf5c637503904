//! Protocol 1. It is released, so no type in here may change; `tests/simulation/vectors` holds its bytes.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::convert;
use crate::engine::{self, Level, Settings};
use crate::iblt::hybrid::{GuaranteeRows, HashedRows};
use crate::link;
use crate::model::{CaptureStatus, Direction, Doubt};
use crate::packet::{self, Skip};
use crate::time::Time;

/// A word that is random, and so no shorter as a varint.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Word(#[serde(with = "postcard::fixint::le")] pub u64);

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    ports: Vec<u16>,
    query: Option<Query>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Response {
    ports: Vec<u16>,
    body: Body,
}

#[derive(Serialize, Deserialize)]
enum Body {
    Terms(Terms),
    Answer(Answer),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Terms {
    interval: i64,
    capacity: usize,
    upstream_nets: Vec<IpNet>,
    nat: bool,
    ignore_tcp_seq: bool,
    ignore_ip_id: bool,
    decap: bool,
    multicast: bool,
    filter: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Query {
    Windows {
        known: Option<(u64, [u64; 2])>,
        max_age: i64,
    },
    Rows(Span, Contents, u8),
    Guarantee(Span, Contents),
    Names(Span, Vec<u64>),
    Counts(Span, Vec<u64>),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Answer {
    Windows(News),
    Rows(HashedRows),
    Guarantee(Box<GuaranteeRows>),
    Names(Vec<Sighting>),
    Counts(Vec<u32>),
    Gone,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Lane {
    Forward,
    Reverse,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Span {
    session: Word,
    lane: Lane,
    first: u64,
    count: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Contents {
    Recorded(u8),
    Renumbered,
}

#[derive(Serialize, Deserialize)]
pub(super) struct News {
    session: Word,
    now: i64,
    keep: i64,
    is_up: bool,
    dropped: u64,
    skipped: [u64; SKIPS.len()],
    sees_mirror_copies: bool,
    summaries: Vec<Summary>,
}

const SKIPS: [Skip; 10] = [
    Skip::NonIp,
    Skip::Broadcast,
    Skip::Multicast,
    Skip::LinkLocal,
    Skip::NeighbourDiscovery,
    Skip::Malformed,
    Skip::UnsupportedLink,
    Skip::Filtered,
    Skip::MirrorCopy,
    Skip::ProbeLink,
];

#[derive(Serialize, Deserialize)]
struct Summary {
    lane: Lane,
    number: u64,
    start: i64,
    end: i64,
    ending: Ending,
    seen: Option<(i64, i64)>,
    entries: u64,
    bytes: u64,
    keys: Word,
    packets: [u64; 2],
    packets_before: u64,
    copies: u64,
    has_fragments: bool,
    has_offloaded: bool,
    /// A place in [`DOUBTS`], and from when until when.
    blindness: Option<(u8, i64, i64)>,
}

const DOUBTS: [Doubt; 9] = [
    Doubt::OutsideCommonTime,
    Doubt::NeverCrosses,
    Doubt::NothingShared,
    Doubt::CaptureDrops,
    Doubt::CaptureDown,
    Doubt::ProbeGap,
    Doubt::Boundaries,
    Doubt::Overflow,
    Doubt::Rewritten,
];

#[derive(Serialize, Deserialize)]
enum Ending {
    Marker {
        key: Word,
        src: IpAddr,
        dst: IpAddr,
        ttl: u8,
    },
    Quiet,
    Forced,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Flow {
    src: IpAddr,
    dst: IpAddr,
    service: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Sighting {
    key: u64,
    time: i64,
    frame: u64,
    flow: Flow,
    content: u64,
    seq: u32,
    ack: u32,
    ip_len: u32,
    id: u16,
    whole_len: u16,
    offset: u16,
    ip_header: u16,
    tcp_header: u8,
    ttl: u8,
    flags: u8,
    place: u8,
}

impl Request {
    pub(super) fn of(request: link::Request) -> Option<Request> {
        Some(Request {
            ports: request.links.ports(),
            query: request
                .query
                .map_or(Some(None), |it| Query::of(it).map(Some))?,
        })
    }
}

impl From<Request> for link::Request {
    fn from(request: Request) -> link::Request {
        link::Request {
            links: crate::packet::ProbeLinks::of_ports(&request.ports),
            query: request.query.map(engine::Query::from),
        }
    }
}

impl From<link::Response> for Response {
    fn from(response: link::Response) -> Response {
        Response {
            ports: response.links.ports(),
            body: match response.body {
                link::Body::Terms(terms) => Body::Terms(terms.into()),
                link::Body::Answer(answer) => Body::Answer(answer.into()),
            },
        }
    }
}

impl From<Response> for link::Response {
    fn from(response: Response) -> link::Response {
        link::Response {
            links: crate::packet::ProbeLinks::of_ports(&response.ports),
            body: match response.body {
                Body::Terms(terms) => link::Body::Terms(terms.under()),
                Body::Answer(answer) => link::Body::Answer(answer.into()),
            },
        }
    }
}

impl From<link::Terms> for Terms {
    fn from(link::Terms { settings, filter }: link::Terms) -> Terms {
        Terms {
            interval: settings.interval,
            capacity: settings.capacity,
            upstream_nets: settings.upstream_nets,
            nat: settings.nat,
            ignore_tcp_seq: settings.ignore_tcp_seq,
            ignore_ip_id: settings.ignore_ip_id,
            decap: settings.decoder.decap,
            multicast: settings.decoder.multicast,
            filter,
        }
    }
}

impl Terms {
    pub(super) fn under(self) -> link::Terms {
        let mut settings = Settings {
            interval: self.interval,
            capacity: self.capacity,
            upstream_nets: self.upstream_nets,
            nat: self.nat,
            ignore_tcp_seq: self.ignore_tcp_seq,
            ignore_ip_id: self.ignore_ip_id,
            ..Settings::default()
        };
        settings.decoder.decap = self.decap;
        settings.decoder.multicast = self.multicast;
        link::Terms {
            settings,
            filter: self.filter,
        }
    }
}

impl Query {
    fn of(query: engine::Query) -> Option<Query> {
        let contents = |contents| match contents {
            engine::Contents::Recorded(level) => Some(Contents::Recorded(level.0)),
            engine::Contents::Renumbered(Level::FULL) => Some(Contents::Renumbered),
            engine::Contents::Renumbered(_) | engine::Contents::Sifted => None,
        };
        Some(match query {
            engine::Query::Windows(poll) => Query::Windows {
                known: poll
                    .known
                    .map(|(session, next)| (session, next.into_array())),
                max_age: poll.max_age,
            },
            engine::Query::Rows(span, of, folds) => Query::Rows(span.into(), contents(of)?, folds),
            engine::Query::Guarantee(span, of) => Query::Guarantee(span.into(), contents(of)?),
            engine::Query::Names(span, keys) => Query::Names(span.into(), keys),
            engine::Query::Counts(span, keys) => Query::Counts(span.into(), keys),
            _ => return None,
        })
    }
}

impl From<Query> for engine::Query {
    fn from(query: Query) -> engine::Query {
        match query {
            Query::Windows { known, max_age } => Self::Windows(engine::Poll {
                known: known.map(|(session, next)| (session, next.into())),
                max_age,
            }),
            Query::Rows(span, of, folds) => Self::Rows(span.into(), of.into(), folds),
            Query::Guarantee(span, of) => Self::Guarantee(span.into(), of.into()),
            Query::Names(span, keys) => Self::Names(span.into(), keys),
            Query::Counts(span, keys) => Self::Counts(span.into(), keys),
        }
    }
}

impl From<engine::Answer> for Answer {
    fn from(answer: engine::Answer) -> Answer {
        match answer {
            engine::Answer::Windows(news) => Answer::Windows(news.into()),
            engine::Answer::Rows(rows) => Answer::Rows(rows),
            engine::Answer::Guarantee(rows) => Answer::Guarantee(rows),
            engine::Answer::Names(names) => Answer::Names(convert(names)),
            engine::Answer::Counts(counts) => Answer::Counts(counts),
            // The other answers are to queries that this version does not have.
            _ => Answer::Gone,
        }
    }
}

impl From<Answer> for engine::Answer {
    fn from(answer: Answer) -> engine::Answer {
        match answer {
            Answer::Windows(news) => Self::Windows(news.into()),
            Answer::Rows(rows) => Self::Rows(rows),
            Answer::Guarantee(rows) => Self::Guarantee(rows),
            Answer::Names(names) => Self::Names(convert(names)),
            Answer::Counts(counts) => Self::Counts(counts),
            Answer::Gone => Self::Gone,
        }
    }
}

impl From<Direction> for Lane {
    fn from(direction: Direction) -> Lane {
        match direction {
            Direction::Forward => Lane::Forward,
            Direction::Reverse => Lane::Reverse,
        }
    }
}

impl From<Lane> for Direction {
    fn from(lane: Lane) -> Direction {
        match lane {
            Lane::Forward => Direction::Forward,
            Lane::Reverse => Direction::Reverse,
        }
    }
}

impl From<engine::WindowSpan> for Span {
    fn from(span: engine::WindowSpan) -> Span {
        Span {
            session: Word(span.session),
            lane: span.lane.into(),
            first: span.first,
            count: span.count,
        }
    }
}

impl From<Span> for engine::WindowSpan {
    fn from(span: Span) -> engine::WindowSpan {
        engine::WindowSpan {
            session: span.session.0,
            lane: span.lane.into(),
            first: span.first,
            count: span.count,
        }
    }
}

impl From<Contents> for engine::Contents {
    fn from(contents: Contents) -> engine::Contents {
        match contents {
            Contents::Recorded(level) => Self::Recorded(Level(level)),
            Contents::Renumbered => Self::Renumbered(Level::FULL),
        }
    }
}

impl From<engine::News> for News {
    fn from(news: engine::News) -> News {
        News {
            session: Word(news.session),
            now: news.now.0,
            keep: news.keep,
            is_up: news.status.up,
            dropped: news.status.dropped,
            skipped: SKIPS.map(|reason| news.status.skipped[reason as usize]),
            sees_mirror_copies: news.status.sees_mirror_copies,
            summaries: convert(news.summaries),
        }
    }
}

impl From<News> for engine::News {
    fn from(news: News) -> engine::News {
        let mut status = CaptureStatus {
            up: news.is_up,
            dropped: news.dropped,
            sees_mirror_copies: news.sees_mirror_copies,
            ..CaptureStatus::default()
        };
        for (reason, count) in SKIPS.into_iter().zip(news.skipped) {
            status.skipped[reason as usize] = count;
        }
        engine::News {
            session: news.session.0,
            now: Time(news.now),
            started: None,
            keep: news.keep,
            status,
            summaries: convert(news.summaries),
        }
    }
}

impl From<engine::Summary> for Summary {
    fn from(summary: engine::Summary) -> Summary {
        let place = |why| DOUBTS.iter().position(|&known| known == why);
        let blindness = |blind: engine::Blindness| {
            let why = place(blind.why).or(place(Doubt::CaptureDown))?;
            Some((why as u8, blind.from.0, blind.until.0))
        };
        Summary {
            lane: summary.lane.into(),
            number: summary.number,
            start: summary.start.0,
            end: summary.end.0,
            ending: match summary.ending {
                engine::Ending::Marker(marker) => Ending::Marker {
                    key: Word(marker.key),
                    src: marker.src.into(),
                    dst: marker.dst.into(),
                    ttl: marker.ttl,
                },
                engine::Ending::Quiet => Ending::Quiet,
                engine::Ending::Forced => Ending::Forced,
            },
            seen: summary.seen.map(|(from, until)| (from.0, until.0)),
            entries: summary.totals.entries,
            bytes: summary.totals.bytes,
            keys: Word(summary.totals.keys),
            packets: summary.packets.into_array(),
            packets_before: summary.packets_before,
            copies: summary.copies,
            has_fragments: summary.oddities.fragments,
            has_offloaded: summary.oddities.offloaded,
            blindness: summary.blindness.and_then(blindness),
        }
    }
}

impl From<Summary> for engine::Summary {
    fn from(summary: Summary) -> engine::Summary {
        let blindness = |(why, from, until): (u8, i64, i64)| engine::Blindness {
            why: *DOUBTS.get(usize::from(why)).unwrap_or(&Doubt::CaptureDown),
            from: Time(from),
            until: Time(until),
        };
        engine::Summary {
            end: Time(summary.end),
            ending: match summary.ending {
                Ending::Marker { key, src, dst, ttl } => engine::Ending::Marker(engine::Marker {
                    key: key.0,
                    src: src.into(),
                    dst: dst.into(),
                    ttl,
                }),
                Ending::Quiet => engine::Ending::Quiet,
                Ending::Forced => engine::Ending::Forced,
            },
            seen: summary.seen.map(|(from, until)| (Time(from), Time(until))),
            totals: engine::Totals {
                entries: summary.entries,
                bytes: summary.bytes,
                keys: summary.keys.0,
            },
            packets: summary.packets.into(),
            packets_before: summary.packets_before,
            copies: summary.copies,
            oddities: engine::Oddities {
                fragments: summary.has_fragments,
                offloaded: summary.has_offloaded,
            },
            blindness: summary.blindness.map(blindness),
            ..engine::Summary::open(summary.lane.into(), summary.number, Time(summary.start))
        }
    }
}

impl From<packet::Flow> for Flow {
    fn from(flow: packet::Flow) -> Flow {
        Flow {
            src: flow.src.into(),
            dst: flow.dst.into(),
            service: flow.service(),
        }
    }
}

impl From<Flow> for packet::Flow {
    fn from(flow: Flow) -> packet::Flow {
        packet::Flow::from_service(flow.src.into(), flow.dst.into(), flow.service)
    }
}

/// The flags of a sighting that this version knows: stream, fragment, orphan, offloaded, unnamed.
const FLAGS: u8 = 0x1f;

impl From<packet::Sighting> for Sighting {
    fn from(sighting: packet::Sighting) -> Sighting {
        Sighting {
            key: sighting.key,
            time: sighting.time.0,
            frame: sighting.frame,
            flow: sighting.flow.into(),
            content: sighting.content,
            seq: sighting.seq,
            ack: sighting.ack,
            ip_len: sighting.ip_len,
            id: sighting.id,
            whole_len: sighting.whole_len,
            offset: sighting.offset,
            ip_header: sighting.ip_header,
            tcp_header: sighting.tcp_header,
            ttl: sighting.ttl,
            flags: sighting.flags & FLAGS,
            place: sighting.place,
        }
    }
}

impl From<Sighting> for packet::Sighting {
    fn from(sighting: Sighting) -> packet::Sighting {
        packet::Sighting {
            key: sighting.key,
            time: Time(sighting.time),
            frame: sighting.frame,
            flow: sighting.flow.into(),
            content: sighting.content,
            seq: sighting.seq,
            ack: sighting.ack,
            ip_len: sighting.ip_len,
            id: sighting.id,
            whole_len: sighting.whole_len,
            offset: sighting.offset,
            ip_header: sighting.ip_header,
            tcp_header: sighting.tcp_header,
            ttl: sighting.ttl,
            flags: sighting.flags,
            place: sighting.place,
            ..packet::Sighting::default()
        }
    }
}
