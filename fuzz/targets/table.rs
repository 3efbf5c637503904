//! Any bytes as a table of the library: a byte that picks the scheme, then the byte form.

use std::sync::LazyLock;

use tapdiff::iblt::{Iblt, Scheme, SignedTable, Table};

use super::Target;
use crate::support::schemes::catalogue;

pub const TARGET: Target = Target {
    name: "table",
    seeds,
    check,
};

const SIGNED_BITS: u32 = 6;
/// A choice beyond these is a signed table.
static SCHEMES: LazyLock<Vec<Scheme>> = LazyLock::new(|| {
    let wide = [
        Scheme::bch(64, 6),
        Scheme::power_sums(64),
        Scheme::one_bit(64),
    ];
    [catalogue(4), catalogue(9), wide.map(Result::unwrap).into()].concat()
});

fn seeds() -> Vec<Vec<u8>> {
    let mut signed = SignedTable::new(SIGNED_BITS).unwrap();
    signed
        .insert((1, [7]))
        .and(signed.delete((2, [9])))
        .unwrap();
    let tables = SCHEMES
        .iter()
        .map(|scheme| table_of(scheme, &[1, 2]).to_bytes());
    (0..)
        .zip(tables.chain([signed.to_bytes()]))
        .map(|(choice, bytes)| [vec![choice], bytes].concat())
        .collect()
}

fn table_of(scheme: &Scheme, keys: &[u64]) -> Table {
    let mut table = scheme.table().unwrap();
    keys.iter().for_each(|&key| table.insert(key).unwrap());
    table
}

fn check(bytes: &[u8]) {
    let Some((&choice, given)) = bytes.split_first() else {
        return;
    };
    // With the checksum put right, any cells reach the listers.
    let mut mended = given.to_vec();
    if let Some((checked, sum)) = mended.split_last_chunk_mut() {
        let mut crc = flate2::Crc::new();
        crc.update(checked);
        *sum = crc.sum().to_le_bytes();
    }
    for bytes in [given, &mended] {
        match SCHEMES.get(usize::from(choice)) {
            Some(scheme) => check_plain(scheme, bytes),
            None => check_signed(bytes),
        }
    }
}

fn check_plain(scheme: &Scheme, bytes: &[u8]) {
    if let Ok(table) = Table::from_bytes(scheme, bytes) {
        assert_eq!(table.to_bytes(), bytes);
        assert!(
            table
                .list()
                .map_or(true, |keys| table_of(scheme, &keys) == table)
        );
    }
}

fn check_signed(bytes: &[u8]) {
    if let Ok(table) = SignedTable::<1>::from_bytes(SIGNED_BITS, bytes) {
        assert_eq!(table.to_bytes(), bytes);
        _ = table.list();
    }
}
