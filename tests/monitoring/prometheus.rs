//! A real Prometheus on loopback, and promtool.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde::Deserialize;

use crate::support::harness::{Running, project_file, succeed, wait_for};

/// Whether Prometheus is installed; if not, the test is skipped, or fails in CI.
pub fn is_installed() -> bool {
    let runs = |program| Command::new(program).arg("--version").output().is_ok();
    crate::support::harness::require(
        runs("prometheus") && runs("promtool"),
        "the package prometheus",
    )
}

pub fn promtool(arguments: &[&str]) -> Command {
    let mut command = Command::new("promtool");
    command.args(arguments);
    command
}

/// One element of a query's result.
#[derive(Debug, Deserialize)]
pub struct Sample {
    pub metric: BTreeMap<String, String>,
    value: (f64, String),
}

impl Sample {
    pub fn value(&self) -> f64 {
        self.value.1.parse().unwrap()
    }
}

pub struct Prometheus {
    _process: Running,
    url: String,
}

impl Prometheus {
    /// Runs the project's own configuration, scraping `target` twice a second.
    pub fn scraping(folder: &Path, target: &str) -> Prometheus {
        let mut config = fs::read_to_string(project_file("dashboards/prometheus.yml")).unwrap();
        for (shipped, ours) in [("127.0.0.1:19464", target), ("15s", "500ms")] {
            assert!(config.contains(shipped));
            config = config.replace(shipped, ours);
        }
        fs::copy(
            project_file("dashboards/alerts.yml"),
            folder.join("alerts.yml"),
        )
        .unwrap();
        Prometheus::start(folder, &config)
    }

    /// Serves the samples of an OpenMetrics file.
    pub fn backfilled(folder: &Path, file: &Path) -> Prometheus {
        let mut load = promtool(&["tsdb", "create-blocks-from", "--max-block-duration=168h"]);
        succeed(load.arg("openmetrics").arg(file).arg(folder.join("data")));
        Prometheus::start(folder, "")
    }

    fn start(folder: &Path, config: &str) -> Prometheus {
        fs::write(folder.join("prometheus.yml"), config).unwrap();
        let log = folder.join("prometheus.log");
        let process = Running::start(
            Command::new("prometheus")
                .args([
                    "--config.file=prometheus.yml",
                    "--web.listen-address=127.0.0.1:0",
                ])
                .args([
                    "--storage.tsdb.path=data",
                    "--storage.tsdb.retention.time=100y",
                ])
                .current_dir(folder)
                .stderr(File::create(&log).unwrap()),
        );
        let url = wait_for("Prometheus to start", || {
            let log = fs::read_to_string(&log).unwrap();
            let line = log
                .lines()
                .find(|line| line.contains(r#"msg="Listening on""#))?;
            let address = line.split_once("address=")?.1;
            log.contains("Server is ready")
                .then(|| format!("http://{address}"))
        });
        Prometheus {
            _process: process,
            url,
        }
    }

    /// Evaluates an expression at a time in seconds since 1970, or now.
    pub fn query(&self, expression: &str, time: Option<f64>) -> Vec<Sample> {
        let mut query = promtool(&["query", "instant", "--format=json"]);
        query.args(time.map(|time| format!("--time={time:.3}")));
        serde_json::from_str(&succeed(query.args([&self.url, expression]))).unwrap()
    }

    /// Waits until an expression has a result, and returns its value.
    pub fn wait_for(&self, expression: &str) -> f64 {
        wait_for(expression, || {
            self.query(expression, None).first().map(Sample::value)
        })
    }
}
