//! Prometheus metrics and the HTTP server that publishes them.
