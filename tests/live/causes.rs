//! The causes that `watch` and `collect` name, against real rules and queues.

use std::thread::sleep;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;

use crate::background::Background;
use crate::probes::{ENDS, Site};
use crate::support::network::Network;
use crate::unaided::{assert_learns, crossing};
use crate::watch::{ROUTER, watch};

const FORWARD: &str = "iifname left meta l4proto udp";
const BULK: &str = "10.9.1.2:5004";

/// Lets `fault` work on a path that has been learned, and gives the facts that `watch` and `collect`
/// told of `cause`. Both must give it most of their loss.
#[track_caller]
fn facts_of(cause: &str, fault: impl FnOnce(&Network)) -> Vec<Value> {
    let Some(site) = Site::of(3) else {
        return Vec::new();
    };
    let network = &site.network;
    let _probes = [0, 2].map(|host| site.unaided_probe(host, &[]));
    let flags = [&ENDS[..], &["--json"]].concat();
    let monitors = [watch(network, &["--json"]), site.collect(&flags)];
    let traffic = crossing(network);
    monitors.iter().for_each(assert_learns);
    fault(network);
    monitors.iter().for_each(|it| it.settle());
    drop(traffic);
    let facts = monitors.map(|monitor| {
        let explained = |labels: &[&str]| monitor.metric("lost_by_cause_packets_total", labels);
        monitor.settle();
        let lost = monitor.metric("lost_packets_total", &[]);
        monitor.wait_until("every loss to have a cause", || explained(&[]) == lost);
        let named = explained(&["forward", &format!("\"{cause}\"")]);
        assert!(lost > 50 && 10 * named >= 7 * lost, "{named} of {lost}");
        let output = monitor.daemon.stop();
        let events = output.lines().map(|it| serde_json::from_str(it).unwrap());
        let own = events.filter(|it: &Value| it["event"] == "cause" && it["cause"] == cause);
        own.max_by_key(|it| it["packets"].as_u64()).unwrap()["facts"].take()
    });
    facts.into()
}

/// Sends about 600 datagrams of these sizes a second, for some seconds.
fn bulk(network: &Network, sizes: std::ops::Range<usize>, seconds: u64) {
    let _stream = Background::stream(network, [0, 2], BULK, sizes, 3);
    sleep(Duration::from_secs(seconds));
}

#[track_caller]
fn assert_near(fact: &Value, truth: f64) {
    let ratio = fact.as_f64().unwrap() / truth;
    assert!((0.7..1.3).contains(&ratio), "{fact} for {truth}");
}

#[test]
fn a_size_limit() {
    for facts in facts_of("too_big", |network| {
        network.drop_at(ROUTER, &format!("{FORWARD} meta length > 1300"));
        bulk(network, 800..1450, 4);
    }) {
        let size = |name: &str| facts[name].as_u64().unwrap();
        assert!((1200..=1300).contains(&size("largest_passed_bytes")));
        assert!((1301..1350).contains(&size("smallest_lost_bytes")));
    }
}

#[test]
fn a_blocked_port() {
    for facts in facts_of("blocked", |network| {
        network.drop_at(ROUTER, "udp dport 5004");
        bulk(network, 40..600, 4);
    }) {
        assert_eq!(facts["port"], 5004);
    }
}

#[test]
fn an_outage() {
    let (mut start, mut lasted) = (0.0, 0.0);
    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    for facts in facts_of("outage", |network| {
        network.drop_at(ROUTER, "iifname left");
        start = now();
        sleep(Duration::from_secs(2));
        network.run(ROUTER, "nft flush chain inet loss hop");
        lasted = now() - start;
    }) {
        assert_near(&facts["duration_seconds"], lasted);
        assert!((facts["start"].as_f64().unwrap() - start).abs() < 1.0);
    }
}

#[test]
fn a_full_queue() {
    for facts in facts_of("queue", |network| {
        let shaper = "tc qdisc add dev right root tbf rate 3mbit burst 4k limit 40k";
        network.run(ROUTER, shaper);
        bulk(network, 1200..1201, 8);
    }) {
        assert_near(&facts["delay_seconds"], 0.105);
    }
}

#[test]
fn a_policer() {
    for facts in facts_of("policer", |network| {
        let limit = "limit rate over 300 kbytes/second";
        network.drop_at(ROUTER, &format!("{FORWARD} {limit}"));
        bulk(network, 1200..1201, 10);
    }) {
        assert_near(&facts["rate_bps"], 300.0 * 1024.0 * 8.0);
    }
}

#[test]
fn random_loss() {
    facts_of("random", |network| {
        network.drop_at(ROUTER, &format!("{FORWARD} numgen random mod 100 < 5"));
        sleep(Duration::from_secs(6));
    });
}
