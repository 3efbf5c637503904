//! What capturing costs `watch` and `probe`, beside tcpdump, under tcpreplay. Needs root.

#[allow(missing_docs)]
pub mod common;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use common::support::files::Format;
use common::support::frames::Link;
use common::support::harness::{Daemon, http_get, metric, program, succeed, tapdiff, wait_for};
use common::support::network::Network;
use common::support::traffic::Traffic;
use common::{base_traffic, is_wanted, mixed, processor_seconds};
use nix::sys::signal::Signal;
use tempfile::NamedTempFile;

/// The tools run on this host. It has a veth pair of its own, and routes from `left` to `right`.
const HOST: usize = 1;
const PAIR: [&str; 2] = ["near", "far"];
const ROUTER: [&str; 2] = ["left", "right"];
/// That of the host's `left`.
const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const SENDER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const PACKETS: usize = 2_000_000;
const RUNS: usize = 5;
const BUFFER_MIB: u64 = 32;

/// A capture file for tcpreplay.
struct Load {
    file: NamedTempFile,
    packets: usize,
}

impl Load {
    fn of(traffic: Traffic) -> Load {
        let file = NamedTempFile::new().unwrap();
        let mut out = BufWriter::new(File::create(&file).unwrap());
        let format = Format::default();
        let mut bytes = format.pcap(&[]);
        for packet in traffic.generate().take(traffic.packets) {
            let mut frame = Link::Ethernet.frame(&packet);
            frame.bytes[..12].copy_from_slice([ROUTER_MAC, SENDER_MAC].as_flattened());
            let length = frame.bytes.len() + std::mem::take(&mut frame.missing);
            frame.bytes.resize(length, 0);
            format.pcap_record(&frame, &mut bytes);
            out.write_all(&bytes).unwrap();
            bytes.clear();
        }
        out.flush().unwrap();
        Load {
            file,
            packets: traffic.packets,
        }
    }

    /// Sends it from an interface, at `pace`. Returns the packets a second.
    fn play(&self, network: &Network, (host, interface): (usize, &str), pace: &[&str]) -> f64 {
        let mut command = network.command(host, "tcpreplay");
        command.args(["--preload-pcap", "--no-flow-stats", "-i", interface]);
        let said = succeed(command.args(pace).arg(self.file.path()));
        let rate = said.split_once(" pps").unwrap().0.rsplit(' ').next();
        rate.unwrap().parse().unwrap()
    }
}

/// A running `watch` or `collect`.
struct Monitor<'a> {
    daemon: Daemon,
    network: &'a Network,
}

