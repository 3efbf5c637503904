//! `tapdiff probe`: one capture thread, and a history that collectors ask.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use anyhow::{Context, anyhow, ensure};

use super::printer::Printer;
use super::privileges::drop_privileges;
use super::tap::Tap;
use super::watch::history_bytes;
use super::{ProbeOptions, clock};
use crate::engine::{Answer, History, Query, Settings};
use crate::link::{Key, LinkError, Ports, Served, Terms, serve};
use crate::stop::Stop;
use crate::time::{Nanos, SECOND, Time};

const HISTORY_BYTES: usize = 36 << 20;
/// A flood of bad peers must not flood the log.
const COMPLAIN_EVERY: Nanos = 10 * SECOND;

struct Probe {
    terms: Terms,
    history: RwLock<History>,
    ports: Arc<Mutex<Ports>>,
    log: Printer,
    next_complaint: Mutex<Time>,
}

impl Served for Probe {
    fn terms(&self) -> Terms {
        self.terms.clone()
    }

    fn answer(&self, query: &Query) -> Answer {
        self.history
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .answer(query, clock::now())
    }

    fn share_ports(&self, more: &Ports) -> Ports {
        let mut ports = self.ports.lock().unwrap_or_else(PoisonError::into_inner);
        ports.extend(more.as_slice());
        ports.clone()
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
    let session = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
    let listener = TcpListener::bind(options.listen)
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    let address = listener.local_addr()?;
    let mut ports = Ports::default();
    ports.extend(&[address.port()]);
    let tap = Tap::open(
        &options.interface,
        &options.capture,
        &settings,
        ports.as_slice(),
    )?;
    drop_privileges(options.user.as_deref(), true)?;

    let stop = Stop::on_signal()?;
    let probe = Arc::new(Probe {
        history: RwLock::new(History::new(
            &settings,
            session,
            options.history,
            history_bytes(HISTORY_BYTES, &settings),
        )),
        terms: Terms {
            settings,
            filter: options.capture.filter.clone(),
        },
        ports: Arc::new(Mutex::new(ports)),
        log: Printer::stderr(),
        next_complaint: Mutex::new(Time::MIN),
    });
    let reports = tap.start(stop.clone(), probe.ports.clone(), probe.log.clone());
    serve(listener, key, probe.clone());
    probe.log.say(&format!(
        "capturing on {}, listening on {address}",
        options.interface
    ));
    for report in reports {
        report.add_to(
            &mut probe
                .history
                .write()
                .unwrap_or_else(PoisonError::into_inner),
        );
    }
    probe.log.flush();
    ensure!(stop.is_asked(), "the capture thread failed");
    Ok(())
}
