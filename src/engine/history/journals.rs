//! Looks sightings up by their keys.

use foldhash::HashMap;

use crate::engine::evidence::is_answerable;
use crate::engine::query::{MAX_KEYS, MAX_NAMES};
use crate::packet::Sighting;
use crate::time::Time;

/// The forms of one key that are told: its fragments, and its flows behind a NAT.
const MAX_FORMS: usize = 256;

/// `None` if they are too many for one answer.
pub(super) fn bounded(names: Vec<Sighting>) -> Option<Vec<Sighting>> {
    (names.len() <= MAX_NAMES).then_some(names)
}

fn is_new_form(known: &[Sighting], sighting: &Sighting) -> bool {
    let is_same = |it: &Sighting| (it.flow, it.offset) == (sighting.flow, sighting.offset);
    known.len() < MAX_FORMS && !known.iter().any(is_same)
}

/// Each form of each key once, without its time.
pub(super) fn names<'a>(
    sightings: impl Iterator<Item = &'a Sighting>,
    keys: &[u64],
) -> Option<Vec<Sighting>> {
    let keys = keys.iter().take(MAX_KEYS);
    let mut named: HashMap<u64, Vec<Sighting>> = keys.map(|&key| (key, Vec::new())).collect();
    let mut names = Vec::new();
    for sighting in sightings {
        if let Some(known) = named
            .get_mut(&sighting.key)
            .filter(|it| is_new_form(it, sighting))
        {
            known.push(*sighting);
            names.push(Sighting {
                time: Time(0),
                frame: 0,
                content: 0,
                ..*sighting
            });
        }
    }
    bounded(names)
}

/// How often each key comes.
pub(super) fn counts<'a>(sightings: impl Iterator<Item = &'a Sighting>, keys: &[u64]) -> Vec<u32> {
    let keys = &keys[..keys.len().min(MAX_KEYS)];
    let mut counts: HashMap<u64, u32> = keys.iter().map(|&key| (key, 0)).collect();
    for sighting in sightings.filter(|sighting| !sighting.follows()) {
        if let Some(count) = counts.get_mut(&sighting.key) {
            *count += 1;
        }
    }
    keys.iter().map(|key| counts[key]).collect()
}

/// The sightings of listed keys.
pub(super) struct Named {
    pub names: Vec<Sighting>,
    /// The keys that come more often than they were listed, so that a copy of each has crossed.
    pub crossed: Vec<u64>,
}

/// Copies of each key, as many as it is given, and each of its later fragments once. They are the
/// latest, which may be in flight; but what asks for an answer is sent again because the earliest were lost.
pub(super) fn copies<'a>(sightings: impl Iterator<Item = &'a Sighting>, keys: &[u64]) -> Named {
    #[derive(Default)]
    struct Found<'a> {
        wanted: usize,
        copies: Vec<&'a Sighting>,
        followers: Vec<Sighting>,
    }
    let mut found = HashMap::<u64, Found>::default();
    for &key in keys.iter().take(MAX_KEYS) {
        found.entry(key).or_default().wanted += 1;
    }
    for sighting in sightings.take(if keys.is_empty() { 0 } else { usize::MAX }) {
        match found.get_mut(&sighting.key) {
            Some(it) if !sighting.follows() => it.copies.push(sighting),
            Some(it) if is_new_form(&it.followers, sighting) => it.followers.push(*sighting),
            _ => {}
        }
    }
    let (mut names, mut crossed) = (Vec::new(), Vec::new());
    for (key, it) in keys.iter().filter_map(|key| found.remove_entry(key)) {
        let spare = it.copies.len().saturating_sub(it.wanted);
        let named = match it.copies.first().is_some_and(|it| is_answerable(it)) {
            true => &it.copies[..it.copies.len() - spare],
            false => &it.copies[spare..],
        };
        // Behind a NAT, equal packets may be of different flows.
        let is_ambiguous = spare > 0 && it.copies.iter().any(|a| a.flow != it.copies[0].flow);
        let flags = u8::from(it.copies.len() > 1) * Sighting::HAS_EQUAL
            + u8::from(is_ambiguous) * Sighting::UNNAMED;
        names.extend(named.iter().map(|&&copy| Sighting {
            flags: copy.flags | flags,
            ..copy
        }));
        names.extend(it.followers);
        crossed.extend((spare > 0).then_some(key));
    }
    Named { names, crossed }
}

/// The IP bytes up to each of some times in order, since the one before.
pub(super) fn volumes<'a>(
    sightings: impl Iterator<Item = &'a Sighting>,
    times: &[Time],
) -> Vec<u32> {
    let times = &times[..times.len().min(MAX_KEYS)];
    let mut volumes = vec![0u32; times.len()];
    for sighting in sightings {
        if let Some(bytes) = volumes.get_mut(times.partition_point(|it| *it < sighting.time)) {
            *bytes = bytes.saturating_add(sighting.ip_len);
        }
    }
    volumes
}
