//! `watch` on a router's two interfaces.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::monitor::{CLIENT_NETS, Monitor};
use crate::sockets::{Datagrams, UDP_PORT, echo_over_tcp};
use crate::support::harness::{fail, program};
use crate::support::network::Network;
use crate::support::report::DIRECTIONS;

pub const ROUTER: usize = 1;
pub const WATCH: [&str; 5] = ["watch", "--upstream", "left", "--downstream", "right"];
pub const SOME: &str = "numgen random mod 100 < 3";

pub fn watch<'a>(network: &'a Network, flags: &[&str]) -> Monitor<'a> {
    Monitor::start(
        network,
        ROUTER,
        network.command(ROUTER, program()).args(WATCH).args(flags),
    )
}

fn lose_some_and_compare(network: &Network, monitor: &Monitor<'_>) {
    network.drop_at(ROUTER, SOME);
    let datagrams = Datagrams::between_ends(network);
    datagrams.send(2000);
    echo_over_tcp(network, 300_000);
    monitor.settle();
    monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);
    let [packets, bytes] = network.drops_at(ROUTER);
    assert!(packets.iter().all(|&it| it > 20));
    assert_eq!(
        DIRECTIONS.map(|it| monitor.metric("lost_bytes_total", &[it])),
        bytes
    );
    assert_eq!(monitor.packets("flow_lost"), packets);
    monitor.assert_no(&["unexpected", "unconfirmed", "unattributed"]);
}

#[test]
fn the_scrape_and_the_events_equal_the_firewalls_counters() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &[&CLIENT_NETS[..], &["--json"]].concat());
    lose_some_and_compare(&network, &monitor);
    let lines: Vec<Value> = monitor
        .daemon
        .stop()
        .lines()
        .map(|it| serde_json::from_str(it).unwrap())
        .collect();
    let (summary, windows) = lines.split_last().unwrap();
    let in_windows = |direction| {
        windows
            .iter()
            .filter(|it| it["event"] == "window" && it["direction"] == direction)
            .map(|it| it["lost"].as_u64().unwrap())
            .sum::<u64>()
    };
    assert_eq!(DIRECTIONS.map(in_windows), network.drops_at(ROUTER)[0]);
    assert_eq!(
        DIRECTIONS.map(|it| summary["directions"][it]["lost"].as_u64().unwrap()),
        DIRECTIONS.map(in_windows)
    );
}

#[test]
fn masquerading_hides_no_loss_and_flows_keep_their_addresses() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(
        ROUTER,
        "nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }
                              add rule ip nat out oifname right masquerade random'",
    );
    network.drop_at(ROUTER, &format!("ct state established {SOME}"));
    let monitor = watch(&network, &[&CLIENT_NETS[..], &["--nat"]].concat());
    let datagrams = Datagrams::between_ends(&network);
    network.run(
        ROUTER,
        &format!("nft 'add rule inet loss hop udp dport {UDP_PORT} {SOME} counter name left drop'"),
    );
    // Loss within --max-delay of the captures' start may be left unconfirmed.
    monitor.settle();
    datagrams.flood(2000, 200);
    echo_over_tcp(&network, 300_000);
    monitor.settle();
    monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);
    assert!(monitor.metric("flow_lost_packets_total", &["udp", "src=\"10.9.0.1\""]) > 20);
    monitor.assert_no(&["unexpected", "unconfirmed"]);
}

#[test]
fn offload_and_fragmentation_are_no_loss() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(
        0,
        "ethtool -K right tx on tso on gso on; echo 1 >/proc/sys/net/ipv4/ip_no_pmtu_disc",
    );
    let monitor = watch(&network, &CLIENT_NETS);
    let datagrams = Datagrams::between_ends(&network);
    echo_over_tcp(&network, 1_000_000);
    network.run(ROUTER, "ip route replace 10.9.1.0/24 dev right mtu 600");
    network.drop_at(ROUTER, &format!("meta l4proto udp {SOME}"));
    datagrams.flood(1000, 1400);
    monitor.settle();
    assert_eq!(monitor.packets("lost"), network.drops_at(ROUTER)[0]);
    monitor.assert_no(&["unexpected", "unconfirmed"]);
}

#[test]
fn more_loss_than_the_table_holds_leaves_the_total_exact() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(
        &network,
        &[&CLIENT_NETS[..], &["--capacity", "64"]].concat(),
    );
    network.drop_at(ROUTER, "meta l4proto udp");
    let datagrams = Datagrams::between_ends(&network);
    // A window that overflows has one doubt for all, so it must not touch the captures' start.
    monitor.settle();
    datagrams.flood(30_000, 50);
    monitor.wait_for_packets("lost", || [30_000, 0]);
    assert!(monitor.metric("flow_estimated_packets_total", &[]) > 15_000);
    assert!(monitor.daemon.stop().contains("lost about"));
}

