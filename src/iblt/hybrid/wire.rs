//! Rows as they travel between hosts.
//!
//! Cells are one byte string: the packed counters, then the narrow sums as little-endian words, then
//! the wide sums unless they are all zero. Hashed rows put their geometry before it and store each
//! half cell by cell; guarantee rows store theirs word by word. Reading checks the length first, and
//! never allocates by a size that the input merely claims.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, Visitor};
use serde::ser::{Serialize, Serializer};

use super::entry::NARROW;
use super::guarantee::CELLS;
use super::{Geometry, GuaranteeRows, HashedRows, counters};
use crate::iblt::all_zero;

impl Serialize for HashedRows {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let cells = Cells::new(
            &self.counters,
            self.narrow.as_flattened(),
            self.wide.as_flattened(),
        );
        (self.geometry, cells).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for HashedRows {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (geometry, cells) = <(Geometry, Cells)>::deserialize(deserializer)?;
        let (counters, sums) = cells.split(geometry.cells())?;
        let (narrow, wide) = sums.split_at(geometry.cells() * NARROW * 8);
        Ok(HashedRows {
            geometry,
            counters: counters.to_vec(),
            narrow: arrays(narrow),
            wide: arrays(wide),
        })
    }
}

impl Serialize for GuaranteeRows {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (narrow, wide) = self.planes.split_at(NARROW);
        Cells::new(&self.counters, narrow.as_flattened(), wide.as_flattened()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for GuaranteeRows {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let cells = Cells::deserialize(deserializer)?;
        let (counters, sums) = cells.split(CELLS)?;
        Ok(GuaranteeRows {
            counters: std::array::from_fn(|i| counters[i]),
            planes: arrays(sums),
        })
    }
}

/// The byte string, borrowed from the input where the format allows.
struct Cells<'a>(std::borrow::Cow<'a, [u8]>);

impl Cells<'_> {
    fn new(counters: &[u8], narrow: &[u64], wide: &[u64]) -> Self {
        let wide = if all_zero(wide) { &[] } else { wide };
        let mut bytes =
            Vec::with_capacity(counters.len() + size_of_val(narrow) + size_of_val(wide));
        bytes.extend_from_slice(counters);
        for words in [narrow, wide] {
            bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()));
        }
        Cells(bytes.into())
    }

    /// The counters and the sums, if there are exactly `cells` of each.
    fn split<E: de::Error>(&self, cells: usize) -> Result<(&[u8], &[u8]), E> {
        let half = cells * NARROW * 8;
        self.0
            .split_at_checked(counters::bytes_for(cells))
            .filter(|(_, sums)| sums.len() == half || sums.len() == 2 * half)
            .filter(|(counters, _)| counters::padding_is_clear(counters, cells))
            .ok_or_else(|| E::custom("the cells do not fit the table's geometry"))
    }
}

fn arrays<const N: usize>(bytes: &[u8]) -> Vec<[u64; N]> {
    let (words, _) = bytes.as_chunks::<8>();
    let (arrays, _) = words.as_chunks::<N>();
    arrays
        .iter()
        .map(|array| array.map(u64::from_le_bytes))
        .collect()
}

impl Serialize for Cells<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Cells<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(CellsVisitor)
    }
}

struct CellsVisitor;

impl<'de> Visitor<'de> for CellsVisitor {
    type Value = Cells<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("the bytes of a table's cells")
    }

    fn visit_borrowed_bytes<E>(self, bytes: &'de [u8]) -> Result<Cells<'de>, E> {
        Ok(Cells(bytes.into()))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Cells<'de>, E> {
        Ok(Cells(bytes.to_vec().into()))
    }
}
