//! Files that are damaged, or are no captures.

use crate::support::files::Format;
use crate::support::frames::Link;
use crate::support::harness::fail;
use crate::support::oracle::Outcome;
use crate::support::report::Pair;
use crate::support::seeds;
use crate::{assert_finds, small};

/// A pair as pcap and as pcapng.
fn files() -> [[Vec<u8>; 2]; 2] {
    let points = small()
        .points
        .map(|packets| Link::Ethernet.frames(&packets));
    [Format::pcap, Format::pcapng].map(|write| {
        points
            .each_ref()
            .map(|frames| write(&Format::default(), frames))
    })
}

#[test]
fn a_file_that_is_cut_off_is_used_up_to_there() {
    for [up, mut down] in files() {
        down.truncate((down.len() * 2 / 3) | 1);
        let report = Pair::new([up, down]).replay(&[]);
        assert!(
            report
                .notice("warnings", "truncated_file")
                .unwrap()
                .contains("down")
        );
        report
            .outcome()
            .assert_blames_no_more_than(&Outcome::losing(&small().lost), "cut");
        assert!(report.counts("lost")[0] > 0 && report.counts("unconfirmed")[0] > 200);
    }
}

#[test]
fn an_unusable_file_is_named_with_the_cause() {
    let [[up, down], _] = files();
    let with = |at: usize, word: u32| [&down[..at], &word.to_le_bytes(), &down[at + 4..]].concat();
    let cases = [
        (Vec::new(), "empty"),
        (
            b"a text that is long enough to be a header\n".to_vec(),
            "not a pcap",
        ),
        (down[..10].to_vec(), "header"),
        ([&[0xff, 0xfe], &down[..]].concat(), "UTF-16"),
        ([&down[..], &[0x7f; 99]].concat(), "editcap -r IN OUT 1-"),
        (b"snoop\0\0\0\0\0\0\x02".to_vec(), "editcap"),
        (with(20, 147), "unsupported link type 147"),
        (with(32, 0xf000_0000), "impossible length"),
    ];
    for (file, cause) in cases {
        let message = fail(&mut Pair::new([up.clone(), file]).command(&["up", "down"]));
        assert!(
            message.contains("down") && message.contains(cause),
            "{message}"
        );
    }
    assert!(fail(&mut Pair::new([up, down]).command(&["up", "absent"])).contains("absent"));
}

#[test]
fn drops_that_a_capture_admits_are_passed_on() {
    let [_, [up, mut down]] = files();
    down.extend(Format::default().ng_drops(12));
    assert!(
        Pair::new([up, down])
            .replay(&[])
            .notice("warnings", "capture_drops")
            .unwrap()
            .contains("12")
    );
}

#[test]
fn damage_anywhere_ends_in_a_report_or_a_message() {
    let files = files();
    for seed in seeds(60) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut pair = files[seed as usize % 2].clone();
        for _ in 0..1 << rng.u8(..10) {
            let file = &mut pair[rng.usize(..2)];
            let at = rng.usize(..file.len());
            file[at] = rng.u8(..);
        }
        let output = Pair::new(pair)
            .command(&[
                "up",
                "down",
                "--decap",
                "--html",
                "page",
                "--write-lost",
                "lost",
            ])
            .output()
            .unwrap();
        assert!(
            matches!(output.status.code(), Some(0 | 2)),
            "seed {seed}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

#[test]
fn a_record_may_have_one_mebibyte_in_either_format() {
    const LIMIT: usize = 1 << 20;
    let format = Format {
        snaplen: 4 * LIMIT,
        ..Format::default()
    };
    for write in [Format::pcap, Format::pcapng] {
        for length in [LIMIT, LIMIT + 1, 3 * LIMIT] {
            let mut frames = Link::Ethernet.frames(&small().points[0][..20]);
            frames[9].bytes.resize(length, 1);
            let file = write(&format, &frames);
            let pair = Pair::new([file.clone(), file]);
            if length == LIMIT {
                assert_eq!(pair.replay(&[]).counts("received").iter().sum::<u64>(), 20);
            } else {
                assert!(fail(&mut pair.command(&["up", "down"])).contains("the limit is 1 MiB"));
            }
        }
    }
}

#[test]
fn pcap_files_that_were_joined_end_to_end_are_one_capture() {
    let trace = small();
    let parts = trace.points[1]
        .chunks(300)
        .zip([Link::Ethernet, Link::Raw].into_iter().cycle());
    let down = parts.flat_map(|(packets, link)| {
        let format = Format {
            link,
            big_endian: link == Link::Raw,
            ..Format::default()
        };
        [format.pcap(&[]), format.pcap(&link.frames(packets))].concat()
    });
    let [[up, _], _] = files();
    assert_finds(
        &Pair::new([up, down.collect()]).replay(&[]),
        &trace,
        "joined",
    );
}
