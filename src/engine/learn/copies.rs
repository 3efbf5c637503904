//! Decides which frames are a capture's copies: those that one point systematically holds more often
//! than the other, and those that no sender would have repeated.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::HashMap;

use super::likeness::{Compared, Likeness};
use super::{Given, SEVERAL};
use crate::model::{ByPoint, Point};
use crate::packet::{
    Address, Copies, Glimpse, Glimpses, LONGEST_STAY, MAX_FOLD, Role, Sighting, tcp_flag,
};
use crate::time::{MILLISECOND, Nanos};

/// A rule needs so many packets for it for each that is against it.
const ODDS: usize = 4;
const MAX_OTHER_FOLDS: usize = 32;
/// A generator's burst that keeps a fifth of its packets is likelier than five copies of each.
const MAX_UNNUMBERED_FOLD: u32 = 4;

/// A glimpse, with what is known of it.
struct Witness<'a> {
    own: &'a Glimpse,
    other: Option<&'a Glimpse>,
    /// It came in one burst, and its sender would have given a second packet another number.
    is_numbered: bool,
    /// The other point would have glimpsed it, and did not.
    is_missing: bool,
    /// Whether this point has more frames of it than the other, if that has any.
    is_surplus: Option<bool>,
}

impl Witness<'_> {
    /// Whether its two forms may be two datagrams that happen to be alike, as a generator's are.
    fn may_be_two(&self) -> bool {
        self.own.is_translated && !self.own.sighting.is_tcp()
    }
}

/// Whether anything comes twice that could be a copy.
pub(super) fn are_possible(glimpses: ByPoint<&Glimpses>) -> bool {
    let mut all = glimpses.values().flat_map(|it| &it.packets);
    all.any(|it| it.soon > 0 || it.elsewhere > 0)
}

/// Each point's rule. What the sample has nothing to say about stays as in `rules`.
pub(super) fn revise(
    rules: ByPoint<Option<&Copies>>,
    compared: &ByPoint<Vec<Compared<'_>>>,
    glimpses: ByPoint<&Glimpses>,
    given: &Given,
) -> ByPoint<Option<Copies>> {
    let witnesses = ByPoint::from_fn(|point| witnesses(&compared[point], glimpses[point.other()]));
    let has_views = |is_strict| {
        witnesses
            .each_ref()
            .map(|it| are_copies(it.iter(), is_strict))
    };
    // A plain difference leaves captures alone that have the same copies.
    let is_uneven = has_views(given.is_strict).values().any(|&has| has);
    let has_views = has_views(!is_uneven);
    let are_both_folded = !given.is_strict && are_both_folded(&witnesses, given);
    ByPoint::from_fn(|point| {
        let none = Copies {
            stay: MILLISECOND,
            across_views: false,
            across_forms: false,
            fold: Some(1),
            other_folds: Vec::new(),
        };
        let learned = rules[point].filter(|it| it.fold.is_some());
        let (mut rule, witnesses) = (learned.unwrap_or(&none).clone(), &witnesses[point]);
        let is_in_views = witnesses.iter().any(|it| it.own.elsewhere > 0);
        rule.across_views |= has_views[point] || (given.expects_copies && is_in_views);
        let translated = witnesses.iter().filter(|it| it.own.is_translated);
        rule.across_forms |= rule.across_views && are_copies(translated, !is_uneven);
        revise_folds(&mut rule, &polls(witnesses, are_both_folded), given);
        if rule == none {
            return None;
        }
        let numbered = witnesses.iter().filter(|it| it.is_numbered);
        let stay: Nanos = numbered.map(|it| it.own.stay).max().unwrap_or(0);
        if stay > rule.stay {
            rule.stay = (4 * stay).min(LONGEST_STAY);
        }
        Some(rule)
    })
}

