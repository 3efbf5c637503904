//! Prometheus metrics and the HTTP server that publishes them.

mod backfill;
mod catalog;
mod delays;
mod flows;
mod metrics;
mod play;
mod process;
mod segment;
mod server;
mod steps;

pub use backfill::write_openmetrics;
pub use metrics::{Metrics, SegmentMetrics};
pub use play::play;
pub use server::{DEFAULT_LISTEN, Server};
