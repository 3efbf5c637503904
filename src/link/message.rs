//! What travels in the encrypted channel. [`Version`](super::Version) gives it its bytes.

use crate::engine::{Answer, Query, Settings};
use crate::packet::ProbeLinks;
use crate::time::Span;

/// How a probe measures. Both probes of a segment must have the same terms.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// What its tables depend on.
    pub settings: Settings,
    /// Its BPF expression.
    pub filter: Option<String>,
}

impl Terms {
    /// Each setting's flag, and its value in words.
    fn listed(&self) -> [(&'static str, String); 9] {
        let Settings {
            interval,
            capacity,
            upstream_nets,
            nat,
            ignore_tcp_seq,
            ignore_ip_id,
            decoder,
            seed: _,
        } = &self.settings;
        let switch = |is_on: bool| if is_on { "on" } else { "off" }.to_owned();
        [
            ("--interval", Span(*interval).to_string()),
            ("--capacity", capacity.to_string()),
            ("--upstream-net", format!("{upstream_nets:?}")),
            ("--nat", switch(*nat)),
            ("--ignore-tcp-seq", switch(*ignore_tcp_seq)),
            ("--ignore-ip-id", switch(*ignore_ip_id)),
            ("--decap", switch(decoder.decap)),
            ("--multicast", switch(decoder.multicast)),
            (
                "--filter",
                format!("{:?}", self.filter.as_deref().unwrap_or_default()),
            ),
        ]
    }

    /// The settings that differ: each flag, with its value here and in `other`.
    pub fn differences(&self, other: &Terms) -> Vec<(&'static str, String, String)> {
        let pairs = self.listed().into_iter().zip(other.listed());
        pairs
            .filter(|(own, other)| own != other)
            .map(|((flag, own), (_, other))| (flag, own, other))
            .collect()
    }

    /// Whether the flags allow these. A faulty probe must not make a collector run out of memory.
    pub(super) fn is_sane(&self) -> bool {
        (1..=1 << 20).contains(&self.settings.capacity)
            && (1_000_000..=3_600_000_000_000).contains(&self.settings.interval)
    }
}

/// From the collector.
pub struct Request {
    /// The probe links that it knows of, if that is news.
    pub links: ProbeLinks,
    /// The first request has none, and is answered with the probe's terms.
    pub query: Option<Query>,
}

/// From the probe.
pub struct Response {
    /// The probe links that it knows of, if that is news.
    pub links: ProbeLinks,
    /// What was asked for.
    pub body: Body,
}

/// What a response brings.
pub enum Body {
    /// To a request without a query.
    Terms(Terms),
    /// To a query.
    Answer(Answer),
}

/// Reads `bytes` as a request and as a response of each version, and acts on them. For the fuzzer.
#[cfg(feature = "internals")]
pub fn handle_any(bytes: &[u8], station: &mut crate::engine::Station, news: &Answer) {
    use super::Version;
    use crate::engine::{Clocks, Reconciler, Reply, Source, Task};
    use crate::time::{SECOND, Time};

    /// Gives one answer to every query, but perhaps sound news to its polls.
    struct Stuck<'a>(&'a Answer, &'a Answer, Time);
    impl Source for Stuck<'_> {
        fn ask(&mut self, query: &Query) -> Option<Reply> {
            let wants_news = matches!(query, Query::Windows(_) | Query::Follow(_));
            let is_news = matches!(self.0, Answer::Windows(_));
            Some(Reply {
                answer: if wants_news && !is_news {
                    self.1
                } else {
                    self.0
                }
                .clone(),
                asked: self.2,
                answered: self.2,
            })
        }
    }
    for version in [Version::One, Version::Two] {
        if let Some(query) = version.read_request(bytes).and_then(|it| it.query) {
            station.answer(&query, Time(0));
        }
        match version.read_response(bytes).map(|response| response.body) {
            Some(Body::Terms(terms)) => _ = terms.differences(&Terms::default()),
            Some(Body::Answer(Answer::Rows(rows))) => _ = rows.list(0, None),
            Some(Body::Answer(answer)) => {
                let task = Task {
                    settings: Settings::default(),
                    max_delay: SECOND,
                    clocks: Clocks::Separate,
                    segment: (version == Version::Two).then_some(0),
                    has_filter: false,
                };
                let (mut reconciler, now) = (Reconciler::new(task, Time(0)), Time(5 * SECOND));
                let [up, down] = &mut [now, now + SECOND].map(|now| Stuck(&answer, news, now));
                reconciler.step(now, [up, down]);
                reconciler.finish(now, [up, down]);
            }
            None => {}
        }
    }
}
