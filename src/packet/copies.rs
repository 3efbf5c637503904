//! Removes the copies that a capture adds, and keeps the packets that really repeat.
//!
//! A packet that was sent n times shows n times in each [view](super::view), so the fullest view
//! holds the real ones. Copies within one view are byte for byte the same, and no single frame
//! tells them from repeats. There the other point has shown the *fold*: how many frames each packet
//! makes. One in so many is kept, whatever their timing.

use serde::{Deserialize, Serialize};

use super::view::{AT_ONCE, Form, USUAL_STAY, View};
use super::{Flow, Identity, Sighting};
use crate::time::{Nanos, Time};

/// More frames of one packet in one view are no capture's doing.
pub const MAX_FOLD: u8 = 16;
const WAYS: usize = 8;
const SETS: std::ops::RangeInclusive<usize> = 1 << 9..=1 << 14;
/// A further view is not counted: it cannot be the first, and is not likely to be the fullest.
const VIEWS: usize = 3;
const NAMES: usize = 1 << 14;
/// The share of doubled frames is taken over about this many.
const MEMORY: u32 = 1024;

/// Which of a point's frames are copies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Copies {
    /// How long after a packet its copies may come, however busy the link.
    pub stay: Nanos,
    /// Whether a packet in another view is a copy.
    pub across_views: bool,
    /// Whether it is one in another form, too.
    pub across_forms: bool,
    /// The fold of most views; `None` if the other point could not be asked.
    pub fold: Option<u8>,
    /// The links whose fold is another.
    pub other_folds: Vec<(u16, u8)>,
}

impl Copies {
    /// What `--dedup` removes with only one point in view: a frame that follows its equal at once, if
    /// it has an IPv4 ID. Without one, every other such frame, while much of the traffic is doubled.
    pub fn assumed() -> Copies {
        Copies {
            stay: USUAL_STAY,
            across_views: true,
            across_forms: false,
            fold: None,
            other_folds: Vec::new(),
        }
    }

    /// The fold on one link.
    #[inline]
    pub fn fold_on(&self, link: u16) -> Option<u8> {
        let other = self.other_folds.iter().find(|other| other.0 == link);
        other.map(|other| other.1).or(self.fold)
    }
}

/// A packet that came lately.
#[derive(Clone, Copy, Default)]
struct Recent {
    print: u64,
    time: Time,
    form: Form,
    tags: [u16; VIEWS],
    /// The packets in each view, and the frames so far of the latest.
    packets: [u8; VIEWS],
    frames: u8,
    ttl: u8,
    latest_view: u8,
}

#[derive(Clone, Copy, Default)]
struct Set {
    hints: [u16; WAYS],
    oldest: u8,
}

/// The packets of the last few milliseconds.
pub(super) struct CopyFilter {
    rule: Copies,
    identity: Identity,
    sets: Vec<Set>,
    recent: Vec<Recent>,
    /// Direct-mapped by form: the flow that its packets are counted in.
    names: Vec<(Form, Flow)>,
    originals: u32,
    doubles: u32,
}

impl CopyFilter {
    pub fn new(rule: Copies, mut identity: Identity) -> CopyFilter {
        // With no fold to go by, only its ID tells a quick retransmission from a copy.
        identity.by_range &= rule.fold.is_some();
        CopyFilter {
            identity,
            sets: vec![Set::default(); *SETS.start()],
            recent: vec![Recent::default(); SETS.start() * WAYS],
            names: vec![Default::default(); if rule.across_forms { NAMES } else { 0 }],
            originals: 0,
            doubles: 0,
            rule,
        }
    }

    /// False for a copy. Where a NAT lies between two views, a conversation is given the form that
    /// it first had, in both directions.
    #[inline(always)]
    pub fn keeps(&mut self, view: View, sighting: &mut Sighting) -> bool {
        let print = view.print(self.identity.is_range(sighting), sighting);
        let form = Form::of(&sighting.flow);
        let tag = view.tag(sighting);
        let set = print as usize & (self.sets.len() - 1);
        let hints = self.sets[set].hints.iter().enumerate();
        let mut ways = hints.fold(0u32, |ways, (way, &it)| {
            ways | u32::from(it == hint(print)) << way
        });
        let is_kept = loop {
            if ways == 0 {
                self.insert(Recent {
                    print,
                    time: sighting.time,
                    form,
                    tags: [tag, 0, 0],
                    packets: [1, 0, 0],
                    frames: 1,
                    ttl: sighting.ttl,
                    latest_view: 0,
                });
                break true;
            }
            let index = set * WAYS + ways.trailing_zeros() as usize;
            ways &= ways - 1;
            if self.is_same_packet(&self.recent[index], (print, form, tag), sighting) {
                break self.count(index, view, (form, tag), sighting);
            }
        };
        if is_kept && self.rule.across_forms {
            self.rename(form, sighting);
        }
        if is_kept && self.rule.fold.is_none() {
            self.note_original();
        }
        is_kept
    }

