//! Groups of options that several commands share. Each is also a table of the configuration file.

use std::path::PathBuf;

use clap::Args;
use serde::Deserialize;

use super::config::Config;
use super::values::{Interval, Listen, MaxDelay, Name, Net, Number};
use crate::capture::CaptureOptions;
use crate::engine::Settings;
use crate::export::DEFAULT_LISTEN;
use crate::live::OutputOptions;
use crate::packet::Decoder;
use crate::time::{Nanos, SECOND};

const DEFAULT_MAX_FLOWS: u32 = 50;
const DEFAULT_BUFFER_MIB: u32 = 32;

#[derive(Args)]
pub(super) struct ConfigFile {
    /// Read settings from a TOML file; flags take precedence (`tapdiff sample-config` prints one)
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ConfigFile {
    pub fn load(&self) -> anyhow::Result<Config> {
        self.config
            .as_deref()
            .map_or_else(|| Ok(Config::default()), Config::load)
    }
}

#[derive(Args, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Measurement")]
pub(super) struct Measure {
    /// Packets from this network travel forward, all others in reverse; repeatable
    #[arg(long = "upstream-net", value_name = "CIDR")]
    pub upstream_nets: Vec<Net>,
    /// Monitor only packets that match this BPF expression
    #[arg(long, value_name = "BPF")]
    pub filter: Option<String>,
    /// How long a packet may take between the points before it is lost [default: 1s]
    #[arg(long, value_name = "TIME")]
    pub max_delay: Option<MaxDelay>,
    /// The longest that a window stays open [default: 1s]
    #[arg(long, value_name = "TIME")]
    pub interval: Option<Interval>,
    /// How many differing packets a window's table can list [default: 4096]
    #[arg(long, value_name = "N")]
    pub capacity: Option<Number<1, 1_048_576>>,
    /// Match packets without their addresses and ports (replay detects this)
    #[arg(long)]
    pub nat: bool,
    /// Match packets without TCP sequence numbers, for firewalls that randomise them
    #[arg(long)]
    pub ignore_tcp_seq: bool,
    /// Match packets without the IPv4 ID, for firewalls that rewrite it
    #[arg(long)]
    pub ignore_ip_id: bool,
    /// Unwrap VXLAN, Geneve, GRE, GTP-U and IP-in-IP
    #[arg(long)]
    pub decap: bool,
    /// Monitor routable multicast too
    #[arg(long)]
    pub multicast: bool,
    /// Remove the copies that a mirror port or `-i any` adds
    #[arg(long)]
    pub dedup: bool,
    /// The wire's MTU, for cutting offloaded packets [default: the interface's, or learned]
    #[arg(long, value_name = "BYTES")]
    pub mtu: Option<Number<576, 65_535>>,
}

impl Measure {
    /// These flags, with the file's values where none was given.
    pub fn or(self, file: Measure) -> Measure {
        Measure {
            upstream_nets: if self.upstream_nets.is_empty() {
                file.upstream_nets
            } else {
                self.upstream_nets
            },
            filter: self.filter.or(file.filter),
            max_delay: self.max_delay.or(file.max_delay),
            interval: self.interval.or(file.interval),
            capacity: self.capacity.or(file.capacity),
            nat: self.nat || file.nat,
            ignore_tcp_seq: self.ignore_tcp_seq || file.ignore_tcp_seq,
            ignore_ip_id: self.ignore_ip_id || file.ignore_ip_id,
            decap: self.decap || file.decap,
            multicast: self.multicast || file.multicast,
            dedup: self.dedup || file.dedup,
            mtu: self.mtu.or(file.mtu),
        }
    }

    pub fn max_delay(&self) -> Nanos {
        self.max_delay.map_or(SECOND, |it| it.0)
    }

