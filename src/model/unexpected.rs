//! Packets that reached their second point without passing their first.

use super::Direction;
use crate::packet::{Flow, Rejection, Sighting, tcp_flag};

/// What an unexpected packet is. Those that tell most come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A TCP reset.
    Reset,
    /// An ICMP error.
    IcmpError,
    /// A SYN or a SYN-ACK, as a proxy makes them.
    Syn,
    /// The first point saw an equal one: it is a duplicate, or it came late.
    Duplicate,
    /// A fragment.
    Fragment,
    /// Anything else.
    Other,
}

impl Kind {
    /// That of a leftover.
    pub fn of(sighting: &Sighting) -> Kind {
        match sighting.rejection() {
            _ if sighting.is(Sighting::HAS_EQUAL) => Kind::Duplicate,
            Some(Rejection::Reset) => Kind::Reset,
            Some(_) => Kind::IcmpError,
            None if sighting.is_tcp() && sighting.control & tcp_flag::SYN != 0 => Kind::Syn,
            None if sighting.is(Sighting::FRAGMENT) => Kind::Fragment,
            None => Kind::Other,
        }
    }

    /// The name in JSON.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// What it is, for people.
    pub fn description(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Kind::Reset => ("reset", "reset, made between the points"),
            Kind::IcmpError => ("icmp_error", "ICMP error, made between the points"),
            Kind::Syn => ("syn", "SYN or SYN-ACK"),
            Kind::Duplicate => ("duplicate", "duplicate or late"),
            Kind::Fragment => ("fragment", "fragment"),
            Kind::Other => ("other", "ordinary packet"),
        }
    }
}

/// One flow's unexpected packets of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnexpectedFlow {
    /// Which way they travelled.
    pub direction: Direction,
    /// The flow as their second point saw it.
    pub flow: Flow,
    /// What they are.
    pub kind: Kind,
    /// How many.
    pub packets: u64,
}
