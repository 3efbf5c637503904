//! `tapdiff collect`: a thread for each segment, which polls its two probes.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::privileges::drop_privileges;
use super::probe::read_key;
use super::publisher::{Outputs, Publisher};
use super::remote::Remote;
use super::watch::LONGEST_FAREWELL;
use super::{CollectOptions, SegmentOptions, clock};
use crate::engine::{Clocks, Reconciler, Settings, Task};
use crate::export::Server;
use crate::link::{Key, LinkError, Terms, Version};
use crate::model::{Notice, Point};
use crate::packet::{ProbeLinks, hash};
use crate::stop::Stop;
use crate::time::{MILLISECOND, Nanos, Time};

/// Polling more often would cost more in packet headers than the summaries do.
const SLOWEST_POLL: Nanos = 500 * MILLISECOND;
const FASTEST_POLL: Nanos = 50 * MILLISECOND;
/// How long a silent probe may take to close a window.
const CLOSING: Nanos = 700 * MILLISECOND;

/// What the segments' threads share.
struct Shared<'a> {
    options: &'a CollectOptions,
    key: Key,
    outputs: Outputs,
    stop: Stop,
    /// Segments whose probes are refused, and that have never been measured.
    refused: AtomicUsize,
}

/// Monitors segments between probes until a signal arrives. Fails if every segment's probes are
/// refused from the start.
pub fn collect(options: &CollectOptions) -> anyhow::Result<()> {
    let key = read_key(&options.key_file)?;
    let server = Server::bind(options.output.listen)?;
    // Each segment takes two descriptors.
    _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    drop_privileges(options.user.as_deref(), false)?;
    let shared = Shared {
        options,
        key,
        outputs: Outputs::new(&options.output),
        stop: Stop::on_signal()?,
        refused: 0.into(),
    };
    let publishers: Vec<_> = options
        .segments
        .iter()
        .map(|it| shared.outputs.segment(&it.name))
        .collect();
    for publisher in &publishers {
        Point::BOTH
            .into_iter()
            .for_each(|point| publisher.metrics.set_probe_up(point, false));
    }
    shared.outputs.serve(server)?;
    for flag in &options.for_probes {
        let message = format!("{flag} has no effect here; give it to each probe that needs it");
        publishers[0].warn(&Notice::new("flag_for_probes", message));
    }
    thread::scope(|scope| {
        options
            .segments
            .iter()
            .zip(publishers)
            .try_for_each(|(segment, publisher)| {
                let spawned = thread::Builder::new()
                    .spawn_scoped(scope, || follow(&shared, segment, publisher));
                spawned.map(drop).inspect_err(|_| shared.stop.ask())
            })
    })
    .context("cannot start a thread for each segment")?;
    shared.outputs.flush();
    ensure!(
        shared.refused.into_inner() < options.segments.len(),
        "the probes were refused; start them with the same version and settings"
    );
    Ok(())
}

fn follow(shared: &Shared<'_>, options: &SegmentOptions, publisher: Publisher<'_>) {
    let links = RefCell::default();
    let mut segment = Segment {
        shared,
        options,
        remotes: options
            .probes
            .each_ref()
            .map(|address| Remote::new(address, &shared.key, &links)),
        measuring: None,
        version: Version::One,
        publisher,
        complaint: None,
        is_refused: false,
    };
    let mut end = Time::MAX;
    while clock::now() < end {
        segment.poll(&links);
        let interval = segment
            .measuring
            .as_ref()
            .map_or(0, |(terms, _)| terms.settings.interval);
        thread::sleep(Duration::from_nanos(
            (interval / 2).clamp(FASTEST_POLL, SLOWEST_POLL) as u64,
        ));
        if shared.stop.is_asked() {
            let is_connected = segment.remotes.iter().all(|remote| remote.is_accepted);
            let farewell = if is_connected {
                options.max_delay.min(LONGEST_FAREWELL) + CLOSING
            } else {
                0
            };
            end = end.min(clock::now() + farewell);
        }
    }
    segment.finish();
    segment.publisher.summarise();
}

struct Segment<'a> {
    shared: &'a Shared<'a>,
    options: &'a SegmentOptions,
    remotes: [Remote<'a>; 2],
    measuring: Option<(Terms, Reconciler)>,
    /// The latest version that both probes spoke when that began.
    version: Version,
    publisher: Publisher<'a>,
    /// What was last said to be wrong.
    complaint: Option<Notice>,
    is_refused: bool,
}