impl<'a> Monitor<'a> {
    fn start(network: &'a Network, command: &mut Command) -> Monitor<'a> {
        let daemon = Daemon::start(command.args(["--listen", "127.0.0.1:0"]), "/metrics");
        Monitor { daemon, network }
    }

    fn watch(network: &'a Network, [up, down]: [&str; 2], flags: &[&str]) -> Monitor<'a> {
        let mut command = network.command(HOST, program());
        command.args(["watch", "--upstream", up, "--downstream", down]);
        Monitor::start(network, command.args(flags))
    }

    fn metric(&self, name: &str) -> f64 {
        let scrape = || http_get(&self.daemon.metrics_address(), "/metrics");
        metric(&self.network.inside(HOST, scrape), name, &[])
    }

    fn packets(&self, outcome: &str) -> f64 {
        self.metric(&format!("tapdiff_{outcome}_packets_total"))
    }

    /// Waits until all that was sent is in the metrics.
    fn settle(&self) {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        wait_for("the last windows", || {
            sleep(Duration::from_millis(500));
            (self.metric("tapdiff_last_window_timestamp_seconds") > now + 2.0).then_some(())
        });
    }

    /// Plays a few seconds of `load` slowly, so that what follows meets a path that is learned.
    fn learn(&self, load: &Load, from: (usize, &str)) {
        load.play(self.network, from, &["--pps=2000", "--limit=10000"]);
        self.settle();
    }
}

/// What one tool made of one load.
#[derive(Clone, Copy)]
struct Run {
    per_second: f64,
    /// Processor time for each captured frame.
    nanos: f64,
    drops: f64,
}

fn nanos_a_frame(seconds: f64, load: &Load) -> f64 {
    seconds * 1e9 / (2 * load.packets) as f64
}

fn with_tcpdumps(network: &Network, points: [&str; 2], load: &Load, play: impl Fn() -> f64) -> Run {
    let mut tcpdumps = points.map(|interface| {
        let mut command = network.command(HOST, "tcpdump");
        command.args(["-s", "128", "-w", "/dev/null", "-i", interface]);
        Daemon::start(&mut command, "listening on")
    });
    let busy = || -> f64 { (tcpdumps.iter().map(|it| processor_seconds(&it.process))).sum() };
    let idle = busy();
    let per_second = play();
    let nanos = nanos_a_frame(busy() - idle, load);
    let drops = |tcpdump: &mut Daemon| {
        tcpdump.process.signal(Signal::SIGINT);
        tcpdump.process.wait();
        let log = tcpdump.log();
        let line = log.lines().find(|it| it.ends_with("dropped by kernel"));
        let count = line.unwrap().split(' ').next();
        count.unwrap().parse::<f64>().unwrap()
    };
    Run {
        per_second,
        nanos,
        drops: tcpdumps.iter_mut().map(drops).sum(),
    }
}

/// The time that it takes to settle the last windows is counted too.
fn with_watch(watch: &Monitor<'_>, load: &Load, play: impl Fn() -> f64) -> Run {
    let dropped = watch.packets("capture_dropped");
    let idle = processor_seconds(&watch.daemon.process);
    let per_second = play();
    sleep(Duration::from_secs(2));
    let nanos = nanos_a_frame(processor_seconds(&watch.daemon.process) - idle, load);
    Run {
        per_second,
        nanos,
        drops: watch.packets("capture_dropped") - dropped,
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Runs the two tools in turns, each alone on the interfaces.
fn compare(network: &Network, case: &str, points: [&str; 2], load: &Load, pace: &str) {
    let from = if points == PAIR {
        (HOST, PAIR[0])
    } else {
        (0, "right")
    };
    let play = || load.play(network, from, &[pace]);
    let kernel_drops = || network.drops_at(HOST)[0][0];
    let (mut runs, mut reported, mut dropped) = (Vec::new(), 0.0, 0);
    for _ in 0..RUNS {
        let tcpdump = with_tcpdumps(network, points, load, play);
        let watch = Monitor::watch(network, points, &[]);
        watch.learn(load, from);
        let before = (watch.packets("lost"), kernel_drops());
        runs.push([tcpdump, with_watch(&watch, load, play)]);
        watch.settle();
        reported += watch.packets("lost") - before.0;
        dropped += kernel_drops() - before.1;
    }
    let of = |figure: fn(&[Run; 2]) -> f64| median(runs.iter().map(figure));
    let drops = |tool: usize| runs.iter().map(|it| it[tool].drops).sum::<f64>();
    println!(
        "{case:<16}{:>10.0}{:>10.0}{:>10.0}{:>7.2}{:>10}{:>10}{dropped:>10}{reported:>10}",
        of(|it| it[1].per_second),
        of(|it| it[0].nanos),
        of(|it| it[1].nanos),
        of(|it| it[1].nanos / it[0].nanos),
        drops(0),
        drops(1),
    );
}

/// No sender here keeps `watch` busy, so its buffers are filled while it is stopped.
fn ceiling(network: &Network, case: &str, load: &Load) {
    let from = (HOST, PAIR[0]);
    let watch = Monitor::watch(network, PAIR, &["--buffer-mib", "640"]);
    watch.learn(load, from);
    let received = watch.packets("received");
    let fill = || {
        watch.daemon.process.signal(Signal::SIGSTOP);
        let per_second = load.play(network, from, &["--topspeed"]);
        watch.daemon.process.signal(Signal::SIGCONT);
        per_second
    };
    let runs = [(); RUNS].map(|()| with_watch(&watch, load, fill));
    watch.settle();
    let nanos = median(runs.iter().map(|it| it.nanos));
    println!(
        "{case:<16}{nanos:>10.0}{:>16.0}{:>10}{:>10}{:>10}",
        1e9 / nanos,
        runs.iter().map(|it| it.drops).sum::<f64>(),
        RUNS * load.packets,
        watch.packets("received") - received,
    );
}

fn peak_mib(daemon: &Daemon, buffers: u64) -> u64 {
    let peak = daemon.process.status("VmHWM");
    let kib: u64 = peak.split(' ').next().unwrap().parse().unwrap();
    kib / 1024 - buffers * BUFFER_MIB
}

/// `watch`, and two probes with their collector, on the router at once.
fn memory(network: &Network, case: &str, load: &Load) {
    let folder = tempfile::tempdir().unwrap();
    let key = folder.path().join("key");
    succeed(tapdiff(&["keygen"]).arg(&key));
    let command = |arguments: [&str; 5]| {
        let mut command = network.command(HOST, program());
        command.args(arguments).arg("--key-file").arg(&key);
        command
    };
    let ends = ["127.0.0.1:19465", "127.0.0.1:19466"];
    let probes = [0, 1].map(|it| {
        let arguments = ["probe", "--interface", ROUTER[it], "--listen", ends[it]];
        Daemon::start(&mut command(arguments), "listening on")
    });
    let arguments = ["collect", "--upstream", ends[0], "--downstream", ends[1]];
    let collector = Monitor::start(network, &mut command(arguments));
    let watch = Monitor::watch(network, ROUTER, &[]);
    watch.learn(load, (0, "right"));
    load.play(network, (0, "right"), &["--pps=100000"]);
    watch.settle();
    collector.settle();
    println!(
        "{case:<16}{:>10}{:>10}{:>10}",
        peak_mib(&watch.daemon, 2),
        peak_mib(&probes[0], 1).max(peak_mib(&probes[1], 1)),
        peak_mib(&collector.daemon, 0),
    );
}

fn main() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(
        HOST,
        "ip link add near up type veth peer name far; ip link set far up
         ip route add 198.51.100.0/24 via 10.9.1.2; ip route add default via 10.9.0.1",
    );
    network.run(2, "ip route add blackhole 198.51.100.0/24");
    network.drop_at(HOST, "numgen random mod 1000 0");
    let traffic = Traffic {
        packets: PACKETS,
        ..base_traffic()
    };
    let udp = Load::of(traffic);

    println!("Processor time in ns for each captured frame; medians of {RUNS} runs.");
    println!("{:>65}{:>17}", "capture drops", "lost, by");
    println!(
        "case             packets/s   tcpdump     watch  ratio   tcpdump     watch  nftables     watch"
    );
    if is_wanted("pair") {
        compare(&network, "pair", PAIR, &udp, "--topspeed");
    }
    if is_wanted("mixed") {
        let mixed = Load::of(mixed(traffic));
        compare(&network, "mixed", PAIR, &mixed, "--topspeed");
    }
    if is_wanted("slow") {
        let short = Load::of(Traffic {
            packets: PACKETS / 4,
            ..traffic
        });
        compare(&network, "slow", PAIR, &short, "--pps=100000");
    }
    if is_wanted("router") {
        compare(&network, "router", ROUTER, &udp, "--topspeed");
    }
    if is_wanted("ceiling") {
        println!("\ncase            ns a frame  frames/s a core     drops      sent  received");
        ceiling(&network, "ceiling", &udp);
    }
    if is_wanted("memory") {
        println!("\nPeak MiB besides capture buffers, at a million conversations.");
        println!("case                 watch     probe   collect");
        let many = Load::of(Traffic {
            // Flows are drawn at random, so this meets a million of them.
            flows: 1_100_000,
            packets: 3_000_000,
            ..traffic
        });
        memory(&network, "all cross", &many);
        network.run(HOST, "ip route add blackhole 198.51.100.0/30");
        memory(&network, "some do not", &many);
    }
}
