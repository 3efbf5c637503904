//! The capture thread of one live point.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use crossbeam_channel::Receiver;

use super::clock;
use super::printer::Printer;
use crate::capture::{CaptureOptions, DELIVERY, Health, Interface};
use crate::engine::{History, LiveMeter, PointSettings, Settings, Window};
use crate::link::Ports;
use crate::model::{CaptureStatus, Doubt};
use crate::packet::Frame;
use crate::stop::Stop;
use crate::time::{MILLISECOND, Nanos, Time};

/// How often drops and the interface's state are looked at, and windows are handed over.
const ROUND: Nanos = 20 * MILLISECOND;
const REOPEN_EVERY: Nanos = 250 * MILLISECOND;
/// The kernel may be this late in telling that a carrier was lost.
const CARRIER_LAG: Nanos = 100 * MILLISECOND;
const REPORTS_IN_FLIGHT: usize = 8;

/// What a capture thread hands over.
pub(super) struct Report {
    windows: Vec<Window>,
    status: CaptureStatus,
}

impl Report {
    pub fn add_to(self, history: &mut History) {
        self.windows
            .into_iter()
            .for_each(|window| history.push(window));
        history.set_status(self.status);
    }
}

/// An interface and its meter.
pub(super) struct Tap {
    name: String,
    options: CaptureOptions,
    settings: Settings,
    interface: Option<Interface>,
    meter: LiveMeter,
    status: CaptureStatus,
    /// No frame is taken to be older than this.
    latest: Time,
    /// When drops and health were last looked at, and when reopening was last tried.
    checked: Time,
    tried: Time,
}

impl Tap {
    pub fn open(
        name: &str,
        options: &CaptureOptions,
        settings: &Settings,
        link_ports: &[u16],
    ) -> anyhow::Result<Tap> {
        let interface = Interface::open(name, options, settings.decoder)?;
        let point = PointSettings {
            dedup: options.dedup,
            mtu: options.mtu.unwrap_or(interface.mtu()),
            link_ports: link_ports.to_vec(),
        };
        let now = clock::now();
        Ok(Tap {
            name: name.to_owned(),
            options: options.clone(),
            settings: settings.clone(),
            interface: Some(interface),
            meter: LiveMeter::new(settings, &point, now),
            status: CaptureStatus {
                up: true,
                ..CaptureStatus::default()
            },
            latest: now,
            checked: now,
            tried: now,
        })
    }

    /// Captures on a new thread. Once `stop` is asked, a last report comes and the channel closes.
    pub fn start(
        mut self,
        stop: Stop,
        link_ports: Arc<Mutex<Ports>>,
        log: Printer,
    ) -> Receiver<Report> {
        let (sender, reports) = crossbeam_channel::bounded(REPORTS_IN_FLIGHT);
        thread::spawn(move || {
            let mut sent = None;
            loop {
                let is_last = stop.is_asked();
                self.capture_for_a_round();
                self.check(&log);
                self.meter.set_link_ports(
                    link_ports
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .as_slice(),
                );
                if is_last {
                    self.meter.finish(self.latest);
                }
                let status = CaptureStatus {
                    up: self.status.up,
                    dropped: self.status.dropped,
                    ..self.meter.status()
                };
                let report = Report {
                    windows: self.meter.take_windows(),
                    status,
                };
                let is_news = sent.replace(status) != Some(status) || !report.windows.is_empty();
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
        while let left @ 1.. = end - clock::now() {
            let patience = Duration::from_nanos((left + MILLISECOND) as u64);
            match &mut self.interface {
                Some(interface) => interface.wait(patience),
                None => thread::sleep(patience),
            }
            let (now, epoch) = (clock::now(), clock::epoch());
            let (meter, oldest) = (&mut self.meter, self.latest);
            let mut latest = oldest;
            let read = self.interface.as_mut().map(|interface| {
                interface.read(|frame| {
                    // The bounds matter only when the wall clock has just stepped.
                    let time = (frame.time - epoch)
                        .min(now + DELIVERY)
                        .max(oldest - DELIVERY);
                    latest = latest.max(time);
                    meter.frame(&Frame { time, ..frame });
                })
            });
            self.latest = latest;
            match read {
                Some(Ok(false)) => {}
                Some(Err(_)) => self.interface = None,
                Some(Ok(true)) | None => {
                    self.latest = self.latest.max(now - DELIVERY);
                    self.meter.advance(now - DELIVERY);
                }
            }
        }
    }

    /// Marks the time since the last look as blind if the capture dropped packets or was down.
    fn check(&mut self, log: &Printer) {
        let since = std::mem::replace(&mut self.checked, clock::now());
        let drops = self.interface.as_mut().map(Interface::take_drops);
        let mut health = self
            .interface
            .as_mut()
            .map_or(Health::Gone, Interface::health);
        match drops {
            Some(Ok(0)) => {}
            Some(Ok(drops)) => {
                if self.status.dropped == 0 {
                    log.say(&format!(
                        "warning: the capture on {} drops packets, so some results are unconfirmed; raise --buffer-mib or narrow --filter",
                        self.name
                    ));
                }
                self.status.dropped += drops;
                self.meter
                    .blind(Doubt::CaptureDrops, since - MILLISECOND, clock::now());
            }
            Some(Err(_)) | None => health = Health::Gone,
        }
        if health == Health::Gone {
            self.interface = None;
            if self.checked - self.tried >= REOPEN_EVERY {
                self.tried = self.checked;
                self.interface =
                    Interface::open(&self.name, &self.options, self.settings.decoder).ok();
            }
        }
        let was_up = std::mem::replace(&mut self.status.up, health == Health::Up);
        if !(was_up && self.status.up) {
            // Frames that were never read went with the old capture.
            self.meter.blind(
                Doubt::CaptureDown,
                since.min(self.latest) - CARRIER_LAG,
                clock::now(),
            );
        }
        match (was_up, self.status.up) {
            (true, false) => log.say(&format!(
                "warning: {} is down or gone; results are unconfirmed until it returns",
                self.name
            )),
            (false, true) => log.say(&format!("capturing on {} again", self.name)),
            _ => {}
        }
    }
}
