//! `tapdiff watch`: two capture threads, and this one to subtract their tables.

use std::thread;
use std::time::Duration;

use anyhow::{anyhow, bail};
use crossbeam_channel::{Receiver, TryRecvError};

use super::privileges::drop_privileges;
use super::publisher::Outputs;
use super::tap::{SharedStation, Tap};
use super::{WatchOptions, clock};
use crate::capture::{Routes, host_addresses};
use crate::engine::{Clocks, Memory, Query, Reconciler, Reply, Settings, Source, Task};
use crate::export::Server;
use crate::model::{ByPoint, Event, Notice, Point};
use crate::stop::Stop;
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

const STEP: Duration = Duration::from_millis(50);
/// Each point's windows, until they are subtracted.
const HISTORY_BYTES: usize = 8 << 20;
/// After a signal, capture goes on for `--max-delay` to settle what came before it, but no longer than this.
pub(super) const LONGEST_FAREWELL: Nanos = 3 * SECOND;
const ADDRESSES_EVERY: Nanos = 5 * SECOND;

impl Source for SharedStation {
    fn ask(&mut self, query: &Query) -> Option<Reply> {
        let now = clock::now();
        Some(Reply {
            answer: self.answer(query),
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
    let memory = Memory {
        keep: 2 * options.max_delay + 8 * settings.interval + 10 * SECOND,
        history_bytes: HISTORY_BYTES,
    };
    let open = |point: Point| {
        Tap::open(
            &options.interfaces[point],
            &options.capture,
            &settings,
            memory,
        )
    };
    let taps = [open(Point::Upstream)?, open(Point::Downstream)?];
    let task = Task {
        settings,
        max_delay: options.max_delay,
        clocks: Clocks::Shared,
        segment: Some(0),
        has_filter: options.capture.filter.is_some(),
    };
    let mut reconciler = Reconciler::new(task, clock::now());
    reconciler.set_routing(Box::new(Routes::new(options.interfaces.clone())));
    let server = Server::bind(options.output.listen)?;
    drop_privileges(options.user.as_deref(), true)?;

    let (signal, stop_taps) = (Stop::on_signal()?, Stop::default());
    let outputs = Outputs::new(&options.output);
    let mut publisher = outputs.segment(&options.segment);
    shared_interface(&options.interfaces)
        .iter()
        .for_each(|notice| publisher.warn(notice));
    let [mut up, mut down] = taps.each_ref().map(|tap| tap.station.clone());
    let notices = taps.map(|tap| tap.start(stop_taps.clone()));
    let (mut end, mut addresses_due, mut server) = (Time::MAX, Time::MIN, Some(server));
    while clock::now() < end {
        publisher.publish(receive(&notices)?);
        let now = clock::now();
        if now >= addresses_due {
            reconciler.set_own_addresses(host_addresses());
            addresses_due = now + ADDRESSES_EVERY;
        }
        reconciler.set_epoch(clock::epoch());
        publisher.publish(reconciler.step(now, [&mut up, &mut down]));
        // Only now, so that the first scrape shows the captures as they are.
        if let Some(server) = server.take() {
            outputs.metrics.set_ready(true);
            outputs.serve(server)?;
        }
        if signal.is_asked() {
            end = end.min(now + options.max_delay.min(LONGEST_FAREWELL) + 100 * MILLISECOND);
        }
        thread::sleep(STEP);
    }
    stop_taps.ask();
    publisher.publish(notices.into_iter().flatten().collect());
    publisher.publish(reconciler.finish(clock::now(), [&mut up, &mut down]));
    publisher.summarise();
    outputs.flush();
    Ok(())
}

/// A warning if an interface is in both points, where each of its packets would count as received.
fn shared_interface(interfaces: &ByPoint<Vec<String>>) -> Option<Notice> {
    let mut upstream = interfaces[Point::Upstream].iter();
    let name = upstream.find(|it| interfaces[Point::Downstream].contains(it))?;
    let message = format!(
        "{name} is both upstream and downstream, so none of its packets can be found lost; \
         name an interface on each side"
    );
    Some(Notice::new("same_interface", message))
}

/// What the capture threads have to say.
fn receive(notices: &[Receiver<Event>; 2]) -> anyhow::Result<Vec<Event>> {
    let mut heard = Vec::new();
    for notices in notices {
        loop {
            match notices.try_recv() {
                Ok(notice) => heard.push(notice),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => bail!("a capture thread failed"),
            }
        }
    }
    Ok(heard)
}
