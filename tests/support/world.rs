//! Two live points and a reconciler on virtual time.

use std::ops::Range;

use tapdiff::internals::{
    Answer, Body, CaptureStatus, Clocks, Doubt, Flow, Point, ProbeLinks, Query, Reconciler, Reply,
    Request, Response, Routing, Settings, Source, Station, Task, Time, Version, Way, class,
};

use super::frames::Link;
use super::meters::{captured, station};
use super::packet::Packet;
use super::path::Trace;
use super::results::Results;
use super::{MS, SECOND, START, UPSTREAM_NETS};

const TICK: i64 = 20 * MS;
const DELIVERY: i64 = 60 * MS;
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
    /// When queries wait in a queue on their way to it, and for how long.
    pub queued: (Range<i64>, i64),
}

/// Where the points are, and so what their hosts know of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    /// On a feed of mirrored packets, which tells nothing.
    Feed,
    /// On the two sides of one router or bridge.
    Router,
    /// On two hosts that face each other.
    Ends,
    /// On taps at the two sides of a router.
    RouterTaps,
    /// On taps at the two sides of a switch.
    SwitchTaps,
}

impl Site {
    fn class(self, point: usize, packet: &Packet) -> u16 {
        let is_entering = packet.direction == point;
        let sender = || {
            let last = packet
                .src
                .ip()
                .to_string()
                .bytes()
                .fold(0u8, u8::wrapping_add);
            class::of_sender([2, 0, 0, packet.direction as u8, 0, last])
        };
        match (self, is_entering) {
            (Site::Feed, _) => class::UNKNOWN,
            (Site::Router, true) | (Site::Ends, false) => class::INCOMING,
            (Site::Router, false) | (Site::Ends, true) => class::OUTGOING,
            (Site::RouterTaps, false) => class::of_sender([2, 1, 0, 0, 0, point as u8]),
            (Site::RouterTaps | Site::SwitchTaps, _) => sender(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct World {
    pub settings: Settings,
    pub max_delay: i64,
    pub clocks: Clocks,
    pub version: Version,
    pub site: Site,
    /// What each point sees a packet in.
    pub links: fn(usize, &Packet) -> Link,
    /// The routes of the host that holds both points.
    pub routes: Option<fn(&Flow) -> Way>,
    pub history: i64,
    pub round_trip: i64,
    /// The longest that a busy host holds up a query, or its answer.
    pub lag: i64,
    pub faults: [Faults; 2],
    pub frozen: Range<i64>,
    /// Whether the points withhold their guarantee rows.
    pub lacks_guarantee: bool,
}

impl Default for World {
    /// `watch` with `--upstream-net`.
    fn default() -> World {
        World {
            settings: Settings {
                upstream_nets: UPSTREAM_NETS.map(|it| it.parse().unwrap()).into(),
                ..Settings::default()
            },
            max_delay: SECOND,
            clocks: Clocks::Shared,
            version: Version::Two,
            site: Site::Feed,
            links: |_, _| Link::Ethernet,
            routes: None,
            history: 60 * SECOND,
            round_trip: 0,
            lag: 0,
            faults: Default::default(),
            frozen: 0..0,
            lacks_guarantee: false,
        }
    }
}

struct Routes(fn(&Flow) -> Way);

impl Routing for Routes {
    fn way(&mut self, _: Point, _: u16, flow: &Flow) -> Way {
        self.0(flow)
    }
}

struct Probe<'a> {
    world: &'a World,
    point: usize,
    packets: &'a [Packet],
    running: Option<Station>,
    /// Since the traffic's start.
    now: i64,
    /// The link's bytes in each second.
    bytes: Vec<usize>,
}

impl Probe<'_> {
    fn clock(&self, time: i64) -> Time {
        let Faults {
            clock_offset,
            drift_ppm,
            jump,
            ..
        } = self.world.faults[self.point];
        Time(
            time + clock_offset
                + time / 1_000_000 * drift_ppm
                + if time >= jump.0 { jump.1 } else { 0 },
        )
    }

    fn tick(&mut self, now: i64) {
        let (world, faults) = (self.world, &self.world.faults[self.point]);
        self.now = now;
        self.bytes.resize((now / SECOND).max(0) as usize + 1, 0);
        let (delivered, rest) = self.packets.split_at(
            self.packets
                .partition_point(|it| it.time - START < now - DELIVERY),
        );
        self.packets = rest;
        if faults.restarting.contains(&now) {
            self.running = None;
            return;
        }
        let known = self.clock(now - DELIVERY);
        let Some(mut station) = self.running.take() else {
            let mut station = station(&world.settings, world.history, now as u64, known);
            if world.version == Version::One {
                station.expect_protocol_1();
            }
            self.running = Some(station);
            return;
        };
        for packet in delivered {
            let time = self.clock(packet.time - START);
            if faults.dropping.contains(&(packet.time - START)) && packet.id % 3 == 0 {
                station.blind(Doubt::CaptureDrops, known - TICK - MS, known);
                continue;
            }
            let frame = (world.links)(self.point, packet).frame(packet);
            station.frame(
                &captured(&frame, time),
                world.site.class(self.point, packet),
            );
        }
        station.advance(known);
        station.publish(CaptureStatus {
            up: true,
            ..CaptureStatus::default()
        });
        self.running = Some(station);
    }
}

impl Source for Probe<'_> {
    fn ask(&mut self, query: &Query) -> Option<Reply> {
        let (world, now) = (self.world, self.clock(self.now));
        let is_in_reach = !world.faults[self.point].unreachable.contains(&self.now);
        let station = self.running.as_mut().filter(|_| is_in_reach)?;
        let (version, links) = (world.version, ProbeLinks::default());
        let request = version.write_request(Request {
            links: links.clone(),
            query: Some(query.clone()),
        });
        let request = request.expect("a query of its version");
        assert!(request.len() <= tapdiff::internals::MAX_QUERY_BYTES);
        let query = version.read_request(&request).unwrap().query.unwrap();
        let body = Body::Answer(match query {
            Query::Guarantee(..) if world.lacks_guarantee => Answer::Gone,
            _ => station.answer(&query, now),
        });
        let response = version.write_response(Response { links, body });
        *self.bytes.last_mut().unwrap() +=
            request.len() + response.len() + EXCHANGE_OVERHEAD + response.len() / 1448 * 66;
        let Body::Answer(answer) = version.read_response(&response)?.body else {
            return None;
        };
        // The way there is the longer one.
        let (there, back) = (world.round_trip * 3 / 4, world.round_trip / 4);
        let (queued, wait) = &world.faults[self.point].queued;
        let there = there + if queued.contains(&self.now) { *wait } else { 0 };
        let mut rng = fastrand::Rng::with_seed((self.now + self.point as i64) as u64);
        Some(Reply {
            answer,
            asked: Time(self.now - there - rng.i64(0..=world.lag)),
            answered: Time(self.now + back + rng.i64(0..=world.lag)),
        })
    }
}

impl World {
    /// Two probes with `--upstream-net`, whose clocks are 37 s apart and drift.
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

