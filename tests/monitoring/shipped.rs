//! The files in `dashboards/`, each checked by the tool that reads it or by that tool's schema.

use std::collections::BTreeSet;
use std::fs;
use std::process::{Command, Output};

use crate::dashboard::{DASHBOARDS, panels, queries, source};
use crate::prometheus::{self, promtool};
use crate::support::harness::{project_file, require, succeed};

const TYPESCRIPT: &str = "tests/monitoring/schema/node_modules/.bin/tsc";

/// Compiles each dashboard as a literal of Grafana's type, in a file named by its index.
fn type_check(dashboards: &[String]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let types = serde_json::to_string(&project_file("tests/monitoring/schema/types")).unwrap();
    let mut compile = Command::new(project_file(TYPESCRIPT));
    compile.args([
        "--noEmit",
        "--strict",
        "--skipLibCheck",
        "--target",
        "es2022",
    ]);
    compile.args(["--module", "esnext", "--moduleResolution", "bundler"]);
    for (index, json) in dashboards.iter().enumerate() {
        let file = format!("dashboard{index}.ts");
        let code = format!("export const it: import({types}).CheckedDashboard = {json};");
        fs::write(folder.path().join(&file), code).unwrap();
        compile.arg(file);
    }
    compile.current_dir(folder.path()).output().unwrap()
}

#[test]
fn dashboards_fit_grafanas_schema_and_mistakes_do_not() {
    let remedy = "`npm ci --prefix tests/monitoring/schema`";
    if !require(project_file(TYPESCRIPT).exists(), remedy) {
        return;
    }
    let checked = type_check(&DASHBOARDS.map(source));
    assert!(
        checked.status.success(),
        "{}",
        String::from_utf8_lossy(&checked.stdout)
    );

    let mistakes = [
        ("\"graphTooltip\"", "\"graphToolTip\""),
        ("\"timeseries\"", "\"timeserie\""),
        ("\"percentunit\"", "\"ratio\""),
        ("\"bars\"", "\"bar\""),
        ("\"colorMode\"", "\"colourMode\""),
        ("\"showHeader\": true", "\"showHeader\": 1"),
    ];
    let checked =
        type_check(&mistakes.map(|(right, wrong)| source("segment").replacen(right, wrong, 1)));
    let errors = String::from_utf8_lossy(&checked.stdout);
    for (index, (_, wrong)) in mistakes.iter().enumerate() {
        assert!(
            errors.contains(&format!("dashboard{index}.ts")),
            "{wrong} passed"
        );
    }
}

#[test]
fn panels_follow_the_variables_and_do_not_overlap() {
    for dashboard in DASHBOARDS {
        let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
        for panel in panels(dashboard) {
            let title = &panel["title"];
            assert!(ids.insert(panel["id"].as_u64().unwrap()), "{title}");
            let [x, y, w, h] =
                ["x", "y", "w", "h"].map(|it| panel["gridPos"][it].as_u64().unwrap());
            let mut covered = (x..x + w).flat_map(|x| (y..y + h).map(move |y| (x, y)));
            assert!(
                x + w <= 24 && covered.all(|cell| cells.insert(cell)),
                "{title}"
            );
            for query in queries(&panel) {
                assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
                let count = |text| query.matches(text).count();
                assert_eq!(
                    count("tapdiff_"),
                    count(r#"{segment=~"$segment"}"#),
                    "{title}"
                );
                assert_eq!(count("rate("), count("[$__rate_interval])"), "{title}");
            }
        }
    }
}

#[test]
fn the_scrape_configuration_and_alerts_pass_promtool() {
    if !prometheus::is_installed() {
        return;
    }
    succeed(promtool(&["check", "config"]).arg(project_file("dashboards/prometheus.yml")));
    succeed(promtool(&["test", "rules"]).arg(project_file("tests/monitoring/alerts.test.yml")));
}

#[test]
fn every_alert_is_tested_and_documented() {
    let read = |path| fs::read_to_string(project_file(path)).unwrap();
    let (rules, tests) = (
        read("dashboards/alerts.yml"),
        read("tests/monitoring/alerts.test.yml"),
    );
    let manual = read("docs/grafana.md");
    let alerts: Vec<_> = rules
        .lines()
        .filter_map(|it| it.trim().strip_prefix("- alert: "))
        .collect();
    assert_eq!(alerts.len(), manual.matches("| `Tapdiff").count());
    assert_eq!(alerts.len(), rules.matches("description:").count());
    for alert in alerts {
        assert!(
            tests.contains(&format!("alertname=\"{alert}\"")),
            "{alert} never fires in a test"
        );
        assert!(
            manual.contains(&format!("| `{alert}` |")),
            "{alert} is not in the manual"
        );
    }
}
