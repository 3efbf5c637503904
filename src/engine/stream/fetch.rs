//! Subtracts and lists a pair of spans, asking the points for no more than that takes.
//!
//! Equal totals end the matter. Otherwise the hashed rows come folded to the size that the totals
//! call for, which for one packet is the all-ones cell, and double until they list. The guarantee
//! rows come only on a stall that they are cheaper to end than another doubling.

use foldhash::HashMap;

use crate::engine::Settings;
use crate::engine::difference::{Listed, explains, unpack};
use crate::engine::query::{Answer, Contents, MAX_KEYS, Query, Source, Span};
use crate::engine::sketch::Level;
use crate::engine::window::Totals;
use crate::iblt::hybrid::{Geometry, GuaranteeRows, HashedRows};
use crate::packet::{Identity, Sighting};

/// About the size of the guarantee rows.
const GUARANTEE_CELLS: usize = 128;

/// A point did not answer; the pair is tried again later.
pub(super) struct OutOfReach;

/// What subtracting gave.
pub(super) enum Listing {
    /// The whole difference at this level.
    At(Level, Vec<Listed>),
    /// Not even the rarest sample lists.
    Unlisted,
    /// A point no longer has the windows.
    Gone,
}

/// A pair of spans. Arrays of two hold the lane's first point, then its second.
pub(super) struct Pair<'a, 'b> {
    pub settings: &'a Settings,
    pub sources: [&'a mut (dyn Source + 'b); 2],
    /// No span where a point saw no packet.
    pub spans: [Option<Span>; 2],
    pub totals: [Totals; 2],
    pub has_repeats: bool,
}

impl Pair<'_, '_> {
    fn identity(&self) -> Identity {
        self.settings.live_identity()
    }

    fn ask(&mut self, side: usize, query: &Query) -> Result<Answer, OutOfReach> {
        self.sources[side]
            .ask(query)
            .map(|reply| reply.answer)
            .ok_or(OutOfReach)
    }

    /// Lists the difference. `expected` is how many packets will probably be in it.
    pub fn list(&mut self, expected: usize) -> Result<Listing, OutOfReach> {
        if self.totals[0] == self.totals[1] {
            return Ok(Listing::At(Level::FULL, Vec::new()));
        }
        let recorded = Contents::Recorded(Level::FULL);
        // Copy numbers start again in each window, so in a sum of windows they can collide.
        let is_sum = self.spans.iter().flatten().any(|span| span.count > 1);
        let attempts = match (self.has_repeats, is_sum || self.settings.mixes_directions()) {
            (true, _) => &[Contents::Renumbered, recorded][..],
            (false, true) => &[recorded, Contents::Renumbered],
            (false, false) => &[recorded],
        };
        let samples = Level::samples().map(Contents::Recorded);
        let mut is_unlistable = false;
        for contents in attempts.iter().copied().chain(samples) {
            if contents == recorded && is_unlistable {
                continue;
            }
            match self.list_growing(contents, expected)? {
                Listing::Gone if contents == Contents::Renumbered => {}
                Listing::Unlisted => is_unlistable = true,
                done => return Ok(done),
            }
        }
        Ok(Listing::Unlisted)
    }

    fn list_growing(&mut self, contents: Contents, expected: usize) -> Result<Listing, OutOfReach> {
        let level = if let Contents::Recorded(level) = contents {
            level
        } else {
            Level::FULL
        };
        let [first, second] = self.totals.map(|totals| totals.entries);
        let at_least = (first.abs_diff(second) / level.scale()) as usize;
        let full = contents.geometry(self.settings);
        if at_least > full.cells() {
            return Ok(Listing::Unlisted);
        }
        let expected = if level == Level::FULL {
            expected.max(at_least)
        } else {
            full.capacity()
        };
        let mut geometry = full.folded_for(expected.max(if at_least == 0 { 2 } else { 1 }));
        let roomiest = full.folded_for(((first + second) as usize).saturating_mul(8));
        let mut guarantee = None;
        loop {
            let Some(rows) = self.rows(contents, geometry)? else {
                return Ok(Listing::Gone);
            };
            // A point that is short of memory has folded its tables further than was asked.
            let is_last =
                geometry.folds() <= roomiest.folds() || rows.geometry().folds() > geometry.folds();
            let mut listing = rows.clone().list(self.settings.seed, None);
            if listing.is_err()
                && level == Level::FULL
                && (is_last || geometry.cells() >= GUARANTEE_CELLS)
            {
                if guarantee.is_none() {
                    guarantee = self.guarantee(contents)?;
                }
                listing = rows.list(self.settings.seed, guarantee.clone());
            }
            if let Ok(listing) = listing {
                let listed = unpack(&self.identity(), &listing);
                let is_sound = match level {
                    Level::FULL => explains(&listed, self.totals),
                    // A sample has no totals. If it is all of one side it must at least be that side's.
                    _ => listed
                        .iter()
                        .all(|packet| self.spans[packet.side].is_some()),
                };
                return Ok(if is_sound {
                    Listing::At(level, listed)
                } else {
                    Listing::Unlisted
                });
            }
            if is_last {
                return Ok(Listing::Unlisted);
            }
            geometry = full.folded(geometry.folds() - 1);
        }
    }

    fn rows(
        &mut self,
        contents: Contents,
        geometry: Geometry,
    ) -> Result<Option<HashedRows>, OutOfReach> {
        let mut difference = HashedRows::new(geometry);
        for (side, span) in self.spans.into_iter().enumerate() {
            let Some(span) = span else { continue };
            let Answer::Rows(rows) =
                self.ask(side, &Query::Rows(span, contents, geometry.folds()))?
            else {
                return Ok(None);
            };
            let combined = if side == 0 {
                difference.add(&rows)
            } else {
                difference.subtract(&rows)
            };
            if combined.is_err() {
                return Ok(None);
            }
        }
        Ok(Some(difference))
    }

    fn guarantee(&mut self, contents: Contents) -> Result<Option<GuaranteeRows>, OutOfReach> {
        let mut difference = GuaranteeRows::default();
        for (side, span) in self.spans.into_iter().enumerate() {
            let Some(span) = span else { continue };
            match self.ask(side, &Query::Guarantee(span, contents))? {
                Answer::Guarantee(rows) if side == 0 => difference.add(&rows),
                Answer::Guarantee(rows) => difference.subtract(&rows),
                _ => return Ok(None),
            }
        }
        Ok(Some(difference))
    }

    /// What one side's journals say of its listed packets, by key; nothing once they are gone.
    pub fn names(
        &mut self,
        side: usize,
        listed: &[Listed],
    ) -> Result<HashMap<u64, Vec<Sighting>>, OutOfReach> {
        let mut names = HashMap::<u64, Vec<Sighting>>::default();
        let Some(span) = self.spans[side] else {
            return Ok(names);
        };
        let mut keys: Vec<u64> = listed
            .iter()
            .filter(|packet| packet.side == side)
            .map(|packet| packet.sighting.key)
            .collect();
        keys.sort_unstable();
        keys.dedup();
        for keys in keys.chunks(MAX_KEYS) {
            let Answer::Names(sightings) = self.ask(side, &Query::Names(span, keys.to_vec()))?
            else {
                break;
            };
            sightings
                .into_iter()
                .for_each(|sighting| names.entry(sighting.key).or_default().push(sighting));
        }
        Ok(names)
    }
}
