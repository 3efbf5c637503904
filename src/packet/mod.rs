//! Turns a frame into a flow and a fingerprint. Knows nothing of tables.

mod batch;
mod common;
mod decode;
mod filter;
mod flow;
mod fragments;
mod frame;
mod identity;
mod mirror;
mod observer;
mod probe_links;
mod role;
mod segments;
mod sighting;
mod wireless;

pub use batch::{Batch, Sink};
pub use decode::{Decoder, TUNNEL_PORTS, Tunnel};
pub use filter::Filter;
pub use flow::{Address, Flow, protocol};
pub use frame::{Fragment, Frame, LinkType, Origin, Packet, Skip, SkipCounts};
pub use identity::{Identity, hash};
pub use observer::{ETHERNET_MTU, Observations, Observer, Rules};
pub use probe_links::{ProbeEnd, ProbeLinks};
pub use role::{Rejection, Role, tcp_flag};
pub use sighting::Sighting;