impl Segment<'_> {
    fn poll(&mut self, links: &RefCell<ProbeLinks>) {
        self.remotes.iter_mut().for_each(Remote::connect);
        let disagreement = self.disagreement();
        let versions = self.remotes.each_ref().map(Remote::version);
        if let (Some(terms), Some(version), None) = (
            self.remotes[0].terms(),
            versions[0].min(versions[1]),
            &disagreement,
        ) && (self.measuring.as_ref())
            .is_none_or(|(current, _)| (current, self.version) != (terms, version))
        {
            self.begin(terms.clone(), version);
        }
        let current = self.measuring.as_ref().map(|(terms, _)| terms);
        for remote in &mut self.remotes {
            remote.is_accepted = current.is_some()
                && remote.terms() == current
                && remote.version() >= Some(self.version);
            if disagreement.is_some() && !remote.is_accepted {
                remote.disconnect();
            }
        }
        if let Some((_, reconciler)) = &mut self.measuring {
            let [up, down] = &mut self.remotes;
            reconciler.set_links(&links.borrow());
            reconciler.set_epoch(clock::epoch());
            self.publisher
                .publish(reconciler.step(clock::now(), [up, down]));
        }
        for (point, remote) in Point::BOTH.into_iter().zip(&mut self.remotes) {
            self.publisher
                .metrics
                .set_probe_up(point, remote.terms().is_some());
            self.publisher
                .metrics
                .add_link_bytes(point, std::mem::take(&mut remote.bytes));
            if remote.is_accepted {
                self.publisher.relay_capture(point);
            }
        }
        self.complain(disagreement);
    }

    /// How the probes differ from each other, or from what the collector's own flags ask for.
    fn disagreement(&self) -> Option<String> {
        let [up, down] = self.remotes.each_ref().map(Remote::terms);
        let (up, down, expected) = (up?, down?, &self.shared.options.expected);
        let between = up.differences(down).into_iter();
        let mut all: Vec<_> = between
            .map(|(flag, up, down)| format!("{flag} is {up} upstream and {down} downstream"))
            .collect();
        if all.is_empty() {
            let unmet = expected
                .differences(up)
                .into_iter()
                .filter(|it| self.shared.options.given.contains(&it.0));
            all.extend(unmet.map(|(flag, here, there)| {
                format!("{flag} is {here} here and {there} at the probes")
            }));
        }
        (!all.is_empty()).then(|| {
            format!(
                "the probes are refused, since settings differ: {}",
                all.join("; ")
            )
        })
    }

    fn begin(&mut self, terms: Terms, version: Version) {
        self.finish();
        self.version = version;
        let settings = Settings {
            seed: self.shared.key.seed(),
            ..terms.settings.clone()
        };
        // Collectors that name the same two probes share the probes' work.
        let addresses = self
            .options
            .probes
            .iter()
            .flat_map(|it| it.bytes().chain([0]));
        let name = addresses.fold(0, |name, byte| hash(name, byte.into(), 0));
        let task = Task {
            settings,
            max_delay: self.options.max_delay,
            clocks: Clocks::Separate,
            segment: (version >= Version::Two).then_some(name),
            has_filter: terms.filter.is_some(),
        };
        self.measuring = Some((terms, Reconciler::new(task, clock::now())));
        self.shared.refused.fetch_sub(
            std::mem::take(&mut self.is_refused).into(),
            Ordering::Relaxed,
        );
        self.shared.outputs.metrics.set_ready(true);
        self.publisher.inform(&Notice::new(
            "measuring",
            format!(
                "measuring between {} and {}",
                self.remotes[0].address, self.remotes[1].address
            ),
        ));
    }

    fn finish(&mut self) {
        if let Some((_, mut reconciler)) = self.measuring.take() {
            let [up, down] = &mut self.remotes;
            self.publisher
                .publish(reconciler.finish(clock::now(), [up, down]));
        }
    }

    /// Says what is wrong when that changes, and ends a run that can measure nothing.
    fn complain(&mut self, disagreement: Option<String>) {
        let is_foreign =
            |remote: &Remote<'_>| matches!(remote.failure, Some(LinkError::Version(_)));
        let is_refused = self.measuring.is_none()
            && (disagreement.is_some() || self.remotes.iter().any(is_foreign));
        let failures = self.remotes.iter().filter_map(|it| {
            Some(format!(
                "cannot use the probe at {}: {}",
                it.address,
                it.failure.as_ref()?
            ))
        });
        let failure = failures.reduce(|one, other| format!("{one}; {other}"));
        let complaint = (disagreement.map(|it| Notice::new("probes_differ", it)))
            .or(failure.map(|it| Notice::new("probe_down", it)));
        let is_connected = self.remotes.iter().all(|remote| remote.is_accepted);
        if complaint != self.complaint && (complaint.is_some() || is_connected) {
            match &complaint {
                Some(complaint) => self.publisher.warn(complaint),
                None => self
                    .publisher
                    .inform(&Notice::new("probe_up", "both probes are connected")),
            }
            self.complaint = complaint;
        }
        if is_refused && !std::mem::replace(&mut self.is_refused, true) {
            let refused = self.shared.refused.fetch_add(1, Ordering::Relaxed) + 1;
            if refused == self.shared.options.segments.len() {
                self.shared.stop.ask();
            }
        }
    }
}
