//! Live capture: the interfaces of one point, merged in order of time.

mod card;
mod device;
mod framing;
mod netlink;
mod prefilter;
mod ring;
mod routes;
mod single;
mod topology;

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub use self::device::host_addresses;
pub use self::routes::Routes;
use self::single::{Health, Interface};
use crate::model::{Doubt, Notice};
use crate::packet::{Decoder, ETHERNET_MTU, Frame};
use crate::time::{MILLISECOND, Nanos, Time};

/// A packet has been delivered this long after its timestamp.
pub const DELIVERY: Nanos = 6 * ring::BLOCK_TIMEOUT;
/// A frame waits this long for earlier ones from the point's other interfaces.
const MERGE_LAG: Nanos = 3 * ring::BLOCK_TIMEOUT;
const FRAMES_AT_ONCE: usize = 16_384;
/// No capture fills a MiB of its buffer faster.
const FILLING_A_MIB: Duration = Duration::from_micros(300);
/// Fewer frames than this for each MiB, from one wait to the next, leave time for a longer one.
const FEW_FRAMES_A_MIB: usize = 512;
const LONGER_WAIT: u32 = 4;
const REOPEN_EVERY: Nanos = 250 * MILLISECOND;
/// The kernel may be this late in telling that a carrier was lost.
const CARRIER_LAG: Nanos = 100 * MILLISECOND;
/// The usual names of interfaces that exist only while their link or tunnel is up.
const MADE_ON_DEMAND: [&str; 4] = ["ppp", "tap", "tun", "wg"];

/// How to capture on an interface.
#[derive(Clone, Debug)]
pub struct CaptureOptions {
    /// A BPF expression.
    pub filter: Option<String>,
    /// Remove mirror copies.
    pub dedup: bool,
    /// The wire's MTU; the interface's own if `None`.
    pub mtu: Option<u32>,
    /// The kernel's capture buffer, in MiB.
    pub buffer_mib: u32,
    /// Put the interface in promiscuous mode.
    pub promiscuous: bool,
    /// Wait for an interface that does not exist, whatever its name.
    pub waits: bool,
}

/// What has happened to a point's captures since they were last checked.
#[derive(Debug, Default)]
pub struct Checkup {
    /// Whether every one is capturing.
    pub is_up: bool,
    /// The frames that they dropped.
    pub dropped: u64,
    /// Why they may have missed frames, and from when until now.
    pub blind: Vec<(Doubt, Time)>,
    /// How late a drop may be told of.
    pub drop_lag: Nanos,
    /// What the user should hear of.
    pub warnings: Vec<Notice>,
    /// The interfaces that have come up.
    pub resumed: Vec<String>,
}

struct Member {
    name: String,
    /// `None` while there is no such interface.
    open: Option<Interface>,
    /// `None` before the first check.
    is_up: Option<bool>,
    /// The warnings that are given only once.
    warned: Vec<&'static str>,
}

/// The captures of one point. Frames are stamped by the wall clock; every other time is on the
/// caller's.
pub struct Interfaces {
    members: Vec<Member>,
    options: CaptureOptions,
    decoder: Decoder,
    checked: Time,
    reopened: Time,
    /// The frames read since the last wait.
    gathered: usize,
}

impl Interfaces {
    /// Starts capturing. An error names its remedy.
    pub fn open(
        names: &[String],
        options: &CaptureOptions,
        decoder: Decoder,
        now: Time,
    ) -> anyhow::Result<Interfaces> {
        let open = |name: &String| {
            let open = Interface::open(name, options, decoder, now)
                .with_context(|| format!("cannot capture on {name}"))?;
            let may_come = options.waits || MADE_ON_DEMAND.iter().any(|it| name.starts_with(it));
            if open.is_none() && !may_come {
                bail!(
                    "cannot capture on {name}: {}; if it is made later, add --wait-for-interfaces",
                    no_such_interface()
                );
            }
            Ok(Member {
                name: name.clone(),
                open,
                is_up: None,
                warned: Vec::new(),
            })
        };
        Ok(Interfaces {
            members: names.iter().map(open).collect::<anyhow::Result<_>>()?,
            options: options.clone(),
            decoder,
            checked: now,
            reopened: now,
            gathered: 0,
        })
    }

    /// The longest IP packet on the wire.
    pub fn mtu(&self) -> u32 {
        let open = self.members.iter().flat_map(|it| &it.open);
        (self.options.mtu.or(open.map(|it| it.mtu).max())).unwrap_or(ETHERNET_MTU)
    }

    /// Lets frames gather, for `patience` at most. Each waking costs as much as some hundred frames,
    /// and finds the caches cold.
    pub fn wait(&mut self, patience: Duration) {
        let buffer_mib = self.options.buffer_mib;
        let is_calm = std::mem::take(&mut self.gathered) < FEW_FRAMES_A_MIB * buffer_mib as usize;
        let nap = FILLING_A_MIB * buffer_mib * if is_calm { LONGER_WAIT } else { 1 };
        std::thread::sleep(patience.min(nap));
        let open = self.members.iter().flat_map(|it| &it.open);
        let mut sockets: Vec<_> = open
            .map(|it| PollFd::new(it.ring.as_fd(), PollFlags::POLLIN))
            .collect();
        let rest = patience.saturating_sub(nap);
        if !rest.is_zero() {
            // An interrupted wait is only a short one.
            _ = poll(
                &mut sockets,
                PollTimeout::try_from(rest).unwrap_or(PollTimeout::MAX),
            );
        }
    }

