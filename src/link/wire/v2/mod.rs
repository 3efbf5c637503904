//! Protocol 2: the queries of protocol 1, and those by which a collector learns a path and gathers
//! evidence. `tests/simulation/vectors` holds its bytes, and no type in here may change.

mod learning;
mod packets;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use self::learning::{Glimpses, Order};
use self::packets::{Asked, Heard, Sighting};
use super::convert;
use super::v1::{self, Flow, Lane, Span, Word};
use crate::engine::evidence::Aside;
use crate::engine::{self, Level};
use crate::iblt::hybrid::{GuaranteeRows, HashedRows};
use crate::link;
use crate::model::ByDirection;
use crate::packet::{ProbeEnd, ProbeLinks};
use crate::time::{MILLISECOND, Time};

/// A port, and its address unless a peer of protocol 1 told of it.
type End = (u16, Option<IpAddr>);

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    links: Vec<End>,
    query: Option<Query>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Response {
    links: Vec<End>,
    body: Body,
}

#[derive(Serialize, Deserialize)]
enum Body {
    Terms(v1::Terms),
    Answer(Answer),
}

#[derive(Serialize, Deserialize)]
enum Query {
    Windows(Poll),
    Rows(Span, Contents, u8),
    Guarantee(Span, Contents),
    Names(Span, Vec<Word>),
    Counts(Span, Vec<Word>),
    Follow {
        poll: Poll,
        order: Option<Box<Order>>,
        cleared: Vec<Cleared>,
        turns: bool,
    },
    Listed {
        span: Span,
        cleared: Vec<Cleared>,
        contents: Contents,
        keys: Vec<Word>,
        is_complete: bool,
    },
    Hear {
        session: Word,
        cleared: Vec<Cleared>,
        leftovers: Vec<Asked>,
        missing: Vec<Word>,
    },
    /// Each flow with whether it is suspect.
    SetAside(Word, Vec<(Flow, bool)>),
    Sift(Span),
    Glimpses(Word, bool),
    Alike(Word, Vec<u32>),
    Sample(Span, u32),
    /// Each time is counted from the one before, and the first from 0.
    Volume(Span, Vec<i64>),
    SampleOfLevel(Span, u32, u8),
}

#[derive(Serialize, Deserialize)]
enum Answer {
    Windows(News),
    Rows(HashedRows),
    Guarantee(Box<GuaranteeRows>),
    Names(Vec<Sighting>),
    Counts(Vec<u32>),
    Gone,
    Heard(Vec<Heard>, Vec<Word>),
    Sifted {
        entries: u64,
        bytes: u64,
        keys: Word,
        aside: SetAside,
    },
    Glimpses(Box<Glimpses>, Vec<u32>),
    Done,
}

#[derive(Serialize, Deserialize)]
struct Poll {
    known: Option<(Word, [u64; 2])>,
    max_age: i64,
}

/// A span of the view that its query names: lane, first number and count.
type Cleared = (Lane, u64, u32);

#[derive(Serialize, Deserialize)]
enum Contents {
    Recorded(u8),
    Renumbered,
    Sifted,
    RenumberedSample(u8),
}

#[derive(Serialize, Deserialize)]
struct News {
    news: v1::News,
    /// For how many milliseconds the probe has run.
    uptime: Option<u64>,
    drop_lag: i64,
    /// For each summary that has any: its place, and what it leaves out.
    asides: Vec<(u32, SetAside)>,
}

#[derive(Serialize, Deserialize)]
struct SetAside {
    elsewhere: [u64; 2],
    suspect: [u64; 2],
    example: Option<(Flow, u64)>,
}

fn ends(links: &ProbeLinks) -> Vec<End> {
    let end = |it: ProbeEnd| (it.port, it.address.map(IpAddr::from));
    links.ends().map(end).collect()
}

fn links(ends: Vec<End>) -> ProbeLinks {
    let mut links = ProbeLinks::default();
    links.extend(ends.into_iter().map(|(port, address)| ProbeEnd {
        port,
        address: address.map(Into::into),
    }));
    links
}

fn words(keys: Vec<u64>) -> Vec<Word> {
    keys.into_iter().map(Word).collect()
}

fn keys(words: Vec<Word>) -> Vec<u64> {
    words.into_iter().map(|it| it.0).collect()
}

fn gaps(times: Vec<Time>) -> Vec<i64> {
    let gap = |before: &mut i64, it: Time| Some(it.0.wrapping_sub(std::mem::replace(before, it.0)));
    times.into_iter().scan(0, gap).collect()
}

fn times(gaps: Vec<i64>) -> Vec<Time> {
    let time = |sum: &mut i64, gap: i64| {
        *sum = sum.wrapping_add(gap);
        Some(Time(*sum))
    };
    gaps.into_iter().scan(0, time).collect()
}

fn cleared(spans: Vec<engine::WindowSpan>, session: Option<u64>) -> Vec<Cleared> {
    let own = spans.into_iter().filter(|it| Some(it.session) == session);
    own.map(|it| (it.lane.into(), it.first, it.count)).collect()
}

