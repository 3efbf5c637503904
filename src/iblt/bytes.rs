//! The byte form of a table: a version, a mark of the scheme, the cells, and a checksum.
//!
//! The reader brings the scheme, since two parties must agree on one to subtract. So the bytes need
//! not describe it, and cannot make the reader allocate more than it chose to.

use flate2::Crc;

use super::{DecodeError, Scheme};

const VERSION: u8 = 1;
const HEADER: usize = 5;
const CHECKSUM: usize = 4;

/// The form of the tables of one scheme.
pub(super) struct Form<'a> {
    pub scheme: &'a Scheme,
    pub payload_words: usize,
}

impl Form<'_> {
    pub fn write(&self, cells: &[u64], payloads: &[u64]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.length() as usize);
        bytes.push(VERSION);
        bytes.extend(self.mark());
        bytes.extend(little_endian(cells).take(self.cell_bytes() as usize));
        bytes.extend(little_endian(payloads));
        bytes.extend(checksum(&bytes));
        bytes
    }

    /// The words of the cells and of the payloads.
    pub fn read(&self, bytes: &[u8]) -> Result<[Box<[u64]>; 2], DecodeError> {
        if let Some(&version) = bytes.first().filter(|&&it| it != VERSION) {
            return Err(DecodeError::Version(version));
        }
        if bytes.get(1..HEADER).is_some_and(|mark| mark != self.mark()) {
            return Err(DecodeError::OtherScheme);
        }
        let (expected, found) = (self.length(), bytes.len());
        if expected != found as u128 {
            return Err(DecodeError::Length { expected, found });
        }
        let (checked, sum) = bytes.split_at(found - CHECKSUM);
        let (cells, payloads) = checked[HEADER..].split_at(self.cell_bytes() as usize);
        let spare_bits = (8 * self.cell_bytes() - self.scheme.table_bits()) as u32;
        if sum != checksum(checked)
            || cells
                .last()
                .is_some_and(|it| it.leading_zeros() < spare_bits)
        {
            return Err(DecodeError::Damaged);
        }
        Ok([cells, payloads].map(|bytes| bytes.chunks(8).map(word).collect()))
    }

    fn cell_bytes(&self) -> u128 {
        self.scheme.table_bits().div_ceil(8)
    }

    fn length(&self) -> u128 {
        let payload_bytes = 8 * self.payload_words as u128 * self.scheme.cells();
        (HEADER + CHECKSUM) as u128 + self.cell_bytes() + payload_bytes
    }

    fn mark(&self) -> [u8; 4] {
        let scheme = self.scheme;
        let (first_key, last_key) = scheme.keys().into_inner();
        let mut numbers = vec![
            first_key,
            last_key,
            scheme.d() as u64,
            scheme.cells() as u64,
            scheme.most_cells_per_key(),
            self.payload_words as u64,
        ];
        for column in scheme.given_columns() {
            numbers.push(column.len() as u64);
            numbers.extend(column);
        }
        let description: Vec<u8> = scheme
            .name()
            .bytes()
            .chain(little_endian(&numbers))
            .collect();
        checksum(&description)
    }
}

fn little_endian(words: &[u64]) -> impl Iterator<Item = u8> {
    words.iter().flat_map(|word| word.to_le_bytes())
}

fn word(little_endian: &[u8]) -> u64 {
    let bytes = little_endian.iter().rev();
    bytes.fold(0, |word, &byte| word << 8 | u64::from(byte))
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}
