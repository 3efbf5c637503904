//! Stalls, drops, outages and odd interfaces: what a capture misses is owned up to, and is no loss.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::monitor::{CLIENT_NETS, Monitor};
use crate::sockets::Datagrams;
use crate::support::harness::program;
use crate::support::network::Network;
use crate::watch::{ROUTER, SOME, WATCH, watch};

/// Drops some packets from now on, and expects exactly those as lost.
fn assert_measures(network: &Network, monitor: &Monitor<'_>, datagrams: &Datagrams) {
    network.drop_at(ROUTER, SOME);
    datagrams.send(1000);
    monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);
    monitor.assert_no(&["unexpected"]);
}

#[test]
fn a_stall_of_seconds_at_a_low_rate_costs_nothing() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &CLIENT_NETS);
    let datagrams = Datagrams::between_ends(&network);
    monitor.learn(&datagrams);
    network.drop_at(ROUTER, SOME);
    monitor.daemon.process.signal(Signal::SIGSTOP);
    for _ in 0..400 {
        datagrams.send(2);
        sleep(Duration::from_millis(7));
    }
    monitor.daemon.process.signal(Signal::SIGCONT);
    monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);
    assert_eq!(monitor.metric("capture_dropped_packets_total", &[]), 0);
    assert!(!monitor.daemon.stop().contains("blind"));
}

#[test]
fn what_both_captures_drop_is_unconfirmed_and_the_blind_time_shows() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &["--buffer-mib", "1"]);
    let datagrams = Datagrams::between_ends(&network);
    monitor.daemon.process.signal(Signal::SIGSTOP);
    datagrams.flood(20_000, 200);
    sleep(Duration::from_secs(1));
    monitor.daemon.process.signal(Signal::SIGCONT);
    monitor.wait_until("every packet to be accounted for", || {
        monitor.packets("received")[0] + monitor.packets("unconfirmed")[0] >= 20_000
    });
    let dropped = monitor.metric("capture_dropped_packets_total", &["upstream"]);
    assert!((10_000..20_100).contains(&dropped), "{dropped}");
    assert!(monitor.packets("unconfirmed")[0] < 21_000);
    assert!(monitor.metric("blind_seconds_total", &["upstream"]) >= 1);
    monitor.assert_no(&["lost", "unexpected"]);
    let summary = monitor.daemon.stop();
    assert!(
        summary.contains("default downstream: blind for"),
        "{summary}"
    );
}

#[test]
fn a_cards_late_or_reset_counter_gives_no_loss() {
    let Some(network) = Network::of(3) else {
        return;
    };
    // Files stand in for the counters of a card, and a rule for its drops.
    let counters = tempfile::tempdir().unwrap();
    let set = |name: &str, count: u64| {
        std::fs::write(counters.path().join("new"), count.to_string()).unwrap();
        std::fs::rename(counters.path().join("new"), counters.path().join(name)).unwrap();
    };
    set("rx_fifo_errors", 0);
    set("rx_missed_errors", 1000);
    let script = format!(
        "chmod 755 {0:?}; mount --bind {0:?} /sys/class/net/right/statistics; exec \"$@\"",
        counters.path()
    );
    let mut command = network.command(ROUTER, "sh");
    command.args(["-ec", &script, "sh", program()]).args(WATCH);
    command.args(CLIENT_NETS).arg("--no-promiscuous");
    let monitor = Monitor::start(&network, ROUTER, &mut command);
    let datagrams = Datagrams::between_ends(&network);
    monitor.learn(&datagrams);
    let [doubted, _] = monitor.packets("unconfirmed");

    network.drop_at(ROUTER, "numgen inc mod 10 == 0");
    datagrams.flood(500, 100);
    sleep(Duration::from_secs(2));
    set("rx_missed_errors", 1050);
    monitor.wait_until("the doubt", || {
        monitor.packets("unconfirmed")[0] == doubted + 50
    });
    set("rx_missed_errors", 0);
    monitor.settle();
    assert_eq!(monitor.metric("capture_dropped_packets_total", &[]), 50);
    monitor.assert_no(&["lost", "unexpected"]);
    assert!(monitor.daemon.log().contains("network card of right"));
}

#[test]
fn an_interface_that_is_down_or_absent_at_the_start_is_waited_for() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let datagrams = Datagrams::between_ends(&network);
    network.run(ROUTER, "ip link delete right; ip link set left down");
    let flags = [&CLIENT_NETS[..], &["--wait-for-interfaces"]].concat();
    let monitor = watch(&network, &flags);
    monitor.wait_until("the warnings", || {
        let log = monitor.daemon.log();
        log.contains("waiting for left, which is down")
            && log.contains("waiting for right: no such interface; this host has lo, left")
    });
    assert_eq!(monitor.metric("capture_up", &[]), 0);
    network.connect(ROUTER);
    network.run(
        ROUTER,
        "ip link set left up; ip address add fd00:9::2/64 dev left nodad",
    );
    monitor.wait_until("the captures", || monitor.metric("capture_up", &[]) == 2);
    monitor.learn(&datagrams);
    assert_measures(&network, &monitor, &datagrams);
}

#[test]
fn an_interface_without_a_link_header_is_captured_once_it_is_made() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let mut command = network.command(ROUTER, program());
    command.args(["watch", "--upstream", "left", "--downstream", "tun0"]);
    let monitor = Monitor::start(&network, ROUTER, command.args(CLIENT_NETS));
    let datagrams = Datagrams::between_ends(&network);
    let _tunnel = network.tun(ROUTER, "tun0");
    network.run(ROUTER, "ip route add 10.9.1.2 dev tun0");
    monitor.wait_until("the captures", || monitor.metric("capture_up", &[]) == 2);
    monitor.wait_until("packets at both points", || {
        datagrams.flood(20, 100);
        monitor.packets("received")[0] > 100
    });
    monitor.assert_no(&["lost", "unexpected"]);
}
