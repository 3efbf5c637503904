//! The long-running commands: `watch`, `probe` and `collect`.

mod options;

pub use options::*;

/// Monitors two interfaces of this host until a signal arrives.
pub fn watch(_options: &WatchOptions) -> anyhow::Result<()> {
    todo!()
}

/// Captures one point and serves its windows until a signal arrives.
pub fn probe(_options: &ProbeOptions) -> anyhow::Result<()> {
    todo!()
}

/// Monitors segments between probes until a signal arrives.
pub fn collect(_options: &CollectOptions) -> anyhow::Result<()> {
    todo!()
}

/// Writes a new key file, never overwriting one.
pub fn keygen(_path: &std::path::Path) -> anyhow::Result<()> {
    todo!()
}
