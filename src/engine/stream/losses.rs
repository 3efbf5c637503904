//! Turns a window's leftovers into a fair sample of its lost packets.

use foldhash::HashMap;

use super::court::Ruling;
use super::lane::Docket;
use super::leftover::Leftover;
use super::recent::make_room;
use crate::engine::Level;
use crate::engine::evidence::Hearing;
use crate::engine::explain::{Draw, Packet, died_after};
use crate::model::Fate;
use crate::packet::{Flow, Sighting};
use crate::time::{Nanos, SECOND, Time};

/// A sender that gets no answer tries again within this time.
const LONGEST_BACKOFF: Nanos = 120 * SECOND;
const MAX_DEATHS: usize = 1 << 13;
/// So many unjudged leftovers are no matter of a few identical packets in flight.
const MANY: usize = 64;

/// What one direction's earlier windows bear on the next.
#[derive(Default)]
pub(super) struct Losses {
    /// The flows whose peers have not been heard since they lost a packet: when they last did, and
    /// the silence before the first time.
    deaths: HashMap<Flow, (Time, Nanos)>,
    /// Up to when leftovers were drawn before they were judged.
    drawn_until: Option<Time>,
}

impl Losses {
    /// About how many packets of a window were lost, and those of which enough is known.
    pub fn draw(&mut self, docket: &Docket, cases: &[(&Leftover, &Ruling)]) -> (u64, Draw) {
        let Some(level) = docket.level else {
            let [sent, arrived] = docket.group.entries().into_array();
            return (sent.saturating_sub(arrived), Draw::default());
        };
        let judged = cases.iter().filter(|(case, it)| {
            let is_new = docket.group.saw_first(case) || Some(case.seen.0) > self.drawn_until;
            it.fate == Some(Fate::Lost) && is_new
        });
        let mut lost: Vec<_> = judged.map(|(case, it)| (*case, Some(&it.heard))).collect();
        // Under heavy loss the totals do the counting, and many a leftover is judged late or never.
        if level != Level::FULL || docket.unjudged().count() >= MANY {
            lost.extend(docket.unjudged().map(|it| (it, None)));
            self.drawn_until = Some(docket.group.busy().1);
        }
        lost.retain(|(case, _)| level.holds(case.sighting.key));
        let sampled = lost.len() as u64;
        // A table's entry lacks the time, the TTL and more.
        lost.retain(|(case, _)| case.is_whole && !case.sighting.is(Sighting::UNNAMED));
        lost.sort_by_key(|(case, _)| case.seen.0);
        let told = match sampled {
            0 => 1.0,
            _ => lost.len() as f64 / sampled as f64,
        };
        let packets = lost.into_iter().map(|(case, heard)| {
            let packet = Packet::new(&case.sighting, case.seen.0);
            heard.map_or(packet, |it| Packet {
                died_after: self.note_death(&case.sighting, &it.hearing),
                ..packet.lost_with(&it.hearing, it.packets)
            })
        });
        let draw = Draw {
            packets: packets.collect(),
            share: told / level.scale() as f64,
        };
        (sampled * level.scale(), draw)
    }

    /// Notes a lost packet, and returns the silence before its flow died. Call it in order of time.
    fn note_death(&mut self, lost: &Sighting, hearing: &Hearing) -> Option<Nanos> {
        let earlier = self.deaths.remove(&lost.flow);
        let earlier = earlier.filter(|it| lost.time - it.0 <= LONGEST_BACKOFF);
        let silence = died_after(earlier.map(|it| it.1), hearing)?;
        make_room(&mut self.deaths, MAX_DEATHS, |it| it.0);
        self.deaths.insert(lost.flow, (lost.time, silence));
        Some(silence)
    }
}
