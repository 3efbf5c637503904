//! `tapdiff watch` beside two tcpdumps, on a router between two namespaces. Needs root.

#[allow(missing_docs)]
pub mod common;

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use common::processor_seconds;
use common::support::harness::{Daemon, http_get, metric, program};
use common::support::network::Network;
use nix::sys::signal::Signal;

const ROUTER: usize = 1;
const SECONDS: u32 = 5;
const SERVER: &str = "10.9.1.2:5001";
/// Packets between two looks at the clock.
const BURST: u32 = 64;

/// Sends at up to `rate` from a thread on each core. Returns the packets sent.
fn send(network: &Network, rate: u32) -> u32 {
    let senders = thread::available_parallelism().unwrap().get() as u32;
    let send = || {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.connect(SERVER).unwrap();
        let (started, mut sent, mut payload) = (Instant::now(), 0u32, [0; 86]);
        while started.elapsed().as_secs() < SECONDS.into() {
            for _ in 0..BURST {
                sent += 1;
                payload[..4].copy_from_slice(&sent.to_be_bytes());
                socket.send(&payload).unwrap();
            }
            let due = Duration::from_secs(sent.into()) * senders / rate;
            thread::sleep(due.saturating_sub(started.elapsed()));
        }
        sent
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..senders)
            .map(|_| scope.spawn(|| network.inside(0, send)))
            .collect();
        threads.into_iter().map(|it| it.join().unwrap()).sum()
    })
}

fn print_row(tool: &str, sent: u32, drops: f64, busy: f64, rest: &str) {
    let nanos = busy * 1e9 / f64::from(2 * sent);
    println!(
        "{tool:<10}{:>10}{drops:>15}{nanos:>17.0}  {rest}",
        sent / SECONDS
    );
}

/// Returns the rate that was reached.
fn with_tcpdump(network: &Network, rate: u32) -> u32 {
    let mut tcpdumps = ["left", "right"].map(|interface| {
        let mut command = network.command(ROUTER, "tcpdump");
        Daemon::start(
            command.args(["-s", "128", "-w", "/dev/null", "-i", interface]),
            "listening on",
        )
    });
    let sent = send(network, rate);
    let busy = tcpdumps
        .iter()
        .map(|it| processor_seconds(&it.process))
        .sum();
    let drops = |tcpdump: &mut Daemon| {
        tcpdump.process.signal(Signal::SIGINT);
        tcpdump.process.wait();
        let log = tcpdump.log();
        let count = log
            .lines()
            .find(|it| it.ends_with("dropped by kernel"))
            .unwrap()
            .split(' ')
            .next();
        count.unwrap().parse::<f64>().unwrap()
    };
    print_row(
        "tcpdump",
        sent,
        tcpdumps.iter_mut().map(drops).sum(),
        busy,
        "",
    );
    sent / SECONDS
}

fn with_tapdiff(network: &Network, rate: u32) {
    let mut command = network.command(ROUTER, program());
    command.args([
        "watch",
        "--upstream",
        "left",
        "--downstream",
        "right",
        "--listen",
        "127.0.0.1:0",
    ]);
    let watch = Daemon::start(&mut command, "/metrics");
    let dropped = || network.drops_at(ROUTER)[0][0];
    thread::sleep(Duration::from_secs(2));
    let (before, idle) = (dropped(), processor_seconds(&watch.process));
    let sent = send(network, rate);
    thread::sleep(Duration::from_secs(4));
    let scrape = network.inside(ROUTER, || http_get(&watch.metrics_address(), "/metrics"));
    let [drops, lost, unattributed] = ["capture_dropped", "lost", "unattributed"]
        .map(|name| metric(&scrape, &format!("tapdiff_{name}_packets_total"), &[]));
    let rest = format!(
        "lost {lost} ({unattributed} unattributed), firewall dropped {}, peak {}",
        dropped() - before,
        watch.process.status("VmHWM")
    );
    print_row(
        "tapdiff",
        sent,
        drops,
        processor_seconds(&watch.process) - idle,
        &rest,
    );
}

fn main() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.drop_at(ROUTER, "udp dport 5001 numgen random mod 1000 0");
    // Without a listener the server would answer with ICMP.
    let _server = network.inside(2, || UdpSocket::bind(SERVER).unwrap());
    println!("           packets/s  capture drops  CPU ns a capture");
    for rate in (0..8).map(|doublings| 100_000 << doublings) {
        let reached = with_tcpdump(&network, rate);
        with_tapdiff(&network, rate);
        if reached < rate / 10 * 9 {
            break;
        }
    }
}
