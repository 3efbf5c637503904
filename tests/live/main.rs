//! The live commands on real traffic in network namespaces, against the kernel's drop counters.

mod capture;
mod host;
mod monitor;
mod probes;
mod sockets;
#[path = "../support/mod.rs"]
pub mod support;
mod watch;
