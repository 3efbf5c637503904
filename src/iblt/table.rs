//! The table of any scheme.

use super::bytes::Form;
use super::packed::{Cell, Packed};
use super::schemes::Rest;
use super::{BuildError, DecodeError, Iblt, KeyError, ListError, Mismatch, Scheme};

/// A set of keys, encoded by a [`Scheme`].
///
/// ```
/// use tapdiff::iblt::{Iblt, Scheme};
///
/// let mut table = Scheme::two_bit_d4(32)?.table()?;
/// for key in [7, 1 << 31, 99] {
///     table.insert(key)?;
/// }
/// table.delete(99)?;
/// assert_eq!(table.list()?, [7, 1 << 31]);
/// assert_eq!(table.size_bits(), 65 * 34);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    scheme: Scheme,
    cells: Packed,
}

impl Scheme {
    /// An empty table.
    pub fn table(&self) -> Result<Table, BuildError> {
        let cells = Packed::new(self.cells(), self.widths()).ok_or(BuildError::TooLarge {
            bits: self.table_bits(),
        })?;
        Ok(Table {
            scheme: self.clone(),
            cells,
        })
    }
}

impl Table {
    /// The scheme that made it.
    pub fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    /// The index, counter and XOR sum of each cell that is not zero. A cell without a counter has 0.
    pub fn occupied_cells(&self) -> impl Iterator<Item = (u64, u64, u64)> {
        self.cells
            .occupied()
            .map(|(index, cell)| (index, cell.count, cell.sum))
    }

    /// The memory that the cells take: their size, rounded up to whole words.
    pub fn allocated_bytes(&self) -> usize {
        size_of_val(self.cells.words())
    }

    /// The table as bytes, to send or to store: its [size](Iblt::size_bits) and nine bytes more.
    /// They are the same on every machine, and later releases read them.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.to_bytes_with::<0>(&[])
    }

    /// Reads what [`Table::to_bytes`] wrote of a table of `scheme`.
    ///
    /// ```
    /// use tapdiff::iblt::{DecodeError, Scheme, Table};
    ///
    /// let bytes = Scheme::bch(64, 4)?.table()?.to_bytes();
    /// assert!(Table::from_bytes(&Scheme::bch(64, 4)?, &bytes).is_ok());
    /// assert_eq!(Table::from_bytes(&Scheme::bch(32, 8)?, &bytes), Err(DecodeError::OtherScheme));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_bytes(scheme: &Scheme, bytes: &[u8]) -> Result<Table, DecodeError> {
        Ok(Table::from_bytes_with::<0>(scheme, bytes)?.0)
    }

    /// The bytes of the table with a payload for each cell.
    pub(super) fn to_bytes_with<const P: usize>(&self, payloads: &[[u64; P]]) -> Vec<u8> {
        let form = Form {
            scheme: &self.scheme,
            payload_words: P,
        };
        form.write(self.cells.words(), payloads.as_flattened())
    }

    /// The table, and the words of its cells' payloads.
    pub(super) fn from_bytes_with<const P: usize>(
        scheme: &Scheme,
        bytes: &[u8],
    ) -> Result<(Table, Box<[u64]>), DecodeError> {
        let [cells, payloads] = Form {
            scheme,
            payload_words: P,
        }
        .read(bytes)?;
        let table = Table {
            scheme: scheme.clone(),
            cells: Packed::from_words(cells, scheme.widths()),
        };
        Ok((table, payloads))
    }

    pub(super) fn cell(&self, index: u64) -> Cell {
        self.cells.get(index)
    }

    fn update(&mut self, key: u64, count: u64) -> Result<(), KeyError> {
        self.scheme.column(key, &mut |index, sum| {
            self.cells.add(index, Cell { count, sum })
        })
    }
}

impl Iblt for Table {
    type Item = u64;
    type Listed = u64;

    fn insert(&mut self, key: u64) -> Result<(), KeyError> {
        self.update(key, 1)
    }

    fn delete(&mut self, key: u64) -> Result<(), KeyError> {
        self.update(key, u64::MAX)
    }

    fn subtract(&mut self, other: &Table) -> Result<(), Mismatch> {
        if self.scheme != other.scheme {
            return Err(Mismatch);
        }
        for (index, cell) in other.cells.occupied() {
            self.cells.add(
                index,
                Cell {
                    count: cell.count.wrapping_neg(),
                    ..cell
                },
            );
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<u64>, ListError> {
        Rest::of(&self.scheme, self.cells.occupied())
            .and_then(Rest::list)
            .ok_or(ListError::Unlistable)
    }

    fn size_bits(&self) -> u128 {
        self.scheme.table_bits()
    }
}
