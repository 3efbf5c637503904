//! The one clock of a live process. It never steps, and goes on while the machine sleeps.

use std::sync::atomic::{AtomicI64, Ordering};

use nix::sys::time::TimeValLike;
use nix::time::{ClockId, clock_gettime};

use crate::time::{MILLISECOND, Nanos, Time};

static EPOCH: AtomicI64 = AtomicI64::new(0);

pub(super) fn now() -> Time {
    read(ClockId::CLOCK_BOOTTIME)
}

/// The wall clock's time at this clock's zero. It changes only when the wall clock steps, so that
/// all threads convert timestamps alike.
pub(super) fn epoch() -> Nanos {
    let (before, wall, after) = (now(), read(ClockId::CLOCK_REALTIME), now());
    let known = EPOCH.load(Ordering::Relaxed);
    if (wall - after - MILLISECOND..=wall - before + MILLISECOND).contains(&known) {
        return known;
    }
    EPOCH.store(wall - after, Ordering::Relaxed);
    wall - after
}

fn read(clock: ClockId) -> Time {
    // Both clocks exist on every Linux.
    Time(clock_gettime(clock).map_or(0, |time| time.num_nanoseconds()))
}
