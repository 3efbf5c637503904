//! The numbers that the measuring threads update and the server reads.
//!
//! A segment has one lock, held for a whole verdict and for a whole snapshot, so no scrape sees a
//! window half counted. Nothing is written to a socket while it is held.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use super::catalog::{self, Family, Kind, Sample};
use super::process::{self, unix_time};
use super::segment::Segment;
use crate::model::{Event, Point};
use crate::time::{Time, nanos};

/// Every metric of the process. Clones share their numbers.
#[derive(Clone)]
pub struct Metrics(Arc<Shared>);

struct Shared {
    max_flows: usize,
    start_time: f64,
    segments: Mutex<BTreeMap<String, SegmentMetrics>>,
    is_ready: AtomicBool,
    dropped_events: AtomicU64,
}

impl Metrics {
    /// No segments yet, and not ready. Each segment will show its worst `max_flows` flows.
    pub fn new(max_flows: usize) -> Metrics {
        Metrics(Arc::new(Shared {
            max_flows,
            start_time: unix_time(),
            segments: Mutex::default(),
            is_ready: AtomicBool::new(false),
            dropped_events: AtomicU64::new(0),
        }))
    }

    /// The segment of this name, which is added with its series at zero if it is new.
    pub fn segment(&self, name: &str) -> SegmentMetrics {
        self.register(name, Some(Instant::now()))
    }

    /// A segment whose flows and delays never expire, for a replay.
    pub(super) fn lasting_segment(&self, name: &str) -> SegmentMetrics {
        self.register(name, None)
    }

    fn register(&self, name: &str, started: Option<Instant>) -> SegmentMetrics {
        let new = || SegmentMetrics {
            state: Arc::new(Mutex::new(Segment::new(name, self.0.max_flows))),
            started,
        };
        lock(&self.0.segments)
            .entry(name.to_owned())
            .or_insert_with(new)
            .clone()
    }

    /// Sets what `/-/ready` answers.
    pub fn set_ready(&self, is_ready: bool) {
        self.0.is_ready.store(is_ready, Ordering::Relaxed);
    }

    pub(super) fn is_ready(&self) -> bool {
        self.0.is_ready.load(Ordering::Relaxed)
    }

    /// Counts event lines that a blocked output could not take.
    pub fn add_dropped_events(&self, events: u64) {
        self.0.dropped_events.fetch_add(events, Ordering::Relaxed);
    }

    /// The body of `/metrics`, in Prometheus's text format.
    pub(super) fn scrape(&self) -> prometheus::Result<String> {
        let mut families: BTreeMap<&Family, Vec<Metric>> = BTreeMap::new();
        let mut add = |sample: Sample| {
            families
                .entry(sample.family)
                .or_default()
                .push(metric(sample))
        };
        let segments: Vec<_> = lock(&self.0.segments).values().cloned().collect();
        for segment in segments {
            let samples = segment.lock().samples(segment.now());
            samples.into_iter().for_each(&mut add);
        }
        let dropped_events = self.0.dropped_events.load(Ordering::Relaxed);
        add(catalog::DROPPED_EVENTS.sample(&[], dropped_events as f64));
        add(catalog::BUILD_INFO.sample(&[("version", env!("CARGO_PKG_VERSION"))], 1.0));
        process::samples(self.0.start_time).for_each(add);
        let families: Vec<_> = families.into_iter().map(metric_family).collect();
        TextEncoder::new().encode_to_string(&families)
    }
}

/// The metrics of one segment. Clones share their numbers.
#[derive(Clone)]
pub struct SegmentMetrics {
    state: Arc<Mutex<Segment>>,
    /// The zero of the clock that flows and delays expire by; `None` stops that clock.
    started: Option<Instant>,
}

impl SegmentMetrics {
    /// Takes in what the segment's reconciler reported.
    pub fn record(&self, event: &Event) {
        match event {
            Event::Verdict(verdict) => {
                let mut segment = self.lock();
                segment.settle(verdict, self.now());
                segment.last_window = unix_time();
            }
            Event::Cause(diagnosis) => self.lock().add_cause(diagnosis),
            Event::Status(point, status) => self.lock().points[*point as usize].capture = *status,
            Event::Warning(_) | Event::Detected(_) => {}
        }
    }

    /// Counts bytes sent to or received from a point's probe.
    pub fn add_link_bytes(&self, point: Point, bytes: u64) {
        self.lock().points[point as usize].link_bytes += bytes;
    }

    /// Says whether a point's probe is connected. A point counts as local, and so as connected,
    /// until the first call.
    pub fn set_probe_up(&self, point: Point, is_up: bool) {
        self.lock().points[point as usize].is_probe_down = !is_up;
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Segment> {
        lock(&self.state)
    }

    fn now(&self) -> Time {
        Time(self.started.map_or(0, |started| nanos(started.elapsed())))
    }
}

/// Counters stay usable after a panic elsewhere, and must not pass it on to the capture.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn metric(sample: Sample) -> Metric {
    let pair = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value);
        pair
    };
    let mut metric = Metric::from_label(sample.labels.into_iter().map(pair).collect());
    match sample.family.kind {
        Kind::Counter => {
            let mut counter = Counter::default();
            counter.set_value(sample.value);
            metric.set_counter(counter);
        }
        Kind::Gauge => {
            let mut gauge = Gauge::default();
            gauge.set_value(sample.value);
            metric.set_gauge(gauge);
        }
    }
    metric
}

fn metric_family((family, metrics): (&Family, Vec<Metric>)) -> MetricFamily {
    let mut encoded = MetricFamily::default();
    encoded.set_name(family.name.to_owned());
    encoded.set_help(family.help.to_owned());
    encoded.set_field_type(match family.kind {
        Kind::Counter => MetricType::COUNTER,
        Kind::Gauge => MetricType::GAUGE,
    });
    encoded.set_metric(metrics);
    encoded
}
