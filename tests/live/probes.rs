//! Probes on several hosts, and their collector on the first.

use std::io::Write;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::background::Background;
use crate::monitor::{CLIENT_NETS, Monitor};
use crate::sockets::{Datagrams, echo_over_tcp};
use crate::support::harness::{Daemon, fail, program, succeed, tapdiff};
use crate::support::network::Network;

const ROUTER: usize = 1;
/// Spares the probes' link. With single ports, nftables would merge the two tests wrongly.
const SOME: &str = "th dport != 19465-19466 th sport != 19465-19466 numgen random mod 100 < 3";
pub const ENDS: [&str; 4] = [
    "--upstream",
    "10.9.0.1:19465",
    "--downstream",
    "10.9.1.2:19465",
];

/// A network whose hosts share a key.
pub struct Site {
    pub network: Network,
    folder: tempfile::TempDir,
}

impl Site {
    pub fn of(hosts: usize) -> Option<Site> {
        let site = Site {
            network: Network::of(hosts)?,
            folder: tempfile::tempdir().unwrap(),
        };
        succeed(tapdiff(&["keygen"]).arg(site.path("key")));
        Some(site)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, host: usize, arguments: &[&str]) -> Command {
        let mut command = self.network.command(host, program());
        command.args(arguments).current_dir(self.folder.path());
        command
    }

    /// A probe that is told the directions.
    pub fn probe(&self, host: usize, flags: &[&str]) -> Daemon {
        self.unaided_probe(host, &[&CLIENT_NETS, flags].concat())
    }

    pub fn unaided_probe(&self, host: usize, flags: &[&str]) -> Daemon {
        let interface = if host == self.network.last() {
            "left"
        } else {
            "right"
        };
        let mut command = self.command(
            host,
            &[
                "probe",
                "--key-file",
                "key",
                "--listen",
                "0.0.0.0:19465",
                "--interface",
                interface,
            ],
        );
        Daemon::start(command.args(flags), "listening on")
    }

    pub fn collect(&self, flags: &[&str]) -> Monitor<'_> {
        let monitor = Monitor::start(
            &self.network,
            0,
            self.command(0, &["collect", "--key-file", "key"])
                .args(flags),
        );
        monitor.wait_until("the probes", || {
            monitor.daemon.log().contains("measuring between")
        });
        monitor.settle();
        monitor
    }
}

#[test]
fn nothing_is_missed_through_a_frozen_collector_and_a_partition() {
    let Some(site) = Site::of(3) else { return };
    let (network, _probes) = (&site.network, [0, 2].map(|host| site.probe(host, &[])));
    let [monitor, second] = [(); 2].map(|()| site.collect(&ENDS));
    network.drop_at(ROUTER, SOME);
    let datagrams = Datagrams::between_ends(network);
    echo_over_tcp(network, 300_000);

    monitor.daemon.process.signal(Signal::SIGSTOP);
    datagrams.send(2000);
    second.settle();
    monitor.daemon.process.signal(Signal::SIGCONT);
    monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);

    network.run(
        ROUTER,
        "nft 'add table inet cut; add chain inet cut hop { type filter hook forward priority -1; }
                              add rule inet cut hop tcp dport 19465 drop'",
    );
    monitor.wait_until("the probe to be missed", || {
        monitor.metric("probe_up", &["downstream"]) == 0
    });
    datagrams.send(2000);
    network.run(ROUTER, "nft delete table inet cut");
    for monitor in [monitor, second] {
        monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);
        monitor.settle();
        assert_eq!(monitor.packets("flow_lost"), network.drops_at(ROUTER)[0]);
        monitor.assert_no(&["unexpected", "unconfirmed", "unattributed"]);
    }
}

#[test]
fn three_points_blame_the_right_hop() {
    let Some(site) = Site::of(4) else { return };
    let _probes = [0, 1, 3].map(|host| site.probe(host, &[]));
    let config = r#"version = 1
        points = { a = "10.9.0.1:19465", b = "10.9.0.2:19465", c = "10.9.2.2:19465" }
        segments = [
            { name = "a-b", upstream = "a", downstream = "b" },
            { name = "b-c", upstream = "b", downstream = "c" },
        ]"#;
    std::fs::write(site.path("config"), config).unwrap();
    let monitor = site.collect(&["--config", "config"]);
    site.network.drop_at(2, SOME);
    Datagrams::between_ends(&site.network).send(2000);
    monitor.settle();
    monitor.wait_for_packets("lost", || site.network.drops_at(2)[0]);
    assert_eq!(monitor.metric("lost_packets_total", &["\"a-b\""]), 0);
    assert!(monitor.metric("received_packets_total", &["\"a-b\""]) > 3800);
    monitor.assert_no(&["unexpected", "unconfirmed"]);
}

