use super::*;
use crate::model::{CaptureStatus, Direction, Doubt, FlowLoss, Outcome, Tally, Verdict};
use crate::packet::{Address, Flow, Skip, protocol};
use crate::time::MILLISECOND;

const FORWARD: &str = r#"{segment="wan",direction="forward"}"#;

/// A window of 100 packets.
fn verdict(lost: u64) -> Verdict {
    Verdict {
        outcome: Outcome::Listed,
        tally: Tally {
            sent: 100,
            received: 100 - lost,
            lost,
            ..Tally::default()
        },
        ..Verdict::empty(Direction::Forward, Time(0), Time(1))
    }
}

fn loss(flow: Flow, packets: u64, exact: bool) -> FlowLoss {
    FlowLoss {
        direction: Direction::Forward,
        flow,
        translated: None,
        packets,
        bytes: 0,
        exact,
        traffic: None,
    }
}

fn value(scrape: &str, series: &str) -> f64 {
    let line = scrape.lines().find_map(|line| line.strip_prefix(series));
    let text = line.unwrap_or_else(|| panic!("no {series} in\n{scrape}"));
    text.trim().parse().unwrap()
}

#[test]
fn known_series_start_at_zero() {
    let metrics = Metrics::new(50);
    metrics.segment("wan");
    let scrape = metrics.scrape().unwrap();
    let counters = scrape
        .lines()
        .filter(|line| line.starts_with("tapdiff_") && line.contains("_total"));
    let values: Vec<_> = counters
        .map(|line| line.rsplit(' ').next().unwrap())
        .collect();
    let (by_direction, by_point) = (7 + Outcome::ALL.len(), 2 + Skip::ALL.len());
    assert!(values.len() > 2 * (by_direction + by_point), "{scrape}");
    assert!(values.iter().all(|&value| value == "0"), "{scrape}");
    assert_eq!(
        value(
            &scrape,
            r#"tapdiff_capture_up{segment="wan",point="upstream"}"#
        ),
        0.0
    );
    assert!(
        !scrape.contains("tapdiff_delay"),
        "a delay of zero would be a claim"
    );
}

