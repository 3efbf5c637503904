//! Decides which multicast, broadcast and link-local traffic crosses, and is to be monitored.

use foldhash::HashSet;

use super::SEVERAL;
use super::sample::Join;
use crate::model::{ByPoint, Point};
use crate::packet::{Address, Broadcasts, Channel, Flow, Glimpses};

const MAX_CHANNELS: usize = 4096;

/// The channels that both points see, other than those in `known`.
pub(super) fn crossing(
    known: &[Channel],
    glimpses: ByPoint<&Glimpses>,
    join: &Join,
) -> Vec<Channel> {
    let is_new = |it: &&Broadcasts| !known.contains(&it.channel);
    let mut found = Vec::new();
    if glimpses
        .values()
        .all(|it| !it.channels.iter().any(|it| is_new(&it)))
    {
        return found;
    }
    let senders: HashSet<Address> = join.twins.iter().map(|it| it.up.flow.src).collect();
    let has_unicast = glimpses.values().any(|it| !it.packets.is_empty());
    for point in Point::BOTH {
        let other = glimpses[point.other()];
        let unicast = other.packets.iter().map(|it| &it.sighting);
        let unicast = unicast.chain(join.singles_at(point.other()));
        let unicast: HashSet<Flow> = unicast.map(|it| it.flow).collect();
        for own in glimpses[point].channels.iter().filter(is_new) {
            let is_seen_again = |there: &Broadcasts| {
                let is_shared = |print: &&u32| there.prints.contains(print);
                let shared = own.prints.iter().filter(is_shared).count();
                match own.channel {
                    _ if own.channel.is_routable() => true,
                    _ if own.is_stream() && there.is_stream() => true,
                    // Both points hear a third host's chatter, which passes neither on its way to the other.
                    Channel::Group(sender, _) if !senders.contains(&sender) && has_unicast => {
                        shared >= SEVERAL && (senders.is_empty() || own.is_stream())
                    }
                    _ => shared > 0,
                }
            };
            let mut there = other.channels.iter().filter(|it| it.channel == own.channel);
            // A frame for everyone may go on in a frame for one.
            if there.any(is_seen_again) || unicast.contains(&own.first.flow) {
                found.push(own.channel);
            }
        }
    }
    found.sort_unstable();
    found.dedup();
    found.truncate(MAX_CHANNELS.saturating_sub(known.len()));
    found
}