#[test]
fn a_probes_restart_is_a_visible_gap_and_no_loss() {
    let Some(site) = Site::of(3) else { return };
    let [_up, down] = [0, 2].map(|host| site.probe(host, &[]));
    let monitor = site.collect(&ENDS);
    let datagrams = Datagrams::between_ends(&site.network);
    datagrams.send(500);
    drop(down);
    datagrams.send(500);
    let _down = site.probe(2, &[]);
    datagrams.send(500);
    monitor.wait_until("the gap", || {
        monitor.packets("unconfirmed").iter().all(|&it| it >= 500)
    });
    monitor.settle();
    monitor.assert_no(&["lost", "unexpected"]);

    site.network.drop_at(ROUTER, SOME);
    datagrams.send(1000);
    monitor.wait_for_packets("lost", || site.network.drops_at(ROUTER)[0]);
}

#[test]
fn probes_that_disagree_are_refused_with_the_difference() {
    let Some(site) = Site::of(3) else { return };
    let _probes = [
        site.probe(0, &["--capacity", "512"]),
        site.probe(2, &["--nat"]),
    ];
    let message = fail(
        site.command(0, &["collect", "--key-file", "key"])
            .args(ENDS),
    );
    assert!(
        message.contains("--capacity is 512 upstream and 4096 downstream")
            && message.contains("--nat"),
        "{message}"
    );
}

#[test]
fn a_collectors_flag_is_checked_even_if_it_is_the_default() {
    let Some(site) = Site::of(3) else { return };
    let _probes = [0, 2].map(|host| site.probe(host, &["--capacity", "512"]));
    let arguments = ["collect", "--key-file", "key", "--capacity", "4096"];
    let message = fail(site.command(0, &arguments).args(ENDS));
    let difference = "--capacity is 4096 here and 512 at the probes";
    assert!(message.contains(difference), "{message}");
}

#[test]
fn a_mistyped_port_is_not_skipped_and_nor_is_a_probes_port_on_another_host() {
    let Some(site) = Site::of(4) else { return };
    let network = &site.network;
    let _probes = [0, 2].map(|host| site.unaided_probe(host, &[]));
    let mut command = site.command(0, &["collect", "--key-file", "key"]);
    command.args(["--upstream", ENDS[1], "--downstream", "10.9.2.2:5201"]);
    let mistyped = Monitor::start(network, 0, &mut command);
    mistyped.wait_until("a complaint", || mistyped.daemon.log().contains(":5201"));
    drop(mistyped);

    let monitor = site.collect(&ENDS);
    for address in ["10.9.2.2:5201", "10.9.2.2:19465"] {
        let [before, _] = monitor.packets("received");
        let upload = Background::upload(network, [0, 3], address, 2 << 20);
        monitor.wait_until(address, || monitor.packets("received")[0] > before + 500);
        drop(upload);
        monitor.settle();
    }
    monitor.assert_no(&["lost", "unexpected"]);
}

#[test]
fn strangers_do_not_disturb_a_good_collector() {
    let Some(site) = Site::of(3) else { return };
    let probes = [0, 2].map(|host| site.probe(host, &[]));
    succeed(tapdiff(&["keygen"]).arg(site.path("other")));
    let stranger = Monitor::start(
        &site.network,
        0,
        site.command(0, &["collect", "--key-file", "other"])
            .args(ENDS),
    );
    stranger.wait_until("a refusal", || {
        stranger.daemon.log().contains("key") && probes[0].log().contains("refused")
    });
    let _idle_and_garbled: Vec<TcpStream> = site.network.inside(0, || {
        let greetings: [&[u8]; 3] = [b"", b"GET / HTTP/1.1\r\n\r\n", b"TAPDIFF\x01\xff\xff"];
        let connect = |greeting: &&[u8]| {
            let mut stream = TcpStream::connect("127.0.0.1:19465").unwrap();
            _ = stream.write_all(greeting);
            stream
        };
        greetings.iter().cycle().take(300).map(connect).collect()
    });
    let monitor = site.collect(&ENDS);
    site.network.drop_at(ROUTER, SOME);
    Datagrams::between_ends(&site.network).send(1000);
    monitor.wait_for_packets("lost", || site.network.drops_at(ROUTER)[0]);
    assert_eq!(stranger.metric("probe_up", &[]), 0);
}
