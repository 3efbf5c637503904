//! Knows a glimpsed packet at the other point before any rule for that has been learned.

use foldhash::HashMap;

use crate::model::ByPoint;
use crate::packet::{Glimpse, Glimpses, Identity, Sighting, hash};

/// Fields that two sightings of one packet may agree in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Likeness {
    /// All that a hop leaves alone.
    Exact,
    /// All but the flow.
    Translated,
    /// What is left of data that is also cut anew or renumbered.
    Start,
    /// The headers, where a capture is cut short.
    Headers,
    /// All but the flow and the ID.
    Reissued,
}

impl Likeness {
    /// Those that a retransmission over IPv4 does not share, strictest first.
    pub const OF_ONE_SENDING: [Likeness; 4] = [
        Likeness::Exact,
        Likeness::Translated,
        Likeness::Start,
        Likeness::Headers,
    ];

    /// A hash of these fields, unless they tell too little.
    pub fn key(self, it: &Sighting) -> Option<u64> {
        let flow = || Identity::default().flow_hash(&it.flow);
        let numbers = match it.is_tcp() {
            true => u64::from(it.seq) << 32 | u64::from(it.ack),
            false => 0,
        };
        let length = u64::from(it.carried_len()) << 32 | u64::from(it.offset) << 16;
        let shape = length | u64::from(it.id);
        let key = match self {
            Likeness::Exact => hash(flow() ^ it.content, numbers, shape),
            Likeness::Translated => hash(it.content, numbers, shape),
            Likeness::Start if it.is_tcp() && !it.is(Sighting::STREAM) => return None,
            Likeness::Start if it.has_id() => hash(it.payload_hash(), it.id.into(), 0),
            Likeness::Start => hash(it.payload_hash(), flow(), 0),
            Likeness::Headers => hash(flow(), numbers, shape),
            Likeness::Reissued => hash(it.content, numbers, length),
        };
        Some(hash(key, self as u64, 0))
    }
}

/// A glimpse, and the other point's of the same packet.
#[derive(Clone, Copy)]
pub(super) struct Compared<'a> {
    pub own: &'a Glimpse,
    pub other: Option<&'a Glimpse>,
}

/// Each point's glimpses in order, with their counterparts where those are unmistakable.
pub(super) fn compare(glimpses: ByPoint<&Glimpses>) -> ByPoint<Vec<Compared<'_>>> {
    let alone = |own| Compared { own, other: None };
    let [mut up, mut down]: [Vec<_>; 2] = glimpses
        .map(|it| it.packets.iter().map(alone).collect())
        .into_array();
    for likeness in Likeness::OF_ONE_SENDING
        .into_iter()
        .chain([Likeness::Reissued])
    {
        let [upstream, downstream] = [&up, &down].map(|side| {
            let mut places = HashMap::<u64, Option<usize>>::default();
            for (place, it) in side.iter().enumerate() {
                if let (None, Some(key)) = (it.other, likeness.key(&it.own.sighting)) {
                    let only = places.entry(key).and_modify(|only| *only = None);
                    only.or_insert(Some(place));
                }
            }
            places
        });
        for (key, one) in upstream {
            if let (Some(one), Some(&Some(other))) = (one, downstream.get(&key)) {
                (up[one].other, down[other].other) = (Some(down[other].own), Some(up[one].own));
            }
        }
    }
    ByPoint::new(up, down)
}
