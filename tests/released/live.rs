//! The live commands, run from a stored configuration file and key.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::Value;

use crate::json::{assert_has_fields, parse};
use crate::metrics::missing_series;
use crate::support::harness::{Daemon, http_get, metric, program, wait_for};
use crate::support::network::Network;
use crate::{file, read};

const ROUTER: usize = 1;
/// Where the configuration has the metrics served.
const METRICS: &str = "127.0.0.1:19470";

fn start(network: &Network, host: usize, arguments: &[&str], ready: &str) -> Daemon {
    let mut command = network.command(host, program());
    command.args(arguments).arg("--config");
    Daemon::start(command.arg(file("every-key.toml")), ready)
}

/// Sends from the first host to the last until the metrics on `host` are as wanted.
fn send_until(network: &Network, host: usize, what: &str, holds: impl Fn(&str) -> bool) {
    let _server = network.inside(2, || UdpSocket::bind("10.9.1.2:5001").unwrap());
    let client = network.inside(0, || UdpSocket::bind("0.0.0.0:0").unwrap());
    wait_for(what, || {
        for _ in 0..20 {
            let payload = fastrand::u64(..).to_be_bytes();
            client.send_to(&payload, "10.9.1.2:5001").unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
        holds(&network.inside(host, || http_get(METRICS, "/metrics"))).then_some(())
    });
}

#[test]
fn watch_has_every_series_and_its_events_every_field() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.drop_at(ROUTER, "numgen inc mod 10 == 0");
    let watch = start(&network, ROUTER, &["watch"], METRICS);
    send_until(&network, ROUTER, "every series", |scrape| {
        missing_series(scrape).is_empty()
    });
    let events: Vec<Value> = watch.stop().lines().map(parse).collect();
    let released: Vec<Value> = read("events.jsonl").lines().map(parse).collect();
    let loss = events.iter().find(|it| it["lost"].as_u64() > Some(0));
    for (now, released) in [loss, events.last()].into_iter().zip(&released) {
        assert_has_fields(now.unwrap(), released);
        for name in ["schema", "event", "segment"] {
            assert_eq!(now.unwrap()[name], released[name]);
        }
    }
}

#[test]
fn probes_and_a_collector_measure_the_configured_segment() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let _probes = [
        start(&network, 0, &["probe"], "listening"),
        start(&network, 1, &["probe", "--interface", "left"], "listening"),
    ];
    let _collector = start(&network, 0, &["collect"], METRICS);
    send_until(&network, 0, "received packets", |scrape| {
        let labels = ["client-router", "forward"];
        metric(scrape, "tapdiff_received_packets_total", &labels) > 0.0
    });
}
