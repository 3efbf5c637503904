//! What a scheme is: a universe, a cell format, a column for each key, and a lister.

mod constant_weight;
mod general;
mod indel;
mod rest;
mod standard;

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub(super) use self::rest::Rest;
use super::packed::Widths;
use super::{BuildError, KeyError};

/// Listing takes time quadratic in `d` or worse; this keeps it to seconds.
const MAX_D: usize = 4096;

/// The paper's three kinds of scheme.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Full counters, listed by plain peeling.
    Standard,
    /// The same insertion and deletion, with short counters and a cleverer lister.
    StandardIndel,
    /// No counters, and any value in a cell.
    General,
}

impl Family {
    /// As the paper spells it.
    pub fn name(self) -> &'static str {
        match self {
            Family::Standard => "standard",
            Family::StandardIndel => "standard-indel",
            Family::General => "general",
        }
    }
}

/// The part of a scheme that differs from one to the next.
trait Construction: Debug + Send + Sync {
    /// Calls `add` with each cell of a key of the universe, and the value that goes there.
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64));

    /// Takes keys out of `rest` until it is empty. The caller checks the result.
    fn list(&self, rest: &mut Rest<'_>) -> Option<()> {
        standard::peel(rest)
    }

    /// The columns, if a user gave them.
    fn given_columns(&self) -> &[Vec<u64>] {
        &[]
    }
}

/// A scheme's sizes. With its name they determine it, unless a user gave the columns.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Shape {
    name: &'static str,
    family: Family,
    keys: RangeInclusive<u64>,
    d: usize,
    cells: u128,
    widths: Widths,
    most_cells_per_key: u64,
    has_constant_weight: bool,
}

impl Shape {
    fn with(self, construction: impl Construction + 'static) -> Result<Scheme, BuildError> {
        Ok(Scheme {
            shape: self,
            construction: Arc::new(construction),
        })
    }
}

/// A construction with its parameters. It allocates no cells until [`Scheme::table`] is called.
///
/// Constructors take the number of keys `n`, from 2 to 2^64, or the key width `bits`, up to 64.
/// `d`, up to 4096, is the size of the sets that always list.
///
/// ```
/// use tapdiff::iblt::{BuildError, Scheme};
///
/// let scheme = Scheme::one_cell(64, 4)?;
/// assert_eq!(scheme.cells_per_key(), Some(1));
/// assert!(matches!(scheme.table(), Err(BuildError::TooLarge { .. })));
/// # Ok::<(), BuildError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Scheme {
    shape: Shape,
    construction: Arc<dyn Construction>,
}

impl PartialEq for Scheme {
    fn eq(&self, other: &Scheme) -> bool {
        self.shape == other.shape && self.given_columns() == other.given_columns()
    }
}

impl Eq for Scheme {}

impl Scheme {
    /// The name that `tapdiff schemes` prints.
    pub fn name(&self) -> &'static str {
        self.shape.name
    }

    /// Its family.
    pub fn family(&self) -> Family {
        self.shape.family
    }

    /// The keys that it takes.
    pub fn keys(&self) -> RangeInclusive<u64> {
        self.shape.keys.clone()
    }

    /// Every set of up to this many keys lists.
    pub fn d(&self) -> usize {
        self.shape.d
    }

    /// The cells in a table.
    pub fn cells(&self) -> u128 {
        self.shape.cells
    }

    /// The cells that a key touches, if that is the same for all keys.
    pub fn cells_per_key(&self) -> Option<u64> {
        self.shape
            .has_constant_weight
            .then_some(self.shape.most_cells_per_key)
    }

    /// No key touches more cells than this.
    pub fn most_cells_per_key(&self) -> u64 {
        self.shape.most_cells_per_key
    }

    /// The size of a table.
    pub fn table_bits(&self) -> u128 {
        self.shape.cells * u128::from(self.shape.widths.cell())
    }

    pub(super) fn given_columns(&self) -> &[Vec<u64>] {
        self.construction.given_columns()
    }

    pub(super) fn widths(&self) -> Widths {
        self.shape.widths
    }

    pub(super) fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) -> Result<(), KeyError> {
        if !self.shape.keys.contains(&key) {
            return Err(KeyError(key));
        }
        self.construction.column(key, add);
        Ok(())
    }
}

fn require(holds: bool, rule: &'static str) -> Result<(), BuildError> {
    holds.then_some(()).ok_or(BuildError::Parameters(rule))
}

fn check_d(d: usize) -> Result<(), BuildError> {
    require((1..=MAX_D).contains(&d), "d must be from 1 to 4096")
}

/// The largest key of `bits` bits.
fn largest_key(bits: u32) -> Result<u64, BuildError> {
    require((1..=64).contains(&bits), "keys must have 1 to 64 bits")?;
    Ok(u64::MAX >> (64 - bits))
}

/// The least number in `range` that passes a test which all larger ones pass too, or its end.
fn least(range: RangeInclusive<u128>, passes: impl Fn(u128) -> bool) -> u128 {
    let (mut low, mut high) = range.into_inner();
    while low < high {
        let middle = low.midpoint(high);
        if passes(middle) {
            high = middle
        } else {
            low = middle + 1
        }
    }
    low
}
