//! The live commands' options, after flags and configuration file have been merged and checked.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::capture::CaptureOptions;
use crate::engine::Settings;
use crate::link::Terms;
use crate::model::ByPoint;
use crate::time::Nanos;

/// Where results go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OutputOptions {
    /// Where metrics are served.
    pub listen: SocketAddr,
    /// Write events as JSON lines.
    pub json: bool,
    /// Write a line for each lost packet.
    pub packets: bool,
    /// How many flows get a series of their own.
    pub max_flows: usize,
}

/// Options of `tapdiff watch`.
#[derive(Clone, Debug)]
pub struct WatchOptions {
    /// Each point's interfaces.
    pub interfaces: ByPoint<Vec<String>>,
    /// The `segment` label.
    pub segment: String,
    /// How traffic is measured.
    pub settings: Settings,
    /// How long a packet may take between the points.
    pub max_delay: Nanos,
    /// How to capture.
    pub capture: CaptureOptions,
    /// Where results go.
    pub output: OutputOptions,
    /// The account to switch to when started as root.
    pub user: Option<String>,
}

/// Options of `tapdiff probe`.
#[derive(Clone, Debug)]
pub struct ProbeOptions {
    /// The interfaces to capture on.
    pub interfaces: Vec<String>,
    /// Where collectors connect.
    pub listen: SocketAddr,
    /// The shared secret.
    pub key_file: PathBuf,
    /// How long windows are kept.
    pub history: Nanos,
    /// How traffic is measured.
    pub settings: Settings,
    /// How to capture.
    pub capture: CaptureOptions,
    /// The account to switch to when started as root.
    pub user: Option<String>,
}

/// One segment of a collector.
#[derive(Clone, Debug)]
pub struct SegmentOptions {
    /// The `segment` label.
    pub name: String,
    /// The upstream and the downstream probe, each `host:port`.
    pub probes: [String; 2],
    /// How long a packet may take between them.
    pub max_delay: Nanos,
}

/// Options of `tapdiff collect`.
#[derive(Clone, Debug)]
pub struct CollectOptions {
    /// At least one segment, with distinct names.
    pub segments: Vec<SegmentOptions>,
    /// The shared secret.
    pub key_file: PathBuf,
    /// What the collector's own measurement flags say.
    pub expected: Terms,
    /// The flags that were given, and so must hold at the probes.
    pub given: Vec<&'static str>,
    /// Flags on the command line that each probe has for itself.
    pub for_probes: Vec<&'static str>,
    /// Where results go.
    pub output: OutputOptions,
    /// The account to switch to when started as root.
    pub user: Option<String>,
}
