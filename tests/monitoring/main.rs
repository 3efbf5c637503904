//! The metrics, dashboards and alerts, against a real Prometheus.

mod dashboard;
mod prometheus;
mod scraping;
mod shipped;
#[path = "../support/mod.rs"]
pub mod support;