#[test]
fn every_event_reaches_its_series() {
    let metrics = Metrics::new(50);
    let segment = metrics.segment("wan");
    let (src, dst) = (
        Address::v4(0xc000_0202),
        Address::from_bits(0x2001_0db8 << 96 | 2),
    );
    segment.record(&Event::Verdict(Verdict {
        outcome: Outcome::Estimated,
        doubt: Some(Doubt::Overflow),
        tally: Tally {
            sent: 100,
            received: 76,
            lost: 19,
            lost_bytes: 1900,
            unattributed: 16,
            unexpected: 4,
            unconfirmed: 5,
            suspect: 3,
            altered: 2,
        },
        flows: vec![
            loss(Flow::new(dst, dst, protocol::ICMPV6, None), 16, false),
            loss(
                Flow::new(src, src, protocol::TCP, Some((40000, 443))),
                3,
                true,
            ),
        ],
        delay: Some(2 * MILLISECOND),
        ..verdict(0)
    }));
    let mut status = CaptureStatus {
        up: true,
        dropped: 6,
        blind: 1500 * MILLISECOND,
        ..CaptureStatus::default()
    };
    status.skipped[Skip::Multicast as usize] = 8;
    for _ in 0..2 {
        segment.record(&Event::Status(Point::Downstream, status));
        segment.add_link_bytes(Point::Downstream, 10);
    }
    segment.set_probe_up(Point::Downstream, false);
    metrics.add_dropped_events(9);

    let scrape = metrics.scrape().unwrap();
    let point = r#"{segment="wan",point="downstream"}"#;
    let tcp = r#"{segment="wan",direction="forward",protocol="tcp",src="192.0.2.2",src_port="40000",dst="192.0.2.2",dst_port="443"}"#;
    let icmp = r#"{segment="wan",direction="forward",protocol="icmpv6",src="2001:db8::2",src_port="",dst="2001:db8::2",dst_port=""}"#;
    for (name, labels, expected) in [
        ("sent_packets_total", FORWARD, 100.0),
        ("received_packets_total", FORWARD, 76.0),
        ("lost_packets_total", FORWARD, 19.0),
        ("lost_bytes_total", FORWARD, 1900.0),
        ("unattributed_packets_total", FORWARD, 16.0),
        ("unexpected_packets_total", FORWARD, 4.0),
        ("unconfirmed_packets_total", FORWARD, 5.0),
        ("suspect_packets_total", FORWARD, 3.0),
        ("altered_packets_total", FORWARD, 2.0),
        ("blind_seconds_total", point, 1.5),
        (
            "unconfirmed_by_reason_packets_total",
            r#"{segment="wan",reason="overflow"}"#,
            5.0,
        ),
        ("delay_median_seconds", FORWARD, 0.002),
        (
            "windows_total",
            r#"{segment="wan",direction="forward",outcome="estimated"}"#,
            1.0,
        ),
        ("flow_lost_packets_total", tcp, 3.0),
        ("flow_estimated_packets_total", tcp, 0.0),
        ("flow_lost_packets_total", icmp, 16.0),
        ("flow_estimated_packets_total", icmp, 16.0),
        ("capture_up", point, 1.0),
        ("capture_dropped_packets_total", point, 6.0),
        (
            "skipped_packets_total",
            r#"{segment="wan",point="downstream",reason="multicast"}"#,
            8.0,
        ),
        ("link_bytes_total", point, 20.0),
        ("probe_up", point, 0.0),
        ("dropped_events_total", "", 9.0),
    ] {
        assert_eq!(
            value(&scrape, &format!("tapdiff_{name}{labels}")),
            expected,
            "{name}"
        );
    }
    let settled = value(
        &scrape,
        r#"tapdiff_last_window_timestamp_seconds{segment="wan"}"#,
    );
    assert!(settled >= value(&scrape, "process_start_time_seconds"));
}

#[test]
fn no_scrape_sees_half_a_window() {
    let metrics = Metrics::new(50);
    let segment = metrics.segment("wan");
    let recorder = std::thread::spawn(move || {
        (0..300_000).for_each(|_| segment.record(&Event::Verdict(verdict(1))));
    });
    loop {
        let is_last = recorder.is_finished();
        let scrape = metrics.scrape().unwrap();
        let count = |name| value(&scrape, &format!("tapdiff_{name}_packets_total{FORWARD}"));
        assert_eq!(count("sent"), 100.0 * count("lost"));
        if is_last {
            return assert_eq!(count("lost"), 300_000.0);
        }
    }
}

#[test]
fn a_million_lossy_flows_leave_the_scrape_small() {
    let metrics = Metrics::new(50);
    let segment = metrics.segment("wan");
    let flow = |src| {
        Flow::new(
            Address::v4(src),
            Address::v4(1),
            protocol::UDP,
            Some((1, 2)),
        )
    };
    for window in 0..1000 {
        let crowd = (0..1000).map(|number| 1 << 24 | (window * 1000 + number));
        let flows = crowd
            .chain([7])
            .map(|src| loss(flow(src), 1, true))
            .collect();
        segment.record(&Event::Verdict(Verdict {
            flows,
            ..verdict(0)
        }));
    }
    let scrape = metrics.scrape().unwrap();
    assert!(scrape.len() < 32 * 1024, "{} bytes", scrape.len());
    let shown: Vec<_> = scrape
        .lines()
        .filter(|it| it.starts_with("tapdiff_flow_lost"))
        .collect();
    assert_eq!(shown.len(), 50);
    assert!(
        shown[0].contains(r#"src="0.0.0.7""#) && shown[0].ends_with(" 1000"),
        "{}",
        shown[0]
    );
}
