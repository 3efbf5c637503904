//! Link types, tags, Wi-Fi, and frames that were cut short or cannot be read.

use std::process::Command;

use crate::support::files::Format;
use crate::support::frames::{Frame, Link};
use crate::support::harness::{has_program, succeed};
use crate::support::path::Trace;
use crate::support::report::{Pair, Report};
use crate::support::wifi;
use crate::{assert_finds, small};

/// The trace's upstream point on Ethernet, and these frames downstream.
fn against_ethernet(trace: &Trace, link: Link, down: &[Frame]) -> Pair {
    let format = Format {
        link,
        snaplen: 65_535,
        ..Format::default()
    };
    let up = Format::default().pcap(&Link::Ethernet.frames(&trace.points[0]));
    Pair::new([up, format.pcap(down)])
}

fn skipped(report: &Report, reason: &str) -> usize {
    let count = &report.0["captures"]["downstream"]["skipped"][reason];
    count.as_u64().unwrap() as usize
}

#[test]
fn every_link_type_compares_with_ethernet() {
    let trace = small();
    for link in Link::PLAIN.into_iter().chain(Link::MIRRORS) {
        let report = Pair::on_links(&trace, [Link::Ethernet, link]).replay(&[]);
        assert_finds(&report, &trace, link);
    }
}

#[test]
fn tshark_finds_the_same_packets_in_the_generated_frames() {
    if !has_program("tshark") {
        return;
    }
    let packets = &mut small().points[0][..40];
    packets.iter_mut().for_each(|it| it.payload %= 64);
    let packets = &*packets;
    assert!(packets.iter().any(|it| it.src.is_ipv4()) && packets.iter().any(|it| it.src.is_ipv6()));
    // It cannot read GUE, and must be told what these two pseudowires carry.
    let links: Vec<_> = Link::all().filter(|&it| it != Link::Gue).collect();
    let told = [
        "-d",
        "mpls.label==48,pwethnocw",
        "-d",
        "l2tp.pw_type==0,eth",
        "-o",
        "l2tp.cookie_size:None",
        "-o",
        "l2tp.l2_specific:None",
    ];
    let mut file = Format::default().ng_section();
    for (interface, &link) in (0..).zip(&links) {
        let format = Format {
            link,
            ..Format::default()
        };
        file.extend(format.ng_interface("eth0"));
        for frame in link.frames(packets) {
            file.extend(format.ng_packet(interface, &frame));
        }
    }
    let pair = Pair::new([file, Vec::new()]);
    let fields = ["ip.dst", "ipv6.dst", "tcp.dstport", "udp.dstport"].map(|it| ["-e", it]);
    let mut tshark = Command::new("tshark");
    tshark
        .args(["-n", "-T", "fields", "-E", "occurrence=l"])
        .args(told)
        .args(fields.as_flattened());
    let output = succeed(tshark.arg("-r").arg(pair.path("up")));
    let mut lines = output.lines();
    for (link, packet) in links
        .iter()
        .flat_map(|link| packets.iter().map(move |it| (link, it)))
    {
        let found: Vec<_> = lines.next().unwrap().split('\t').collect();
        for field in [packet.dst.ip().to_string(), packet.dst.port().to_string()] {
            assert!(
                found.contains(&&field[..]),
                "{link:?}: {found:?} lacks {field}"
            );
        }
    }
}

#[test]
fn pktmon_may_call_any_frame_ethernet() {
    let trace = small();
    for link in [Link::Raw, Link::Wifi] {
        let pair = against_ethernet(&trace, Link::Ethernet, &link.frames(&trace.points[1]));
        assert_finds(&pair.replay(&[]), &trace, link);
    }
}

#[test]
fn a_wifi_retry_is_a_copy_unless_the_first_try_was_missed() {
    let trace = small();
    let (mut down, mut copies) = (Vec::new(), 0);
    for (index, frame) in Link::Wifi.frames(&trace.points[1]).into_iter().enumerate() {
        let mut retry = frame.clone();
        retry.bytes[1] |= wifi::RETRY;
        match index % 5 {
            0 => down.push(retry),
            1 => {
                down.extend([frame, retry.clone(), retry]);
                copies += 2;
            }
            _ => down.push(frame),
        }
    }
    let report = against_ethernet(&trace, Link::Wifi, &down).replay(&[]);
    assert_finds(&report, &trace, "retries");
    assert_eq!(skipped(&report, "wifi_retry"), copies);
}

#[test]
fn a_damaged_wifi_frame_casts_no_doubt_once_its_retry_is_read() {
    const RADIOTAP_FLAGS: usize = 8;
    let trace = small();
    let mut down = Vec::new();
    for mut frame in Link::Radiotap.frames(&trace.points[1]) {
        let mut damaged = frame.clone();
        damaged.bytes[RADIOTAP_FLAGS] |= 0x40;
        damaged.bytes[60] ^= 1;
        frame.bytes[RADIOTAP_FLAGS + 2] |= wifi::RETRY;
        down.extend([damaged, frame]);
    }
    let report = against_ethernet(&trace, Link::Radiotap, &down).replay(&[]);
    assert_finds(&report, &trace, "damaged");
    assert_eq!(skipped(&report, "malformed"), trace.points[1].len());
}