    #[inline(always)]
    fn is_same_packet(
        &self,
        recent: &Recent,
        (print, form, tag): (u64, Form, u16),
        sighting: &Sighting,
    ) -> bool {
        let is_first_view = recent.tags[0] == tag;
        let is_related = match recent.form == form {
            true => is_first_view || self.rule.across_views,
            false => {
                self.rule.across_forms
                    && !is_first_view
                    && recent.form.may_become(recent.ttl, sighting)
            }
        };
        let age = (sighting.time - recent.time).saturating_abs();
        recent.print == print && is_related && age <= self.rule.stay.max(USUAL_STAY)
    }

    /// Counts another frame of a recent packet, and says whether it is a real repeat.
    #[inline(always)]
    fn count(
        &mut self,
        index: usize,
        view: View,
        (form, tag): (Form, u16),
        sighting: &Sighting,
    ) -> bool {
        if self.recent[index].form != form {
            self.name_replies(self.recent[index].form, &sighting.flow);
        }
        let recent = &mut self.recent[index];
        let is_free_or_own = |&slot: &usize| recent.packets[slot] == 0 || recent.tags[slot] == tag;
        let Some(slot) = (0..VIEWS).find(is_free_or_own) else {
            return false;
        };
        let gap = (sighting.time - recent.time).saturating_abs();
        let follows_its_equal = usize::from(recent.latest_view) == slot && gap <= USUAL_STAY;
        let is_folded = match self.rule.fold_on(view.link) {
            _ if !follows_its_equal => false,
            // Only a packet's first view has its fold measured.
            _ if slot > 0 => true,
            Some(fold) => recent.frames < fold,
            None if gap > AT_ONCE => false,
            None if sighting.id != 0 => true,
            None => {
                self.doubles += u32::from(recent.frames == 1);
                recent.frames == 1 && self.doubles >= self.originals.div_ceil(4)
            }
        };
        if is_folded {
            recent.frames = recent.frames.saturating_add(1);
            return false;
        }
        let fullest = recent.packets.into_iter().max().unwrap_or(0);
        recent.packets[slot] += 1;
        let is_repeat = recent.packets[slot] > fullest;
        if recent.packets[slot] == u8::MAX {
            // A view in use keeps a count, which is what marks it as in use.
            recent.packets = (recent.packets).map(|it| it.saturating_sub(128).max(it.min(1)));
        }
        (recent.tags[slot], recent.latest_view) = (tag, slot as u8);
        (recent.time, recent.frames) = (sighting.time, 1);
        is_repeat
    }

    #[inline(always)]
    fn insert(&mut self, packet: Recent) {
        let (index, oldest) = self.oldest_in_set_of(packet.print);
        let may_have_copies = (packet.time - oldest.time).saturating_abs() < self.rule.stay;
        if oldest.print != 0 && may_have_copies && self.sets.len() < *SETS.end() {
            return self.grow_and_insert(packet);
        }
        self.put(index, packet);
    }

    #[inline(always)]
    fn oldest_in_set_of(&self, print: u64) -> (usize, &Recent) {
        let set = print as usize & (self.sets.len() - 1);
        let index = set * WAYS + usize::from(self.sets[set].oldest) % WAYS;
        (index, &self.recent[index])
    }

    #[inline(always)]
    fn put(&mut self, index: usize, packet: Recent) {
        let set = &mut self.sets[index / WAYS];
        set.hints[index % WAYS] = hint(packet.print);
        set.oldest = set.oldest.wrapping_add(1);
        self.recent[index] = packet;
    }

    #[cold]
    fn grow_and_insert(&mut self, packet: Recent) {
        self.sets = vec![Set::default(); self.sets.len() * 2];
        let room = vec![Recent::default(); self.sets.len() * WAYS];
        let mut held = std::mem::replace(&mut self.recent, room);
        held.retain(|it| it.print != 0);
        held.sort_unstable_by_key(|it| it.time);
        for packet in held.into_iter().chain([packet]) {
            self.put(self.oldest_in_set_of(packet.print).0, packet);
        }
    }

    fn note_original(&mut self) {
        self.originals += 1;
        if self.originals == MEMORY {
            (self.originals, self.doubles) = (self.originals / 2, self.doubles / 2);
        }
    }

    fn name(&mut self, form: Form) -> &mut (Form, Flow) {
        let mixed = form.bits().wrapping_mul(0x9e37_79b9) >> 16;
        &mut self.names[mixed as usize % NAMES]
    }

    #[inline(never)]
    fn rename(&mut self, form: Form, sighting: &mut Sighting) {
        let name = self.name(form);
        let is_alike = name.1.protocol() == sighting.flow.protocol();
        match name.0 == form && is_alike {
            true if sighting.flow.ports().is_some() == name.1.ports().is_some() => {
                sighting.flow = name.1;
            }
            true => {}
            false => *name = (form, sighting.flow),
        }
    }

    /// A packet of form `first` has become `translated`, which is what its replies will answer.
    #[inline(never)]
    fn name_replies(&mut self, first: Form, translated: &Flow) {
        let (named, flow) = *self.name(first);
        if named == first {
            let reply = Form::of(&translated.reversed());
            *self.name(reply) = (reply, flow.reversed());
        }
    }
}

#[inline(always)]
fn hint(print: u64) -> u16 {
    (print >> 48) as u16
}
