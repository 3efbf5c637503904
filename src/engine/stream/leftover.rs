//! A packet that only one point saw, and how a table's entries become such packets.

use foldhash::HashMap;

use super::group::Group;
use super::lane::Context;
use super::points::{OutOfReach, Points};
use crate::engine::difference::Difference;
use crate::engine::evidence::Conversation;
use crate::engine::matching::Range;
use crate::engine::query::{Answer, Contents, Listed, MAX_KEYS, Query, Span};
use crate::engine::{Level, element, key_of};
use crate::model::{Direction, Doubt, Point, Side};
use crate::packet::{ETHERNET_MTU, Sighting, hash};
use crate::time::Time;

/// A packet that one point saw and the other, so far, did not.
#[derive(Clone, Debug)]
pub(super) struct Leftover {
    /// With the time of its point's clock. The ledger numbers its frame.
    pub sighting: Sighting,
    /// The later fragments of its datagram.
    pub followers: Vec<Sighting>,
    /// What is left of it, once the other point is known to have seen some of its bytes.
    pub parts: Option<Vec<Range>>,
    /// Which point of its lane saw it.
    pub side: Side,
    /// The number of the group that will settle it.
    pub group: u64,
    /// When it was seen, at the earliest and the latest, on the reconciler's clock.
    pub seen: (Time, Time),
    /// Whether a journal gave all of its sighting, and not only what a table entry holds.
    pub is_whole: bool,
    /// What is equal for all that differ in their flows alone.
    pub print: u64,
    /// Whether the other point has a leftover that is this packet in another flow or lane.
    pub has_kin: bool,
    /// Why it proves nothing, whatever else is known of it.
    pub doubt: Option<Doubt>,
}

impl Leftover {
    /// Whether its point saw an identical packet shortly before or after it.
    pub fn has_equal(&self) -> bool {
        self.sighting.is(Sighting::HAS_EQUAL)
    }

    /// Its conversation, as its point names it.
    pub fn conversation(&self) -> (Point, Conversation) {
        (
            self.sighting.point(),
            Conversation::of(&self.sighting.flow).0,
        )
    }

    /// One wire packet of it.
    pub fn piece(&self, sighting: Sighting) -> Leftover {
        let shared = self.sighting.flags & Sighting::HAS_EQUAL;
        Leftover {
            sighting: Sighting {
                flags: sighting.flags | shared,
                ..sighting
            },
            followers: Vec::new(),
            parts: None,
            ..*self
        }
    }
}

/// Makes the leftovers of a group from what one of its tables listed.
pub(super) struct Namer<'a> {
    pub lane: Direction,
    pub group: &'a Group,
    pub contents: Contents,
    pub context: &'a Context,
}