fn spans(cleared: Vec<Cleared>, session: u64) -> Vec<engine::WindowSpan> {
    let span = |(lane, first, count): Cleared| engine::WindowSpan {
        session,
        lane: lane.into(),
        first,
        count,
    };
    cleared.into_iter().map(span).collect()
}

impl From<link::Request> for Request {
    fn from(request: link::Request) -> Request {
        Request {
            links: ends(&request.links),
            query: request.query.map(Query::from),
        }
    }
}

impl From<Request> for link::Request {
    fn from(request: Request) -> link::Request {
        link::Request {
            links: links(request.links),
            query: request.query.map(engine::Query::from),
        }
    }
}

impl From<link::Response> for Response {
    fn from(response: link::Response) -> Response {
        Response {
            links: ends(&response.links),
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
            links: links(response.links),
            body: match response.body {
                Body::Terms(terms) => link::Body::Terms(terms.under()),
                Body::Answer(answer) => link::Body::Answer(answer.into()),
            },
        }
    }
}

impl From<engine::Query> for Query {
    fn from(query: engine::Query) -> Query {
        use engine::Query as Own;
        match query {
            Own::Windows(poll) => Query::Windows(poll.into()),
            Own::Rows(span, of, folds) => Query::Rows(span.into(), of.into(), folds),
            Own::Guarantee(span, of) => Query::Guarantee(span.into(), of.into()),
            Own::Names(span, keys) => Query::Names(span.into(), words(keys)),
            Own::Counts(span, keys) => Query::Counts(span.into(), words(keys)),
            Own::Follow(it) => Query::Follow {
                poll: it.poll.into(),
                order: it.order.map(|order| Box::new((*order).into())),
                cleared: cleared(it.cleared, it.poll.known.map(|known| known.0)),
                turns: it.turns,
            },
            Own::Listed(it) => Query::Listed {
                span: it.span.into(),
                cleared: cleared(it.cleared, Some(it.span.session)),
                contents: it.contents.into(),
                keys: words(it.keys),
                is_complete: it.is_complete,
            },
            Own::Hear(it) => Query::Hear {
                session: Word(it.session),
                cleared: cleared(it.cleared, Some(it.session)),
                leftovers: convert(it.leftovers),
                missing: words(it.missing),
            },
            Own::SetAside(session, flows) => {
                let flows = flows
                    .into_iter()
                    .map(|(flow, why)| (flow.into(), why == Aside::Suspect));
                Query::SetAside(Word(session), flows.collect())
            }
            Own::Sift(span) => Query::Sift(span.into()),
            Own::Glimpses(session, turns) => Query::Glimpses(Word(session), turns),
            Own::Alike(session, prints) => Query::Alike(Word(session), prints),
            Own::Sample(span, spacing, Level::FULL) => Query::Sample(span.into(), spacing),
            Own::Sample(span, spacing, level) => {
                Query::SampleOfLevel(span.into(), spacing, level.0)
            }
            Own::Volume(span, times) => Query::Volume(span.into(), gaps(times)),
        }
    }
}

impl From<Query> for engine::Query {
    fn from(query: Query) -> engine::Query {
        match query {
            Query::Windows(poll) => Self::Windows(poll.into()),
            Query::Rows(span, of, folds) => Self::Rows(span.into(), of.into(), folds),
            Query::Guarantee(span, of) => Self::Guarantee(span.into(), of.into()),
            Query::Names(span, words) => Self::Names(span.into(), keys(words)),
            Query::Counts(span, words) => Self::Counts(span.into(), keys(words)),
            Query::Follow {
                poll,
                order,
                cleared,
                turns,
            } => Self::Follow(engine::Follow {
                cleared: spans(cleared, poll.known.map_or(0, |known| known.0.0)),
                poll: poll.into(),
                order: order.map(|order| Box::new((*order).into())),
                turns,
            }),
            Query::Listed {
                span,
                cleared,
                contents,
                keys: words,
                is_complete,
            } => {
                let span = engine::WindowSpan::from(span);
                Self::Listed(engine::Listed {
                    cleared: spans(cleared, span.session),
                    span,
                    contents: contents.into(),
                    keys: keys(words),
                    is_complete,
                })
            }
            Query::Hear {
                session,
                cleared,
                leftovers,
                missing,
            } => Self::Hear(engine::Inquiry {
                session: session.0,
                cleared: spans(cleared, session.0),
                leftovers: convert(leftovers),
                missing: keys(missing),
            }),
            Query::SetAside(session, flows) => {
                let why = |is_suspect| {
                    if is_suspect {
                        Aside::Suspect
                    } else {
                        Aside::Elsewhere
                    }
                };
                let flows = flows
                    .into_iter()
                    .map(|(flow, is_suspect)| (flow.into(), why(is_suspect)));
                Self::SetAside(session.0, flows.collect())
            }
            Query::Sift(span) => Self::Sift(span.into()),
            Query::Glimpses(session, turns) => Self::Glimpses(session.0, turns),
            Query::Alike(session, prints) => Self::Alike(session.0, prints),
            Query::Sample(span, spacing) => Self::Sample(span.into(), spacing, Level::FULL),
            Query::SampleOfLevel(span, spacing, level) => {
                Self::Sample(span.into(), spacing, Level(level))
            }
            Query::Volume(span, gaps) => Self::Volume(span.into(), times(gaps)),
        }
    }
}

