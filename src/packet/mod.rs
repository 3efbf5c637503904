//! Turns a frame into a flow and a fingerprint. Knows nothing of tables.

mod batch;
mod common;
mod decode;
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

pub use batch::{Batch, Sink};
pub use decode::Decoder;
pub use flow::{Address, Flow, protocol};
pub use frame::{Fragment, Frame, LinkType, Packet, Skip, SkipCounts};
pub use identity::{Identity, hash};
pub use observer::{ETHERNET_MTU, Observations, Observer, Rules};
pub use probe_links::{ProbeEnd, ProbeLinks};
pub use role::{Rejection, Role, tcp_flag};
pub use sighting::Sighting;