    /// `watch`, probes of this release and probes of protocol 1 in turn.
    pub fn of_seed(seed: u64) -> World {
        match seed % 4 {
            0 | 2 => World::default(),
            1 => World::of_probes(),
            _ => World::of_probes().speaking(Version::One),
        }
    }

    pub fn speaking(self, version: Version) -> World {
        World { version, ..self }
    }

    /// The same without any measurement flag.
    pub fn unaided(self, site: Site) -> World {
        let settings = Settings::default();
        World {
            settings,
            site,
            ..self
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
        let [mut up, mut down] = [0, 1].map(|point| Probe {
            world: self,
            point,
            packets: &trace.points[point],
            running: None,
            now: start,
            bytes: Vec::new(),
        });
        let task = Task {
            settings: self.settings.clone(),
            max_delay: self.max_delay,
            clocks: self.clocks,
            segment: (self.version == Version::Two).then_some(1),
            has_filter: false,
        };
        let mut reconciler = Reconciler::new(task, Time(start));
        if let Some(routes) = self.routes {
            reconciler.set_routing(Box::new(Routes(routes)));
        }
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
        let explained: u64 = results.causes.iter().map(|it| it.packets).sum();
        assert_eq!(explained, results.total().lost, "causes add up to the loss");
        results.link_bytes = [up.bytes, down.bytes];
        results
    }
}