    /// Gives `each` frames and their classes, and says whether those were all that are due at the
    /// wall clock's time `now`.
    #[inline(always)]
    pub fn read(&mut self, now: Time, mut each: impl FnMut(Frame<'_>, u16)) -> bool {
        let enough = self.gathered + FRAMES_AT_ONCE;
        while self.gathered < enough {
            let Some((interface, until)) = self.next_run(now) else {
                return true;
            };
            self.gathered += interface.read(until, &mut each);
        }
        false
    }

    /// The interface with the earliest frame, and until when no other has an earlier one.
    fn next_run(&mut self, now: Time) -> Option<(&mut Interface, Time)> {
        let (mut first, mut until) = (None, Time::MAX);
        for interface in self.members.iter_mut().flat_map(|it| &mut it.open) {
            let Some(time) = interface.ring.next_time() else {
                until = until.min(now - MERGE_LAG);
                continue;
            };
            match first {
                Some((earliest, _)) if earliest <= time => until = until.min(time),
                _ => {
                    let second = first.replace((time, interface));
                    until = second.map_or(until, |(time, _)| until.min(time));
                }
            }
        }
        let (time, interface) = first?;
        // After the wall clock has stepped back, a frame would wait for as long.
        let is_due = time <= until || time > now + DELIVERY;
        is_due.then_some((interface, until.max(time)))
    }

    /// Looks for drops and outages, and reopens interfaces that have come back. All frames before
    /// `read_until` have been read.
    pub fn check(&mut self, now: Time, read_until: Time) -> Checkup {
        let since = std::mem::replace(&mut self.checked, now);
        let may_reopen = now - self.reopened >= REOPEN_EVERY;
        if may_reopen {
            self.reopened = now;
        }
        let mut checkup = Checkup {
            is_up: true,
            ..Checkup::default()
        };
        for member in &mut self.members {
            member.check_drops(now, &mut checkup);
            if !member.check_health(now, &mut checkup) {
                // Frames that were never read may have gone with the capture.
                let from = since.min(read_until) - CARRIER_LAG;
                checkup.blind.push((Doubt::CaptureDown, from));
            }
            if member.open.is_none() && may_reopen {
                match Interface::open(&member.name, &self.options, self.decoder, now) {
                    Ok(open) => member.open = open,
                    Err(error) => {
                        let message = format!("cannot capture on {}: {error:#}", member.name);
                        member.warn_once("capture_failed", message, &mut checkup);
                    }
                }
            }
        }
        checkup
    }
}

impl Member {
    fn check_drops(&mut self, now: Time, checkup: &mut Checkup) {
        let Some(interface) = &mut self.open else {
            return;
        };
        let [in_ring, in_card] = interface.take_drops(now);
        checkup.drop_lag = checkup.drop_lag.max(interface.drop_lag());
        let kinds = [
            (
                in_ring,
                "capture_drops",
                "capture on",
                "raise --buffer-mib or narrow --filter",
            ),
            (
                in_card,
                "card_drops",
                "network card of",
                "enlarge its ring with `ethtool -G`",
            ),
        ];
        for (drops, code, who, remedy) in kinds {
            let Some(drops) = drops else { continue };
            checkup.dropped = checkup.dropped.saturating_add(drops.frames);
            checkup.blind.push((Doubt::CaptureDrops, drops.since));
            if drops.frames > 0 {
                let name = &self.name;
                let message = format!(
                    "the {who} {name} drops packets, so some results are unconfirmed; {remedy}"
                );
                self.warn_once(code, message, checkup);
            }
        }
    }

    /// Whether it has been up ever since the last check.
    fn check_health(&mut self, now: Time, checkup: &mut Checkup) -> bool {
        let health = self.open.as_mut().map_or(Health::Gone, |it| it.health(now));
        if health == Health::Gone {
            self.open = None;
        }
        let (name, is_up) = (&self.name, health == Health::Up);
        checkup.is_up &= is_up;
        let was_up = self.is_up.replace(is_up);
        let trouble = match (was_up, health) {
            (Some(false), Health::Up) => {
                checkup.resumed.push(name.clone());
                None
            }
            (Some(false), _) | (_, Health::Up) => None,
            (None, Health::Gone) => Some(format!("waiting for {name}: {}", no_such_interface())),
            (None, Health::Down) => Some(format!("waiting for {name}, which is down")),
            (Some(true), _) => Some(format!(
                "{name} is down or gone; results are unconfirmed until it returns"
            )),
        };
        (checkup.warnings).extend(trouble.map(|message| Notice::new("capture_down", message)));
        is_up && was_up != Some(false)
    }

    fn warn_once(&mut self, code: &'static str, message: String, checkup: &mut Checkup) {
        if !self.warned.contains(&code) {
            self.warned.push(code);
            checkup.warnings.push(Notice::new(code, message));
        }
    }
}

fn no_such_interface() -> String {
    format!(
        "no such interface; this host has {}",
        device::names().join(", ")
    )
}