#[test]
fn a_capture_that_drops_packets_gives_no_loss() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &["--buffer-mib", "1"]);
    let datagrams = Datagrams::between_ends(&network);
    datagrams.send(200);
    monitor.daemon.process.signal(Signal::SIGSTOP);
    // More on one side than on the other, so that the two buffers fill at different packets.
    network.inside(0, || {
        let socket = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.set_broadcast(true).unwrap();
        (0..1000).for_each(|_| _ = socket.send_to(&[0; 200], "10.9.0.255:9").unwrap());
    });
    datagrams.flood(30_000, 200);
    monitor.daemon.process.signal(Signal::SIGCONT);
    monitor.settle();
    assert!(monitor.metric("capture_dropped_packets_total", &[]) > 0);
    assert!(monitor.metric("unconfirmed_by_reason_packets_total", &["capture_drops"]) > 0);
    assert!(monitor.daemon.log().contains("raise --buffer-mib"));
    monitor.assert_no(&["lost", "unexpected"]);
}

#[test]
fn a_vanished_interface_gives_no_loss_and_is_reopened() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &CLIENT_NETS);
    let datagrams = Datagrams::between_ends(&network);
    datagrams.send(200);
    network.run(ROUTER, "ip link delete right");
    datagrams.flood(500, 100);
    monitor.wait_until("the capture to be down", || {
        monitor.metric("capture_up", &["downstream"]) == 0
    });
    monitor.wait_until("unconfirmed packets", || {
        monitor.packets("unconfirmed")[0] >= 500
    });
    network.connect(ROUTER);
    monitor.wait_until("the capture to be up", || {
        monitor.metric("capture_up", &[]) == 2
    });
    monitor.settle();
    monitor.assert_no(&["lost", "unexpected"]);

    network.drop_at(ROUTER, SOME);
    datagrams.send(1000);
    monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);
}

#[test]
fn a_signal_settles_what_came_before_it() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &CLIENT_NETS);
    network.drop_at(ROUTER, "numgen inc mod 10 == 0");
    let datagrams = Datagrams::between_ends(&network);
    datagrams.flood(500, 100);
    let output = monitor.daemon.stop();
    assert!(
        output.contains("summary of default forward: 50 lost of 500 compared"),
        "{output}"
    );
}

#[test]
fn root_keeps_only_the_right_to_capture() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &[]);
    let status = |name| monitor.daemon.process.status(name);
    assert!(status("Uid").split_whitespace().all(|it| it != "0"));
    assert_eq!(
        [status("CapPrm"), status("NoNewPrivs")],
        ["0000000000002000", "1"]
    );
}

#[test]
fn an_ordinary_user_needs_one_capability_and_is_told_so() {
    let Some(network) = Network::of(3) else {
        return;
    };
    // The build folder may be closed to other users.
    let folder = tempfile::tempdir().unwrap();
    std::fs::copy(program(), folder.path().join("tapdiff")).unwrap();
    network.run(ROUTER, &format!("chmod 755 {:?}", folder.path()));
    let as_nobody = |capabilities: &[&str]| {
        let mut command = network.command(ROUTER, "setpriv");
        command
            .args(["--reuid=65534", "--regid=65534", "--clear-groups"])
            .args(capabilities);
        command
            .arg(folder.path().join("tapdiff"))
            .args(WATCH)
            .args(CLIENT_NETS);
        command
    };
    assert!(fail(&mut as_nobody(&[])).contains("setcap cap_net_raw"));
    let mut allowed = as_nobody(&["--inh-caps=+net_raw", "--ambient-caps=+net_raw"]);
    lose_some_and_compare(&network, &Monitor::start(&network, ROUTER, &mut allowed));
}

#[test]
fn a_wrong_interface_or_filter_is_named() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let message = fail(network.command(0, program()).args(WATCH));
    assert!(
        message.contains("left: no such interface") && message.contains("right"),
        "{message}"
    );
    let message = fail(
        network
            .command(ROUTER, program())
            .args(WATCH)
            .args(["--filter", "tcp prot 1"]),
    );
    assert!(message.contains("tcp prot 1"), "{message}");
    let twice = watch(&network, &["--downstream", "left"]).daemon.log();
    assert!(twice.contains("left is both upstream and"), "{twice}");
}
