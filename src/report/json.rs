//! The JSON report. Its lists are streamed, since they may be longer than memory.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::ser::{Error, SerializeSeq};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::SCHEMA;
use super::doubts::remedy;
use super::words::total;
use crate::model::{
    ByDirection, CaptureSummary, Cause, Clock, DelayBasis, Diagnosis, Direction, Findings,
    FlowLoss, InnerLoss, LostPacket, Notice, Path, PathPoint, ServiceLoss, Tally, Timeline,
    Unconfirmed, UnconfirmedFlow, UnexpectedFlow,
};
use crate::packet::{Address, Flow, Skip, protocol};
use crate::time::seconds;

const TIMELINE_STEPS: usize = 120;

#[derive(Serialize)]
pub(super) struct FlowName {
    protocol: String,
    src: Address,
    src_port: Option<u16>,
    dst: Address,
    dst_port: Option<u16>,
}

impl From<Flow> for FlowName {
    fn from(flow: Flow) -> FlowName {
        let (src_port, dst_port) = flow.ports().unzip();
        FlowName {
            protocol: flow.protocol_name(),
            src: flow.src,
            src_port,
            dst: flow.dst,
            dst_port,
        }
    }
}

#[derive(Serialize)]
pub(super) struct LossyFlow {
    direction: Direction,
    #[serde(flatten)]
    name: FlowName,
    #[serde(skip_serializing_if = "Option::is_none")]
    sent_packets: Option<u64>,
    lost_packets: u64,
    lost_bytes: u64,
    exact: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    translated: Option<FlowName>,
}

impl From<FlowLoss> for LossyFlow {
    fn from(loss: FlowLoss) -> LossyFlow {
        LossyFlow {
            direction: loss.direction,
            name: loss.flow.into(),
            sent_packets: loss.traffic.map(|it| it.sent),
            lost_packets: loss.packets,
            lost_bytes: loss.bytes,
            exact: loss.exact,
            translated: loss.translated.map(FlowName::from),
        }
    }
}

#[derive(Serialize)]
struct Packet {
    direction: Direction,
    frame: u64,
    time: f64,
    #[serde(flatten)]
    name: FlowName,
    #[serde(skip_serializing_if = "Option::is_none")]
    inner: Option<FlowName>,
    length: u32,
    cause: Option<Cause>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_seen: Option<String>,
}

impl From<LostPacket> for Packet {
    fn from(
        LostPacket {
            direction,
            frame,
            captured,
            flow,
            inner,
            length,
            cause,
            ..
        }: LostPacket,
    ) -> Packet {
        Packet {
            direction,
            frame,
            time: seconds(captured.0),
            name: flow.into(),
            inner: inner.map(FlowName::from),
            length,
            cause,
            last_seen: None,
        }
    }
}

/// Serialises an iterator as an array, once.
struct Streamed<'a, T>(RefCell<Box<dyn Iterator<Item = io::Result<T>> + 'a>>);

impl<'a, T> Streamed<'a, T> {
    fn new(items: impl Iterator<Item = io::Result<T>> + 'a) -> Self {
        Streamed(RefCell::new(Box::new(items)))
    }
}

impl<T: Serialize> Serialize for Streamed<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut array = serializer.serialize_seq(None)?;
        for item in &mut *self.0.borrow_mut() {
            array.serialize_element(&item.map_err(S::Error::custom)?)?;
        }
        array.end()
    }
}

#[derive(Serialize)]
struct Report<'a> {
    schema: u32,
    directions: ByDirection<Tally>,
    causes: &'a [Diagnosis],
    flows: Streamed<'a, LossyFlow>,
    services: Vec<Value>,
    inner_flows: Vec<Value>,
    unexpected_flows: Vec<Value>,
    warnings: &'a [Notice],
    detected: &'a [Notice],
    unconfirmed: Vec<Value>,
    clock: Option<Value>,
    delay: ByDirection<Option<Value>>,
    captures: Value,
    timeline: Value,
    #[serde(flatten)]
    path: Option<PathReport<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    packets: Option<Streamed<'a, Packet>>,
}

#[derive(Serialize)]
struct PathReport<'a> {
    points: Vec<Value>,
    hops: Vec<HopReport<'a>>,
}

#[derive(Serialize)]
struct HopReport<'a> {
    upstream: &'a str,
    downstream: &'a str,
    #[serde(flatten)]
    report: Report<'a>,
}

/// Writes the report as one JSON object.
pub fn write_json(findings: &Findings, with_packets: bool, out: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer(&mut *out, &report(findings, with_packets))?;
    writeln!(out)
}

