//! Ties resets and ICMP errors that were made between the points to the packets that they are about.

use foldhash::HashMap;

use super::Packet;
use crate::model::Facts;
use crate::packet::{Address, Flow, Rejection, Sighting};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};
use crate::units::counted;

/// A router gives up asking for a neighbour's address after three seconds.
const LONGEST_WAIT: Nanos = 4 * SECOND;
/// An error that does not say which packet it is about must come sooner.
const ROUND_TRIP: Nanos = 250 * MILLISECOND;
/// Coarse timestamps may put an answer before its question.
const SKEW: Nanos = MILLISECOND;
/// The packets before a rejection that may be the one that it is about.
const MAX_IN_FLIGHT: usize = 64;

/// What was said of each lost packet, and by whom.
#[derive(Default)]
pub(super) struct Rejections(HashMap<(Flow, Time), (Rejection, Address)>);

impl Rejections {
    /// `lost` is in order of time.
    pub fn tie(rejections: &[Sighting], lost: &[Packet]) -> Rejections {
        let mut tied = Rejections::default();
        if rejections.is_empty() {
            return tied;
        }
        let mut by_flow = HashMap::<(Address, u16), Vec<&Packet>>::default();
        for it in lost {
            // An error whose quote was cut off names only the sender.
            for token in [it.flow.token(), 0] {
                by_flow.entry((it.flow.src, token)).or_default().push(it);
            }
        }
        for rejection in rejections {
            let said = rejection.rejection().filter(|it| *it != Rejection::Other);
            let of_flow = by_flow.get(&(rejection.flow.dst, rejection.rejected_token()));
            let (Some(said), Some(of_flow)) = (said, of_flow) else {
                continue;
            };
            let is_vague =
                rejection.rejected_token() == 0 && !matches!(said, Rejection::TooBig(Some(_)));
            let wait = if is_vague { ROUND_TRIP } else { LONGEST_WAIT };
            let sent = of_flow.partition_point(|it| it.time <= rejection.time);
            let soon = of_flow.partition_point(|it| it.time <= rejection.time + SKEW);
            let nearby = of_flow[..sent].iter().rev().take(MAX_IN_FLIGHT);
            let fits = |it: &&&Packet| {
                let is_small =
                    matches!(said, Rejection::TooBig(Some(mtu)) if it.size <= mtu.into());
                let is_free = !tied.0.contains_key(&(it.flow, it.time));
                rejection.time - it.time <= wait && !is_small && is_free
            };
            if let Some(it) = nearby.chain(&of_flow[sent..soon]).find(fits) {
                tied.0
                    .insert((it.flow, it.time), (said, rejection.flow.src));
            }
        }
        tied
    }

    /// What was said of a lost packet.
    pub fn of(&self, lost: &Packet) -> Option<Rejection> {
        self.0.get(&(lost.flow, lost.time)).map(|it| it.0)
    }

    /// What was said of some lost packets.
    pub fn about(&self, lost: &[&Packet]) -> Said {
        let mut said = Said::default();
        for &(rejection, sender) in lost.iter().filter_map(|it| self.0.get(&(it.flow, it.time))) {
            if rejection == Rejection::Reset {
                said.resets += 1;
            } else {
                said.errors += 1;
                said.first_error.get_or_insert((rejection, sender));
            }
        }
        said
    }
}

/// The rejections of some packets.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Said {
    resets: u64,
    errors: u64,
    first_error: Option<(Rejection, Address)>,
}

impl Said {
    pub fn is_nothing(&self) -> bool {
        self.resets + self.errors == 0
    }

    /// Adds its numbers to `facts`.
    pub fn with(&self, facts: Facts) -> Facts {
        Facts {
            resets: (self.resets > 0).then_some(self.resets),
            icmp_errors: (self.errors > 0).then_some(self.errors),
            icmp_from: self.first_error.map(|it| it.1),
            ..facts
        }
    }

    /// A sentence with a space before it, or nothing.
    pub fn sentence(&self) -> String {
        let mut text = String::new();
        if let Some((rejection, sender)) = self.first_error {
            let errors = counted(self.errors, &format!("ICMP \"{}\" error", rejection.name()));
            let mtu = match rejection {
                Rejection::TooBig(Some(mtu)) => {
                    format!(", giving an MTU of {}", crate::units::Count(mtu.into()))
                }
                _ => String::new(),
            };
            text += &format!(" {sender} sent back {errors}{mtu}.");
        }
        if self.resets > 0 {
            let resets = counted(self.resets, "reset");
            text += &format!(
                " Something between the points sent back {resets} in the receiver's name."
            );
        }
        text
    }
}
