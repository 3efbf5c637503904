//! Two live points and a reconciler on virtual time.

use std::ops::Range;

use tapdiff::internals::{
    Body, CaptureStatus, Clocks, Direction, Doubt, Event, History, LiveMeter, ProbeLinks, Query,
    Reconciler, Reply, Request, Response, Settings, Source, Tally, Time, Version, class,
};

use crate::support::frames::Link;
use crate::support::meters::{captured, live_meter};
use crate::support::oracle::Outcome;
use crate::support::packet::Packet;
use crate::support::path::Trace;
use crate::support::{MS, SECOND, START, UPSTREAM_NETS};

const TICK: i64 = 20 * MS;

const DELIVERY: i64 = 60 * MS;
const HISTORY_BYTES: usize = 36 << 20;
/// The TCP, IP and Ethernet headers, length and tag of a request, its answer and an acknowledgement.
const EXCHANGE_OVERHEAD: usize = 3 * 66 + 2 * 20;

/// What goes wrong at one point. Times count from the traffic's start.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    pub clock_offset: i64,
    pub drift_ppm: i64,
    /// When its clock jumps forward, and by how much.
    pub jump: (i64, i64),
    pub unreachable: Range<i64>,
    pub restarting: Range<i64>,
    pub dropping: Range<i64>,
}

#[derive(Clone, Debug)]
pub struct World {
    pub settings: Settings,
    pub max_delay: i64,
    pub clocks: Clocks,
    pub history: i64,
    pub round_trip: i64,
    pub faults: [Faults; 2],
    pub frozen: Range<i64>,
}

impl Default for World {
    fn default() -> World {
        World {
            settings: Settings {
                upstream_nets: UPSTREAM_NETS.map(|it| it.parse().unwrap()).into(),
                ..Settings::default()
            },
            max_delay: SECOND,
            clocks: Clocks::Shared,
            history: 60 * SECOND,
            round_trip: 0,
            faults: Default::default(),
            frozen: 0..0,
        }
    }
}

#[derive(Default)]
pub struct Results {
    pub tallies: [Tally; 2],
    /// With the flows that are exact.
    pub outcome: Outcome,
    /// Every flow's lost packets, estimates included.
    pub estimates: Outcome,
    pub doubts: Vec<Doubt>,
    pub warnings: Vec<String>,
    pub delays: Vec<i64>,
    /// The longest from the start of a window with loss to its verdict.
    pub slowest_news: i64,
    /// By point.
    pub bytes_per_second: [usize; 2],
}

struct Point<'a> {
    world: &'a World,
    faults: &'a Faults,
    packets: &'a [Packet],
    running: Option<(LiveMeter, History)>,
    /// Since the traffic's start.
    now: i64,
    bytes: usize,
}

impl Point<'_> {
    fn clock(&self, time: i64) -> Time {
        let Faults {
            clock_offset,
            drift_ppm,
            jump,
            ..
        } = *self.faults;
        Time(
            time + clock_offset
                + time / 1_000_000 * drift_ppm
                + if time >= jump.0 { jump.1 } else { 0 },
        )
    }

    fn tick(&mut self, now: i64) {
        self.now = now;
        let (delivered, rest) = self.packets.split_at(
            self.packets
                .partition_point(|it| it.time - START < now - DELIVERY),
        );
        self.packets = rest;
        if self.faults.restarting.contains(&now) {
            self.running = None;
            return;
        }
        let (settings, known) = (&self.world.settings, self.clock(now - DELIVERY));
        let Some((mut meter, mut history)) = self.running.take() else {
            let history = History::new(settings, now as u64, self.world.history, HISTORY_BYTES);
            self.running = Some((live_meter(settings, known), history));
            return;
        };
        for packet in delivered {
            let time = self.clock(packet.time - START);
            if self.faults.dropping.contains(&(packet.time - START)) && packet.id % 3 == 0 {
                meter.blind(Doubt::CaptureDrops, known - TICK - MS, known);
                continue;
            }
            meter.frame(
                &captured(&Link::Ethernet.frame(packet), time),
                class::UNKNOWN,
            );
        }
        meter.advance(known);
        meter
            .take_windows()
            .into_iter()
            .for_each(|window| history.push(window));
        history.set_status(CaptureStatus {
            up: true,
            ..meter.status()
        });
        self.running = Some((meter, history));
    }
}

