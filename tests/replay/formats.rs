//! Containers and tunnels.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::support::files::Format;
use crate::support::frames::{Frame, Link};
use crate::support::harness::program;
use crate::support::path::Trace;
use crate::support::report::{Pair, Report};
use crate::{assert_finds, small};

fn frames(trace: &Trace, point: usize) -> Vec<Frame> {
    Link::Ethernet.frames(&trace.points[point])
}

#[test]
fn the_inside_of_a_tunnel_compares_with_its_outside() {
    let trace = small();
    for link in Link::TUNNELS {
        let pair = Pair::on_links(&trace, [Link::Ethernet, link]);
        assert_finds(&pair.replay(&["--decap"]), &trace, link);
    }
}

#[test]
fn byte_orders_precisions_and_snaplens_may_differ() {
    let trace = small();
    for (big_endian, ticks_per_second, snaplen) in [
        (true, 1_000_000, 64),
        (false, 1_000_000_000, 96),
        (true, 1_000_000_000, 200),
    ] {
        let format = Format {
            big_endian,
            ticks_per_second,
            snaplen,
            ..Format::default()
        };
        let up = Format::default().pcap(&frames(&trace, 0));
        for down in [
            format.pcap(&frames(&trace, 1)),
            format.pcapng(&frames(&trace, 1)),
        ] {
            assert_finds(&Pair::new([up.clone(), down]).replay(&[]), &trace, snaplen);
        }
    }
}

#[test]
fn the_modified_pcap_format_is_read_in_either_byte_order() {
    let trace = small();
    for big_endian in [false, true] {
        let format = Format {
            big_endian,
            ..Format::default()
        };
        let mut down = format.pcap(&[]);
        let magic = 0xa1b2_cd34_u32;
        down[..4].copy_from_slice(&if big_endian {
            magic.to_be_bytes()
        } else {
            magic.to_le_bytes()
        });
        for frame in frames(&trace, 1) {
            let header_end = down.len() + 16;
            format.pcap_record(&frame, &mut down);
            down.splice(header_end..header_end, [1; 8]);
        }
        let up = Format::default().pcap(&frames(&trace, 0));
        assert_finds(&Pair::new([up, down]).replay(&[]), &trace, big_endian);
    }
}

#[test]
fn a_pcapng_may_mix_sections_links_and_resolutions() {
    let trace = small();
    let mut down = Vec::new();
    for (section, packets) in trace.points[1].chunks(400).enumerate() {
        let formats = [
            (Link::Ethernet, 1_000_000),
            (Link::Raw, 1 << 20),
            (Link::Sll2, 1_000_000_000),
        ]
        .map(|(link, ticks_per_second)| Format {
            link,
            ticks_per_second,
            big_endian: section % 2 == 1,
            ..Format::default()
        });
        down.extend(formats[0].ng_section());
        formats
            .iter()
            .for_each(|format| down.extend(format.ng_interface("eth0")));
        for (packet, interface) in packets.iter().zip((0..3).cycle()) {
            down.extend(
                formats[interface]
                    .ng_packet(interface as u32, &formats[interface].link.frame(packet)),
            );
        }
    }
    assert_finds(
        &Pair::new([Format::default().pcap(&frames(&trace, 0)), down]).replay(&[]),
        &trace,
        "mixed",
    );
}

#[test]
fn one_pcapng_may_hold_both_points() {
    let (trace, format) = (small(), Format::default());
    let mut all: Vec<_> = (0..2)
        .flat_map(|point| {
            frames(&trace, point)
                .into_iter()
                .map(move |it| (point as u32, it))
        })
        .collect();
    all.sort_by_key(|(_, frame)| frame.time);
    let mut file = [
        format.ng_section(),
        format.ng_interface("lan0"),
        format.ng_interface("wan0"),
    ]
    .concat();
    all.iter()
        .for_each(|(point, frame)| file.extend(format.ng_packet(*point, frame)));
    let report = Pair::new([file.clone(), file]).replay(&[
        "--upstream-interface",
        "lan0",
        "--downstream-interface",
        "1",
    ]);
    assert_finds(&report, &trace, "two interfaces");
}

#[test]
fn compressed_files_and_pipes_are_read() {
    let trace = small();
    let [up, down] = [0, 1].map(|point| Format::default().pcap(&frames(&trace, point)));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&up).unwrap();
    let pair = Pair::new([
        gzip.finish().unwrap(),
        zstd::encode_all(&down[..], 1).unwrap(),
    ]);
    assert_finds(&pair.replay(&[]), &trace, "compressed");
    let mut piped = Command::new("bash");
    piped
        .args([
            "-c",
            r#"cat up | "$0" replay - <(cat down) "$@""#,
            program(),
        ])
        .current_dir(pair.path(""));
    assert_finds(&Report::of(&mut piped), &trace, "piped");
}

#[test]
fn rotated_files_are_read_in_order_of_time() {
    let trace = small();
    let pair = Pair::of(&trace);
    fs::create_dir(pair.path("set")).unwrap();
    // As in a ring buffer that has wrapped.
    for (frames, name) in frames(&trace, 1)
        .chunks(600)
        .zip(["set/2", "set/0", "set/1"])
    {
        fs::write(pair.path(name), Format::default().pcap(frames)).unwrap();
    }
    for set in ["set", "set/*", "set/0,set/1,set/2"] {
        assert_finds(&Report::of(&mut pair.command(&["up", set])), &trace, set);
    }
}
