//! Turns a frame into a flow and a fingerprint. Knows nothing of tables.

mod decode;
mod flow;
mod frame;

pub use decode::Decoder;
pub use flow::{Address, Flow, protocol};
pub use frame::{Fragment, Frame, LinkType, Packet, Skip, SkipCounts};
