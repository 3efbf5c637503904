//! Bounds a map by forgetting its older half.

use std::hash::Hash;

use foldhash::HashMap;

use crate::time::Time;

/// Makes room for one more in a map of at most `most` values, each of which has a time.
pub(super) fn make_room<K: Hash + Eq, V>(
    map: &mut HashMap<K, V>,
    most: usize,
    time: impl Fn(&V) -> Time,
) {
    if map.len() >= most {
        let mut all: Vec<Time> = map.values().map(&time).collect();
        let middle = *all.select_nth_unstable(most / 2).1;
        map.retain(|_, it| time(it) > middle);
    }
}
