//! Subtracts and lists a pair of spans, asking the points for no more than that takes.
//!
//! Equal totals end the matter. Otherwise the hashed rows come folded to the size that the totals
//! call for, which for one packet is the all-ones cell, and double until they list. The guarantee
//! rows come only on a stall that they are cheaper to end than another doubling.

use super::points::{OutOfReach, Points};
use crate::engine::difference::{Difference, explains, unpack};
use crate::engine::plan::Format;
use crate::engine::query::{Answer, Contents, Query, Span};
use crate::engine::sketch::Level;
use crate::engine::window::Totals;
use crate::iblt::hybrid::{Geometry, GuaranteeRows, HashedRows};
use crate::model::{BySide, Direction, Side};

/// About the size of the guarantee rows.
const GUARANTEE_CELLS: usize = 128;

/// What subtracting gave.
pub(super) enum Listing {
    /// The whole difference at this level.
    At(Level, Vec<Difference>),
    /// Not even the rarest sample lists.
    Unlisted,
    /// A point no longer has the windows.
    Gone,
}

/// A pair of spans.
pub(super) struct Pair {
    pub lane: Direction,
    pub format: Format,
    /// No span where a point saw no packet.
    pub spans: BySide<Option<Span>>,
    pub totals: BySide<Totals>,
    pub has_repeats: bool,
    /// Whether the points can renumber a sample.
    pub has_evidence: bool,
}

impl Pair {
    /// Lists the difference. `expected` is how many packets will probably be in it.
    pub fn list(
        &self,
        expected: usize,
        points: &mut Points<'_, '_, '_>,
    ) -> Result<Listing, OutOfReach> {
        // Copy numbers start again in each window, so in a sum of windows they can collide.
        let is_sum = self.spans.values().flatten().any(|span| span.count > 1);
        for level in std::iter::once(Level::FULL).chain(Level::samples()) {
            let (recorded, renumbered) = (Contents::Recorded(level), Contents::Renumbered(level));
            let attempts = match level {
                Level::FULL if self.has_repeats => &[renumbered, recorded][..],
                Level::FULL if is_sum || self.format.is_mixed => &[recorded, renumbered],
                _ if is_sum && self.has_evidence => &[recorded, renumbered],
                _ => &[recorded],
            };
            for &contents in attempts {
                match self.list_one(contents, expected, points)? {
                    Listing::Gone if contents == renumbered => {}
                    Listing::Unlisted if contents == renumbered => break,
                    Listing::Unlisted => {}
                    done => return Ok(done),
                }
            }
        }
        Ok(Listing::Unlisted)
    }

    /// Lists one of the tables.
    pub fn list_one(
        &self,
        contents: Contents,
        expected: usize,
        points: &mut Points<'_, '_, '_>,
    ) -> Result<Listing, OutOfReach> {
        if self.totals[Side::First] == self.totals[Side::Second] {
            return Ok(Listing::At(Level::FULL, Vec::new()));
        }
        let (level, seed) = (contents.level(), self.format.identity.seed);
        let [first, second] = self.totals.map(|totals| totals.entries).into_array();
        let at_least = (first.abs_diff(second) / level.scale()) as usize;
        let full = contents.geometry(&self.format);
        if at_least > full.cells() {
            return Ok(Listing::Unlisted);
        }
        let expected = if level == Level::FULL {
            expected.max(at_least)
        } else {
            full.capacity()
        };
        let mut geometry = full.folded_for(expected.max(if at_least == 0 { 2 } else { 1 }));
        let roomiest = full.folded_for((first.saturating_add(second) as usize).saturating_mul(8));
        let mut guarantee = None;
        loop {
            let Some(rows) = self.rows(contents, geometry, points)? else {
                return Ok(Listing::Gone);
            };
            // A point that is short of memory has folded its tables further than was asked.
            let is_last =
                geometry.folds() <= roomiest.folds() || rows.geometry().folds() > geometry.folds();
            let mut listing = rows.clone().list(seed, None);
            if listing.is_err()
                && level == Level::FULL
                && (is_last || geometry.cells() >= GUARANTEE_CELLS)
            {
                if guarantee.is_none() {
                    guarantee = self.guarantee(contents, points)?;
                }
                listing = rows.list(seed, guarantee.clone());
            }
            if let Ok(listing) = listing {
                let listed = unpack(&self.format.identity, &listing);
                let is_sound = match level {
                    Level::FULL => explains(&listed, self.totals),
                    // A sample has no totals. If it is all of one side it must at least be that side's.
                    _ => listed.iter().all(|it| self.spans[it.side].is_some()),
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

    fn spans(&self) -> impl Iterator<Item = (Side, Span)> {
        (self.spans.iter()).filter_map(|(side, span)| Some((side, (*span)?)))
    }

    fn rows(
        &self,
        contents: Contents,
        geometry: Geometry,
        points: &mut Points<'_, '_, '_>,
    ) -> Result<Option<HashedRows>, OutOfReach> {
        let mut difference = HashedRows::new(geometry);
        for (side, span) in self.spans() {
            let query = Query::Rows(span, contents, geometry.folds());
            let combined = match (points.ask(self.lane.point_at(side), &query)?, side) {
                (Answer::Rows(rows), Side::First) => difference.add(&rows),
                (Answer::Rows(rows), Side::Second) => difference.subtract(&rows),
                _ => return Ok(None),
            };
            if combined.is_err() {
                return Ok(None);
            }
        }
        Ok(Some(difference))
    }

    fn guarantee(
        &self,
        contents: Contents,
        points: &mut Points<'_, '_, '_>,
    ) -> Result<Option<GuaranteeRows>, OutOfReach> {
        let mut difference = GuaranteeRows::default();
        for (side, span) in self.spans() {
            let query = Query::Guarantee(span, contents);
            match (points.ask(self.lane.point_at(side), &query)?, side) {
                (Answer::Guarantee(rows), Side::First) => difference.add(&rows),
                (Answer::Guarantee(rows), Side::Second) => difference.subtract(&rows),
                _ => return Ok(None),
            }
        }
        Ok(Some(difference))
    }
}
