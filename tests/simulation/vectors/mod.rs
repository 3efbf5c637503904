//! The bytes of the probe protocol, from frames to keys, rows and messages.

use blake2::{Blake2s256, Digest};
use tapdiff::internals::{
    Body, CaptureStatus, Doubt, History, ProbeLinks, Response, Settings, Time, Version, class,
};

use crate::support::frames::Frame;
use crate::support::meters::{captured, live_meter};
use crate::support::{MS, SECOND};

const SEED: u64 = 0x0123_4567_89ab_cdef;

/// A probe that saw `frames`, and then dropped three packets.
fn probe(settings: Settings, frames: &[Frame]) -> History {
    let settings = Settings {
        seed: SEED,
        ..settings
    };
    let mut meter = live_meter(&settings, Time(0));
    for frame in frames {
        meter.frame(&captured(frame, Time(frame.time)), class::UNKNOWN);
    }
    meter.advance(Time(200 * MS));
    meter.blind(Doubt::CaptureDrops, Time(300 * MS), Time(400 * MS));
    meter.advance(Time(SECOND));
    let mut history = History::new(&settings, 7, 60 * SECOND, 1 << 20);
    meter
        .take_windows()
        .into_iter()
        .for_each(|window| history.push(window));
    history.set_status(CaptureStatus {
        up: true,
        dropped: 3,
        ..meter.status()
    });
    history
}

/// Plays the probe's part of a script, and reads and writes each message as its peer would.
fn check(version: Version, script: &str) {
    let (mut frames, mut history, mut response) = (Vec::new(), None, Vec::new());
    let mut answers = 0;
    for (line, number) in script.lines().zip(1..) {
        let bytes = |text: &str| hex::decode(text).unwrap();
        let assert_is =
            |made: &[u8], text: &str| assert_eq!(hex::encode(made), text, "line {number}");
        let again = |bytes: &[u8]| version.write_response(version.read_response(bytes).unwrap());
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["frame", length, text, ..] => frames.push(Frame {
                time: frames.len() as i64 * MS,
                missing: length.parse::<usize>().unwrap() - text.len() / 2,
                bytes: bytes(text),
            }),
            ["terms", text] => {
                assert_is(&again(&bytes(text)), text);
                let Body::Terms(terms) = version.read_response(&bytes(text)).unwrap().body else {
                    panic!("no terms on line {number}");
                };
                history = Some(probe(terms.settings, &frames));
            }
            ["ask", text] => {
                let request = version.read_request(&bytes(text)).unwrap();
                let query = request.query.as_ref().unwrap();
                let body = Body::Answer(history.as_ref().unwrap().answer(query, Time(2 * SECOND)));
                response = version.write_response(Response {
                    links: ProbeLinks::default(),
                    body,
                });
                assert_eq!(again(&response), response, "line {number}");
                assert_is(&version.write_request(request), text);
                answers += 1;
            }
            ["answer", text] => assert_is(&response, text),
            ["digest", text] => assert_is(&Blake2s256::digest(&response), text),
            _ => assert!(line.is_empty() || line.starts_with('#'), "line {number}"),
        }
    }
    assert!(answers > 0);
}

#[test]
fn protocol_1_is_as_released() {
    check(Version::One, include_str!("protocol-1.txt"));
}
