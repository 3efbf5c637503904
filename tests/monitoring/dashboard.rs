//! The dashboards' queries, filled in as Grafana would.

use std::fs;

use serde_json::Value;

use crate::prometheus::{Prometheus, Sample};
use crate::support::harness::project_file;

pub const DASHBOARDS: [&str; 2] = ["overview", "segment"];

pub fn source(dashboard: &str) -> String {
    fs::read_to_string(project_file(&format!("dashboards/{dashboard}.json"))).unwrap()
}

pub fn panels(dashboard: &str) -> Vec<Value> {
    let mut dashboard: Value = serde_json::from_str(&source(dashboard)).unwrap();
    serde_json::from_value(dashboard["panels"].take()).unwrap()
}

/// A panel's queries; a row has none.
pub fn queries(panel: &Value) -> impl Iterator<Item = &str> {
    let targets = panel["targets"].as_array().into_iter().flatten();
    targets.map(|target| target["expr"].as_str().unwrap())
}

/// What a user has chosen in Grafana: all segments, over the `seconds` before `end`.
pub struct View<'a> {
    pub prometheus: &'a Prometheus,
    pub end: f64,
    pub seconds: u64,
}

impl View<'_> {
    /// The result of a query, for a graph with a single step.
    pub fn run(&self, query: &str) -> Vec<Sample> {
        let mut query = query.replace("$segment", ".*");
        for variable in ["$__range", "$__rate_interval", "$__interval"] {
            query = query.replace(variable, &format!("{}s", self.seconds));
        }
        self.prometheus.query(&query, Some(self.end))
    }

    /// The result of a panel's first query.
    pub fn panel(&self, dashboard: &str, title: &str) -> Vec<Sample> {
        let panels = panels(dashboard);
        let panel = panels
            .iter()
            .find(|panel| panel["title"] == title)
            .expect(title);
        self.run(queries(panel).next().unwrap())
    }

    /// The value of a panel's one series that has this label, if it has such a series.
    pub fn value(&self, dashboard: &str, title: &str, (label, text): (&str, &str)) -> Option<f64> {
        let mut samples = self.panel(dashboard, title);
        samples.retain(|sample| sample.metric.get(label).is_some_and(|it| it == text));
        assert!(samples.len() <= 1, "{title}: {samples:?}");
        samples.first().map(Sample::value)
    }

    pub fn assert_every_query_has_data(&self) {
        for dashboard in DASHBOARDS {
            for panel in panels(dashboard) {
                for query in queries(&panel) {
                    let samples = self.run(query);
                    let has_data = samples.iter().any(|sample| sample.value().is_finite());
                    assert!(has_data, "{dashboard}, {}: {samples:?}", panel["title"]);
                }
            }
        }
    }
}