fn witnesses<'a>(compared: &[Compared<'a>], other_point: &Glimpses) -> Vec<Witness<'a>> {
    let mut ids = HashMap::<(Address, u16), usize>::default();
    let id = |it: &Sighting| (it.flow.src, it.id);
    for it in compared {
        *ids.entry(id(&it.own.sighting)).or_default() += 1;
    }
    let own_frames = frames_in_any_form(compared.iter().map(|it| it.own));
    let other_frames = frames_in_any_form(other_point.packets.iter());
    let is_surplus = |own: &Glimpse, other: &Glimpse| match own.is_translated {
        true => other_frames[&any_form(other)] < own_frames[&any_form(own)],
        false => all_frames(other) < all_frames(own),
    };
    let is_paired = |it: &Compared<'_>| it.other.is_some();
    let common = compared.iter().position(is_paired)..compared.iter().rposition(is_paired);
    let witness = |(index, &Compared { own, other }): (usize, &Compared<'a>)| {
        let sighting = &own.sighting;
        let has_number = match sighting.role() {
            Role::Segment if sighting.is(Sighting::STREAM) => true,
            Role::Segment if sighting.control & tcp_flag::SYN != 0 => true,
            Role::Request | Role::Reply if sighting.flow.ports().is_none() => true,
            _ => sighting.has_id() && ids[&id(sighting)] < SEVERAL,
        };
        Witness {
            own,
            other,
            is_numbered: has_number && own.frames == own.soon + 1 && own.frames <= MAX_FOLD.into(),
            is_surplus: other.map(|other| is_surplus(own, other)),
            is_missing: other.is_none()
                && common.contains(&Some(index))
                && other_point.would_hold(sighting),
        }
    };
    compared.iter().enumerate().map(witness).collect()
}

fn all_frames(glimpse: &Glimpse) -> u32 {
    glimpse.frames.saturating_add(glimpse.elsewhere)
}

fn any_form(glimpse: &Glimpse) -> Option<u64> {
    Likeness::Translated.key(&glimpse.sighting)
}

fn frames_in_any_form<'a>(
    glimpses: impl Iterator<Item = &'a Glimpse>,
) -> HashMap<Option<u64>, u64> {
    let mut frames = HashMap::<_, u64>::default();
    glimpses.for_each(|it| *frames.entry(any_form(it)).or_default() += u64::from(all_frames(it)));
    frames
}

/// How often it was sent at the least, as far as that adds to its weight as evidence.
fn weight(glimpse: &Glimpse) -> usize {
    (glimpse.frames.saturating_sub(glimpse.at_once) as usize).min(SEVERAL)
}

/// Whether the frames in further views are copies. `is_strict` takes only the other point's word.
fn are_copies<'a>(witnesses: impl Iterator<Item = &'a Witness<'a>>, is_strict: bool) -> bool {
    let (mut copies, mut repeats) = (0, 0);
    for it in witnesses.filter(|it| it.own.elsewhere > 0) {
        let is_in_views_there = it.other.is_some_and(|other| other.elsewhere > 0);
        match it.is_surplus {
            Some(true) if it.may_be_two() => copies += 1,
            _ if it.may_be_two()
                && it
                    .other
                    .is_none_or(|it| it.is_translated || it.elsewhere == 0) =>
            {
                repeats += usize::from(it.other.is_some());
            }
            // One such packet is proof.
            Some(true) if it.is_numbered && !is_strict => copies += SEVERAL,
            Some(true) => copies += weight(it.own),
            _ if !is_strict && (it.is_numbered || is_in_views_there) => copies += 1,
            Some(false) => repeats += weight(it.own),
            None => {}
        }
    }
    copies >= SEVERAL && copies > ODDS * repeats
}

/// Whether both captures hold each packet several times in one view. A path loses real repeats one
/// by one, and a packet's copies all together.
fn are_both_folded(witnesses: &ByPoint<Vec<Witness<'_>>>, given: &Given) -> bool {
    let (mut alike, mut tcp, mut partly_lost, mut wholly_lost) = (0, 0, 0, 0);
    for point in Point::BOTH {
        let numbered = || witnesses[point].iter().filter(|it| it.is_numbered);
        let mut counts = BTreeMap::<u16, Vec<(u32, u32)>>::new();
        for it in numbered().filter(|it| it.own.frames > 1) {
            wholly_lost += usize::from(it.is_missing);
            let pair = it.other.map(|other| (it.own.frames, other.frames));
            tcp += usize::from(it.own.sighting.is_tcp() && pair.is_some_and(|it| it.1 > 1));
            counts.entry(it.own.link).or_default().extend(pair);
        }
        for counts in counts.into_values() {
            if let Some(((own, other @ 2..), packets)) = commonest(counts.clone()) {
                alike += packets;
                partly_lost += counts
                    .iter()
                    .filter(|it| it.0 == own && it.1 < other)
                    .count();
            }
        }
    }
    // Each packet that is alike has been counted at both points.
    let is_no_senders_doing = match tcp >= 2 * SEVERAL {
        true => partly_lost * 20 <= alike,
        false => wholly_lost > partly_lost || (given.expects_copies && partly_lost == 0),
    };
    alike >= 2 * SEVERAL && is_no_senders_doing
}

