//! Checks a listing against the totals, and lists windows that kept their journals.

use super::element;
use super::window::{Totals, Window};
use crate::iblt::hybrid::{Entry, Geometry, HashedRows, Sign, Table};
use crate::model::{BySide, Side};
use crate::packet::{Identity, Sighting};

/// A packet that a table listed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Difference {
    /// What its entry tells.
    pub sighting: Sighting,
    /// Whether an identical packet came before it.
    pub is_repeat: bool,
    /// The first if the table that was subtracted from held it.
    pub side: Side,
}

impl Difference {
    /// What it adds to its window's totals. Its entry tells the length that those count.
    pub fn totals(&self) -> Totals {
        Totals::of(&Identity::default(), &self.sighting)
    }
}

/// Unpacks a listing.
pub(super) fn unpack(identity: &Identity, listing: &[(Entry, Sign)]) -> Vec<Difference> {
    let listed = |(entry, sign): &(Entry, Sign)| {
        let (sighting, copy) = element::sighting(identity, entry);
        Difference {
            sighting,
            is_repeat: copy > 0,
            side: if *sign == Sign::Minus {
                Side::Second
            } else {
                Side::First
            },
        }
    };
    listing.iter().map(listed).collect()
}

/// Whether these packets are the whole difference between two totals. Tables alone cannot tell:
/// four identical entries leave no trace in them.
pub(super) fn explains(listed: &[Difference], mut totals: BySide<Totals>) -> bool {
    for packet in listed {
        let lacking = &mut totals[packet.side.other()];
        *lacking = lacking.plus(packet.totals());
    }
    totals[Side::First] == totals[Side::Second]
}

/// The keys that one side's windows hold more often than the other's. All windows have journals.
///
/// If the tables do not list, the journals are read again into tables with room for everything,
/// and with guarantee rows.
pub fn differing_keys(
    identity: &Identity,
    capacity: usize,
    mut sides: [&mut [Window]; 2],
) -> Vec<u64> {
    let sum = |windows: &[Window]| {
        windows.iter().fold(Totals::default(), |sum, window| {
            sum.plus(window.summary.totals)
        })
    };
    let totals = [sum(sides[0]), sum(sides[1])];
    if totals[0] == totals[1] {
        return Vec::new();
    }
    let keys = |listing: Vec<(Entry, Sign)>| {
        let listed = unpack(identity, &listing);
        explains(&listed, totals.into())
            .then(|| listed.iter().map(|packet| packet.sighting.key).collect())
    };
    let at_most = (totals[0].entries + totals[1].entries) as usize;
    if totals[0].entries.abs_diff(totals[1].entries) <= capacity as u64 {
        let geometry = Geometry::for_capacity(capacity).folded_for(at_most);
        let [mut first, second] = sides
            .each_mut()
            .map(|windows| recorded_rows(identity, geometry, windows));
        let listing = first
            .subtract(&second)
            .ok()
            .and_then(|()| first.list(identity.seed, None).ok());
        if let Some(keys) = listing.and_then(keys) {
            return keys;
        }
    }
    let renumbered = |windows: &&mut [Window]| {
        let mut table = Table::new(Geometry::for_capacity(at_most));
        table.insert_all(&super::journal::numbered_entries(
            identity,
            sightings(windows),
        ));
        table
    };
    let [mut first, second] = sides.each_ref().map(renumbered);
    let listing = first
        .subtract(&second)
        .ok()
        .and_then(|()| first.list(identity.seed).ok());
    // More identical packets than copy numbers still do not list; any key may then differ.
    listing.and_then(keys).unwrap_or_else(|| {
        sides
            .iter()
            .flat_map(|windows| sightings(windows))
            .map(|sighting| sighting.key)
            .collect()
    })
}

fn sightings(windows: &[Window]) -> impl Iterator<Item = &Sighting> {
    windows.iter().flat_map(Window::sightings)
}

/// The sum of the windows' hashed rows, which it takes from them.
fn recorded_rows(identity: &Identity, geometry: Geometry, windows: &mut [Window]) -> HashedRows {
    let mut sum: Option<HashedRows> = None;
    let mut loose = Vec::new();
    for window in windows {
        match (window.sketch.take(), &mut sum) {
            (Some(sketch), None) => sum = Some(sketch.hashed),
            // Tables of one meter always fit; if not, the totals would refuse the listing.
            (Some(sketch), Some(sum)) => _ = sum.add(&sketch.hashed),
            (None, _) => {
                let leads = window.sightings().filter(|sighting| !sighting.follows());
                loose.extend(leads.map(|sighting| element::entry(identity, sighting)));
            }
        }
    }
    let mut sum = sum.unwrap_or_else(|| HashedRows::new(geometry));
    sum.insert_all(&loose);
    sum
}