fn report(findings: &Findings, with_packets: bool) -> Report<'_> {
    let packet = |(point, packet): (Option<&PathPoint>, LostPacket)| Packet {
        last_seen: point.map(|it| it.name.clone()),
        ..packet.into()
    };
    let delay = findings.delays.map(|it| {
        it.map(|it| json!({"median_seconds": seconds(it.median), "p99_seconds": seconds(it.p99)}))
    });
    Report {
        schema: SCHEMA,
        directions: findings.directions,
        flows: Streamed::new(findings.flows.iter().map(|it| it.map(LossyFlow::from))),
        causes: &findings.causes,
        services: findings.services.iter().map(service).collect(),
        inner_flows: findings.inner_flows.iter().map(inner_flow).collect(),
        unexpected_flows: findings.unexpected_flows.iter().map(unexpected).collect(),
        warnings: &findings.warnings,
        detected: &findings.detected,
        unconfirmed: findings.unconfirmed.iter().map(unconfirmed).collect(),
        clock: findings.clock.map(clock),
        delay,
        captures: json!(findings.captures.each_ref().map(capture)),
        timeline: timeline(&findings.timeline),
        path: findings.path.as_ref().map(|it| path(it, with_packets)),
        packets: with_packets
            .then(|| Streamed::new(findings.last_sightings().map(move |it| it.map(packet)))),
    }
}

fn path(path: &Path, with_packets: bool) -> PathReport<'_> {
    let point = |it: &PathPoint| json!({"name": it.name, "missed_packets": it.missed.values().sum::<u64>()});
    let hops = path.iter().map(|hop| HopReport {
        upstream: &hop.upstream.name,
        downstream: &hop.downstream.name,
        report: report(hop.findings, with_packets),
    });
    PathReport {
        points: path.points.iter().map(point).collect(),
        hops: hops.collect(),
    }
}

fn service(it: &ServiceLoss) -> Value {
    json!({
        "direction": it.direction,
        "protocol": protocol::name(it.service.protocol),
        "address": it.service.address,
        "port": it.service.port,
        "flows": it.flows,
        "lossy_flows": it.lossy_flows,
        "sent_packets": it.sent,
        "compared_packets": it.compared,
        "lost_packets": it.lost,
    })
}

fn inner_flow(it: &InnerLoss) -> Value {
    let mut flow = json!(FlowName::from(it.flow));
    flow["direction"] = json!(it.direction);
    flow["lost_packets"] = json!(it.packets);
    flow["tunnel"] = json!(FlowName::from(it.tunnel));
    flow
}

fn unexpected(it: &UnexpectedFlow) -> Value {
    let mut flow = json!(FlowName::from(it.flow));
    flow["direction"] = json!(it.direction);
    flow["kind"] = json!(it.kind.name());
    flow["packets"] = json!(it.packets);
    flow
}

fn capture(capture: &CaptureSummary) -> Value {
    let skipped: BTreeMap<_, _> = Skip::ALL
        .map(Skip::name)
        .into_iter()
        .zip(capture.skipped)
        .collect();
    let (start, end) = capture
        .span
        .map(|(start, end)| (seconds(start.0), seconds(end.0)))
        .unzip();
    json!({"name": capture.name, "frames": capture.frames, "start": start, "end": end, "skipped": skipped})
}

fn unconfirmed(reason: &Unconfirmed) -> Value {
    let flow = |it: &UnconfirmedFlow| {
        let mut flow = json!(FlowName::from(it.flow));
        flow["direction"] = json!(it.direction);
        flow["seen_at"] = json!(it.seen_at);
        flow["packets"] = json!(it.packets);
        flow["suspect"] = json!(it.suspect);
        flow["repeated"] = json!(it.is_repeated);
        flow
    };
    json!({
        "reason": reason.doubt.name(),
        "message": reason.doubt.explanation(),
        "packets": reason.packets,
        "flows": reason.flows.iter().map(flow).collect::<Vec<_>>(),
        "suspect": reason.suspect,
        "suspect_flows": reason.suspect_flows.iter().map(flow).collect::<Vec<_>>(),
        "remedy": (reason.suspect > 0).then(|| remedy(reason.doubt)),
    })
}

fn clock(clock: Clock) -> Value {
    json!({
        "offset_seconds": seconds(clock.offset),
        "uncertainty_seconds": clock.uncertainty.map(seconds),
        "drift_ppm": clock.drift_ppm,
        "wander_seconds": seconds(clock.wander),
        "steps": clock.steps,
        "delay_basis": match clock.basis {
            DelayBasis::SameClock => "same_clock",
            DelayBasis::Symmetric => "symmetric",
            DelayBasis::AboveFastest => "above_fastest",
        },
    })
}

fn timeline(timeline: &Timeline) -> Value {
    let per_step = timeline.buckets.len().div_ceil(TIMELINE_STEPS).max(1);
    let [forward, reverse] = Direction::BOTH.map(|direction| {
        let steps = timeline
            .buckets
            .chunks(per_step)
            .map(|it| total(it, direction));
        let (sent, lost): (Vec<_>, Vec<_>) = steps.map(|it| (it.sent, it.lost)).unzip();
        json!({"sent": sent, "lost": lost})
    });
    let step = seconds(timeline.step) * per_step as f64;
    json!({"start": seconds(timeline.start.0), "step_seconds": step, "forward": forward, "reverse": reverse})
}
