//! Tells a collector's user of trouble with a probe's capture, since nobody reads the probe's log.

use crate::model::{CaptureStatus, Event, Notice, Point};
use crate::time::{Nanos, SECOND, Time};

/// A probe that has just started says that its capture is not up yet.
const PATIENCE: Nanos = SECOND;

/// What has been said of one probe's capture.
#[derive(Default)]
pub(super) struct DistantCapture {
    down_since: Option<Time>,
    has_told_down: bool,
    has_told_drops: bool,
}

impl DistantCapture {
    /// What is new in `status`, which the probe at `point` has just given.
    pub fn news(&mut self, point: Point, status: &CaptureStatus, now: Time) -> Vec<Event> {
        let (mut news, point) = (Vec::new(), point.name());
        self.down_since = (!status.up).then(|| self.down_since.unwrap_or(now));
        if status.up && std::mem::take(&mut self.has_told_down) {
            let message = format!("the {point} probe is capturing again");
            news.push(Event::Detected(Notice::new("capture_up", message)));
        }
        let is_down = self.down_since.is_some_and(|since| now - since >= PATIENCE);
        if is_down && !std::mem::replace(&mut self.has_told_down, true) {
            let message = format!(
                "an interface of the {point} probe is down or gone; results are unconfirmed until it returns"
            );
            news.push(Event::Warning(Notice::new("capture_down", message)));
        }
        if status.dropped > 0 && !std::mem::replace(&mut self.has_told_drops, true) {
            let message = format!(
                "the capture of the {point} probe drops packets, so some results are unconfirmed; its log has the remedy"
            );
            news.push(Event::Warning(Notice::new("capture_drops", message)));
        }
        news
    }
}
