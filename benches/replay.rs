//! `tapdiff replay` beside other ways to read or compare the same two files.

#[allow(missing_docs)]
pub mod common;

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use common::support::MS;
use common::support::files::Format;
use common::support::harness::program;
use common::support::path::Path as LossyPath;
use common::support::report::Report;
use common::support::traffic::Traffic;
use common::{base_traffic, is_wanted, losing, mixed};

const RUNS: usize = 7;
/// The argument that makes this program the exact join.
const JOIN: &str = "exact-join";

/// Writes `up` and `down`, and returns the packets lost. The point in `doubled` holds each twice.
fn generate(folder: &Path, traffic: Traffic, path: LossyPath, doubled: Option<usize>) -> u64 {
    let format = Format::default();
    std::fs::create_dir_all(folder).unwrap();
    let mut files = ["up", "down"]
        .map(|name| BufWriter::with_capacity(1 << 20, File::create(folder.join(name)).unwrap()));
    files
        .iter_mut()
        .for_each(|file| file.write_all(&format.pcap(&[])).unwrap());
    let (mut record, mut lost) = (Vec::new(), 0);
    let write = |point: usize, packet| {
        record.clear();
        format.pcap_record(&format.link.frame(&packet), &mut record);
        for _ in 0..1 + usize::from(doubled == Some(point)) {
            files[point].write_all(&record).unwrap();
        }
    };
    path.carry(traffic.generate(), traffic.packets, write, |_| lost += 1);
    // Writing back would compete with the runs.
    files
        .into_iter()
        .for_each(|file| file.into_inner().unwrap().sync_all().unwrap());
    lost
}

/// The obvious rival: count each packet's hash in one map. It knows these files' layout only.
fn exact_join() {
    use std::hash::BuildHasher;
    let hasher = foldhash::quality::FixedState::default();
    let mut balances = foldhash::HashMap::<u64, i32>::default();
    for (name, sign) in [("up", 1), ("down", -1)] {
        let mut file = BufReader::with_capacity(1 << 18, File::open(name).unwrap());
        let (mut header, mut frame) = ([0; 24], [0; 512]);
        file.read_exact(&mut header).unwrap();
        while file.read_exact(&mut header[..16]).is_ok() {
            let length = u32::from_le_bytes(header[8..12].try_into().unwrap()) as usize;
            file.read_exact(&mut frame[..length]).unwrap();
            let ip = &mut frame[14..length];
            let (hop_fields, protocol, transport) = if ip[0] >> 4 == 4 {
                (8..12, ip[9], 20)
            } else {
                (7..8, ip[6], 40)
            };
            ip[hop_fields].fill(0);
            ip[transport + if protocol == 6 { 16 } else { 6 }..][..2].fill(0);
            *balances.entry(hasher.hash_one(&*ip)).or_default() += sign;
        }
    }
    println!(
        "{}",
        balances.values().map(|it| it.unsigned_abs()).sum::<u32>()
    );
}

/// A shell command's wall times in seconds, peak memory, and last output.
#[derive(Default)]
struct Runs {
    seconds: Vec<f64>,
    peak_mib: f64,
    output: String,
}

impl Runs {
    fn add(&mut self, folder: &Path, script: &str) {
        let mut command = Command::new("time");
        command
            .args(["-qf", "%M", "-o", "peak", "sh", "-c", script])
            .current_dir(folder)
            .stderr(Stdio::null());
        command
            .env("TAPDIFF", program())
            .env("BENCH", std::env::current_exe().unwrap());
        command.stdout(File::create(folder.join("output")).unwrap());
        let started = Instant::now();
        command.status().unwrap();
        self.seconds.push(started.elapsed().as_secs_f64());
        self.seconds.sort_by(f64::total_cmp);
        let read = |name| std::fs::read_to_string(folder.join(name)).unwrap();
        self.peak_mib = self
            .peak_mib
            .max(read("peak").trim().parse::<f64>().unwrap() / 1024.0);
        self.output = read("output");
    }

    fn median(&self) -> f64 {
        self.seconds[self.seconds.len() / 2]
    }
}