impl From<engine::Answer> for Answer {
    fn from(answer: engine::Answer) -> Answer {
        use engine::Answer as Own;
        match answer {
            Own::Windows(news) => Answer::Windows(news.into()),
            Own::Rows(rows) => Answer::Rows(rows),
            Own::Guarantee(rows) => Answer::Guarantee(rows),
            Own::Names(names) => Answer::Names(convert(names)),
            Own::Counts(counts) => Answer::Counts(counts),
            Own::Gone => Answer::Gone,
            Own::Heard(heard, keys) => Answer::Heard(convert(heard), words(keys)),
            Own::Sifted(totals, aside) => Answer::Sifted {
                entries: totals.entries,
                bytes: totals.bytes,
                keys: Word(totals.keys),
                aside: aside.into(),
            },
            Own::Glimpses(glimpses, prints) => {
                Answer::Glimpses(Box::new((*glimpses).into()), prints)
            }
            Own::Done => Answer::Done,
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
            Answer::Heard(heard, words) => Self::Heard(convert(heard), keys(words)),
            Answer::Sifted {
                entries,
                bytes,
                keys,
                aside,
            } => Self::Sifted(
                engine::Totals {
                    entries,
                    bytes,
                    keys: keys.0,
                },
                aside.into(),
            ),
            Answer::Glimpses(glimpses, prints) => {
                Self::Glimpses(Box::new((*glimpses).into()), prints)
            }
            Answer::Done => Self::Done,
        }
    }
}

impl From<engine::Poll> for Poll {
    fn from(poll: engine::Poll) -> Poll {
        Poll {
            known: (poll.known).map(|(session, next)| (Word(session), next.into_array())),
            max_age: poll.max_age,
        }
    }
}

impl From<Poll> for engine::Poll {
    fn from(poll: Poll) -> engine::Poll {
        engine::Poll {
            known: poll.known.map(|(session, next)| (session.0, next.into())),
            max_age: poll.max_age,
        }
    }
}

impl From<engine::Contents> for Contents {
    fn from(contents: engine::Contents) -> Contents {
        match contents {
            engine::Contents::Recorded(level) => Contents::Recorded(level.0),
            engine::Contents::Renumbered(Level::FULL) => Contents::Renumbered,
            engine::Contents::Renumbered(level) => Contents::RenumberedSample(level.0),
            engine::Contents::Sifted => Contents::Sifted,
        }
    }
}

impl From<Contents> for engine::Contents {
    fn from(contents: Contents) -> engine::Contents {
        match contents {
            Contents::Recorded(level) => Self::Recorded(Level(level)),
            Contents::Renumbered => Self::Renumbered(Level::FULL),
            Contents::RenumberedSample(level) => Self::Renumbered(Level(level)),
            Contents::Sifted => Self::Sifted,
        }
    }
}

impl From<engine::News> for News {
    fn from(news: engine::News) -> News {
        let asides = (0..)
            .zip(&news.summaries)
            .filter(|(_, it)| !it.aside.is_empty());
        News {
            asides: asides.map(|(place, it)| (place, it.aside.into())).collect(),
            uptime: (news.started).map(|it| ((news.now - it).max(0) / MILLISECOND) as u64),
            drop_lag: news.status.drop_lag,
            news: news.into(),
        }
    }
}

impl From<News> for engine::News {
    fn from(
        News {
            news,
            uptime,
            drop_lag,
            asides,
        }: News,
    ) -> engine::News {
        let mut news = engine::News::from(news);
        let uptime = uptime.and_then(|it| i64::try_from(it).ok()?.checked_mul(MILLISECOND));
        news.started = uptime.map(|it| news.now - it);
        news.status.drop_lag = drop_lag;
        for (place, aside) in asides {
            if let Some(summary) = news.summaries.get_mut(place as usize) {
                summary.aside = aside.into();
            }
        }
        news
    }
}

impl From<engine::SetAside> for SetAside {
    fn from(aside: engine::SetAside) -> SetAside {
        SetAside {
            elsewhere: aside.elsewhere.into_array(),
            suspect: aside.suspect.into_array(),
            example: aside.example.map(|(flow, packets)| (flow.into(), packets)),
        }
    }
}

impl From<SetAside> for engine::SetAside {
    fn from(aside: SetAside) -> engine::SetAside {
        let counts =
            |packets: [u64; 2]| ByDirection::from(packets.map(|it| it.min(engine::MAX_COUNT)));
        engine::SetAside {
            elsewhere: counts(aside.elsewhere),
            suspect: counts(aside.suspect),
            example: aside.example.map(|(flow, packets)| (flow.into(), packets)),
        }
    }
}
