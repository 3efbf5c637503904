//! The capture thread of one live point.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::anyhow;
use crossbeam_channel::Receiver;

use super::clock;
use crate::capture::{CaptureOptions, DELIVERY, Interfaces};
use crate::engine::{Answer, Memory, PointSettings, Query, Settings, Station};
use crate::model::{CaptureStatus, Event, Notice};
use crate::packet::{Filter, Frame, ProbeLinks};
use crate::stop::Stop;
use crate::time::{MILLISECOND, Nanos, Time};

/// How often drops and the interfaces' state are looked at, and windows are handed over.
const ROUND: Nanos = 35 * MILLISECOND;
const NOTICES_IN_FLIGHT: usize = 64;

/// A point's station, which its capture thread and those who ask it take turns at.
#[derive(Clone)]
pub(super) struct SharedStation(Arc<Mutex<Station>>);

impl SharedStation {
    pub fn lock(&self) -> MutexGuard<'_, Station> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn answer(&self, query: &Query) -> Answer {
        self.lock().answer(query, clock::now())
    }
}

/// A point's interfaces and its station.
pub(super) struct Tap {
    interfaces: Interfaces,
    pub station: SharedStation,
    dropped: u64,
    /// No frame is taken to be older than this.
    latest: Time,
}

impl Tap {
    /// `history_bytes` is raised if `--capacity` calls for it.
    pub fn open(
        names: &[String],
        options: &CaptureOptions,
        settings: &Settings,
        memory: Memory,
    ) -> anyhow::Result<Tap> {
        let interfaces = Interfaces::open(names, options, settings.decoder, clock::now())?;
        let point = PointSettings {
            filter: options.filter.as_deref().map(Filter::new).transpose()?,
            dedup: options.dedup,
            mtu: interfaces.mtu(),
            links: ProbeLinks::default(),
        };
        let memory = Memory {
            // Room for a few dozen tables.
            history_bytes: (memory.history_bytes).max(settings.capacity.saturating_mul(1600)),
            ..memory
        };
        let session = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
        let now = clock::now();
        let station = Station::new(settings, point, memory, session, now);
        Ok(Tap {
            interfaces,
            station: SharedStation(Arc::new(Mutex::new(station))),
            dropped: 0,
            latest: now,
        })
    }

    /// Captures on a new thread, and gives what the user should hear of. Once `stop` is asked, the
    /// last windows are published and the channel closes.
    pub fn start(mut self, stop: Stop) -> Receiver<Event> {
        let (sender, notices) = crossbeam_channel::bounded(NOTICES_IN_FLIGHT);
        // So that the first answer shows the capture as it is.
        self.publish(false)
            .into_iter()
            .for_each(|it| _ = sender.try_send(it));
        thread::spawn(move || {
            loop {
                let is_last = stop.is_asked();
                self.capture_for_a_round();
                let is_heard = self
                    .publish(is_last)
                    .into_iter()
                    .all(|it| sender.send(it).is_ok());
                if is_last || !is_heard {
                    return;
                }
            }
        });
        notices
    }

    fn capture_for_a_round(&mut self) {
        let end = clock::now() + ROUND;
        loop {
            // Should a query ever keep it for long, the kernel drops packets and that is reported.
            let mut guard = self.station.lock();
            let (now, epoch) = (clock::now(), clock::epoch());
            let (station, mut latest) = (&mut *guard, self.latest);
            let (oldest, newest) = (latest - DELIVERY, now + DELIVERY);
            let has_caught_up = self.interfaces.read(
                now + epoch,
                #[inline(always)]
                |frame, class| {
                    // The bounds matter only when the wall clock has just stepped.
                    let time = (frame.time - epoch).min(newest).max(oldest);
                    latest = latest.max(time);
                    station.frame(&Frame { time, ..frame }, class);
                },
            );
            self.latest = latest;
            if has_caught_up {
                self.latest = latest.max(now - DELIVERY);
                station.advance(now - DELIVERY);
            }
            drop(guard);
            match end - clock::now() {
                ..=0 => return,
                left if has_caught_up => self.interfaces.wait(Duration::from_nanos(left as u64)),
                _ => {}
            }
        }
    }

    /// Offers the closed windows, marked with the times in which the capture was blind.
    fn publish(&mut self, is_last: bool) -> Vec<Event> {
        let checkup = self.interfaces.check(clock::now(), self.latest);
        let mut station = self.station.lock();
        if is_last {
            station.finish();
        }
        for (why, from) in checkup.blind {
            station.blind(why, from, clock::now());
        }
        self.dropped = self.dropped.saturating_add(checkup.dropped);
        station.set_mtu(self.interfaces.mtu());
        station.publish(CaptureStatus {
            up: checkup.is_up,
            dropped: self.dropped,
            drop_lag: checkup.drop_lag,
            ..CaptureStatus::default()
        });
        let resumed = checkup.resumed.iter().map(|name| {
            Event::Detected(Notice::new(
                "capture_up",
                format!("capturing on {name} again"),
            ))
        });
        let warnings = checkup.warnings.into_iter().map(Event::Warning);
        warnings.chain(resumed).collect()
    }
}
