//! From a frame in memory to a live window's tables, guarantee rows included, on one core.

#[allow(missing_docs)]
pub mod common;

use std::hint::black_box;
use std::time::Instant;

use common::support::frames::{Frame, Link};
use common::support::meters::{captured, station};
use common::support::traffic::Traffic;
use common::support::{SECOND, START, UPSTREAM_NETS};
use common::{base_traffic, mixed};
use tapdiff::internals::{
    CaptureStatus, Follow, Order, Placement, Plan, Point, Poll, Query, Settings, Time, class,
};

/// As many as a capture buffer holds. Each round changes them, so that none repeats.
const FRAMES: usize = 1 << 12;
const ROUNDS: usize = 256;
const RUNS: usize = 15;
/// Between minimum-size frames on 10 GbE.
const SPACING_NS: i64 = 67;

/// Millions of frames a second: the median and the best of the runs.
fn rates(traffic: Traffic) -> [f64; 2] {
    let packets = Traffic {
        packets: FRAMES + 50_000,
        ..traffic
    }
    .generate()
    .skip(50_000);
    let mut frames: Vec<Frame> = packets
        .map(|packet| Link::Ethernet.frame(&packet))
        .collect();
    let settings = Settings {
        upstream_nets: UPSTREAM_NETS.map(|it| it.parse().unwrap()).into(),
        ..Settings::default()
    };

    let (mut time, mut round) = (Time(START), 0u16);
    let mut station = station(&settings, SECOND / 10, 1, time);
    let order = Order {
        segment: 1,
        plan: Plan::first_guess(&settings, Placement::Router, Point::Upstream),
        replaces: None,
    };
    let follow = Follow {
        poll: Poll {
            known: None,
            max_age: 0,
        },
        order: Some(Box::new(order)),
        cleared: Vec::new(),
        turns: false,
    };
    station.answer(&Query::Follow(follow), time);
    let mut run = || {
        let started = Instant::now();
        for _ in 0..ROUNDS {
            round += 1;
            for Frame { bytes: data, .. } in &mut frames {
                // In IPv4 this is the ID, and in IPv6 part of an address.
                let at = if data[12] == 0x08 { 18 } else { 50 };
                data[at..at + 2].copy_from_slice(&round.to_be_bytes());
            }
            for frame in &frames {
                time = time + SPACING_NS;
                station.frame(&captured(frame, time), class::UNKNOWN);
            }
            black_box(&mut station).publish(CaptureStatus::default());
        }
        (FRAMES * ROUNDS) as f64 / started.elapsed().as_secs_f64() / 1e6
    };
    let mut rates: Vec<f64> = (0..RUNS).map(|_| run()).collect();
    rates.sort_by(f64::total_cmp);
    [rates[RUNS / 2], rates[RUNS - 1]]
}

fn main() {
    println!("{:<40}{:>8}{:>8}", "Frame to table, Mpps", "median", "best");
    let smallest = Traffic {
        sizes: (46, 46),
        ..base_traffic()
    };
    for (case, traffic) in [
        ("IPv4 UDP, minimum size", smallest),
        ("TCP, IPv6 and both directions", mixed(base_traffic())),
    ] {
        let [median, best] = rates(traffic);
        println!("  {case:<38}{median:>8.1}{best:>8.1}");
    }
}
