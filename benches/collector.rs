//! What `tapdiff collect` costs in link bytes, processor time and memory. Its probes are the real
//! meter and server on loopback, fed with generated frames in real time.

#[allow(missing_docs)]
pub mod common;

use std::fmt::Write;
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use common::support::frames::Link;
use common::support::harness::{Daemon, http_get, metric, tapdiff};
use common::support::meters::{captured, station};
use common::support::path::Path;
use common::support::traffic::Traffic;
use common::support::{MS, SECOND, START, UPSTREAM_NETS};
use common::{is_wanted, processor_seconds};
use tapdiff::internals::{
    Answer, CaptureStatus, Key, LinkError, ProbeLinks, Query, Served, Settings, Station, Terms,
    Time, class, serve,
};

/// Silence while the collector connects, and after the traffic until it has settled.
const QUIET: i64 = 4 * SECOND;
const SECONDS: u64 = 20;
/// A pcap record with a snapshot length of 128.
const RECORD_BYTES: i64 = 16 + 128;

struct Probe {
    settings: Settings,
    /// When its clock read `START - QUIET`.
    began: Instant,
    station: Mutex<Station>,
}

impl Served for Probe {
    fn terms(&self) -> Terms {
        Terms {
            settings: self.settings.clone(),
            filter: None,
        }
    }
    fn answer(&self, query: &Query) -> Answer {
        let now = Time(START - QUIET) + self.began.elapsed().as_nanos() as i64;
        self.station.lock().unwrap().answer(query, now)
    }
    fn share_links(&self, links: &ProbeLinks) -> ProbeLinks {
        links.clone()
    }
    fn refused(&self, peer: SocketAddr, why: &LinkError) {
        eprintln!("refused {peer}: {why}");
    }
}

fn start_probe(key: &Key) -> (Arc<Probe>, SocketAddr) {
    let upstream_nets = UPSTREAM_NETS.map(|it| it.parse().unwrap()).into();
    let settings = Settings {
        upstream_nets,
        seed: key.seed(),
        ..Settings::default()
    };
    let station = station(
        &settings,
        90 * SECOND,
        fastrand::u64(..),
        Time(START - QUIET),
    );
    let probe = Arc::new(Probe {
        settings,
        began: Instant::now(),
        station: Mutex::new(station),
    });
    // Traffic on a probe's port is left out, so that must not be one of the generated flows'.
    let mut listeners = std::iter::repeat_with(|| TcpListener::bind("127.0.0.1:0").unwrap());
    let listener = listeners
        .find(|it| it.local_addr().unwrap().port() > 34_000)
        .unwrap();
    let address = listener.local_addr().unwrap();
    serve(listener, key.clone(), probe.clone());
    (probe, address)
}

/// A segment's two meters, kept in step with the wall clock.
struct Meters<'a> {
    points: [&'a Probe; 2],
    now: i64,
}

impl Meters<'_> {
    fn wait_until(&mut self, time: i64) {
        while self.now + 20 * MS < time {
            self.now += 20 * MS;
            let due = Duration::from_nanos((self.now + 20 * MS - START + QUIET) as u64);
            thread::sleep(due.saturating_sub(self.points[0].began.elapsed()));
            for probe in self.points {
                let mut station = probe.station.lock().unwrap();
                station.advance(Time(self.now - 20 * MS));
                station.publish(CaptureStatus {
                    up: true,
                    ..CaptureStatus::default()
                });
            }
        }
    }
}

fn feed(probes: [&Probe; 2], traffic: Traffic, loss: f64, lost: &AtomicU64, is_over: &AtomicBool) {
    let mut meters = Meters {
        points: probes,
        now: START - QUIET,
    };
    let see = |point: usize, packet| {
        let frame = Link::Ethernet.frame(&packet);
        meters.wait_until(frame.time);
        let mut station = probes[point].station.lock().unwrap();
        station.frame(&captured(&frame, Time(frame.time)), class::UNKNOWN);
    };
    let path = Path {
        seed: !traffic.seed,
        loss,
        ..Path::default()
    };
    path.carry(traffic.generate(), traffic.packets, see, |_| {
        _ = lost.fetch_add(1, Relaxed)
    });
    while !is_over.load(Relaxed) {
        meters.wait_until(meters.now + 100 * MS);
    }
}

