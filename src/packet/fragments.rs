//! Gathers fragments, so that a datagram has one identity wherever it was fragmented.
//!
//! No payload is kept. When a datagram is complete, its first fragment takes the identity of the
//! whole and the others follow it. Fragments that stay incomplete leave as orphans, which the
//! ledger nets by byte range; so a result never depends on the timeout or the bounds here.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Address, Flow, Packet, Sighting};
use crate::time::{Nanos, Time};

/// Fragments held at once.
const MAX_HELD: usize = 8192;
/// Fragments of one datagram.
const MAX_PARTS: usize = 256;

type DatagramId = (Address, Address, u32, u8);

/// What is monitored of a datagram, as its first fragment tells.
#[derive(Clone, Copy)]
pub(super) enum Contents {
    Itself,
    Tunnelled(Sighting),
    /// It is a tunnel packet that carries nothing to monitor.
    Skipped,
}

struct Partial {
    id: DatagramId,
    contents: Contents,
    parts: Vec<Sighting>,
    /// The payload's length, once the last fragment has come.
    total: Option<u32>,
}

impl Partial {
    /// Whether the parts, which are in order, cover the payload exactly once.
    fn is_complete(&self) -> bool {
        let next = |at: u32, part: &Sighting| {
            (at == u32::from(part.offset)).then(|| at.saturating_add(part.carried_len()))
        };
        self.total.is_some() && self.parts.iter().try_fold(0, next) == self.total
    }
}

/// The datagrams that still miss a fragment.
pub(super) struct Gatherer {
    patience: Nanos,
    /// By order of arrival.
    partials: BTreeMap<u64, Partial>,
    arrival_of: HashMap<DatagramId, u64>,
    arrivals: u64,
    held: usize,
}

impl Gatherer {
    pub(super) fn new(patience: Nanos) -> Gatherer {
        Gatherer {
            patience,
            partials: BTreeMap::new(),
            arrival_of: HashMap::default(),
            arrivals: 0,
            held: 0,
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.held == 0
    }

    pub(super) fn add(
        &mut self,
        packet: &Packet<'_>,
        part: Sighting,
        contents: Contents,
        sink: &mut impl FnMut(Sighting),
    ) {
        let flow = packet.flow;
        // Later IPv6 fragments may name an extension header where the first names the transport.
        let protocol = if flow.src.is_v4() { flow.protocol() } else { 0 };
        let id = (flow.src, flow.dst, packet.id, protocol);
        if let Some(&arrival) = self.arrival_of.get(&id) {
            let parts = &self.partials[&arrival].parts;
            if parts.len() == MAX_PARTS || parts.iter().any(|held| held.offset == part.offset) {
                self.give_up(arrival, sink);
            }
        }
        let arrival = *self.arrival_of.entry(id).or_insert_with(|| {
            self.arrivals += 1;
            self.arrivals
        });
        let partial = self.partials.entry(arrival).or_insert_with(|| Partial {
            id,
            contents,
            parts: Vec::new(),
            total: None,
        });
        let position = partial
            .parts
            .partition_point(|held| held.offset < part.offset);
        partial.parts.insert(position, part);
        self.held += 1;
        if part.offset == 0 {
            partial.contents = contents;
        }
        if packet.fragment.is_some_and(|fragment| !fragment.more) {
            partial.total = Some(u32::from(part.offset).saturating_add(part.carried_len()));
        }
        let lead = partial.parts[0];
        let whole_len = partial
            .total
            .and_then(|total| u16::try_from(total.saturating_add(lead.ip_header.into())).ok());
        if let Some(whole_len) = whole_len.filter(|_| partial.is_complete()) {
            if let Contents::Tunnelled(inner) = partial.contents {
                sink(Sighting {
                    time: part.time,
                    ..inner
                });
            }
            for Sighting {
                frame,
                ip_len,
                offset,
                ..
            } in self.remove(arrival)
            {
                sink(Sighting {
                    time: part.time,
                    frame,
                    ip_len,
                    offset,
                    whole_len,
                    ..lead
                });
            }
        }
        self.expire(part.time, sink);
    }

    /// Gives up the datagrams that have waited too long, or for which there is no room.
    pub(super) fn expire(&mut self, now: Time, sink: &mut impl FnMut(Sighting)) {
        while let Some((&arrival, oldest)) = self.partials.first_key_value() {
            if self.held <= MAX_HELD && (now - oldest.parts[0].time).abs() <= self.patience {
                break;
            }
            self.give_up(arrival, sink);
        }
    }

    pub(super) fn flush(&mut self, sink: &mut impl FnMut(Sighting)) {
        while let Some((&arrival, _)) = self.partials.first_key_value() {
            self.give_up(arrival, sink);
        }
    }

    /// Takes a datagram out, and gives its fragments unless they are only a tunnel's wrapping.
    fn remove(&mut self, arrival: u64) -> Vec<Sighting> {
        let Some(partial) = self.partials.remove(&arrival) else {
            return Vec::new();
        };
        self.arrival_of.remove(&partial.id);
        self.held -= partial.parts.len();
        match partial.contents {
            Contents::Itself => partial.parts,
            _ => Vec::new(),
        }
    }

    fn give_up(&mut self, arrival: u64, sink: &mut impl FnMut(Sighting)) {
        let parts = self.remove(arrival);
        let ports = parts.first().and_then(|first| first.flow.ports());
        for part in parts {
            // The other point may lack the first fragment, so nothing from it enters the identity.
            sink(Sighting {
                flow: Flow::new(part.flow.src, part.flow.dst, part.flow.protocol(), ports),
                flags: Sighting::FRAGMENT | Sighting::ORPHAN,
                content: 0,
                seq: 0,
                ack: 0,
                tcp_header: 0,
                ..part
            });
        }
    }
}
