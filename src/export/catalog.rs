//! Every metric's name, type and help text. `docs/metrics.md` is tested against the scrape.

/// How a metric's value moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Counter,
    Gauge,
}

/// One metric.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Family {
    pub name: &'static str,
    pub kind: Kind,
    pub help: &'static str,
}

/// Label names with their values, which may hold any text.
pub(super) type Labels = Vec<(&'static str, String)>;

/// The present value of one series.
#[derive(Debug)]
pub(super) struct Sample {
    pub family: &'static Family,
    pub labels: Labels,
    pub value: f64,
}

impl Family {
    pub fn sample(&'static self, labels: &[(&'static str, &str)], value: f64) -> Sample {
        let own = |&(name, text): &(&'static str, &str)| (name, text.to_owned());
        Sample {
            family: self,
            labels: labels.iter().map(own).collect(),
            value,
        }
    }
}

const fn counter(name: &'static str, help: &'static str) -> Family {
    Family {
        name,
        kind: Kind::Counter,
        help,
    }
}

const fn gauge(name: &'static str, help: &'static str) -> Family {
    Family {
        name,
        kind: Kind::Gauge,
        help,
    }
}

pub(super) const SENT: Family = counter(
    "tapdiff_sent_packets_total",
    "Packets that their first point saw.",
);
pub(super) const RECEIVED: Family = counter(
    "tapdiff_received_packets_total",
    "Packets that both points saw.",
);
pub(super) const LOST: Family = counter(
    "tapdiff_lost_packets_total",
    "Packets that their first point saw and their second did not.",
);
pub(super) const LOST_BYTES: Family =
    counter("tapdiff_lost_bytes_total", "IP bytes of the lost packets.");
pub(super) const LOST_BY_CAUSE: Family = counter(
    "tapdiff_lost_by_cause_packets_total",
    "Lost packets by their likely cause, which may take some seconds to tell.",
);
pub(super) const UNATTRIBUTED: Family = counter(
    "tapdiff_unattributed_packets_total",
    "Lost packets that were counted but could not be given to a flow.",
);
pub(super) const UNEXPECTED: Family = counter(
    "tapdiff_unexpected_packets_total",
    "Packets that only their second point saw.",
);
pub(super) const UNCONFIRMED: Family = counter(
    "tapdiff_unconfirmed_packets_total",
    "Packets that one point saw while the other could not have seen them.",
);
pub(super) const SUSPECT: Family = counter(
    "tapdiff_suspect_packets_total",
    "Unconfirmed packets that may well be lost.",
);
pub(super) const ALTERED: Family = counter(
    "tapdiff_altered_packets_total",
    "Received packets that arrived changed.",
);
pub(super) const UNCONFIRMED_BY_REASON: Family = counter(
    "tapdiff_unconfirmed_by_reason_packets_total",
    "Unconfirmed packets of both directions, by reason.",
);
pub(super) const FLOW_LOST: Family = counter(
    "tapdiff_flow_lost_packets_total",
    "Lost packets of each of the worst flows, estimates included.",
);
pub(super) const FLOW_ESTIMATED: Family = counter(
    "tapdiff_flow_estimated_packets_total",
    "The part of a flow's lost packets that is an estimate.",
);
pub(super) const DELAY_MEDIAN: Family = gauge(
    "tapdiff_delay_median_seconds",
    "Median one-way delay of the packets timed lately.",
);
pub(super) const DELAY_P99: Family = gauge(
    "tapdiff_delay_p99_seconds",
    "99th percentile of the one-way delay of the packets timed lately.",
);
pub(super) const WINDOWS: Family = counter(
    "tapdiff_windows_total",
    "Settled windows, by how well they could be settled.",
);
pub(super) const LAST_WINDOW: Family = gauge(
    "tapdiff_last_window_timestamp_seconds",
    "Unix time at which a window was last settled; 0 before the first.",
);
pub(super) const CAPTURE_UP: Family = gauge(
    "tapdiff_capture_up",
    "Whether the point is known to be capturing.",
);
pub(super) const CAPTURE_DROPPED: Family = counter(
    "tapdiff_capture_dropped_packets_total",
    "Packets that the capture itself dropped. They are not network loss.",
);
pub(super) const BLIND: Family = counter(
    "tapdiff_blind_seconds_total",
    "Time in which the point may have missed packets.",
);
pub(super) const SKIPPED: Family = counter(
    "tapdiff_skipped_packets_total",
    "Frames that are not monitored, by reason.",
);
pub(super) const PROBE_UP: Family = gauge(
    "tapdiff_probe_up",
    "Whether the point's probe is connected; always 1 where the capture is local.",
);
pub(super) const LINK_BYTES: Family = counter(
    "tapdiff_link_bytes_total",
    "Bytes exchanged with the point's probe, both ways.",
);
pub(super) const DROPPED_EVENTS: Family = counter(
    "tapdiff_dropped_events_total",
    "Event lines that were dropped because their output was blocked.",
);
pub(super) const BUILD_INFO: Family = gauge(
    "tapdiff_build_info",
    "Always 1; the label gives the version.",
);
pub(super) const PROCESS_CPU: Family = counter(
    "process_cpu_seconds_total",
    "User and system CPU time of the process.",
);
pub(super) const PROCESS_MEMORY: Family = gauge(
    "process_resident_memory_bytes",
    "Resident memory of the process.",
);
pub(super) const PROCESS_START: Family = gauge(
    "process_start_time_seconds",
    "Unix time at which the process began to measure.",
);
