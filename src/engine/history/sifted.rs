//! Reads journals again, for a table that lists where the recorded one overflows.
//!
//! Two things overflow a table without any loss. One is traffic that does not cross, from before it
//! was set aside. The other is offloaded TCP that the points cut into segments of different sizes:
//! here unbroken data is joined into *runs*, which end at fixed sequence numbers, so that the cuts
//! no longer matter.

use foldhash::HashMap;

use super::journals::{self, Named};
use crate::engine::evidence::Register;
use crate::engine::key_of;
use crate::engine::window::{SetAside, Totals};
use crate::packet::{Flow, Identity, Sighting};

/// A run ends at each multiple of this, which keeps its length within an entry's.
const RUN: u32 = 1 << 15;

/// Unbroken bytes of one stream.
struct Run {
    /// As if they were one packet.
    whole: Sighting,
    /// The places of the segments that have bytes in it.
    segments: Vec<usize>,
}

pub(super) struct Sifted {
    pub aside: SetAside,
    segments: Vec<Sighting>,
    runs: Vec<Run>,
    others: Vec<Sighting>,
}

impl Sifted {
    pub fn new<'a>(
        identity: &Identity,
        sightings: impl Iterator<Item = &'a Sighting>,
        register: &Register,
    ) -> Sifted {
        let (mut aside, mut segments, mut others) = (SetAside::default(), Vec::new(), Vec::new());
        for it in sightings {
            match register.aside(&it.flow) {
                Some(why) => aside.add(why, it.lane(), &it.flow),
                None if identity.is_range(it) && !it.is(Sighting::FRAGMENT) => segments.push(*it),
                None => others.push(*it),
            }
        }
        let mut runs = join(&segments);
        for run in &mut runs {
            run.whole.key = key_of(identity, &run.whole);
        }
        Sifted {
            aside,
            segments,
            runs,
            others,
        }
    }

    /// What the table is made of.
    pub fn entries(&self) -> impl Iterator<Item = &Sighting> {
        self.runs.iter().map(|it| &it.whole).chain(&self.others)
    }

    pub fn totals(&self, identity: &Identity) -> Totals {
        let leads = self.entries().filter(|it| !it.follows());
        leads.fold(Totals::default(), |sum, it| {
            sum.plus(Totals::of(identity, it))
        })
    }

    /// The sightings behind listed keys. A run gives its own part of each of its segments.
    pub fn name(&self, keys: &[u64]) -> Named {
        let mut wanted = HashMap::<u64, usize>::default();
        keys.iter()
            .for_each(|&key| *wanted.entry(key).or_default() += 1);
        let mut named = journals::copies(self.others.iter(), keys);
        let mut parts = Vec::new();
        for run in self.runs.iter().rev() {
            if let Some(count @ 1..) = wanted.get_mut(&run.whole.key) {
                *count -= 1;
                parts.extend(
                    run.segments
                        .iter()
                        .map(|&it| (it, within(&self.segments[it], &run.whole))),
                );
            }
        }
        // A segment that is listed in two runs is one packet still.
        parts.sort_by_key(|(place, part)| {
            (*place, part.seq.wrapping_sub(self.segments[*place].seq))
        });
        parts.dedup_by(|(place, part), (same, before)| {
            let goes_on = place == same && before.seq.wrapping_add(before.stream_len()) == part.seq;
            before.ip_len += if goes_on { part.stream_len() } else { 0 };
            goes_on
        });
        named.names.extend(parts.into_iter().map(|it| it.1));
        named
    }
}

/// The part of `segment` that lies in `run`.
fn within(segment: &Sighting, run: &Sighting) -> Sighting {
    let before = (run.seq.wrapping_sub(segment.seq) as i32).max(0) as u32;
    let seq = segment.seq.wrapping_add(before);
    let room = run.stream_len() - seq.wrapping_sub(run.seq);
    Sighting {
        seq,
        ip_len: segment.headers_len() + room.min(segment.stream_len() - before),
        ..*segment
    }
}

fn join(segments: &[Sighting]) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    // The runs that may go on, by where they end.
    let mut open = HashMap::<(Flow, u32, u32), usize>::default();
    for (place, segment) in segments.iter().enumerate() {
        let (mut seq, mut left) = (segment.seq, segment.stream_len());
        while left > 0 {
            let length = left.min(RUN - seq % RUN);
            let before = open.remove(&(segment.flow, segment.ack, seq));
            let index = before.unwrap_or_else(|| {
                let whole = Sighting {
                    seq,
                    ip_len: segment.headers_len(),
                    ..*segment
                };
                let segments = Vec::new();
                runs.push(Run { whole, segments });
                runs.len() - 1
            });
            runs[index].whole.ip_len += length;
            runs[index].segments.push(place);
            (seq, left) = (seq.wrapping_add(length), left - length);
            if seq % RUN != 0 {
                open.insert((segment.flow, segment.ack, seq), index);
            }
        }
    }
    runs
}
