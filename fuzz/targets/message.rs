//! Any bytes as a decrypted message, to a probe and to a collector.

use std::sync::{LazyLock, Mutex};

use tapdiff::internals::evidence::Aside;
use tapdiff::internals::{
    Answer, Body, CaptureStatus, Contents, Direction, Follow, Inquiry, Level, Listed, Order,
    Placement, Plan, Point, Poll, ProbeLinks, Query, Request, Response, Settings, Station, Terms,
    Time, Version, WindowSpan, class, handle_any,
};

use super::{Target, packets};
use crate::support::frames::Link;
use crate::support::meters::{captured, station};
use crate::support::{SECOND, START};

pub const TARGET: Target = Target {
    name: "message",
    seeds,
    check,
};

const SESSION: u64 = 1;
const NOW: Time = Time(2 * SECOND);
const POLL: Poll = Poll {
    known: None,
    max_age: 60 * SECOND,
};

fn settings() -> Settings {
    Settings {
        capacity: 16,
        ..Settings::default()
    }
}

fn follow() -> Query {
    Query::Follow(Follow {
        poll: POLL,
        order: Some(Box::new(Order {
            segment: 1,
            plan: Plan::first_guess(&settings(), Placement::Ends, Point::Upstream),
            replaces: None,
        })),
        cleared: Vec::new(),
        turns: true,
    })
}

/// A station that has seen some packets, and its news.
fn probe() -> (Station, Answer) {
    let mut station = station(&settings(), 60 * SECOND, SESSION, Time(0));
    station.answer(&follow(), Time(0));
    for frame in Link::Ethernet.frames(&packets(40)) {
        station.frame(&captured(&frame, Time(frame.time - START)), class::OUTGOING);
    }
    station.advance(NOW);
    station.publish(CaptureStatus::default());
    let news = station.answer(&follow(), NOW);
    (station, news)
}

fn seeds() -> Vec<Vec<u8>> {
    let span = WindowSpan {
        session: SESSION,
        lane: Direction::Forward,
        first: 0,
        count: 2,
    };
    let mut station = probe().0;
    let Answer::Names(sightings) = station.answer(&Query::Sample(span, 1, Level::FULL), NOW) else {
        panic!("no sample");
    };
    let keys: Vec<u64> = sightings.iter().take(3).map(|it| it.key).collect();
    let queries = [
        Query::Windows(POLL),
        Query::Rows(span, Contents::Recorded(Level::FULL), 1),
        Query::Guarantee(span, Contents::Renumbered(Level::FULL)),
        Query::Names(span, keys.clone()),
        Query::Counts(span, keys.clone()),
        follow(),
        Query::Listed(Listed {
            cleared: Vec::new(),
            span,
            contents: Contents::Sifted,
            keys: keys.clone(),
            is_complete: true,
        }),
        Query::Hear(Inquiry {
            session: SESSION,
            cleared: vec![span],
            leftovers: sightings[..1].to_vec(),
            missing: keys,
        }),
        Query::SetAside(SESSION, vec![(sightings[0].flow, Aside::Elsewhere)]),
        Query::Sift(span),
        Query::Glimpses(SESSION, false),
        Query::Alike(SESSION, vec![1]),
        Query::Sample(span, 8, Level::FULL),
        Query::Sample(span, 16, Level::FINEST),
        Query::Rows(span, Contents::Renumbered(Level::FINEST), 0),
        Query::Volume(span, vec![NOW]),
    ];
    let mut seeds = Vec::new();
    for version in [Version::One, Version::Two] {
        let links = ProbeLinks::default;
        let respond = |body| {
            version.write_response(Response {
                links: links(),
                body,
            })
        };
        seeds.push(respond(Body::Terms(Terms::default())));
        for query in queries.clone() {
            let answer = station.answer(&query, NOW);
            assert!(!matches!(answer, Answer::Gone));
            seeds.extend(version.write_request(Request {
                links: links(),
                query: Some(query),
            }));
            seeds.push(respond(Body::Answer(answer)));
        }
    }
    seeds
}

fn check(bytes: &[u8]) {
    static PROBE: LazyLock<Mutex<(Station, Answer)>> = LazyLock::new(|| Mutex::new(probe()));
    let (station, news) = &mut *PROBE.lock().unwrap();
    handle_any(bytes, station, news);
}
