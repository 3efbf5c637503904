//! The byte form of tables.

use tapdiff::iblt::{DecodeError, Iblt, Scheme, SignedTable, Table};

use crate::support::schemes::catalogue;

fn table_of(scheme: &Scheme, keys: &[u64]) -> Table {
    let mut table = scheme.table().unwrap();
    keys.iter().for_each(|&key| table.insert(key).unwrap());
    table
}

/// Worked out from the layout in docs/schemes.md, with another program's CRC-32.
#[test]
fn version_1_has_these_bytes_for_good() {
    let matrix = Scheme::from_matrix(vec![vec![0], vec![1], vec![0, 1]], 2);
    for (scheme, keys, bytes) in [
        (
            Scheme::bch(64, 2),
            [17, 1 << 63 | 5],
            "01201edf3414000000000000803b130000000000e00d8005bf",
        ),
        (matrix, [1, 2], "0143343bd9b6f75d4240"),
    ] {
        let (scheme, bytes) = (scheme.unwrap(), hex::decode(bytes).unwrap());
        assert_eq!(table_of(&scheme, &keys).to_bytes(), bytes);
        assert_eq!(
            Table::from_bytes(&scheme, &bytes).unwrap().list().unwrap(),
            keys
        );
    }
    let bytes = hex::decode(
        "01e268d42c4003ad81060000000000000000dc050000000000000000000000000000dc0500000000\
         0000dc050000000000000000000000000000dc05000000000000f8feb4ea",
    )
    .unwrap();
    let mut signed = SignedTable::<1>::new(3).unwrap();
    signed.delete((2, [1500])).unwrap();
    assert_eq!(signed.to_bytes(), bytes);
    assert_eq!(SignedTable::from_bytes(3, &bytes), Ok(signed));
}

#[test]
fn every_scheme_comes_back_from_nine_bytes_more_than_its_size() {
    let schemes = [4, 9, 16].map(catalogue).concat();
    for scheme in &schemes {
        let keys = [1, *scheme.keys().end()];
        let table = table_of(scheme, &keys);
        let bytes = table.to_bytes();
        assert_eq!(bytes.len() as u128, table.size_bits().div_ceil(8) + 9);
        for reader in &schemes {
            let expected = if reader == scheme {
                Ok(table.clone())
            } else {
                Err(DecodeError::OtherScheme)
            };
            assert_eq!(Table::from_bytes(reader, &bytes), expected);
        }
    }
}

#[test]
fn a_signed_table_is_read_only_with_its_own_widths() {
    let mut table = SignedTable::<2>::new(64).unwrap();
    table.insert((u64::MAX, [1, u64::MAX])).unwrap();
    let bytes = table.to_bytes();
    assert_eq!(bytes.len() as u128, table.size_bits().div_ceil(8) + 9);
    assert_eq!(SignedTable::from_bytes(64, &bytes), Ok(table));
    assert_eq!(
        SignedTable::<1>::from_bytes(64, &bytes),
        Err(DecodeError::OtherScheme)
    );
    for bits in [0, 63, 65] {
        assert_eq!(
            SignedTable::<2>::from_bytes(bits, &bytes),
            Err(DecodeError::OtherScheme)
        );
    }
}

#[test]
fn any_cut_or_flipped_bit_is_refused_with_its_reason() {
    let scheme = Scheme::two_bit_d3(5).unwrap();
    let bytes = table_of(&scheme, &[3, 30]).to_bytes();
    for found in (0..bytes.len()).chain([bytes.len() + 1]) {
        let (mut resized, expected) = (bytes.clone(), bytes.len() as u128);
        resized.resize(found, 0);
        assert_eq!(
            Table::from_bytes(&scheme, &resized),
            Err(DecodeError::Length { expected, found })
        );
    }
    for bit in 0..8 * bytes.len() {
        let mut flipped = bytes.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        let reason = match bit / 8 {
            0 => DecodeError::Version(flipped[0]),
            1..=4 => DecodeError::OtherScheme,
            _ => DecodeError::Damaged,
        };
        assert_eq!(Table::from_bytes(&scheme, &flipped), Err(reason));
    }
}

#[test]
fn bytes_cannot_make_the_reader_allocate() {
    let vast = Scheme::one_cell(64, 4).unwrap();
    assert!(matches!(
        Table::from_bytes(&vast, &[1]),
        Err(DecodeError::Length { found: 1, .. })
    ));
}
