//! Captures that real networks and other programs made. They are kept outside the project.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Once;

use serde_json::Value;

use crate::support::harness::{has_program, project_file, succeed, tapdiff};
use crate::support::report::{DIRECTIONS, Report};

/// Where the captures are, every folder must be. Where they are not, that is said once, and is no
/// failure even in CI: they are not distributed.
pub fn folder(name: &str) -> Option<PathBuf> {
    static SAID: Once = Once::new();
    let named = std::env::var_os("TAPDIFF_CAPTURES").map(PathBuf::from);
    let usual = Some(project_file("../shared/captures")).filter(|it| it.is_dir());
    let Some(root) = named.or(usual) else {
        let line =
            "SKIPPED the tests on recorded captures, which are not distributed (TAPDIFF_CAPTURES)";
        // The test runner would swallow `eprintln!`.
        SAID.call_once(|| _ = writeln!(std::io::stderr(), "{line}"));
        return None;
    };
    let folder = root.join(name);
    assert!(folder.is_dir(), "{} is missing", folder.display());
    Some(folder)
}

fn replay(folder: &std::path::Path, flags: &[&str]) -> Report {
    let extension = if folder.join("upstream.pcap").exists() {
        "pcap"
    } else {
        "pcapng"
    };
    let [up, down] =
        ["upstream", "downstream"].map(|name| folder.join(name).with_extension(extension));
    Report::of_files(&up, &down, flags)
}

/// Lost packets by direction and by the server's protocol and port.
fn by_service(report: &Report) -> BTreeMap<String, u64> {
    let mut lost = BTreeMap::new();
    for flow in report.list("flows") {
        let port = &flow[if flow["direction"] == "forward" {
            "dst_port"
        } else {
            "src_port"
        }];
        let service = format!(
            "{} {}/{port}",
            flow["direction"].as_str().unwrap(),
            flow["protocol"].as_str().unwrap()
        );
        *lost.entry(service).or_default() += flow["lost_packets"].as_u64().unwrap();
    }
    lost
}

#[test]
fn lab_pairs_equal_the_routers_counters() {
    let Some(lab) = folder("lab") else { return };
    let nets = [
        "--strict",
        "--upstream-net",
        "192.0.2.0/24",
        "--upstream-net",
        "2001:db8:1::/64",
    ];
    let pairs: Vec<_> = fs::read_dir(lab)
        .unwrap()
        .map(|it| it.unwrap().path())
        .collect();
    assert!(pairs.len() >= 10);
    for (pair, flags) in pairs
        .iter()
        .flat_map(|pair| [(pair, &nets[..1]), (pair, &nets[..])])
    {
        let truth: Value =
            serde_json::from_slice(&fs::read(pair.join("truth.json")).unwrap()).unwrap();
        let report = replay(pair, flags);
        assert_eq!(
            report.counts("lost"),
            DIRECTIONS.map(|it| truth["lost"][it].as_u64().unwrap()),
            "{pair:?}"
        );
        assert_eq!(
            report.counts("unexpected"),
            [0, if pair.ends_with("reject") { 7 } else { 0 }],
            "{pair:?}"
        );
        assert_eq!(report.counts("unconfirmed"), [0, 0], "{pair:?}");
        let found = by_service(&report);
        for direction in DIRECTIONS {
            for (service, lost) in truth["lost_by_service"][direction]
                .as_object()
                .into_iter()
                .flatten()
            {
                assert_eq!(
                    found.get(&format!("{direction} {service}")).unwrap_or(&0),
                    &lost["packets"].as_u64().unwrap(),
                    "{pair:?} {service}"
                );
            }
        }
    }
}

#[test]
fn public_pairs_need_no_flags() {
    let Some(public) = folder("public") else {
        return;
    };
    for (pair, lost) in [
        ("router-tcp-loss", 76),
        ("quic-ppp", 0),
        ("tcp-ppp-queue", 0),
        ("ping-delay", 0),
        ("ttl-clock-49s", 0),
    ] {
        let report = replay(&public.join(pair), &[]);
        assert_eq!(
            [report.counts("lost"), report.counts("unexpected")],
            [[lost, 0], [0, 0]],
            "{pair}"
        );
    }
}

#[test]
fn in_every_format_a_removed_packet_is_found() {
    let Some(formats) = folder("formats").filter(|_| has_program("editcap")) else {
        return;
    };
    let scratch = tempfile::tempdir().unwrap();
    let (without, mut found) = (scratch.path().join("without"), 0);
    for file in fs::read_dir(formats).unwrap().map(|it| it.unwrap().path()) {
        let output = tapdiff(&["replay", "--json"])
            .args([&file, &file])
            .output()
            .unwrap();
        if !output.status.success() {
            let message = String::from_utf8_lossy(&output.stderr);
            assert!(message.contains("holds no"), "{message}");
            continue;
        }
        let same = Report(serde_json::from_slice(&output.stdout).unwrap());
        assert_eq!(
            ["lost", "unexpected", "unconfirmed"].map(|it| same.counts(it)),
            [[0, 0]; 3],
            "{file:?}"
        );
        let capture = &same.0["captures"]["upstream"];
        let is_all_monitored = capture["skipped"]
            .as_object()
            .unwrap()
            .values()
            .all(|it| it == 0);
        if let (frames @ 3.., true) = (capture["frames"].as_u64().unwrap(), is_all_monitored) {
            succeed(
                Command::new("editcap")
                    .args([&file, &without])
                    .arg((frames / 2 + 1).to_string()),
            );
            let report = Report::of_files(&file, &without, &["--strict"]);
            assert_eq!(
                [
                    report.counts("lost").iter().sum::<u64>(),
                    report.counts("unexpected").iter().sum()
                ],
                [1, 0],
                "{file:?}"
            );
            found += 1;
        }
    }
    assert!(found >= 15, "{found}");
}

#[test]
fn recorded_faults_get_their_causes() {
    let Some(faults) = folder("faults") else {
        return;
    };
    let cases: Vec<_> = fs::read_dir(faults)
        .unwrap()
        .map(|it| it.unwrap().path())
        .collect();
    assert!(cases.len() >= 18);
    for case in cases {
        let truth: Value =
            serde_json::from_slice(&fs::read(case.join("truth.json")).unwrap()).unwrap();
        let [up, down] = ["upstream.pcap.gz", "downstream.pcap.gz"].map(|it| case.join(it));
        let mut named = serde_json::json!({"forward": {}, "reverse": {}});
        for it in Report::of_files(&up, &down, &["--same-time"]).list("causes") {
            named[it["direction"].as_str().unwrap()][it["cause"].as_str().unwrap()] =
                it["packets"].clone();
        }
        assert_eq!(named, truth["causes"], "{case:?}");
    }
}