    pub fn settings(&self) -> Settings {
        let usual = Settings::default();
        // In one order, so that two probes' lists can be compared.
        let mut upstream_nets: Vec<_> = self.upstream_nets.iter().map(|it| it.0).collect();
        upstream_nets.sort_unstable();
        upstream_nets.dedup();
        Settings {
            interval: self.interval.map_or(usual.interval, |it| it.0),
            capacity: self.capacity.map_or(usual.capacity, |it| it.0 as usize),
            upstream_nets,
            nat: self.nat,
            ignore_tcp_seq: self.ignore_tcp_seq,
            ignore_ip_id: self.ignore_ip_id,
            decoder: Decoder {
                decap: self.decap,
                multicast: self.multicast,
                ..usual.decoder
            },
            ..usual
        }
    }

    /// The flags that were given, of those that two probes must agree on.
    pub fn given(&self) -> Vec<&'static str> {
        let flags = [
            ("--interval", self.interval.is_some()),
            ("--capacity", self.capacity.is_some()),
            ("--upstream-net", !self.upstream_nets.is_empty()),
            ("--nat", self.nat),
            ("--ignore-tcp-seq", self.ignore_tcp_seq),
            ("--ignore-ip-id", self.ignore_ip_id),
            ("--decap", self.decap),
            ("--multicast", self.multicast),
            ("--filter", self.filter.is_some()),
        ];
        let given = flags.into_iter().filter(|(_, is_given)| *is_given);
        given.map(|(flag, _)| flag).collect()
    }
}

#[derive(Args, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Capture")]
pub(super) struct Capture {
    /// The kernel's buffer for each interface [default: 32]
    #[arg(long, value_name = "MIB")]
    buffer_mib: Option<Number<1, 2047>>,
    /// Leave the interface out of promiscuous mode
    #[arg(long)]
    no_promiscuous: bool,
    /// Wait for an interface that does not exist yet, as is always done for ppp*, tap*, tun* and wg*
    #[arg(long)]
    wait_for_interfaces: bool,
}

impl Capture {
    pub fn options(self, file: Capture, measure: &Measure) -> CaptureOptions {
        CaptureOptions {
            filter: measure.filter.clone(),
            dedup: measure.dedup,
            mtu: measure.mtu.map(|it| it.0),
            buffer_mib: self
                .buffer_mib
                .or(file.buffer_mib)
                .map_or(DEFAULT_BUFFER_MIB, |it| it.0),
            promiscuous: !(self.no_promiscuous || file.no_promiscuous),
            waits: self.wait_for_interfaces || file.wait_for_interfaces,
        }
    }
}

#[derive(Args, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Output")]
pub(super) struct Output {
    /// Write JSON to standard output
    #[arg(long)]
    pub json: bool,
    /// List each lost packet
    #[arg(skip)]
    pub packets: bool,
    /// Serve Prometheus metrics here [default when live: 127.0.0.1:19464]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<Listen>,
    /// The `segment` label [default: default]
    #[arg(long, value_name = "NAME")]
    pub segment: Option<Name>,
    /// How many of the worst flows get metrics of their own [default: 50]
    #[arg(long, value_name = "N")]
    pub max_flows: Option<Number<0, 10_000>>,
}

impl Output {
    pub fn or(self, file: Output) -> Output {
        Output {
            json: self.json || file.json,
            packets: self.packets || file.packets,
            listen: self.listen.or(file.listen),
            segment: self.segment.or(file.segment),
            max_flows: self.max_flows.or(file.max_flows),
        }
    }

    pub fn segment(&self) -> String {
        self.segment
            .clone()
            .map_or_else(|| "default".to_owned(), |it| it.0)
    }

    pub fn options(&self) -> OutputOptions {
        OutputOptions {
            listen: self.listen.map_or(DEFAULT_LISTEN, |it| it.0),
            json: self.json,
            packets: self.packets,
            max_flows: self.max_flows.map_or(DEFAULT_MAX_FLOWS, |it| it.0) as usize,
        }
    }
}
