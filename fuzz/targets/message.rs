//! Any bytes as a decrypted message, to a probe and to a collector.

use std::sync::LazyLock;

use tapdiff::internals::{
    Answer, Body, Contents, Direction, History, Level, ProbeLinks, Query, Request, Response,
    Settings, Terms, Time, Version, WindowSpan, class, handle_any,
};

use super::{Target, packets};
use crate::support::frames::Link;
use crate::support::meters::{captured, live_meter};
use crate::support::{SECOND, START};

pub const TARGET: Target = Target {
    name: "message",
    seeds,
    check,
};

static HISTORY: LazyLock<History> = LazyLock::new(|| {
    let settings = Settings {
        capacity: 16,
        ..Settings::default()
    };

    let mut meter = live_meter(&settings, Time(0));
    for frame in Link::Ethernet.frames(&packets(40)) {
        meter.frame(&captured(&frame, Time(frame.time - START)), class::UNKNOWN);
    }
    let mut history = History::new(&settings, 1, 60 * SECOND, 1 << 20);
    meter
        .take_windows()
        .into_iter()
        .for_each(|window| history.push(window));
    history
});

fn seeds() -> Vec<Vec<u8>> {
    let span = WindowSpan {
        session: 1,
        lane: Direction::Forward,
        first: 0,
        count: 2,
    };
    let queries = [
        Query::Windows {
            known: None,
            max_age: 60 * SECOND,
        },
        Query::Rows(span, Contents::Recorded(Level::FULL), 1),
        Query::Guarantee(span, Contents::Renumbered),
        Query::Names(span, vec![1, 2]),
        Query::Counts(span, vec![3]),
    ];
    let version = Version::One;
    let respond = |body| {
        version.write_response(Response {
            links: ProbeLinks::default(),
            body,
        })
    };
    let mut seeds = vec![respond(Body::Terms(Terms::default()))];
    for query in queries {
        let answer = HISTORY.answer(&query, Time(2 * SECOND));
        assert!(!matches!(answer, Answer::Gone));
        seeds.push(version.write_request(Request {
            links: ProbeLinks::default(),
            query: Some(query),
        }));
        seeds.push(respond(Body::Answer(answer)));
    }
    seeds
}

fn check(bytes: &[u8]) {
    handle_any(bytes, &HISTORY);
}
