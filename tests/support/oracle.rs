//! The right answer.

use std::collections::{BTreeMap, HashMap};

use super::packet::Packet;
use super::path::Trace;

/// Arrays are by direction.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Outcome {
    pub lost: [u64; 2],
    pub unexpected: [u64; 2],
    pub unconfirmed: [u64; 2],
    /// Lost packets and bytes.
    pub flows: BTreeMap<String, (u64, u64)>,
}

impl Outcome {
    /// These packets lost, and nothing else amiss.
    pub fn losing<'a>(packets: impl IntoIterator<Item = &'a Packet>) -> Outcome {
        let mut outcome = Outcome::default();
        for packet in packets {
            outcome.lost[packet.direction] += 1;
            outcome.add_flow(packet.flow(), 1, packet.ip_len() as u64);
        }
        outcome
    }

    pub fn add_flow(&mut self, flow: String, packets: u64, bytes: u64) {
        let sum = self.flows.entry(flow).or_default();
        *sum = (sum.0 + packets, sum.1 + bytes);
    }

    /// An exact multiset join of what the points saw.
    pub fn of_join(trace: &Trace) -> Outcome {
        let mut balances = HashMap::<Packet, i64>::new();
        for (point, packets) in trace.points.iter().enumerate() {
            for packet in packets {
                *balances
                    .entry(Packet {
                        time: 0,
                        ttl: 0,
                        ..*packet
                    })
                    .or_default() += if point == packet.direction { 1 } else { -1 };
            }
        }
        let lost = balances
            .iter()
            .flat_map(|(packet, &balance)| std::iter::repeat_n(packet, balance.max(0) as usize));
        let mut outcome = Outcome::losing(lost);
        for (packet, balance) in balances {
            outcome.unexpected[packet.direction] += balance.min(0).unsigned_abs();
        }
        outcome
    }

    /// Fails with the first difference, not with two long lists.
    #[track_caller]
    pub fn assert_is(&self, expected: &Outcome, case: impl std::fmt::Debug) {
        let totals = |it: &Outcome| (it.lost, it.unexpected, it.unconfirmed);
        assert_eq!(
            totals(self),
            totals(expected),
            "lost, unexpected and unconfirmed in {case:?}"
        );
        for flow in self.flows.keys().chain(expected.flows.keys()) {
            assert_eq!(
                self.flows.get(flow),
                expected.flows.get(flow),
                "{flow} in {case:?}"
            );
        }
    }

    /// Fails if any flow is blamed for more than it lost, or any packet is called unexpected wrongly.
    #[track_caller]
    pub fn assert_blames_no_more_than(&self, truth: &Outcome, case: impl std::fmt::Debug) {
        for direction in 0..2 {
            assert!(
                self.lost[direction] <= truth.lost[direction],
                "{:?} lost of {:?} in {case:?}",
                self.lost,
                truth.lost
            );
            assert!(
                self.unexpected[direction] <= truth.unexpected[direction],
                "{:?} unexpected in {case:?}",
                self.unexpected
            );
        }
        for (flow, (packets, _)) in &self.flows {
            assert!(
                *packets <= truth.flows.get(flow).map_or(0, |it| it.0),
                "{flow} in {case:?}"
            );
        }
    }
}

impl Trace {
    pub fn sent(&self) -> [u64; 2] {
        [0, 1].map(|point| {
            self.points[point]
                .iter()
                .filter(|it| it.direction == point)
                .count() as u64
        })
    }
}