#[test]
fn each_packet_of_a_wifi_aggregate_counts() {
    let trace = small();
    let runs = trace.points[1].chunk_by(|a, b| a.direction == b.direction);
    let down: Vec<_> = runs
        .flat_map(|run| run.chunks(3))
        .map(wifi::aggregate)
        .collect();
    assert!(down.len() < trace.points[1].len() * 3 / 4);
    assert_finds(
        &against_ethernet(&trace, Link::Wifi, &down).replay(&[]),
        &trace,
        "aggregates",
    );
}

#[test]
fn an_encrypted_wifi_capture_says_what_to_do() {
    let trace = small();
    let frames = Link::Wifi.frames(&trace.points[1]);
    let down: Vec<_> = frames.into_iter().map(wifi::encrypted).collect();
    let report = against_ethernet(&trace, Link::Wifi, &down).replay(&[]);
    assert_eq!(report.counts("lost"), [0, 0]);
    assert!(
        report
            .notice("warnings", "encrypted")
            .unwrap()
            .contains("decrypt")
    );
}

#[test]
fn a_neighbours_encrypted_frames_hide_no_loss() {
    let trace = small();
    let mut down = Link::Wifi.frames(&trace.points[1]);
    for mut frame in Link::Wifi.frames(&trace.points[0][20..]) {
        (frame.bytes[5], frame.bytes[11]) = (7, 7);
        down.push(wifi::encrypted(frame));
    }
    down.sort_by_key(|it| it.time);
    assert_finds(
        &against_ethernet(&trace, Link::Wifi, &down).replay(&[]),
        &trace,
        "neighbours",
    );
}

#[test]
fn packets_in_frames_that_cannot_be_read_are_not_lost() {
    let with_unknown_tag = |mut frame: Frame| {
        frame.bytes.splice(12..12, [0x88, 0xb5, 0, 0]);
        frame
    };
    let hidings: [(_, &dyn Fn(Frame) -> Frame, _); 2] = [
        (Link::Ethernet, &with_unknown_tag, "unknown_encapsulation"),
        (Link::Wifi, &wifi::encrypted, "encrypted"),
    ];
    let trace = small();
    for (link, hide, reason) in hidings {
        let (mut down, mut hidden) = (link.frames(&trace.points[1]), 0);
        let forward = down
            .iter_mut()
            .zip(&trace.points[1])
            .filter(|it| it.1.direction == 0);
        for (frame, _) in forward.skip(50).step_by(20).take(25) {
            (*frame, hidden) = (hide(frame.clone()), hidden + 1);
        }
        let report = against_ethernet(&trace, link, &down).replay(&[]);
        let total = |name| report.counts(name).iter().sum::<u64>() as usize;
        assert_eq!(
            [total("lost"), total("suspect"), skipped(&report, reason)],
            [trace.lost.len(), hidden, hidden],
            "{reason}"
        );
        assert!(report.notice("warnings", reason).is_some());
    }
}

#[test]
fn a_mirror_or_a_broker_may_cut_frames_and_not_say_so() {
    let trace = small();
    let cut = |mut frame: Frame, length: usize| {
        frame.bytes.truncate(length);
        Frame {
            missing: 0,
            ..frame
        }
    };
    let by_erspan = |packet| {
        let mut frame = cut(Link::Erspan2.frame(packet), 50 + 64);
        let outer_length = frame.bytes.len() as u16 - 14;
        frame.bytes[16..18].copy_from_slice(&outer_length.to_be_bytes());
        frame
    };
    let by_broker = |packet| cut(Link::Ethernet.frame(packet), 64);
    let with_check_sequence = |packet| {
        let (mut frame, mut check) = (by_broker(packet), flate2::Crc::new());
        check.update(&frame.bytes);
        frame.bytes.extend(check.sum().to_le_bytes());
        frame
    };
    let with_timestamp = |packet| {
        let mut frame = by_broker(packet);
        frame
            .bytes
            .extend([frame.time.to_be_bytes(), [0, 0, 0, 7, 1, 2, 3, 4]].as_flattened());
        frame
    };
    let cutters: [&dyn Fn(_) -> Frame; 4] = [
        &by_erspan,
        &by_broker,
        &with_check_sequence,
        &with_timestamp,
    ];
    for (case, cutter) in cutters.into_iter().enumerate() {
        let down: Vec<_> = trace.points[1].iter().map(cutter).collect();
        let report = against_ethernet(&trace, Link::Ethernet, &down).replay(&[]);
        assert_finds(&report, &trace, case);
        assert!(report.notice("detected", "snaplen").is_some());
    }
}
