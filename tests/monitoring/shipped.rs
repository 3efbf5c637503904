//! The files in `dashboards/`, each checked by the tool that reads it or by that tool's schema.

use std::collections::BTreeSet;
use std::fs;
use std::process::{Command, Output};

use serde_json::json;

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

/// promtool starts its samples and its evaluations together, which flatters a short range. So the
/// series have a sample at only some of their seconds.
#[test]
fn alerts_on_rates_fire_at_any_scrape_interval_up_to_a_minute() {
    if !prometheus::is_installed() {
        return;
    }
    let cases = [
        ("TapdiffBlackHole", 300, [0, 100, 0]),
        ("TapdiffSustainedLoss", 840, [95, 5, 0]),
        ("TapdiffSuspectedLoss", 840, [0, 0, 100]),
    ];
    let mut tests = Vec::new();
    for (alert, seconds, rates) in cases {
        for scrape_interval in [1, 15, 30, 45, 60] {
            let series = |(name, rate): (&str, u32)| {
                let sample = |second: u32| match (second + 7) % scrape_interval {
                    0 => (second * rate).to_string(),
                    _ => "_".to_owned(),
                };
                let values: Vec<_> = (0..=seconds).map(sample).collect();
                json!({
                    "series": format!("tapdiff_{name}_packets_total{{segment=\"wan\"}}"),
                    "values": values.join(" "),
                })
            };
            let inputs = ["received", "lost", "suspect"].into_iter().zip(rates);
            tests.push(json!({
                "name": format!("{alert} every {scrape_interval} s"),
                "interval": "1s",
                "input_series": inputs.map(series).collect::<Vec<_>>(),
                "promql_expr_test": [{
                    "expr": format!("count(ALERTS{{alertname=\"{alert}\", alertstate=\"firing\"}})"),
                    "eval_time": format!("{seconds}s"),
                    "exp_samples": [{"labels": "{}", "value": 1}],
                }],
            }));
        }
    }
    let rules = project_file("dashboards/alerts.yml");
    let all = json!({"rule_files": [rules], "evaluation_interval": "1m", "tests": tests});
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, all.to_string()).unwrap();
    succeed(promtool(&["test", "rules"]).arg(file.path()));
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
