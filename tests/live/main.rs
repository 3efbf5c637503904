//! The live commands on real traffic in network namespaces, against the kernel's drop counters.

mod background;
mod capture;
mod causes;
mod host;
mod monitor;
mod output;
mod probes;
mod releases;
mod sockets;
#[path = "../support/mod.rs"]
pub mod support;
mod unaided;
mod watch;
