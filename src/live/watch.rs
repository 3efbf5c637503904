//! `tapdiff watch`: two capture threads, and this one to subtract their tables.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use crossbeam_channel::{Receiver, Select};

use super::privileges::drop_privileges;
use super::publisher::Outputs;
use super::tap::{Report, Tap};
use super::{WatchOptions, clock};
use crate::capture::host_addresses;
use crate::engine::{Clocks, History, Query, Reconciler, Reply, Settings, Source};
use crate::export::Server;
use crate::model::{Event, Point};
use crate::stop::Stop;
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

const STEP: Duration = Duration::from_millis(50);
/// Each point's windows, until they are subtracted.
const HISTORY_BYTES: usize = 14 << 20;
/// After a signal, capture goes on for `--max-delay` to settle what came before it, but no longer than this.
pub(super) const LONGEST_FAREWELL: Nanos = 3 * SECOND;
const ADDRESSES_EVERY: Nanos = 5 * SECOND;

/// A point in this process.
struct Local(History);

impl Source for Local {
    fn ask(&mut self, query: &Query) -> Option<Reply> {
        let now = clock::now();
        Some(Reply {
            answer: self.0.answer(query, now),
            asked: now,
            answered: now,
        })
    }
}

/// Monitors two interfaces of this host until a signal arrives.
pub fn watch(options: &WatchOptions) -> anyhow::Result<()> {
    let seed = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
    let settings = Settings {
        seed,
        ..options.settings.clone()
    };
    let open = |point: Point| Tap::open(&options.interfaces[point], &options.capture, &settings);
    let taps = [open(Point::Upstream)?, open(Point::Downstream)?];
    let mut reconciler =
        Reconciler::new(&settings, options.max_delay, Clocks::Shared, clock::now());
    let server = Server::bind(options.output.listen)?;
    drop_privileges(options.user.as_deref(), true)?;

    let (signal, stop_taps) = (Stop::on_signal()?, Stop::default());
    let outputs = Outputs::new(&options.output);
    let mut publisher = outputs.segment(&options.segment);
    let reports = taps.map(|tap| tap.start(stop_taps.clone(), Arc::default()));
    let keep = 2 * options.max_delay + 8 * settings.interval + 10 * SECOND;
    let [mut up, mut down] = [(); 2].map(|()| {
        Local(History::new(
            &settings,
            0,
            keep,
            history_bytes(HISTORY_BYTES, &settings),
        ))
    });
    let (mut end, mut addresses_due, mut server) = (Time::MAX, Time::MIN, Some(server));
    while clock::now() < end {
        publisher.publish(receive(&reports, [&mut up.0, &mut down.0])?);
        let now = clock::now();
        if now >= addresses_due {
            reconciler.set_own_addresses(host_addresses());
            addresses_due = now + ADDRESSES_EVERY;
        }
        publisher.publish(reconciler.step(now, [&mut up, &mut down]));
        // Only now, so that the first scrape shows the captures as they are.
        if let Some(server) = server.take() {
            outputs.metrics.set_ready(true);
            outputs.serve(server)?;
        }
        if signal.is_asked() {
            end = end.min(now + options.max_delay.min(LONGEST_FAREWELL) + 100 * MILLISECOND);
        }
    }
    stop_taps.ask();
    for (reports, local) in reports.iter().zip([&mut up, &mut down]) {
        reports
            .iter()
            .for_each(|report| publisher.publish(report.add_to(&mut local.0)));
    }
    publisher.publish(reconciler.finish(clock::now(), [&mut up, &mut down]));
    publisher.summarise();
    outputs.flush();
    Ok(())
}

/// `usual`, or room for a few dozen tables if `--capacity` makes that more.
pub(super) fn history_bytes(usual: usize, settings: &Settings) -> usize {
    usual.max(settings.capacity.saturating_mul(1600))
}

/// Takes in reports for the length of a step, and returns their notices.
fn receive(
    reports: &[Receiver<Report>; 2],
    histories: [&mut History; 2],
) -> anyhow::Result<Vec<Event>> {
    let mut notices = Vec::new();
    let deadline = Instant::now() + STEP;
    let mut select = Select::new();
    reports.iter().for_each(|reports| _ = select.recv(reports));
    while let Ok(ready) = select.select_deadline(deadline) {
        let point = ready.index();
        let Ok(report) = ready.recv(&reports[point]) else {
            bail!("a capture thread failed");
        };
        notices.extend(report.add_to(histories[point]));
        if Instant::now() >= deadline {
            break;
        }
    }
    Ok(notices)
}
