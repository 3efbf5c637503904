//! A table whose differences have signs and payloads.

use super::cubic::{self, Signed};
use super::field::Field;
use super::{
    BuildError, DecodeError, Iblt, KeyError, ListError, Mismatch, Scheme, Table, xor_into,
};

/// The cells of [`Scheme::power_sums`], each with `P` words of payload.
///
/// It lists every difference of up to five keys, and of six or seven whenever only one choice of
/// signs and payloads fits. A key must have the same payload wherever it is.
///
/// ```
/// use tapdiff::iblt::{Iblt, Sign, Signed, SignedTable};
///
/// let (mut sent, mut received) = (SignedTable::<1>::new(64)?, SignedTable::new(64)?);
/// sent.insert((1, [1500]))?;
/// sent.insert((2, [576]))?;
/// received.insert((1, [1500]))?;
/// received.insert((3, [40]))?;
/// sent.subtract(&received)?;
/// let lost = Signed { key: 2, payload: [576], sign: Sign::Plus };
/// let injected = Signed { key: 3, payload: [40], sign: Sign::Minus };
/// assert_eq!(sent.list()?, [lost, injected]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedTable<const P: usize> {
    field: Field,
    keys: Table,
    payloads: Vec<[u64; P]>,
}

impl<const P: usize> SignedTable<P> {
    /// An empty table for the nonzero keys of `bits` bits, from 2 to 64.
    pub fn new(bits: u32) -> Result<Self, BuildError> {
        let keys = Scheme::power_sums(bits)?.table()?;
        Ok(SignedTable {
            field: Field::new(bits),
            payloads: vec![[0; P]; keys.scheme().cells() as usize],
            keys,
        })
    }

    /// The table as bytes, to send or to store: its [size](Iblt::size_bits) and nine bytes more.
    /// They are the same on every machine, and later releases read them.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.keys.to_bytes_with(&self.payloads)
    }

    /// Reads what [`SignedTable::to_bytes`] wrote of a table for keys of `bits` bits.
    pub fn from_bytes(bits: u32, bytes: &[u8]) -> Result<Self, DecodeError> {
        // No table has a width that `new` refuses.
        let mut table = Self::new(bits).map_err(|_| DecodeError::OtherScheme)?;
        let (keys, payloads) = Table::from_bytes_with::<P>(table.keys.scheme(), bytes)?;
        table.keys = keys;
        table.payloads.as_flattened_mut().copy_from_slice(&payloads);
        Ok(table)
    }

    fn flip_payload(&mut self, key: u64, payload: &[u64; P]) -> Result<(), KeyError> {
        self.keys.scheme().column(key, &mut |index, _| {
            xor_into(&mut self.payloads[index as usize], payload)
        })
    }
}

impl<const P: usize> Iblt for SignedTable<P> {
    type Item = (u64, [u64; P]);
    type Listed = Signed<P>;

    fn insert(&mut self, (key, payload): Self::Item) -> Result<(), KeyError> {
        self.keys.insert(key)?;
        self.flip_payload(key, &payload)
    }

    fn delete(&mut self, (key, payload): Self::Item) -> Result<(), KeyError> {
        self.keys.delete(key)?;
        self.flip_payload(key, &payload)
    }

    fn subtract(&mut self, other: &Self) -> Result<(), Mismatch> {
        self.keys.subtract(&other.keys)?;
        xor_into(
            self.payloads.as_flattened_mut(),
            other.payloads.as_flattened(),
        );
        Ok(())
    }

    fn list(&self) -> Result<Vec<Signed<P>>, ListError> {
        let cell = |(index, &payload)| {
            let cell = self.keys.cell(index);
            cubic::Cell {
                count: cell.count as u8,
                key: cell.sum,
                payload,
            }
        };
        let listed = cubic::list(
            self.field,
            &(0..).zip(&self.payloads).map(cell).collect::<Vec<_>>(),
        )?;
        if listed.iter().any(|item| item.key == 0) {
            return Err(ListError::Unlistable);
        }
        Ok(listed)
    }

    fn size_bits(&self) -> u128 {
        self.keys.size_bits() + 8 * size_of_val(&self.payloads[..]) as u128
    }
}