fn commonest<T: Ord + Copy>(mut values: Vec<T>) -> Option<(T, usize)> {
    values.sort_unstable();
    let runs = values.chunk_by(T::eq).map(|run| (run[0], run.len()));
    runs.max_by_key(|run| run.1)
}

/// What the packets that are first seen on one link say of its fold.
#[derive(Default)]
struct Poll {
    /// The folds of numbered packets, and of others.
    numbered: Vec<u32>,
    unnumbered: Vec<u32>,
    /// Numbered packets whose TTL shows that they were doubled before they reached the other point.
    before_the_path: usize,
    single: usize,
    /// Packets that the other point has about as often.
    repeated: usize,
}

fn polls(witnesses: &[Witness<'_>], are_both_folded: bool) -> BTreeMap<u16, Poll> {
    let mut polls = BTreeMap::<u16, Poll>::new();
    for it in witnesses {
        let (own, Some(other)) = (it.own, it.other) else {
            continue;
        };
        let poll = polls.entry(own.link).or_default();
        let fold = match are_both_folded {
            true => own.frames,
            false => (own.frames + other.frames / 2) / other.frames.max(1),
        };
        let is_exact = are_both_folded || own.frames == fold * other.frames;
        // Some sendings of an identical packet may be lost, but each makes as many frames.
        let is_regular = own.frames == fold * own.frames.saturating_sub(own.at_once);
        if own.soon == 0 {
            poll.single += 1;
        } else if it.is_numbered
            && is_exact
            && fold > 1
            && own.sighting.is_tcp()
            && !own.sighting.has_id()
        {
            // On a fast path it may be a retransmission, so it counts only as far as it is usual.
            poll.unnumbered.push(fold);
        } else if it.is_numbered && is_exact && fold > 1 {
            poll.numbered.push(fold);
            poll.before_the_path += usize::from(own.sighting.ttl > other.sighting.ttl);
        } else if are_both_folded {
            continue;
        } else if (2..=MAX_UNNUMBERED_FOLD).contains(&fold)
            && (is_regular || (is_exact && own.at_once * fold >= own.frames * (fold - 1)))
        {
            let weight = if is_regular { weight(own) } else { 1 };
            poll.unnumbered.extend(std::iter::repeat_n(fold, weight));
        } else {
            poll.repeated += 1;
        }
    }
    polls
}

impl Poll {
    /// The fold, and how many packets speak for it.
    fn result(&self, given: &Given) -> (u8, usize) {
        let (usual, votes) = commonest(self.unnumbered.clone()).unwrap_or((1, 0));
        let numbered = self.numbered.len();
        let is_usual = votes > ODDS * (self.repeated + self.unnumbered.len() - votes)
            && (votes >= self.single || given.expects_copies);
        // The path itself may duplicate a few packets.
        let is_systematic =
            numbered * 8 >= self.single || self.before_the_path >= SEVERAL || given.expects_copies;
        match self.numbered.iter().max() {
            Some(&most) if is_systematic && numbered > ODDS * self.repeated => {
                (most as u8, numbered + votes)
            }
            _ if is_usual => (usual as u8, votes),
            _ => (1, self.single + self.repeated),
        }
    }
}

/// Changes the folds only where they would leave copies or remove repeats.
fn revise_folds(rule: &mut Copies, polls: &BTreeMap<u16, Poll>, given: &Given) {
    let result = |(&link, poll): (&u16, &Poll)| (link, poll.result(given), poll.repeated > 0);
    let mut results: Vec<_> = polls.iter().map(result).collect();
    results.sort_by_key(|&(_, (fold, votes), has_repeats)| Reverse((fold > 1, has_repeats, votes)));
    let votes = |least: u8| -> usize {
        let results = results.iter().map(|it| it.1);
        results.filter(|it| it.0 >= least).map(|it| it.1).sum()
    };
    let is_first = rule.fold == Some(1);
    if is_first {
        if votes(2) < SEVERAL.min(votes(1)).max(2) {
            return;
        }
        rule.fold = results.first().map(|it| it.1.0);
    }
    for (link, (fold, _), has_repeats) in results {
        let is_wrong = match rule.fold_on(link).unwrap_or(1) {
            held if held > fold => is_first || (fold == 1 && has_repeats),
            held => held < fold,
        };
        if is_wrong {
            rule.other_folds.retain(|other| other.0 != link);
            rule.other_folds.push((link, fold));
            rule.other_folds.truncate(MAX_OTHER_FOLDS);
        }
    }
}
