//! Compares two capture files.

mod findings;

pub use findings::*;

use std::path::PathBuf;

use crate::engine::Settings;
use crate::time::Nanos;

/// Where one point's frames come from.
#[derive(Clone, Debug)]
pub struct Source {
    /// What the user wrote: a file, `-`, a pipe, a directory or a pattern.
    pub path: PathBuf,
    /// The pcapng interface to take, by number or name.
    pub interface: Option<String>,
}

/// How to compare.
#[derive(Clone, Debug)]
pub struct Options {
    /// Identity flags that are off here are switched on where the files call for it.
    pub settings: Settings,
    /// How long a packet may take between the points.
    pub max_delay: Nanos,
    /// Both files cover the same time and traffic.
    pub strict: bool,
    /// Remove mirror copies.
    pub dedup: bool,
    /// A BPF expression.
    pub filter: Option<String>,
    /// The wire's MTU, for splitting offloaded packets; learned from the files if `None`.
    pub mtu: Option<u32>,
    /// Keep each lost packet, for [`Findings::lost_packets`] and [`Findings::lost_frames`].
    pub keep_packets: bool,
}

/// Compares two captures. `progress` hears the bytes read and the bytes to read, in each pass.
pub fn compare(
    _sources: &[Source; 2],
    _options: &Options,
    _progress: &mut dyn FnMut(u64, u64),
) -> anyhow::Result<Findings> {
    todo!()
}
