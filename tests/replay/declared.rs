//! What a file says of its own capture, and frames whose time it does not say.

use tapdiff::internals::{Declared, Input, Reader, Time};

use crate::support::files::{Format, Statistics};
use crate::support::frames::{Frame, Link};
use crate::support::harness::fail;
use crate::support::report::Pair;
use crate::support::{SECOND, START};
use crate::{assert_finds, small};

fn at(second: i64) -> i64 {
    START + second * SECOND
}

fn frame(second: i64) -> Frame {
    Frame {
        time: at(second),
        bytes: vec![1; 61],
        missing: 0,
    }
}

/// The times of a set's frames, what it declares, and the codes of its warnings.
fn read(files: &[Vec<u8>], interface: Option<&str>) -> (Vec<i64>, Declared, Vec<&'static str>) {
    let folder = tempfile::tempdir().unwrap();
    for (number, file) in files.iter().enumerate() {
        std::fs::write(folder.path().join(number.to_string()), file).unwrap();
    }
    let input = Input::open(folder.path()).unwrap().on_interface(interface);
    let (mut reader, mut times) = (Reader::new(&input), Vec::new());
    while reader.read_batch(|frame| times.push(frame.time.0)).unwrap() {}
    let warnings = reader.warnings.iter().map(|it| it.code).collect();
    (times, reader.declared, warnings)
}

#[test]
fn drops_are_placed_in_time_and_told_once() {
    for big_endian in [false, true] {
        let format = Format {
            big_endian,
            ..Format::default()
        };
        let statistics = |interface, time, drops| {
            format.ng_statistics(Statistics {
                interface,
                time,
                drops,
                ..Statistics::default()
            })
        };
        let file = [
            format.ng_section(),
            format.ng_interface("lan0"),
            format.ng_interface("wan0"),
            format.ng_packet_after_drops(0, &frame(1), 2),
            format.ng_packet_after_drops(1, &frame(2), 100),
            format.ng_packet_after_drops(0, &frame(3), 5),
            statistics(0, at(4), 10),
            statistics(1, at(4), 200),
            statistics(0, at(6), 14),
            format.ng_packet(0, &frame(20)),
            // Stamped before a packet that it follows.
            statistics(0, at(7), 15),
        ];
        let (_, declared, _) = read(&[file.concat()], Some("lan0"));
        let drops = declared
            .drops
            .iter()
            .map(|it| (it.from.0, it.until.0, it.packets));
        assert_eq!(
            drops.collect::<Vec<_>>(),
            [
                (i64::MIN, at(1), 2),
                (at(1), at(3), 5),
                (i64::MIN, at(4), 3),
                (at(4), at(6), 4),
                (at(6), i64::MAX, 1)
            ]
        );
    }
}

#[test]
fn a_captures_time_is_believed_where_it_fits_the_packets() {
    let format = Format::default();
    let packets = format.pcapng(&[frame(10), frame(20)]);
    let in_nanoseconds = Format {
        ticks_per_second: SECOND,
        ..format
    }
    .pcapng(&[frame(10)]);
    let span = |files: &[Vec<u8>]| read(files, None).1.span;
    let ran = |packets: &[u8], start, end| [packets, &format.ng_span(start, end)].concat();
    let whole = Some((Time(at(5)), Time(at(30))));
    assert_eq!(span(&[ran(&packets, at(5), at(30))]), whole);
    assert_eq!(span(&[ran(&in_nanoseconds, at(5), at(30))]), whole);
    assert_eq!(span(&[ran(&format.pcapng(&[]), at(5), at(30))]), whole);
    let later = ran(&format.pcapng(&[frame(25)]), at(22), at(30));
    assert_eq!(span(&[later, ran(&packets, at(5), at(22))]), whole);

    for (start, end) in [
        (0, at(30)),
        (at(15), at(30)),
        (at(5), at(15)),
        (at(5), 2 * START),
    ] {
        assert_eq!(span(&[ran(&packets, start, end)]), None);
    }
    for (received, expected) in [(2, whole), (3, None)] {
        let statistics = format.ng_statistics(Statistics {
            span: Some((at(5), at(30))),
            received: Some(received),
            ..Statistics::default()
        });
        assert_eq!(span(&[[&packets[..], &statistics].concat()]), expected);
    }
}

#[test]
fn zeros_end_a_file_wherever_they_begin() {
    let frames = [frame(1), frame(2), frame(3)];
    for write in [Format::pcap, Format::pcapng] {
        let [two, three] = [2, 3].map(|count| write(&Format::default(), &frames[..count]));
        // The last three bytes of a pcapng block are zeros anyway.
        for kept in (two.len()..three.len() - 3).chain([three.len()]) {
            let mut file = three[..kept].to_vec();
            file.resize(4099, 0);
            let (times, _, warnings) = read(&[file], None);
            let whole = if kept == three.len() { 3 } else { 2 };
            assert_eq!(times, [at(1), at(2), at(3)][..whole], "{kept}");
            assert_eq!(warnings, ["truncated_file"]);
        }
    }
}

#[test]
fn a_frame_without_a_timestamp_shares_its_neighbours() {
    let format = Format::default();
    let file = [
        format.pcapng(&[]),
        format.ng_simple_packet(&frame(0)),
        format.ng_packet(0, &frame(4)),
        format.ng_packet(0, &frame(5)),
        format.ng_simple_packet(&frame(0)),
    ];
    assert_eq!(read(&[file.concat()], None).0, [4, 4, 5, 5].map(at));

    let from_zero = [0, 9 * SECOND].map(|time| Frame { time, ..frame(0) });
    assert_eq!(read(&[format.pcap(&from_zero)], None).0, [0, 9 * SECOND]);
}

#[test]
fn a_capture_without_timestamps_compares_only_with_its_like() {
    let (trace, format) = (small(), Format::default());
    let frames = trace.points.each_ref().map(|it| Link::Ethernet.frames(it));
    let with_stamps = |frames: &[Frame], stamped: usize| {
        let rest = frames[stamped..]
            .iter()
            .flat_map(|it| format.ng_simple_packet(it));
        format
            .pcapng(&frames[..stamped])
            .into_iter()
            .chain(rest)
            .collect()
    };
    for stamped in [0, 10] {
        let pair = Pair::new([format.pcap(&frames[0]), with_stamps(&frames[1], stamped)]);
        let message = fail(&mut pair.command(&["up", "down"]));
        assert!(
            message.contains("down") && message.contains("no timestamps"),
            "{message}"
        );
    }
    let report = Pair::new(frames.map(|it| with_stamps(&it, 0))).replay(&[]);
    assert_finds(&report, &trace, "no timestamps");
    assert!(report.notice("warnings", "no_timestamps").is_some());
}