fn measure(segments: u64, per_second: i64, loss: f64) {
    let folder = tempfile::tempdir().unwrap();
    Key::generate(&folder.path().join("key")).unwrap();
    let key = Key::read(&folder.path().join("key")).unwrap().0;
    let probes: Vec<_> = (0..segments)
        .map(|_| [(); 2].map(|()| start_probe(&key)))
        .collect();
    let (mut points, mut pairs) = (String::new(), String::new());
    for (n, [(_, up), (_, down)]) in probes.iter().enumerate() {
        writeln!(points, "u{n} = '{up}'\nd{n} = '{down}'").unwrap();
        writeln!(
            pairs,
            "[[segments]]\nname = 's{n}'\nupstream = 'u{n}'\ndownstream = 'd{n}'"
        )
        .unwrap();
    }
    let config = format!("version = 1\nkey_file = 'key'\n[points]\n{points}{pairs}");
    std::fs::write(folder.path().join("config"), config).unwrap();
    let mut command = tapdiff(&["collect", "--config", "config", "--listen", "127.0.0.1:0"]);
    let collector = Daemon::start(command.current_dir(&folder), "/metrics");
    let scrape = || http_get(&collector.metrics_address(), "/metrics");
    let counters = || {
        let scrape = scrape();
        let [bytes, lost] = ["link_bytes", "lost_packets"]
            .map(|it| metric(&scrape, &format!("tapdiff_{it}_total"), &[]));
        [bytes, lost, processor_seconds(&collector.process)]
    };

    let (lost, is_over) = (&AtomicU64::new(0), &AtomicBool::new(false));
    let (before, after, last) = thread::scope(|scope| {
        for (seed, [(up, _), (down, _)]) in (1..).zip(&probes) {
            let packets = (per_second as u64 * (SECONDS + 4)) as usize;
            let traffic = Traffic {
                seed,
                packets,
                per_second,
                flows: 1000,
                sizes: (114, 160),
                ..Traffic::default()
            };
            scope.spawn(move || feed([up, down], traffic, loss, lost, is_over));
        }
        let sleep = |seconds| thread::sleep(Duration::from_secs(seconds));
        let quiet = (QUIET / SECOND) as u64;
        sleep(quiet + 3);
        let before = counters();
        sleep(SECONDS);
        let after = counters();
        sleep(quiet + 3);
        is_over.store(true, Relaxed);
        (before, after, scrape())
    });
    let [bytes, lately_lost, busy] = [0, 1, 2].map(|i| (after[i] - before[i]) / SECONDS as f64);
    let total = |name: &str| metric(&last, &format!("tapdiff_{name}_packets_total"), &[]);
    println!(
        "{segments:>8}{per_second:>10}{:>7}%{:>10.0}{:>10.0}{:>12}{:>7.1}%{:>11}{:>9}{:>9}{:>9}{:>13}{:>12}",
        100.0 * loss,
        lately_lost / segments as f64,
        bytes / (2 * segments) as f64,
        per_second * RECORD_BYTES,
        100.0 * busy,
        collector.process.status("VmHWM"),
        last.lines().filter(|line| !line.starts_with('#')).count(),
        lost.load(Relaxed),
        total("lost"),
        total("unattributed"),
        total("unconfirmed"),
    );
}

fn main() {
    println!("Rates are a second's, for one segment or probe, without TCP and IP headers.");
    println!(
        "segments   packets    loss      lost   B, link  B, capture     CPU     memory   series  dropped reported unattributed unconfirmed"
    );
    if is_wanted("bandwidth") {
        for (per_second, loss) in [
            (100, 0.0),
            (500_000, 0.0),
            (1000, 0.01),
            (500_000, 0.0001),
            (500_000, 0.001),
            (20_000, 0.1),
        ] {
            measure(1, per_second, loss);
        }
    }
    if is_wanted("fleet") {
        measure(100, 2000, 0.001);
    }
}
