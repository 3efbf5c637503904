//! One segment's numbers, and the series that they make. Time is an argument.

use std::collections::BTreeMap;

use super::catalog::{self, Sample};
use super::delays::RecentDelays;
use super::flows::FlowTable;
use crate::model::{
    CaptureStatus, Cause, Diagnosis, Direction, Doubt, Outcome, Point, Tally, Verdict,
};
use crate::packet::Skip;
use crate::time::{Time, seconds};

/// The reasons whose series exist from the start.
const DOUBTS: [Doubt; 13] = [
    Doubt::OutsideCommonTime,
    Doubt::NeverCrosses,
    Doubt::NothingShared,
    Doubt::CaptureDrops,
    Doubt::CaptureDown,
    Doubt::ProbeGap,
    Doubt::Boundaries,
    Doubt::Overflow,
    Doubt::Rewritten,
    Doubt::CaptureMissed,
    Doubt::UnknownDirection,
    Doubt::Learning,
    Doubt::Identical,
];

#[derive(Default)]
pub(super) struct DirectionState {
    pub tally: Tally,
    pub windows: [u64; Outcome::ALL.len()],
    pub causes: [u64; Cause::ALL.len()],
    pub delays: RecentDelays,
}

#[derive(Default)]
pub(super) struct PointState {
    pub capture: CaptureStatus,
    pub is_probe_down: bool,
    pub link_bytes: u64,
}

/// Everything that is exported of one segment.
pub(super) struct Segment {
    name: String,
    pub directions: [DirectionState; 2],
    pub points: [PointState; 2],
    pub unconfirmed: BTreeMap<Doubt, u64>,
    pub flows: FlowTable,
    /// In seconds since 1970.
    pub last_window: f64,
}

impl Segment {
    pub fn new(name: &str, max_flows: usize) -> Segment {
        Segment {
            name: name.to_owned(),
            directions: Default::default(),
            points: Default::default(),
            unconfirmed: DOUBTS.map(|doubt| (doubt, 0)).into(),
            flows: FlowTable::new(max_flows),
            last_window: 0.0,
        }
    }

    /// Counts a settled window.
    pub fn settle(&mut self, verdict: &Verdict, now: Time) {
        let state = &mut self.directions[verdict.direction as usize];
        state.tally += verdict.tally;
        state.windows[verdict.outcome as usize] += 1;
        if let Some(delay) = verdict.delay {
            state.delays.add(delay, now);
        }
        if let Some(doubt) = verdict.doubt {
            *self.unconfirmed.entry(doubt).or_default() +=
                verdict.tally.unconfirmed - verdict.elsewhere;
            *self.unconfirmed.entry(Doubt::NeverCrosses).or_default() += verdict.elsewhere;
        }
        verdict
            .flows
            .iter()
            .for_each(|loss| self.flows.add(loss, now));
    }

    /// Counts lost packets by their cause.
    pub fn add_cause(&mut self, diagnosis: &Diagnosis) {
        let state = &mut self.directions[diagnosis.direction as usize];
        state.causes[diagnosis.cause as usize] += diagnosis.packets;
    }

    /// The value of every series.
    pub fn samples(&mut self, now: Time) -> Vec<Sample> {
        let mut samples = Vec::new();
        for direction in Direction::BOTH {
            self.sample_direction(direction, now, &mut samples);
        }
        for point in Point::BOTH {
            self.sample_point(point, &mut samples);
        }
        self.sample_flows(now, &mut samples);
        let segment = ("segment", self.name.as_str());
        for (doubt, &packets) in &self.unconfirmed {
            let labels = [segment, ("reason", doubt.name())];
            samples.push(catalog::UNCONFIRMED_BY_REASON.sample(&labels, packets as f64));
        }
        samples.push(catalog::LAST_WINDOW.sample(&[segment], self.last_window));
        samples
    }

    fn sample_direction(&self, direction: Direction, now: Time, samples: &mut Vec<Sample>) {
        let DirectionState {
            tally,
            windows,
            causes,
            delays,
        } = &self.directions[direction as usize];
        let labels = [
            ("segment", self.name.as_str()),
            ("direction", direction.name()),
        ];
        let counters = [
            (&catalog::SENT, tally.sent),
            (&catalog::RECEIVED, tally.received),
            (&catalog::LOST, tally.lost),
            (&catalog::LOST_BYTES, tally.lost_bytes),
            (&catalog::UNATTRIBUTED, tally.unattributed),
            (&catalog::UNEXPECTED, tally.unexpected),
            (&catalog::UNCONFIRMED, tally.unconfirmed),
            (&catalog::SUSPECT, tally.suspect),
            (&catalog::ALTERED, tally.altered),
        ];
        samples.extend(counters.map(|(family, count)| family.sample(&labels, count as f64)));
        for outcome in Outcome::ALL {
            let labels = [labels[0], labels[1], ("outcome", outcome.name())];
            samples.push(catalog::WINDOWS.sample(&labels, windows[outcome as usize] as f64));
        }
        for cause in Cause::ALL {
            let labels = [labels[0], labels[1], ("cause", cause.name())];
            samples.push(catalog::LOST_BY_CAUSE.sample(&labels, causes[cause as usize] as f64));
        }
        if let Some(delay) = delays.quantiles(now) {
            samples.push(catalog::DELAY_MEDIAN.sample(&labels, seconds(delay.median)));
            samples.push(catalog::DELAY_P99.sample(&labels, seconds(delay.p99)));
        }
    }

    fn sample_point(&self, point: Point, samples: &mut Vec<Sample>) {
        let state = &self.points[point as usize];
        let labels = [("segment", self.name.as_str()), ("point", point.name())];
        let values = [
            (&catalog::CAPTURE_UP, state.capture.up.into()),
            (&catalog::CAPTURE_DROPPED, state.capture.dropped),
            (&catalog::PROBE_UP, (!state.is_probe_down).into()),
            (&catalog::LINK_BYTES, state.link_bytes),
        ];
        samples.extend(values.map(|(family, value)| family.sample(&labels, value as f64)));
        samples.push(catalog::BLIND.sample(&labels, seconds(state.capture.blind)));
        for reason in Skip::ALL {
            let labels = [labels[0], labels[1], ("reason", reason.name())];
            let frames = state.capture.skipped[reason as usize];
            samples.push(catalog::SKIPPED.sample(&labels, frames as f64));
        }
    }

    fn sample_flows(&mut self, now: Time, samples: &mut Vec<Sample>) {
        for ((direction, flow), counts) in self.flows.publish(now) {
            let ports = flow
                .ports()
                .map(|(src, dst)| (src.to_string(), dst.to_string()));
            let (src_port, dst_port) = ports.unwrap_or_default();
            let labels = [
                ("segment", self.name.as_str()),
                ("direction", direction.name()),
                ("protocol", &flow.protocol_name()),
                ("src", &flow.src.to_string()),
                ("src_port", &src_port),
                ("dst", &flow.dst.to_string()),
                ("dst_port", &dst_port),
            ];
            samples.push(catalog::FLOW_LOST.sample(&labels, counts.lost as f64));
            samples.push(catalog::FLOW_ESTIMATED.sample(&labels, counts.estimated as f64));
        }
    }
}