impl Source for Point<'_> {
    fn ask(&mut self, query: &Query) -> Option<Reply> {
        let (_, history) = self
            .running
            .as_ref()
            .filter(|_| !self.faults.unreachable.contains(&self.now))?;
        let (version, links) = (Version::One, ProbeLinks::default());
        let request = version.write_request(Request {
            links: links.clone(),
            query: Some(query.clone()),
        });
        let body = Body::Answer(history.answer(query, self.clock(self.now)));
        let response = version.write_response(Response { links, body });
        self.bytes +=
            request.len() + response.len() + EXCHANGE_OVERHEAD + response.len() / 1448 * 66;
        let Body::Answer(answer) = version.read_response(&response)?.body else {
            return None;
        };
        // The way there is the longer one.
        let (there, back) = (self.world.round_trip * 3 / 4, self.world.round_trip / 4);
        Some(Reply {
            answer,
            asked: Time(self.now - there),
            answered: Time(self.now + back),
        })
    }
}

impl World {
    /// Two probes whose clocks are 37 s apart and drift.
    pub fn of_probes() -> World {
        let faults =
            [(5 * SECOND, -40), (42 * SECOND, 60)].map(|(clock_offset, drift_ppm)| Faults {
                clock_offset,
                drift_ppm,
                ..Faults::default()
            });
        World {
            clocks: Clocks::Separate,
            round_trip: 20 * MS,
            faults,
            ..World::default()
        }
    }

    pub fn run(&self, trace: &Trace) -> Results {
        let start = -3 * SECOND;
        let last = trace
            .points
            .iter()
            .filter_map(|it| it.last())
            .map(|it| it.time - START)
            .max()
            .unwrap_or(0);
        let faults_end = self
            .faults
            .iter()
            .map(|it| it.unreachable.end.max(it.restarting.end))
            .fold(self.frozen.end, i64::max);
        let end = last.max(faults_end) + self.max_delay + 4 * self.settings.interval + 2 * SECOND;
        let [mut up, mut down] = [0, 1].map(|point| Point {
            world: self,
            faults: &self.faults[point],
            packets: &trace.points[point],
            running: None,
            now: start,
            bytes: 0,
        });
        let mut reconciler =
            Reconciler::new(&self.settings, self.max_delay, self.clocks, Time(start));
        let mut results = Results::default();
        // As `watch` and `collect` step.
        let poll = if self.clocks == Clocks::Shared {
            60 * MS
        } else {
            500 * MS
        };
        for now in (start..end).step_by(TICK as usize) {
            up.tick(now);
            down.tick(now);
            if now % poll == 0 && !self.frozen.contains(&now) {
                results.add(reconciler.step(Time(now), [&mut up, &mut down]), now);
            }
        }
        results.add(reconciler.finish(Time(end), [&mut up, &mut down]), end);
        results.bytes_per_second = [up.bytes, down.bytes]
            .map(|bytes| (bytes as f64 * 1e9 / (end - start) as f64) as usize);
        results
    }
}

impl Results {
    fn add(&mut self, events: Vec<Event>, now: i64) {
        for event in events {
            let verdict = match event {
                Event::Verdict(verdict) => verdict,
                Event::Warning(notice) => {
                    self.warnings.push(notice.message);
                    continue;
                }
                Event::Status(..) | Event::Detected(_) | Event::Cause(_) => continue,
            };
            let (direction, tally) = (verdict.direction as usize, verdict.tally);
            assert!(
                tally.lost + tally.received <= tally.sent && tally.unattributed <= tally.lost,
                "{verdict:?}"
            );
            self.tallies[direction] += tally;
            self.outcome.lost[direction] += tally.lost;
            self.outcome.unexpected[direction] += tally.unexpected;
            self.outcome.unconfirmed[direction] += tally.unconfirmed;
            for loss in &verdict.flows {
                let name = format!("{} {}", loss.direction.name(), loss.flow);
                loss.exact.then(|| {
                    self.outcome
                        .add_flow(name.clone(), loss.packets, loss.bytes)
                });
                self.estimates.add_flow(name, loss.packets, loss.bytes);
            }
            self.doubts
                .extend(verdict.doubt.filter(|_| tally.unconfirmed > 0));
            self.delays.extend(
                verdict
                    .delay
                    .filter(|_| verdict.direction == Direction::Forward),
            );
            if tally.lost > 0 {
                self.slowest_news = self.slowest_news.max(now - verdict.start.0);
            }
        }
    }

    pub fn sent(&self) -> [u64; 2] {
        self.tallies.map(|tally| tally.sent)
    }
}
