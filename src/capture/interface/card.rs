//! What network cards drop before any capture can see it.
//!
//! Many drivers fetch their counters from the card only every second or two, and some clear them
//! when the card is reset. A drop is therefore dated generously.

use super::netlink::Netlink;
use super::topology::Link;
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// A drop is known within this time.
const LAG: Nanos = 3 * SECOND;
const LOOK_EVERY: Nanos = 250 * MILLISECOND;

/// A time in which a capture missed frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Drops {
    /// How many are known of.
    pub frames: u64,
    /// When it may have begun. It lasts until now.
    pub since: Time,
}

/// The counters of an interface and of those below it.
pub(super) struct Cards {
    links: Vec<Link>,
    looked: Time,
    has_dropped: bool,
}

impl Cards {
    pub fn new(links: Vec<&Link>, netlink: &mut Netlink, now: Time) -> Cards {
        let current = |link: &Link| Link {
            card_drops: count(link, netlink).unwrap_or(link.card_drops),
            ..link.clone()
        };
        // A bond's counters are the sums of its cards'.
        let links = links.into_iter().filter(|it| it.kind != "bond");
        let links: Vec<_> = links.map(current).collect();
        Cards {
            has_dropped: links.iter().any(|it| it.card_drops > 0),
            links,
            looked: now,
        }
    }

    /// How late a drop may be told of. Software interfaces have no such drops as a rule.
    pub fn lag(&self) -> Nanos {
        if self.has_dropped || self.links.iter().any(Link::is_card) {
            LAG
        } else {
            0
        }
    }

    /// The drops that have come to light since the last call.
    pub fn take_drops(&mut self, netlink: &mut Netlink, now: Time) -> Option<Drops> {
        if now - self.looked < LOOK_EVERY {
            return None;
        }
        let since = std::mem::replace(&mut self.looked, now) + LOOK_EVERY - LAG;
        let change = |link: &mut Link| {
            let count = count(link, netlink)?;
            let before = std::mem::replace(&mut link.card_drops, count);
            // A reset takes with it the drops that had not been told of yet.
            (count != before).then_some(count.checked_sub(before).unwrap_or(count))
        };
        let changes = self.links.iter_mut().filter_map(change);
        let frames = changes.reduce(u64::saturating_add)?;
        self.has_dropped = true;
        Some(Drops { frames, since })
    }
}

/// `/sys` answers without the lock that reconfiguring any interface holds, but it may show another
/// network namespace.
fn count(link: &Link, netlink: &mut Netlink) -> Option<u64> {
    let read = |file: &str| -> Option<u64> {
        let path = format!("/sys/class/net/{}/{file}", link.name);
        std::fs::read_to_string(path).ok()?.trim().parse().ok()
    };
    if read("ifindex") == Some(link.index.into()) {
        Some(read("statistics/rx_missed_errors")?.wrapping_add(read("statistics/rx_fifo_errors")?))
    } else {
        Some(Link::get(netlink, link.index)?.card_drops)
    }
}
