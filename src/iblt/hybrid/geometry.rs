//! The shape of the hashed rows, and where a key goes in them.

use serde::{Deserialize, Serialize};

pub(super) const ROWS: usize = 3;
const MAX_CAPACITY: usize = 1 << 22;

/// One odd multiplier a row. The top of a product depends on every bit of the key, so the rows stay
/// uniform on keys that were sampled by their lowest or highest bits.
const ROW_MULTIPLIERS: [u64; ROWS] = [
    0x9E37_79B9_7F4A_7C15,
    0xBF58_476D_1CE4_E5B9,
    0x94D0_49BB_1331_11EB,
];

/// Three rows of `width` cells, halved `folds` times by merging neighbours.
///
/// Positions travel between hosts, so they must not change within a protocol version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u32, u8)", into = "(u32, u8)")]
pub struct Geometry {
    width: u32,
    folds: u8,
}

impl Geometry {
    /// Rows that list a difference of `entries`, which is clamped to 1..=2^22.
    pub fn for_capacity(entries: usize) -> Geometry {
        Geometry {
            width: width_for(entries.clamp(1, MAX_CAPACITY)),
            folds: 0,
        }
    }

    /// The largest difference that these rows very likely list.
    pub fn capacity(self) -> usize {
        let whole_cells = self.width >> self.folds;
        let (mut fits, mut too_many) = (1, 2 * MAX_CAPACITY);
        while too_many - fits > 1 {
            let middle = fits.midpoint(too_many);
            if width_for(middle) <= whole_cells {
                fits = middle;
            } else {
                too_many = middle;
            }
        }
        fits
    }

    /// The number of cells in all rows together.
    pub fn cells(self) -> usize {
        ROWS * self.row_cells()
    }

    /// How often the rows have been halved.
    pub fn folds(self) -> u8 {
        self.folds
    }

    /// The original rows halved `folds` times, or until each is one cell.
    pub fn folded(self, folds: u8) -> Geometry {
        Geometry {
            folds: folds.min(self.most_folds()),
            ..self
        }
    }

    /// The fewest cells that very likely peel `entries`: one a row for a single entry, and the
    /// original rows if even they are too few.
    pub fn folded_for(self, entries: usize) -> Geometry {
        if entries <= 1 {
            return self.folded(u8::MAX);
        }
        let spare = self.width / width_for(entries.min(MAX_CAPACITY));
        self.folded(spare.checked_ilog2().unwrap_or(0) as u8)
    }

    /// Whether one of the two is a fold of the other.
    pub(super) fn matches(self, other: Geometry) -> bool {
        self.width == other.width
    }

    #[inline]
    pub(super) fn row_cells(self) -> usize {
        ((self.width - 1) >> self.folds) as usize + 1
    }

    /// The cell of `key` in each row, counted from the start of the first row.
    #[inline]
    pub(super) fn cells_of(self, key: u64) -> [usize; ROWS] {
        std::array::from_fn(|row| {
            let hash = key.wrapping_mul(ROW_MULTIPLIERS[row]) >> 32;
            row * self.row_cells() + ((hash * u64::from(self.width)) >> (32 + self.folds)) as usize
        })
    }

    fn most_folds(self) -> u8 {
        self.width.next_power_of_two().ilog2() as u8
    }
}

/// Peeling with three hashes needs 1.222 cells an entry in the limit. The square root covers the
/// spread around that threshold, and the constant covers tiny tables.
fn width_for(entries: usize) -> u32 {
    let entries = entries as u64;
    let cells = entries * 1225 / 1000 + (entries * 37 / 2).isqrt() + 9;
    cells.div_ceil(ROWS as u64) as u32
}

impl TryFrom<(u32, u8)> for Geometry {
    type Error = &'static str;

    fn try_from((width, folds): (u32, u8)) -> Result<Geometry, Self::Error> {
        let geometry = Geometry { width, folds };
        let valid =
            (1..=width_for(MAX_CAPACITY)).contains(&width) && folds <= geometry.most_folds();
        valid.then_some(geometry).ok_or("impossible table geometry")
    }
}

impl From<Geometry> for (u32, u8) {
    fn from(geometry: Geometry) -> Self {
        (geometry.width, geometry.folds)
    }
}
