//! The capture thread of one live point.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use crossbeam_channel::Receiver;

use super::clock;
use crate::capture::{CaptureOptions, DELIVERY, Interfaces};
use crate::engine::{History, LiveMeter, PointSettings, Settings, Window};
use crate::model::{CaptureStatus, Event, Notice};
use crate::packet::{Filter, Frame, ProbeLinks};
use crate::stop::Stop;
use crate::time::{MILLISECOND, Nanos, Time};

/// How often drops and the interfaces' state are looked at, and windows are handed over.
const ROUND: Nanos = 20 * MILLISECOND;
const REPORTS_IN_FLIGHT: usize = 8;

/// What a capture thread hands over.
pub(super) struct Report {
    windows: Vec<Window>,
    status: CaptureStatus,
    notices: Vec<Event>,
}

impl Report {
    /// Returns what the user should hear of.
    #[must_use]
    pub fn add_to(self, history: &mut History) -> Vec<Event> {
        self.windows
            .into_iter()
            .for_each(|window| history.push(window));
        history.set_status(self.status);
        self.notices
    }
}

/// A point's interfaces and its meter.
pub(super) struct Tap {
    interfaces: Interfaces,
    meter: LiveMeter,
    dropped: u64,
    /// No frame is taken to be older than this.
    latest: Time,
}

impl Tap {
    pub fn open(
        names: &[String],
        options: &CaptureOptions,
        settings: &Settings,
    ) -> anyhow::Result<Tap> {
        let interfaces = Interfaces::open(names, options, settings.decoder, clock::now())?;
        let point = PointSettings {
            filter: options.filter.as_deref().map(Filter::new).transpose()?,
            dedup: options.dedup,
            mtu: interfaces.mtu(),
            links: ProbeLinks::default(),
        };
        let now = clock::now();
        Ok(Tap {
            interfaces,
            meter: LiveMeter::new(settings, &point, now),
            dropped: 0,
            latest: now,
        })
    }

    /// Captures on a new thread. Once `stop` is asked, a last report comes and the channel closes.
    pub fn start(mut self, stop: Stop, links: Arc<Mutex<ProbeLinks>>) -> Receiver<Report> {
        let (sender, reports) = crossbeam_channel::bounded(REPORTS_IN_FLIGHT);
        thread::spawn(move || {
            let mut sent = None;
            loop {
                let is_last = stop.is_asked();
                self.capture_for_a_round();
                self.meter
                    .set_links(&links.lock().unwrap_or_else(PoisonError::into_inner));
                if is_last {
                    self.meter.finish(self.latest);
                }
                let report = self.report();
                let is_news = sent.replace(report.status) != Some(report.status)
                    || !report.windows.is_empty()
                    || !report.notices.is_empty();
                // Should the worker ever lag, the kernel drops packets and that is reported.
                if (is_news && sender.send(report).is_err()) || is_last {
                    return;
                }
            }
        });
        reports
    }

    fn capture_for_a_round(&mut self) {
        let end = clock::now() + ROUND;
        loop {
            let (now, epoch) = (clock::now(), clock::epoch());
            let (meter, mut latest) = (&mut self.meter, self.latest);
            let (oldest, newest) = (latest - DELIVERY, now + DELIVERY);
            let has_caught_up = self.interfaces.read(
                now + epoch,
                #[inline(always)]
                |frame, class| {
                    // The bounds matter only when the wall clock has just stepped.
                    let time = (frame.time - epoch).min(newest).max(oldest);
                    latest = latest.max(time);
                    meter.frame(&Frame { time, ..frame }, class);
                },
            );
            self.latest = latest;
            if has_caught_up {
                self.latest = latest.max(now - DELIVERY);
                self.meter.advance(now - DELIVERY);
            }
            match end - clock::now() {
                ..=0 => return,
                left if has_caught_up => self.interfaces.wait(Duration::from_nanos(left as u64)),
                _ => {}
            }
        }
    }

    /// Takes the closed windows, marked with the times in which the capture was blind.
    fn report(&mut self) -> Report {
        let checkup = self.interfaces.check(clock::now(), self.latest);
        for (why, from) in checkup.blind {
            self.meter.blind(why, from, clock::now());
        }
        self.dropped = self.dropped.saturating_add(checkup.dropped);
        self.meter.set_mtu(self.interfaces.mtu());
        let resumed = checkup.resumed.iter().map(|name| {
            Event::Detected(Notice::new(
                "capture_up",
                format!("capturing on {name} again"),
            ))
        });
        let warnings = checkup.warnings.into_iter().map(Event::Warning);
        Report {
            status: CaptureStatus {
                up: checkup.is_up,
                dropped: self.dropped,
                drop_lag: checkup.drop_lag,
                ..self.meter.status()
            },
            windows: self.meter.take_windows(),
            notices: warnings.chain(resumed).collect(),
        }
    }
}
