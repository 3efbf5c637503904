//! A replay's metrics, through Prometheus to the dashboards' panels.

use std::collections::BTreeSet;
use std::fs::{self, File};

use crate::dashboard::View;
use crate::prometheus::{self, Prometheus, promtool};
use crate::support::harness::{Daemon, http_get, metric, project_file, succeed, wait_for};
use crate::support::oracle::Outcome;
use crate::support::path::{Path, Trace};
use crate::support::report::{DIRECTIONS, Pair};
use crate::support::traffic::Traffic;
use crate::support::{SECOND, START};

/// A minute in which twelve flows lose packets.
fn trace() -> Trace {
    let traffic = Traffic {
        packets: 6000,
        per_second: 100,
        flows: 6,
        ..Traffic::default()
    };
    Path {
        loss: 0.02,
        spared: 1500,
        ..Path::default()
    }
    .trace(traffic)
}

fn assert_panels_give(view: &View<'_>, truth: &Outcome) {
    view.assert_every_query_has_data();
    for (direction, lost) in DIRECTIONS.into_iter().zip(truth.lost) {
        let shown = view
            .value("segment", "Lost packets", ("direction", direction))
            .unwrap();
        assert_eq!(shown.round() as u64, lost, "{direction}");
    }
    assert_eq!(
        view.panel("overview", "Lost packets")[0].value().round() as u64,
        truth.lost.iter().sum::<u64>()
    );
    let mut shown: Vec<u64> = view
        .panel("segment", "Worst flows")
        .iter()
        .map(|it| it.value().round() as u64)
        .collect();
    let mut lost: Vec<u64> = truth.flows.values().map(|it| it.0).collect();
    shown.sort_unstable();
    lost.sort_unstable();
    assert_eq!(shown, lost, "every flow's losses, its first included");
}

#[test]
fn a_scraped_replay_fills_the_dashboards_with_the_known_numbers() {
    if !prometheus::is_installed() {
        return;
    }
    let (trace, folder) = (trace(), tempfile::tempdir().unwrap());
    let (pair, truth) = (Pair::of(&trace), Outcome::losing(&trace.lost));
    // The port is chosen first, so that the play need not begin before Prometheus does.
    let address = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string();
    let prometheus = Prometheus::scraping(folder.path(), &address);
    prometheus.wait_for("up");
    let player = Daemon::start(
        &mut pair.command(&["up", "down", "--speed", "6", "--listen", &address]),
        "/metrics",
    );
    wait_for("the report", || {
        player.output().contains("lost of").then_some(())
    });
    let sent: u64 = trace.sent().iter().sum();
    prometheus.wait_for(&format!(
        "sum(tapdiff_sent_packets_total offset 1s) == {sent}"
    ));
    let end = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    assert_panels_give(
        &View {
            prometheus: &prometheus,
            end,
            seconds: 120,
        },
        &truth,
    );
    player.stop();
}

#[test]
fn a_backfill_has_the_known_numbers_at_the_original_times() {
    if !prometheus::is_installed() {
        return;
    }
    let (trace, folder) = (trace(), tempfile::tempdir().unwrap());
    let pair = Pair::of(&trace);
    succeed(&mut pair.command(&["up", "down", "--openmetrics", "series"]));
    let prometheus = Prometheus::backfilled(folder.path(), &pair.path("series"));
    let end = (START / SECOND + 70) as f64;
    assert_panels_give(
        &View {
            prometheus: &prometheus,
            end,
            seconds: 120,
        },
        &Outcome::losing(&trace.lost),
    );
}

#[test]
fn the_scrape_is_clean_and_is_what_the_manual_lists() {
    let pair = Pair::of(&trace());
    let arguments = [
        "up",
        "down",
        "--speed",
        "1000",
        "--listen",
        "127.0.0.1:0",
        "--segment",
        "a\"b\\c\n{d}",
    ];
    let player = Daemon::start(&mut pair.command(&arguments), "/metrics");
    wait_for("the report", || {
        player.output().contains("lost of").then_some(())
    });
    let scrape = http_get(&player.metrics_address(), "/metrics");
    let lost = |name| DIRECTIONS.map(|it| metric(&scrape, name, &[it]) as u64);
    let truth = Outcome::losing(&trace().lost).lost;
    assert_eq!(lost("tapdiff_lost_by_cause_packets_total"), truth);
    assert!(scrape.contains(r#"segment="a\"b\\c\n{d}""#));

    let describe = |line: &str| {
        let (name, kind) = line.strip_prefix("# TYPE ")?.split_once(' ')?;
        let series = scrape.lines().find_map(|it| {
            it.strip_prefix(name)
                .filter(|it| it.starts_with(['{', ' ']))
        })?;
        let labels = series
            .split("=\"")
            .filter(|_| series.starts_with('{'))
            .filter_map(|it| it.rsplit_once([',', '{']));
        Some((
            name.to_owned(),
            kind.to_owned(),
            labels
                .map(|it| it.1.to_owned())
                .filter(|it| !it.contains('}'))
                .collect::<BTreeSet<_>>(),
        ))
    };
    let manual = fs::read_to_string(project_file("docs/metrics.md"))
        .unwrap()
        .replace('`', "");
    let listed = manual.lines().filter_map(|line| {
        match line.split('|').map(str::trim).collect::<Vec<_>>()[..] {
            [_, name, kind @ ("counter" | "gauge"), labels, ..] => Some((
                name.to_owned(),
                kind.to_owned(),
                labels.split_terminator(", ").map(str::to_owned).collect(),
            )),
            _ => None,
        }
    });
    assert_eq!(
        scrape.lines().filter_map(describe).collect::<BTreeSet<_>>(),
        listed.collect()
    );

    if prometheus::is_installed() {
        fs::write(pair.path("scrape"), &scrape).unwrap();
        succeed(promtool(&["check", "metrics"]).stdin(File::open(pair.path("scrape")).unwrap()));
    }
}
