//! How a live point measures for one segment: what the flags ask for, and what was learned since.

use ipnet::IpNet;

use super::learn::Sides;
use super::{Nets, Settings};
use crate::model::{Direction, Point, class};
use crate::packet::{Channel, Copies, Decoder, Flow, Identity, Rules, Sighting};

/// A plan must fit in one query.
const MAX_CHANNELS: usize = 256;

/// One point's part of it. The point supplies its own filter, MTU and probe links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// What identifies a packet. This and the next two are the same at both points.
    pub identity: Identity,
    /// Tunnels and multicast.
    pub decoder: Decoder,
    /// The multicast, broadcast and link-local traffic that crosses, in order.
    pub channels: Vec<Channel>,
    /// The copies to remove.
    pub copies: Option<Copies>,
    /// How sightings are sorted into lanes.
    pub sorting: Sorting,
}

/// What tells a packet's direction at one point. The first field that speaks of it decides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sorting {
    /// The user's networks, for the address families that they name.
    pub nets: Vec<IpNet>,
    /// Local [classes](class), in order.
    pub classes: Vec<(u16, Direction)>,
    /// The direction of any other sender that is overheard.
    pub overheard: Option<Direction>,
    /// Flows whose direction is known, and so which side their hosts are on.
    pub examples: Vec<(Flow, Direction)>,
    /// Whether both directions share the forward lane.
    pub has_one_lane: bool,
}

/// Where the two points are likeliest to be, until their traffic shows otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// On the two sides of the host that forwards the traffic.
    Router,
    /// On two hosts that face each other.
    Ends,
}

/// What tables depend on. Only those of one format can be subtracted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    /// What identifies a packet.
    pub identity: Identity,
    /// How many differing packets a window's table can list.
    pub capacity: usize,
    /// Whether a table holds packets that are known to travel in both directions.
    pub is_mixed: bool,
}

impl Plan {
    /// What the flags alone say, exactly as protocol 1 has it.
    pub fn of_flags(settings: &Settings) -> Plan {
        Plan {
            // A live point cannot know whether the other sees offloaded packets, so it always allows for it.
            identity: Identity {
                by_range: true,
                ..settings.identity()
            },
            decoder: Decoder {
                as_protocol_1: true,
                ..settings.decoder
            },
            channels: Vec::new(),
            copies: None,
            sorting: Sorting {
                nets: settings.upstream_nets.clone(),
                // Past a NAT, a source address no longer tells which way a packet travels.
                has_one_lane: settings.nat || settings.upstream_nets.is_empty(),
                ..Sorting::default()
            },
        }
    }

    /// The plan to begin learning from.
    pub fn first_guess(settings: &Settings, placement: Placement, point: Point) -> Plan {
        let flags = Plan::of_flags(settings);
        let sorting = flags.sorting.clone();
        let incoming = match (placement, point) {
            (Placement::Router, Point::Upstream) | (Placement::Ends, Point::Downstream) => {
                Direction::Forward
            }
            _ => Direction::Reverse,
        };
        Plan {
            decoder: settings.decoder,
            sorting: Sorting {
                classes: vec![
                    (class::INCOMING, incoming),
                    (class::OUTGOING, incoming.opposite()),
                ],
                has_one_lane: sorting.has_one_lane && !sorting.nets.is_empty(),
                ..sorting
            },
            ..flags
        }
    }

    /// Its part of a point's rules.
    pub fn rules(&self) -> Rules {
        Rules {
            decoder: self.decoder,
            channels: self.channels.clone(),
            copies: self.copies.clone(),
            ..Rules::new(self.identity)
        }
    }

    /// The same plan with that part of other rules.
    pub fn with(&self, rules: &Rules) -> Plan {
        Plan {
            identity: rules.identity,
            decoder: rules.decoder,
            channels: rules.channels.iter().take(MAX_CHANNELS).copied().collect(),
            copies: rules.copies.clone(),
            sorting: self.sorting.clone(),
        }
    }

    /// The format of its tables.
    pub fn format(&self, capacity: usize) -> Format {
        Format {
            identity: self.identity,
            capacity,
            is_mixed: self.sorting.has_one_lane && !self.sorting.nets.is_empty(),
        }
    }
}

impl Sorting {
    /// The lanes of windows that a point keeps.
    pub fn lanes(&self) -> &'static [Direction] {
        match self.has_one_lane {
            true => &[Direction::Forward],
            false => &Direction::BOTH,
        }
    }

    /// The class of all that the point's own host handles in this direction.
    pub fn host_class(&self, direction: Direction) -> u16 {
        let mut own = self.classes.iter().filter(|it| !class::is_overheard(it.0));
        own.find(|it| it.1 == direction)
            .map_or(class::UNKNOWN, |it| it.0)
    }
}

/// A [`Sorting`] in the form that is quick to ask.
#[derive(Clone, Debug)]
pub struct Sorter {
    nets: Nets,
    /// Whether the networks name IPv6 and IPv4.
    names_family: [bool; 2],
    classes: Vec<(u16, Direction)>,
    overheard: Option<Direction>,
    sides: Sides,
}

impl Sorter {
    /// Prepares `sorting`.
    pub fn new(sorting: &Sorting) -> Sorter {
        let nets = Nets::new(&sorting.nets);
        let names = |is_v4| sorting.nets.iter().any(|it| it.addr().is_ipv4() == is_v4);
        let mut classes = sorting.classes.clone();
        classes.sort_unstable();
        Sorter {
            names_family: [false, true].map(names),
            classes,
            overheard: sorting.overheard,
            sides: match sorting.examples[..] {
                [] => Sides::Given(nets.clone()),
                _ => Sides::learn(sorting.examples.iter().map(|(flow, way)| (flow, *way))),
            },
            nets,
        }
    }

    /// The direction that the user's networks give a flow, if they name its address family.
    #[inline(always)]
    pub fn given(&self, flow: &Flow) -> Option<Direction> {
        self.names_family[usize::from(flow.src.is_v4())].then(|| self.nets.direction(flow.src))
    }

    /// Which way a packet travels.
    #[inline(always)]
    pub fn direction(&self, sighting: &Sighting) -> Direction {
        if let Some(given) = self.given(&sighting.flow) {
            return given;
        }
        if let [(one, first), (other, second), ..] = self.classes[..]
            && (sighting.class == one || sighting.class == other)
        {
            return if sighting.class == one { first } else { second };
        }
        match (self.classes).binary_search_by_key(&sighting.class, |it| it.0) {
            Ok(place) => self.classes[place].1,
            Err(_) => (self.overheard)
                .filter(|_| class::is_overheard(sighting.class))
                .unwrap_or_else(|| self.sides.direction(&sighting.flow)),
        }
    }
}
