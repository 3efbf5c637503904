//! Metric names, types and labels, and the server's routes.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::harness::{Daemon, http_get, wait_for};
use crate::{read, replay};

/// Labels whose values are a fixed set.
const ENUMERATED: [&str; 4] = ["direction", "point", "outcome", "reason"];

/// Each type line, and each series with its label names and enumerated values.
fn describe(scrape: &str) -> BTreeSet<String> {
    let label = |pair: &str| {
        let name = pair.split('=').next().unwrap();
        if ENUMERATED.contains(&name) {
            pair
        } else {
            name
        }
        .to_owned()
    };
    let describe = |line: &str| {
        if line.starts_with('#') {
            return line.starts_with("# TYPE").then(|| line.to_owned());
        }
        let series = line.rsplit_once(' ')?.0.trim_end_matches('}');
        let (name, labels) = series.split_once('{').unwrap_or((series, ""));
        let labels: BTreeSet<_> = labels.split_terminator(',').map(label).collect();
        Some(format!("{name} {labels:?}"))
    };
    scrape.lines().filter_map(describe).collect()
}

/// The released series that `scrape` lacks.
pub fn missing_series(scrape: &str) -> Vec<String> {
    let released = describe(&read("metrics.txt"));
    released.difference(&describe(scrape)).cloned().collect()
}

fn player() -> Daemon {
    let flags = ["--listen", "127.0.0.1:0", "--speed", "1000"];
    let player = Daemon::start(&mut replay(&flags), "/metrics");
    wait_for("the report", || (!player.output().is_empty()).then_some(()));
    player
}

#[test]
fn a_played_replay_has_every_series() {
    let player = player();
    let scrape = http_get(&player.metrics_address(), "/metrics");
    assert_eq!(missing_series(&scrape), [""; 0]);
}

#[test]
fn every_route_answers() {
    let player = player();
    for (request, status, content_type) in [
        ("GET /metrics", 200, "text/plain; version=0.0.4"),
        ("HEAD /metrics", 200, "text/plain; version=0.0.4"),
        ("GET /-/healthy", 200, "text/plain"),
        ("GET /-/ready", 200, "text/plain"),
        ("GET /", 200, "text/html"),
        ("GET /nothing", 404, "text/plain"),
        ("POST /metrics", 405, "text/plain"),
    ] {
        let mut stream = TcpStream::connect(player.metrics_address()).unwrap();
        write!(stream, "{request} HTTP/1.0\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        assert!(
            response[9..].starts_with(&status.to_string())
                && response.contains(&format!("content-type: {content_type}")),
            "{request}: {response}"
        );
    }
}
