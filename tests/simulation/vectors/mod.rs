//! The bytes of the probe protocol, from frames to keys, rows and messages.

use blake2::{Blake2s256, Digest};
use tapdiff::internals::{
    Body, CaptureStatus, Doubt, ProbeLinks, Response, Settings, Station, Time, Version, class,
};

use crate::support::frames::Frame;
use crate::support::meters::{captured, station};
use crate::support::{MS, SECOND};

const SEED: u64 = 0x0123_4567_89ab_cdef;

/// A probe that has just started.
fn probe(settings: Settings, version: Version) -> Station {
    let settings = Settings {
        seed: SEED,
        ..settings
    };
    let mut station = station(&settings, 60 * SECOND, 7, Time(0));
    if version == Version::One {
        station.expect_protocol_1();
    }
    station
}

/// Lets it see `frames`, and then drop three packets.
fn capture(station: &mut Station, frames: &[Frame]) {
    for frame in frames {
        let class = [class::OUTGOING, class::INCOMING]
            [usize::from(frame.bytes[26..30] == [198, 51, 100, 2])];
        station.frame(&captured(frame, Time(frame.time)), class);
    }
    station.advance(Time(200 * MS));
    station.blind(Doubt::CaptureDrops, Time(300 * MS), Time(400 * MS));
    station.advance(Time(SECOND));
    station.publish(CaptureStatus {
        up: true,
        dropped: 3,
        ..CaptureStatus::default()
    });
}

/// Plays the probe's part of a script, and reads and writes each message as its peer would.
fn check(version: Version, script: &str) {
    let (mut frames, mut station, mut response) = (Vec::new(), None, Vec::new());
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
                let station = station.insert(probe(terms.settings, version));
                if version == Version::One {
                    capture(station, &frames);
                }
            }
            ["capture"] => capture(station.as_mut().unwrap(), &frames),
            ["ask", text] => {
                let request = version.read_request(&bytes(text)).unwrap();
                let query = request.query.as_ref().unwrap();
                let body = Body::Answer(station.as_mut().unwrap().answer(query, Time(2 * SECOND)));
                response = version.write_response(Response {
                    links: ProbeLinks::default(),
                    body,
                });
                assert_eq!(again(&response), response, "line {number}");
                assert_is(&version.write_request(request).unwrap(), text);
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

#[test]
fn protocol_2_keeps_its_bytes() {
    let frames = include_str!("protocol-1.txt").lines();
    let frames: Vec<_> = frames.filter(|it| it.starts_with("frame ")).collect();
    let script = frames.join("\n")
        + "\n"
        + include_str!("protocol-2.txt")
        + include_str!("protocol-2-causes.txt");
    check(Version::Two, &script);
}
