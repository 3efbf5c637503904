//! What a simulated run reported.

use std::net::SocketAddr;
use std::ops::Range;

use tapdiff::internals::{Diagnosis, Direction, Doubt, Event, Tally, Verdict};

use super::oracle::Outcome;

#[derive(Default)]
pub struct Results {
    pub tallies: [Tally; 2],
    /// With the flows that are exact.
    pub outcome: Outcome,
    /// Every flow's lost packets, estimates included.
    pub estimates: Outcome,
    pub verdicts: Vec<Verdict>,
    pub doubts: Vec<Doubt>,
    pub causes: Vec<Diagnosis>,
    pub warnings: Vec<String>,
    /// What it said of the path.
    pub learned: Vec<String>,
    pub delays: Vec<i64>,
    /// The longest from the start of a window with loss to its verdict.
    pub slowest_news: i64,
    /// By point, and by the second since the traffic's start.
    pub link_bytes: [Vec<usize>; 2],
}

impl Results {
    pub fn add(&mut self, events: Vec<Event>, now: i64) {
        for event in events {
            match event {
                Event::Verdict(verdict) => self.add_verdict(verdict, now),
                Event::Warning(notice) => self.warnings.push(notice.message),
                Event::Detected(notice) => self.learned.push(notice.message),
                Event::Cause(diagnosis) => self.causes.push(*diagnosis),
                Event::Status(..) => {}
            }
        }
    }

    fn add_verdict(&mut self, verdict: Verdict, now: i64) {
        let (direction, tally) = (verdict.direction as usize, verdict.tally);
        assert!(
            tally.lost + tally.received <= tally.sent
                && tally.unattributed <= tally.lost
                && tally.suspect + verdict.elsewhere <= tally.unconfirmed,
            "{verdict:?}"
        );
        self.tallies[direction] += tally;
        self.outcome.lost[direction] += tally.lost;
        self.outcome.unexpected[direction] += tally.unexpected;
        self.outcome.unconfirmed[direction] += tally.unconfirmed;
        for loss in &verdict.flows {
            let (flow, ports) = (loss.flow, loss.flow.ports().unwrap_or_default());
            let [src, dst] = [(flow.src, ports.0), (flow.dst, ports.1)].map(SocketAddr::from);
            let name = format!(
                "{} {} {src} > {dst}",
                loss.direction.name(),
                flow.protocol_name()
            );
            if loss.exact {
                (self.outcome).add_flow(name.clone(), loss.packets, loss.bytes);
            }
            self.estimates.add_flow(name, loss.packets, loss.bytes);
        }
        let doubt = verdict
            .doubt
            .filter(|it| tally.unconfirmed > 0 && !self.doubts.contains(it));
        self.doubts.extend(doubt);
        self.delays.extend(
            verdict
                .delay
                .filter(|_| verdict.direction == Direction::Forward),
        );
        if tally.lost > 0 {
            self.slowest_news = self.slowest_news.max(now - verdict.start.0);
        }
        self.verdicts.push(verdict);
    }

    pub fn sent(&self) -> [u64; 2] {
        self.tallies.map(|tally| tally.sent)
    }

    /// Of both directions.
    pub fn total(&self) -> Tally {
        let [mut sum, reverse] = self.tallies;
        sum += reverse;
        sum
    }

    /// The busier link's bytes a second, over these seconds of the traffic.
    pub fn bandwidth(&self, seconds: Range<usize>) -> usize {
        let each = self
            .link_bytes
            .iter()
            .map(|it| it[seconds.clone()].iter().sum::<usize>());
        each.max().unwrap() / seconds.len()
    }
}
