//! What the live commands print.

use std::net::UdpSocket;

use serde_json::{Value, json};

use crate::background::Background;
use crate::monitor::{CLIENT_NETS, Monitor};
use crate::probes::{ENDS, Site};
use crate::sockets::Datagrams;
use crate::support::harness::Daemon;
use crate::support::network::Network;
use crate::watch::{ROUTER, watch};

/// The whole lines of this kind that it has printed.
fn events(monitor: &Monitor<'_>, kind: &str) -> Vec<Value> {
    let output = monitor.daemon.output();
    let lines = output.split_inclusive('\n').filter(|it| it.ends_with('\n'));
    let all = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
    all.filter(|it| it["event"] == kind).collect()
}

fn wait_for_notice(monitor: &Monitor<'_>, kind: &str, code: &str) {
    monitor.wait_until(code, || {
        events(monitor, kind).iter().any(|it| it["code"] == code)
    });
}

#[test]
fn a_router_that_only_talks_for_itself_prints_nothing() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &[]);
    let _traffic = [
        Background::chat(&network, [0, ROUTER], "10.9.0.2:22"),
        Background::chat(&network, [ROUTER, 2], "10.9.1.2:53"),
    ];
    monitor.settle();
    monitor.settle();
    assert_eq!(monitor.daemon.output(), "");
    assert!(!monitor.daemon.log().contains("warning"));
}

#[test]
fn single_lost_packets_and_warnings_are_events() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &["--json", "--packets"]);
    let datagrams = Datagrams::between_ends(&network);
    monitor.learn(&datagrams);
    network.drop_at(ROUTER, "numgen inc mod 10 == 0");
    datagrams.flood(200, 100);
    monitor.wait_until("the packets", || events(&monitor, "packet").len() == 20);
    for packet in events(&monitor, "packet") {
        let told = json!([packet["direction"], packet["dst"], packet["length"]]);
        assert_eq!(told, json!(["forward", "10.9.1.2", 128]));
    }
    network.run(ROUTER, "ip link set right down");
    wait_for_notice(&monitor, "warning", "capture_down");
}

#[test]
fn the_flows_of_unexpected_and_suspect_packets_are_named() {
    let Some(site) = Site::of(3) else { return };
    let network = &site.network;
    let _probes = [0, 2].map(|host| site.unaided_probe(host, &[]));
    let monitor = site.collect(&[&ENDS[..], &["--json"]].concat());
    let datagrams = Datagrams::between_ends(network);
    monitor.learn(&datagrams);

    // The router lets nothing reach one host, and speaks in the client's name.
    network.drop_at(ROUTER, "ip daddr 10.9.1.77");
    network.run(
        ROUTER,
        "nft 'add table ip forge; add chain ip forge out { type filter hook output priority 0; }
              add rule ip forge out udp dport 5001 ip saddr set 10.9.0.1'",
    );
    let forger = network.inside(ROUTER, || UdpSocket::bind("0.0.0.0:0").unwrap());
    let _blocked = Background::monologue(network, 0, "10.9.1.77:9");
    for (list, dst) in [
        ("unexpected_flows", "10.9.1.2"),
        ("suspect_flows", "10.9.1.77"),
    ] {
        monitor.wait_until(list, || {
            datagrams.send(10);
            let payload = fastrand::u64(..).to_be_bytes();
            forger.send_to(&payload, "10.9.1.2:5001").unwrap();
            let windows = events(&monitor, "window");
            windows.iter().any(|it| it[list][0]["dst"] == dst)
        });
    }
    monitor.assert_no(&["lost"]);
}

#[test]
fn a_collector_tells_of_trouble_at_its_probes() {
    let Some(site) = Site::of(3) else { return };
    let network = &site.network;
    network.mirror(2, "left", "ingress egress", "tap0");
    let probe = |host, interface| {
        let mut command = site.command(host, &["probe", "--interface", interface]);
        command.args(["--key-file", "key", "--listen", "0.0.0.0:19465"]);
        Daemon::start(command.args(CLIENT_NETS), "listening on")
    };
    let _probes = [probe(0, "right"), probe(2, "tap0")];
    let monitor = site.collect(&[&ENDS[..], &["--json", "--dedup"]].concat());
    wait_for_notice(&monitor, "warning", "flag_for_probes");
    network.run(2, "ip link set tap0 down");
    wait_for_notice(&monitor, "warning", "capture_down");
    network.run(2, "ip link set tap0 up");
    wait_for_notice(&monitor, "detected", "capture_up");
}

#[test]
fn a_queue_that_is_longer_than_the_delay_allowed_is_warned_of() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &["--max-delay", "200ms"]);
    let datagrams = Datagrams::between_ends(&network);
    monitor.learn(&datagrams);
    let queue = "tc qdisc add dev right root tbf rate 400kbit burst 4k latency 700ms";
    network.run(ROUTER, queue);
    monitor.wait_until("the warning", || {
        datagrams.flood(20, 500);
        monitor.daemon.log().contains("--max-delay")
    });
}
