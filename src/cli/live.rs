//! `tapdiff watch`, `probe` and `collect`: from flags and the configuration file to their options.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use clap::Args;

use super::config::Config;
use super::groups::{Capture, ConfigFile, Measure, Output};
use super::values::{History, InterfaceNames, Listen, Peer};
use crate::link::Terms;
use crate::live::{CollectOptions, ProbeOptions, SegmentOptions, WatchOptions};
use crate::model::ByPoint;
use crate::time::{Nanos, SECOND};

const DEFAULT_HISTORY: Nanos = 90 * SECOND;

pub(super) const WATCH_EXAMPLES: &str = "Examples:
  tapdiff watch --upstream lan0 --downstream wan0
  tapdiff watch --upstream tap0,tap1 --downstream tap2,tap3 --json
  tapdiff watch --config /etc/tapdiff/tapdiff.toml";

pub(super) const PROBE_EXAMPLES: &str = "Example:
  tapdiff probe --interface eth0 --listen 0.0.0.0:19465 --key-file link.key";

pub(super) const COLLECT_EXAMPLES: &str =
    "The probes decide how traffic is measured. Measurement options given here are checked against theirs, \
except --max-delay, which is the collector's own, and --dedup and --mtu, which are each probe's.

Examples:
  tapdiff collect --upstream 192.0.2.1:19465 --downstream 198.51.100.1:19465 --key-file link.key
  tapdiff collect --config /etc/tapdiff/tapdiff.toml";

#[derive(Args)]
struct Common {
    /// The account to switch to when started as root [default: tapdiff, or else nobody]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    measure: Measure,
}

impl Common {
    /// The file, with these flags laid over it.
    fn load(self) -> anyhow::Result<Config> {
        let mut config = self.config.load()?;
        config.user = self.user.or(config.user);
        config.measure = self.measure.or(config.measure);
        Ok(config)
    }
}

/// The output flags of `watch` and `collect`.
#[derive(Args)]
struct EventOutput {
    #[command(flatten)]
    shared: Output,
    /// List each lost packet
    #[arg(long)]
    packets: bool,
}

impl EventOutput {
    fn or(self, file: Output) -> Output {
        let flags = Output {
            packets: self.packets,
            ..self.shared
        };
        flags.or(file)
    }
}

fn required<T>(flag: Option<T>, file: Option<T>, name: &str, key: &str) -> anyhow::Result<T> {
    flag.or(file)
        .with_context(|| format!("{name} is required, or {key} in the file given with --config"))
}

fn interfaces(
    flags: Vec<InterfaceNames>,
    file: Option<InterfaceNames>,
    name: &str,
    key: &str,
) -> anyhow::Result<Vec<String>> {
    let flags = InterfaceNames::join(flags).map_err(|problem| anyhow!("{name}: {problem}"))?;
    Ok(required(flags, file, name, key)?.0)
}

#[derive(Args)]
pub(super) struct Watch {
    /// The interface that forward traffic passes first; several, repeated or with commas, are one point
    #[arg(long, value_name = "IFACE")]
    upstream: Vec<InterfaceNames>,
    /// The interface that it passes second, or several
    #[arg(long, value_name = "IFACE")]
    downstream: Vec<InterfaceNames>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    capture: Capture,
    #[command(flatten)]
    output: EventOutput,
}

impl Watch {
    pub fn options(self) -> anyhow::Result<WatchOptions> {
        let config = self.common.load()?;
        let output = self.output.or(config.output);
        Ok(WatchOptions {
            interfaces: ByPoint::new(
                interfaces(
                    self.upstream,
                    config.watch.upstream,
                    "--upstream",
                    "watch.upstream",
                )?,
                interfaces(
                    self.downstream,
                    config.watch.downstream,
                    "--downstream",
                    "watch.downstream",
                )?,
            ),
            segment: output.segment(),
            settings: config.measure.settings(),
            max_delay: config.measure.max_delay(),
            capture: self.capture.options(config.capture, &config.measure),
            output: output.options(),
            user: config.user,
        })
    }
}

#[derive(Args)]
pub(super) struct Probe {
    /// The interface to capture on; several, repeated or with commas, are one point
    #[arg(long, value_name = "IFACE")]
    interface: Vec<InterfaceNames>,
    /// Where collectors connect
    #[arg(long, value_name = "ADDR")]
    listen: Option<Listen>,
    /// The secret from `tapdiff keygen`
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// How long windows are kept for a collector that is cut off [default: 90s]
    #[arg(long, value_name = "TIME")]
    history: Option<History>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    capture: Capture,
}

impl Probe {
    pub fn options(self) -> anyhow::Result<ProbeOptions> {
        let config = self.common.load()?;
        Ok(ProbeOptions {
            interfaces: interfaces(
                self.interface,
                config.probe.interface,
                "--interface",
                "probe.interface",
            )?,
            listen: required(self.listen, config.probe.listen, "--listen", "probe.listen")?.0,
            key_file: required(self.key_file, config.key_file, "--key-file", "key_file")?,
            history: self
                .history
                .or(config.probe.history)
                .map_or(DEFAULT_HISTORY, |it| it.0),
            settings: config.measure.settings(),
            capture: self.capture.options(config.capture, &config.measure),
            user: config.user,
        })
    }
}

#[derive(Args)]
pub(super) struct Collect {
    /// The probe that forward traffic passes first; takes the place of the file's segments
    #[arg(long, value_name = "ADDR", requires = "downstream")]
    upstream: Option<Peer>,
    /// The probe that it passes second
    #[arg(long, value_name = "ADDR", requires = "upstream")]
    downstream: Option<Peer>,
    /// The secret from `tapdiff keygen`
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    output: EventOutput,
}

impl Collect {
    pub fn options(self) -> anyhow::Result<CollectOptions> {
        let (only, delay_flag) = (
            self.output.shared.segment.clone(),
            self.common.measure.max_delay,
        );
        let Measure { dedup, mtu, .. } = self.common.measure;
        let for_probes = [dedup.then_some("--dedup"), mtu.map(|_| "--mtu")];
        let config = self.common.load()?;
        let output = self.output.or(config.output);
        let max_delay = config.measure.max_delay();
        let segments: Vec<_> = match self.upstream.zip(self.downstream) {
            Some((up, down)) => vec![SegmentOptions {
                name: output.segment(),
                probes: [up.0, down.0],
                max_delay,
            }],
            None => (config.segments.iter())
                .filter(|it| {
                    only.as_ref()
                        .is_none_or(|only| only.0 == it.name.get_ref().0)
                })
                .map(|it| SegmentOptions {
                    name: it.name.get_ref().0.clone(),
                    probes: [&it.upstream, &it.downstream]
                        .map(|end| config.points[end.get_ref()].0.clone()),
                    max_delay: delay_flag.or(it.max_delay).map_or(max_delay, |it| it.0),
                })
                .collect(),
        };
        match only {
            _ if !segments.is_empty() => {}
            Some(only) if !config.segments.is_empty() => {
                bail!("the configuration has no segment {:?}", only.0)
            }
            _ => bail!(
                "--upstream and --downstream are required, or [[segments]] in the file given with --config"
            ),
        }
        Ok(CollectOptions {
            segments,
            key_file: required(self.key_file, config.key_file, "--key-file", "key_file")?,
            given: config.measure.given(),
            for_probes: for_probes.into_iter().flatten().collect(),
            expected: Terms {
                settings: config.measure.settings(),
                filter: config.measure.filter,
            },
            output: output.options(),
            user: config.user,
        })
    }
}