fn compare(case: &str, traffic: Traffic, path: LossyPath, rivals: usize) {
    if !is_wanted(case) {
        return;
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let lost = generate(folder.path(), traffic, path, None);
    let tools = [
        (
            "tcpdump",
            "tcpdump -nr up 'less 1'; tcpdump -nr down 'less 1'",
            RUNS,
        ),
        ("cat", "cat up down >/dev/null", RUNS),
        ("tapdiff", r#""$TAPDIFF" replay --json up down"#, RUNS),
        ("exact join", &format!(r#""$BENCH" {JOIN}"#), 3),
        (
            "tracediff",
            "timeout 120 tracediff pcapfile:up pcapfile:down | grep -c 'Capture: Packet Length'",
            1,
        ),
    ];
    let tools = &tools[..3 + rivals];
    let mut results: Vec<Runs> = tools.iter().map(|_| Runs::default()).collect();
    // In turns, so that a slow spell of the machine falls on all alike.
    for run in 0..RUNS {
        for ((_, script, _), runs) in tools
            .iter()
            .zip(&mut results)
            .filter(|(tool, _)| run < tool.2)
        {
            runs.add(folder.path(), script);
        }
    }
    let report = Report(serde_json::from_str(&results[2].output).unwrap());
    assert_eq!(report.counts("lost").iter().sum::<u64>(), lost);
    results[2].output = lost.to_string();
    println!("{case}: {} packets, {lost} lost", traffic.packets);
    for ((name, ..), runs) in tools.iter().zip(&results) {
        let (seconds, ratio) = (runs.median(), runs.median() / results[0].median());
        println!(
            "  {name:<12}{seconds:>8.3} s{ratio:>8.2} x tcpdump{:>8.1} MiB{:>10}",
            runs.peak_mib,
            runs.output.trim()
        );
    }
    keep_if_asked(folder);
}

/// The base case beside the same with every packet twice upstream, as a mirror port gives it.
fn with_copies(traffic: Traffic, path: LossyPath) {
    if !is_wanted("copies") {
        return;
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut cases = [("without", None), ("with", Some(0))].map(|(name, doubled)| {
        let folder = folder.path().join(name);
        let lost = generate(&folder, traffic, path, doubled);
        (name, folder, lost, Runs::default())
    });
    for _ in 0..RUNS {
        for (_, folder, _, runs) in &mut cases {
            runs.add(folder, r#""$TAPDIFF" replay --json up down"#);
        }
    }
    println!("copies: {} packets", traffic.packets);
    for (name, _, lost, runs) in &cases {
        let report = Report(serde_json::from_str(&runs.output).unwrap());
        assert_eq!(report.counts("lost").iter().sum::<u64>(), *lost);
        let (seconds, ratio) = (runs.median(), runs.median() / cases[0].3.median());
        println!(
            "  {name:<12}{seconds:>8.3} s{ratio:>8.2} x without{:>8.1} MiB{lost:>10}",
            runs.peak_mib
        );
    }
    keep_if_asked(folder);
}

fn keep_if_asked(folder: tempfile::TempDir) {
    if std::env::var_os("TAPDIFF_KEEP").is_some() {
        println!("  kept in {}", folder.keep().display());
    }
}

/// A million packets past each number of points. Each hop loses 0.1%, and each middle capture misses
/// as many.
fn along_paths() {
    if !is_wanted("paths") {
        return;
    }
    let traffic = Traffic {
        packets: 1_000_000,
        ..base_traffic()
    };
    println!("paths: {} packets", traffic.packets);
    for points in [2, 4, 8, 16] {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (format, mut rng) = (Format::default(), fastrand::Rng::with_seed(1));
        let create = |point| {
            BufWriter::new(File::create(folder.path().join(format!("point{point:02}"))).unwrap())
        };
        let mut files: Vec<_> = (0..points).map(create).collect();
        files
            .iter_mut()
            .for_each(|file| file.write_all(&format.pcap(&[])).unwrap());
        let (mut record, mut last_seen) = (Vec::new(), vec![0; points]);
        for (index, mut packet) in traffic.generate().enumerate() {
            let mut strikes = || (1..traffic.packets - 1).contains(&index) && rng.u32(..1000) == 0;
            let mut last = 0;
            for (point, file) in files.iter_mut().enumerate() {
                if point == 0 || point == points - 1 || !strikes() {
                    record.clear();
                    format.pcap_record(&format.link.frame(&packet), &mut record);
                    file.write_all(&record).unwrap();
                    last = point;
                }
                (packet.time, packet.ttl) = (packet.time + MS, packet.ttl - 1);
                if strikes() {
                    break;
                }
            }
            last_seen[last] += 1;
        }
        files
            .into_iter()
            .for_each(|file| file.into_inner().unwrap().sync_all().unwrap());
        let mut runs = Runs::default();
        (0..3).for_each(|_| runs.add(folder.path(), r#""$TAPDIFF" replay --json point*"#));
        let report = Report(serde_json::from_str(&runs.output).unwrap());
        let hops = report.0["hops"]
            .as_array()
            .cloned()
            .unwrap_or(vec![report.0]);
        let lost: Vec<_> = hops
            .into_iter()
            .map(|it| Report(it).counts("lost")[0])
            .collect();
        assert_eq!(lost, last_seen[..points - 1]);
        println!(
            "  {points:>2} points{:>8.3} s{:>8.1} MiB",
            runs.median(),
            runs.peak_mib
        );
    }
}

fn main() {
    if std::env::args().nth(1).as_deref() == Some(JOIN) {
        return exact_join();
    }
    let (base, path) = (base_traffic(), losing(0.001));
    compare("base", base, path, 1);
    compare(
        "TCP",
        Traffic {
            tcp: 1.0,
            reverse: 0.5,
            ..base
        },
        path,
        0,
    );
    with_copies(base, path);
    compare("mixed", mixed(base), path, 1);
    compare("10% loss", base, losing(0.1), 0);
    compare(
        "a million flows",
        Traffic {
            flows: 1_000_000,
            ..base
        },
        path,
        0,
    );
    compare(
        "ten times the packets",
        Traffic {
            packets: 10 * base.packets,
            ..base
        },
        path,
        0,
    );
    along_paths();
    // tracediff takes minutes on the whole, and compares the TTL too.
    let tenth = Traffic {
        packets: base.packets / 10,
        ..base
    };
    compare("a tenth, routed", tenth, path, 2);
    compare("a tenth, bridged", tenth, LossyPath { hops: 0, ..path }, 2);
}
