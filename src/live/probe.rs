//! `tapdiff probe`: one capture thread, and a history that collectors ask.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, ensure};

use super::printer::Printer;
use super::privileges::drop_privileges;
use super::tap::{SharedStation, Tap};
use super::{ProbeOptions, clock};
use crate::engine::{Answer, Memory, Query, Settings};
use crate::link::{Key, LinkError, Served, Terms, serve};
use crate::model::Event;
use crate::packet::ProbeLinks;
use crate::stop::Stop;
use crate::time::{Nanos, SECOND, Time};

const HISTORY_BYTES: usize = 36 << 20;
/// A flood of bad peers must not flood the log.
const COMPLAIN_EVERY: Nanos = 10 * SECOND;

struct Probe {
    terms: Terms,
    station: SharedStation,
    links: Mutex<ProbeLinks>,
    log: Printer,
    next_complaint: Mutex<Time>,
}

impl Served for Probe {
    fn terms(&self) -> Terms {
        self.terms.clone()
    }

    fn answer(&self, query: &Query) -> Answer {
        self.station.answer(query)
    }

    fn share_links(&self, more: &ProbeLinks) -> ProbeLinks {
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        if more.ends().len() > 0 {
            links.extend(more.ends());
            self.station.lock().set_links(&links);
        }
        links.clone()
    }

    fn refused(&self, peer: SocketAddr, why: &LinkError) {
        let mut next = self
            .next_complaint
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if clock::now() >= *next {
            *next = clock::now() + COMPLAIN_EVERY;
            self.log.say(&format!("warning: refused {peer}: {why}"));
        }
    }
}

/// Reads the key, with a warning if it is no secret.
pub(super) fn read_key(path: &Path) -> anyhow::Result<Key> {
    let (key, is_public) = Key::read(path)?;
    if is_public {
        eprintln!("warning: every user can read the key file {path:?}; run chmod 600 on it");
    }
    Ok(key)
}

/// Captures one point and serves its windows until a signal arrives.
pub fn probe(options: &ProbeOptions) -> anyhow::Result<()> {
    let key = read_key(&options.key_file)?;
    let settings = Settings {
        seed: key.seed(),
        ..options.settings.clone()
    };
    let listener = TcpListener::bind(options.listen)
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    let address = listener.local_addr()?;
    let memory = Memory {
        keep: options.history,
        history_bytes: HISTORY_BYTES,
    };
    let tap = Tap::open(&options.interfaces, &options.capture, &settings, memory)?;
    tap.station.lock().expect_protocol_1();
    drop_privileges(options.user.as_deref(), true)?;

    let stop = Stop::on_signal()?;
    let probe = Arc::new(Probe {
        station: tap.station.clone(),
        terms: Terms {
            settings,
            filter: options.capture.filter.clone(),
        },
        links: Mutex::default(),
        log: Printer::stderr(),
        next_complaint: Mutex::new(Time::MIN),
    });
    let notices = tap.start(stop.clone());
    serve(listener, key, probe.clone());
    probe.log.say(&format!(
        "capturing on {}, listening on {address}",
        options.interfaces.join(", ")
    ));
    for notice in notices {
        match notice {
            Event::Warning(it) => probe.log.say(&format!("warning: {}", it.message)),
            Event::Detected(it) => probe.log.say(&it.message),
            _ => {}
        }
    }
    probe.log.flush();
    ensure!(stop.is_asked(), "the capture thread failed");
    Ok(())
}