impl Namer<'_> {
    /// `None` if the table holds runs, and a point no longer knows what they are made of.
    pub fn name(
        &self,
        listing: &[Difference],
        points: &mut Points<'_, '_, '_>,
    ) -> Result<Option<Vec<Leftover>>, OutOfReach> {
        let mut leftovers = Vec::new();
        for side in Side::BOTH {
            let Some(span) = self.group.sides[side].span else {
                continue;
            };
            let own = || listing.iter().filter(|it| it.side == side);
            let keys = own().map(|it| it.sighting.key).collect();
            let names = self.ask(side, span, keys, points)?;
            let offset = points.feeds[self.lane.point_at(side)].offset();
            let is_sifted = self.contents == Contents::Sifted;
            let Some(names) = names.or((!is_sifted).then(Vec::new)) else {
                return Ok(None);
            };
            let (mut leads, mut followers) = (
                HashMap::<_, Vec<_>>::default(),
                HashMap::<_, Vec<_>>::default(),
            );
            for name in &names {
                let kind = if name.follows() {
                    &mut followers
                } else {
                    &mut leads
                };
                kind.entry(name.key).or_default().push(*name);
            }
            let mut add = |mut leftover: Leftover| {
                let lead = leftover.sighting;
                let own = followers.get(&lead.key).into_iter().flatten();
                leftover.followers = own.filter(|it| it.flow == lead.flow).copied().collect();
                for it in std::iter::once(&mut leftover.sighting).chain(&mut leftover.followers) {
                    it.set_place(self.lane.point_at(side), self.lane);
                }
                leftovers.push(leftover);
            };
            if self.context.has_evidence {
                let named = names.iter().filter(|it| !it.follows());
                named.for_each(|it| add(self.of_journal(it, side, offset)));
            }
            for entry in own().filter(|_| !is_sifted) {
                let forms = leads.get_mut(&entry.sighting.key);
                match forms {
                    Some(copies) if self.context.has_evidence && !copies.is_empty() => {
                        _ = copies.pop()
                    }
                    forms => add(self.of_entry(entry, forms.map_or(&[], |it| it), offset)),
                }
            }
        }
        Ok(Some(leftovers))
    }

    /// What one side's journals say of these keys, unless they are gone.
    fn ask(
        &self,
        side: Side,
        span: Span,
        mut keys: Vec<u64>,
        points: &mut Points<'_, '_, '_>,
    ) -> Result<Option<Vec<Sighting>>, OutOfReach> {
        let (point, identity) = (self.lane.point_at(side), &self.context.format.identity);
        keys.sort_unstable();
        let mut queries = Vec::new();
        if !self.context.has_evidence {
            // An entry names its packet, but for these.
            keys.retain(|_| identity.nat || self.group.oddities.fragments);
            keys.dedup();
            queries.extend(
                keys.chunks(MAX_KEYS)
                    .map(|it| Query::Names(span, it.to_vec())),
            );
        } else if keys.is_empty() && self.contents == Contents::Recorded(Level::FULL) {
            points.feeds[point].clear(span);
        } else {
            let none = keys.is_empty().then_some(&[][..]);
            queries.extend(keys.chunks(MAX_KEYS).chain(none).map(|some| {
                Query::Listed(Listed {
                    cleared: points.feeds[point].take_cleared(),
                    span,
                    contents: self.contents,
                    keys: some.to_vec(),
                    is_complete: some.len() == keys.len(),
                })
            }));
        }
        let mut names = Vec::new();
        for query in queries {
            let Answer::Names(some) = points.ask(point, &query)? else {
                return Ok(None);
            };
            names.extend(some);
        }
        for name in names.iter_mut().filter(|_| self.context.has_evidence) {
            name.key = key_of(identity, name);
        }
        Ok(Some(names))
    }

    fn of_journal(&self, sighting: &Sighting, side: Side, offset: i64) -> Leftover {
        let identity = &self.context.format.identity;
        let as_entry = element::sighting(identity, &element::entry(identity, sighting)).0;
        let unnamed = self.unnamed(&as_entry, side, offset);
        let time = (sighting.time + offset).clamp(unnamed.seen.0, unnamed.seen.1);
        Leftover {
            sighting: *sighting,
            seen: (time, time),
            is_whole: true,
            ..unnamed
        }
    }

    /// `forms` are what a journal of protocol 1 says of its key.
    fn of_entry(&self, entry: &Difference, forms: &[Sighting], offset: i64) -> Leftover {
        let mut leftover = self.unnamed(&entry.sighting, entry.side, offset);
        let sighting = &mut leftover.sighting;
        if let Some(form) = forms.first() {
            *sighting = Sighting {
                time: sighting.time,
                ..*form
            };
        }
        // An entry does not say whether its packet was offloaded; a longer one here probably was.
        let is_long =
            forms.is_empty() && self.group.oddities.offloaded && sighting.ip_len > ETHERNET_MTU;
        sighting.flags |= u8::from(is_long) * Sighting::OFFLOADED
            + u8::from(forms.len() > 1) * Sighting::UNNAMED
            + u8::from(entry.is_repeat) * Sighting::HAS_EQUAL;
        leftover
    }

    fn unnamed(&self, entry: &Sighting, side: Side, offset: i64) -> Leftover {
        let (from, until) = self.group.sides[side].seen.unwrap_or(self.group.busy());
        let until = until.max(from);
        Leftover {
            sighting: Sighting {
                time: until - offset,
                ..*entry
            },
            followers: Vec::new(),
            parts: None,
            side,
            group: self.group.number,
            seen: (from, until),
            is_whole: false,
            print: hash(
                entry.content,
                entry.ip_len.into(),
                entry.flow.protocol().into(),
            ),
            has_kin: false,
            doubt: None,
        }
    }
}
