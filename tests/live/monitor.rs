//! A running `watch` or `collect`, as Prometheus sees it.

use std::process::Command;

use crate::sockets::Datagrams;
use crate::support::harness::{Daemon, http_get, metric, wait_for};
use crate::support::network::Network;
use crate::support::report::DIRECTIONS;

pub const CLIENT_NETS: [&str; 4] = [
    "--upstream-net",
    "10.9.0.0/24",
    "--upstream-net",
    "fd00:9::/64",
];

pub struct Monitor<'a> {
    pub daemon: Daemon,
    network: &'a Network,
    host: usize,
}

impl<'a> Monitor<'a> {
    pub fn start(network: &'a Network, host: usize, command: &mut Command) -> Monitor<'a> {
        let daemon = Daemon::start(command.args(["--listen", "127.0.0.1:0"]), "/metrics");
        Monitor {
            daemon,
            network,
            host,
        }
    }

    pub fn metric(&self, name: &str, labels: &[&str]) -> u64 {
        let address = self.daemon.metrics_address();
        let scrape = self
            .network
            .inside(self.host, || http_get(&address, "/metrics"));
        metric(&scrape, &format!("tapdiff_{name}"), labels) as u64
    }

    /// Packets with an outcome, by direction.
    pub fn packets(&self, outcome: &str) -> [u64; 2] {
        DIRECTIONS.map(|direction| self.metric(&format!("{outcome}_packets_total"), &[direction]))
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, holds: impl Fn() -> bool) {
        wait_for(what, || holds().then_some(()));
    }

    /// Waits until the counts are these.
    #[track_caller]
    pub fn wait_for_packets(&self, outcome: &str, expected: impl Fn() -> [u64; 2]) {
        self.wait_until(&format!("{:?} {outcome}", expected()), || {
            self.packets(outcome) == expected()
        });
    }

    /// Sends until packets are compared both ways, and lets that traffic settle.
    pub fn learn(&self, datagrams: &Datagrams) {
        self.wait_until("the path to be learned", || {
            datagrams.send(100);
            self.packets("received").iter().all(|&it| it > 500)
        });
        self.settle();
    }

    /// Waits until everything is in the metrics that was sent up to now.
    pub fn settle(&self) {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        self.wait_until("later windows", || {
            self.metric("last_window_timestamp_seconds", &[]) > now + 3
        });
    }

    #[track_caller]
    pub fn assert_no(&self, outcomes: &[&str]) {
        outcomes
            .iter()
            .for_each(|outcome| assert_eq!(self.packets(outcome), [0, 0], "{outcome}"));
    }
}
