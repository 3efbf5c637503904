//! Why packets were lost.

use serde::{Serialize, Serializer};

use super::Direction;
use crate::packet::Address;
use crate::time::{Nanos, Time, seconds};

/// A mechanism that loses packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// Everything above a size is lost.
    TooBig,
    /// The TTL could not last the hops.
    Ttl,
    /// Fragments are lost, and whole packets are not.
    Fragments,
    /// A service or a host loses everything while others pass.
    Blocked,
    /// Only the first packets of conversations are lost.
    NewConnections,
    /// Conversations die after a silence.
    IdleTimeout,
    /// One DSCP loses.
    Class,
    /// Everything is lost for a time.
    Outage,
    /// The packets came after the longest delay that is allowed.
    Late,
    /// Delay stands at a ceiling when packets are lost.
    Queue,
    /// A steady rate passes, and delay does not rise.
    Policer,
    /// Like flows lose very unequally.
    SomeFlows,
    /// The loss is even over time, flows and sizes.
    Random,
    /// None of these, or too few packets to say.
    Unexplained,
}

impl Cause {
    /// Every cause, in the order of its discriminant.
    pub const ALL: [Cause; 14] = [
        Cause::TooBig,
        Cause::Ttl,
        Cause::Fragments,
        Cause::Blocked,
        Cause::NewConnections,
        Cause::IdleTimeout,
        Cause::Class,
        Cause::Outage,
        Cause::Late,
        Cause::Queue,
        Cause::Policer,
        Cause::SomeFlows,
        Cause::Random,
        Cause::Unexplained,
    ];

    /// The name in reports and labels.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// A heading for people.
    pub fn title(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Cause::TooBig => ("too_big", "MTU limit"),
            Cause::Ttl => ("ttl", "TTL ran out"),
            Cause::Fragments => ("fragments", "Fragments dropped"),
            Cause::Blocked => ("blocked", "Blocked"),
            Cause::NewConnections => ("new_connections", "New connections dropped"),
            Cause::IdleTimeout => ("idle_timeout", "Idle timeout"),
            Cause::Class => ("class", "One traffic class"),
            Cause::Outage => ("outage", "Outage"),
            Cause::Late => ("late", "Delivered late"),
            Cause::Queue => ("queue", "Full queue"),
            Cause::Policer => ("policer", "Rate limit"),
            Cause::SomeFlows => ("some_flows", "Only some flows"),
            Cause::Random => ("random", "Random loss"),
            Cause::Unexplained => ("unexplained", "Unexplained"),
        }
    }
}

/// The likely cause of some lost packets. It serialises as the reports show it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Diagnosis {
    /// Which way they travelled.
    pub direction: Direction,
    /// The mechanism.
    pub cause: Cause,
    /// How many they are. Live, no packet is in two diagnoses.
    pub packets: u64,
    /// The likelihood and its evidence, in a sentence or two.
    pub message: String,
    /// What to do about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
    /// The evidence in numbers.
    pub facts: Facts,
    /// The picture that shows it; live, there is none.
    #[serde(skip)]
    pub chart: Option<Chart>,
}

/// The numbers behind a [`Diagnosis`]. Each cause has a few of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Facts {
    /// The IP length of the largest packet that was seen to pass whole.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub largest_passed_bytes: Option<u32>,
    /// That of the smallest one that was too big.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smallest_lost_bytes: Option<u32>,
    /// The MTU that an ICMP error gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mtu_bytes: Option<u32>,
    /// The highest TTL that ran out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u8>,
    /// The class that loses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dscp: Option<u8>,
    /// The protocol that is blocked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<String>,
    /// The host that is blocked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Address>,
    /// The port that is blocked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
    /// Resets about the packets, made between the points.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resets: Option<u64>,
    /// ICMP errors about them, made between the points.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub icmp_errors: Option<u64>,
    /// Who sent the first of those errors.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub icmp_from: Option<Address>,
    /// The shortest silence that was fatal.
    #[serde(rename = "idle_seconds", serialize_with = "in_seconds")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle: Option<Nanos>,
    /// When the longest outage began, or the blocking.
    #[serde(serialize_with = "since_1970")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<Time>,
    /// How long it lasted.
    #[serde(rename = "duration_seconds", serialize_with = "in_seconds")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration: Option<Nanos>,
    /// How many outages there were.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outages: Option<u64>,
    /// The delay of a full queue, or the longest of a late packet.
    #[serde(rename = "delay_seconds", serialize_with = "in_seconds")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Nanos>,
    /// The bits of IP packets that pass in a second, while the limit is reached.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_bps: Option<u64>,
    /// The flows that suffer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lossy_flows: Option<u64>,
    /// Those, and the like ones that do not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flows: Option<u64>,
}

fn in_seconds<S: Serializer>(span: &Option<Nanos>, serializer: S) -> Result<S::Ok, S::Error> {
    span.map(seconds).serialize(serializer)
}

fn since_1970<S: Serializer>(time: &Option<Time>, serializer: S) -> Result<S::Ok, S::Error> {
    in_seconds(&time.map(|it| it.0), serializer)
}

/// The data of a picture that shows a cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Chart {
    /// The share that each kind of packet lost.
    Kinds {
        /// What tells the kinds apart, such as "packet size".
        by: &'static str,
        /// The kinds, in the order to show them.
        kinds: Vec<KindLoss>,
        /// Whether their counts come from samples.
        is_estimate: bool,
    },
    /// The delay over time.
    Delay {
        /// Some packets that passed.
        passed: Vec<(Time, Nanos)>,
        /// Some that were lost, at the delay of their neighbours.
        lost: Vec<(Time, Nanos)>,
    },
    /// The rate over time, in bits a second.
    Rate {
        /// When the first step begins.
        start: Time,
        /// Each step's length.
        step: Nanos,
        /// What was sent in each.
        offered: Vec<u64>,
        /// What passed in each.
        passed: Vec<u64>,
    },
    /// The share that was lost over time, which the timeline holds.
    Timeline,
}

/// What one kind of packet lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KindLoss {
    /// The kind.
    pub label: String,
    /// Its lost packets.
    pub lost: u64,
    /// Those, and its packets that passed.
    pub compared: u64,
}
