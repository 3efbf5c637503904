//! Running `tapdiff replay` and reading its JSON.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use super::files::Format;
use super::frames::Link;
use super::harness::{succeed, tapdiff};
use super::oracle::Outcome;
use super::path::Trace;

pub const DIRECTIONS: [&str; 2] = ["forward", "reverse"];

/// Two captures in a temporary folder.
pub struct Pair(tempfile::TempDir);

impl Pair {
    pub fn new(files: [Vec<u8>; 2]) -> Pair {
        let pair = Pair(tempfile::tempdir().unwrap());
        ["up", "down"]
            .into_iter()
            .zip(files)
            .for_each(|(name, bytes)| std::fs::write(pair.path(name), bytes).unwrap());
        pair
    }

    pub fn of(trace: &Trace) -> Pair {
        Pair::in_formats(trace, [Format::default(); 2])
    }

    pub fn on_links(trace: &Trace, links: [Link; 2]) -> Pair {
        Pair::in_formats(
            trace,
            links.map(|link| Format {
                link,
                ..Format::default()
            }),
        )
    }

    pub fn in_formats(trace: &Trace, formats: [Format; 2]) -> Pair {
        Pair::new(
            [0, 1].map(|point| {
                formats[point].pcap(&formats[point].link.frames(&trace.points[point]))
            }),
        )
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `tapdiff replay` in the folder, where the captures are `up` and `down`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = tapdiff(&["replay"]);
        command.args(arguments).current_dir(self.0.path());
        command
    }

    pub fn replay(&self, flags: &[&str]) -> Report {
        Report::of(self.command(&["up", "down"]).args(flags))
    }
}

pub struct Report(pub Value);

impl Report {
    pub fn of_files(up: &Path, down: &Path, flags: &[&str]) -> Report {
        Report::of(tapdiff(&["replay"]).args([up, down]).args(flags))
    }

    /// Runs a replay, and checks what holds for every report.
    #[track_caller]
    pub fn of(command: &mut Command) -> Report {
        let report = Report(serde_json::from_str(&succeed(command.arg("--json"))).unwrap());
        for (index, direction) in DIRECTIONS.into_iter().enumerate() {
            let count = |name| report.counts(name)[index];
            let unaccounted = count("sent").checked_sub(count("received") + count("lost"));
            assert!(
                unaccounted.is_some_and(|it| it <= count("unconfirmed")),
                "{}",
                report.0["directions"]
            );
            let causes = report
                .list("causes")
                .iter()
                .filter(|it| it["direction"] == direction);
            let explained: u64 = causes.filter_map(|it| it["packets"].as_u64()).sum();
            assert_eq!(explained, count("lost"), "{}", report.0["causes"]);
            for name in ["sent", "lost"] {
                let steps = report.0["timeline"][direction][name].as_array().unwrap();
                assert_eq!(
                    steps.iter().filter_map(Value::as_u64).sum::<u64>(),
                    count(name),
                    "{name} over time"
                );
            }
        }
        report
    }

    pub fn counts(&self, name: &str) -> [u64; 2] {
        DIRECTIONS.map(|direction| self.0["directions"][direction][name].as_u64().unwrap())
    }

    pub fn list(&self, name: &str) -> &[Value] {
        self.0[name].as_array().unwrap()
    }

    /// The message of a warning, of something detected, or of a reason for unconfirmed packets.
    pub fn notice(&self, list: &str, code: &str) -> Option<&str> {
        self.list(list)
            .iter()
            .find(|it| it["code"] == code || it["reason"] == code)?["message"]
            .as_str()
    }

    pub fn outcome(&self) -> Outcome {
        let [lost, unexpected, unconfirmed] =
            ["lost", "unexpected", "unconfirmed"].map(|name| self.counts(name));
        let mut outcome = Outcome {
            lost,
            unexpected,
            unconfirmed,
            ..Outcome::default()
        };
        for flow in self.list("flows") {
            outcome.add_flow(
                flow_name(flow),
                flow["lost_packets"].as_u64().unwrap(),
                flow["lost_bytes"].as_u64().unwrap(),
            );
        }
        outcome
    }
}

/// As [`super::packet::Packet::flow`] spells it.
pub fn flow_name(flow: &Value) -> String {
    let text = |name: &str| flow[name].as_str().unwrap_or_default();
    let end = |name: &str| {
        SocketAddr::new(
            text(name).parse().unwrap(),
            flow[format!("{name}_port")].as_u64().unwrap_or(0) as u16,
        )
    };
    format!(
        "{} {} {} > {}",
        text("direction"),
        text("protocol"),
        end("src"),
        end("dst")
    )
}
