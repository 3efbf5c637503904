//! `tapdiff schemes`: the paper's table, from the constructions themselves.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::iblt::{BuildError, Iblt, Scheme};

pub(super) const EXAMPLES: &str = "Examples:
  tapdiff schemes --universe-bits 32 --d 4
  tapdiff schemes --universe-bits 20 --d 3 --measure --json";

/// Larger tables are not built for measuring.
const MOST_MEASURED_BITS: u128 = 8 * (32 << 20);
const MEASURE_FOR: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The width of a key
    #[arg(long, value_name = "R", default_value_t = 32, value_parser = clap::value_parser!(u32).range(1..=64))]
    universe_bits: u32,
    /// Show the schemes that list every set of this many keys
    #[arg(long, value_name = "D", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=4096))]
    d: u32,
    /// Also time insertion and listing, for tables of up to 32 MiB
    #[arg(long)]
    measure: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Comparison {
    universe_bits: u32,
    d: u32,
    schemes: Vec<Row>,
    unavailable: Vec<Unavailable>,
    lower_bound_bits: f64,
}

#[derive(Serialize)]
struct Row {
    name: &'static str,
    family: &'static str,
    d: usize,
    k: Option<u64>,
    most_k: u64,
    cells: u128,
    table_bits: u128,
    #[serde(flatten)]
    times: Option<Times>,
}

#[derive(Clone, Copy, Serialize)]
struct Times {
    insert_ns: f64,
    list_ns: f64,
}

#[derive(Serialize)]
struct Unavailable {
    name: &'static str,
    reason: String,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let (bits, d) = (args.universe_bits, args.d);
    anyhow::ensure!(
        u128::from(d) <= 1 << bits,
        "--d {d} is more than the number of {bits}-bit keys"
    );
    let lower_bound_bits = f64::from(d) * (f64::from(bits) - f64::from(d).log2());
    let mut comparison = Comparison {
        universe_bits: bits,
        d,
        schemes: Vec::new(),
        unavailable: Vec::new(),
        lower_bound_bits,
    };
    for (name, built) in catalogue(bits, d as usize) {
        match built {
            Ok(scheme) if scheme.d() < d as usize => {}
            Ok(scheme) => comparison.schemes.push(Row {
                name: scheme.name(),
                family: scheme.family().name(),
                d: scheme.d(),
                k: scheme.cells_per_key(),
                most_k: scheme.most_cells_per_key(),
                cells: scheme.cells(),
                table_bits: scheme.table_bits(),
                times: (args.measure && scheme.table_bits() <= MOST_MEASURED_BITS)
                    .then(|| measure(&scheme, d as usize))
                    .transpose()?,
            }),
            Err(error) => comparison.unavailable.push(Unavailable {
                name,
                reason: error.to_string(),
            }),
        }
    }
    super::print(|out| match args.json {
        true => writeln!(out, "{}", serde_json::to_string_pretty(&comparison)?),
        false => write_table(&comparison, args.measure, out),
    })
}

fn catalogue(bits: u32, d: usize) -> [(&'static str, Result<Scheme, BuildError>); 18] {
    let n = 1 << bits;
    [
        ("ternary", Scheme::ternary(n)),
        ("grid", Scheme::grid(n)),
        ("triples", Scheme::triples(n)),
        ("latin-squares", Scheme::latin_squares(n, d)),
        ("array-code", Scheme::array_code(n)),
        ("bit-pairs", Scheme::bit_pairs(bits)),
        ("primes", Scheme::primes(n, d.max(2))),
        ("recursive", Scheme::recursive(n, d)),
        ("two-bit-d3", Scheme::two_bit_d3(bits)),
        ("two-bit-d4", Scheme::two_bit_d4(bits)),
        ("power-sums", Scheme::power_sums(bits)),
        ("one-bit", Scheme::one_bit(bits)),
        ("constant-weight", Scheme::constant_weight(bits, 3)),
        (
            "constant-weight-total",
            Scheme::constant_weight_with_total(bits, 3),
        ),
        ("bch", Scheme::bch(bits, d)),
        ("one-cell", Scheme::one_cell(bits, d)),
        (
            "two-cells",
            Scheme::two_cells(bits, d.next_multiple_of(2).max(4)),
        ),
        ("two-cells-d4", Scheme::two_cells_d4(bits)),
    ]
}

/// The mean time to insert a key, and to list `d` keys that are spread over the universe.
fn measure(scheme: &Scheme, d: usize) -> anyhow::Result<Times> {
    let (first, last) = scheme.keys().into_inner();
    let count = u128::from(last - first) + 1;
    let key = |index: u64| {
        first + ((u128::from(index.wrapping_mul(0x9e37_79b9_7f4a_7c15)) * count) >> 64) as u64
    };
    let mut table = scheme.table()?;
    let insert_ns = mean_nanos(|index| Ok(table.insert(key(index))?))?;
    table = scheme.table()?;
    for key in (1..=d as u64)
        .map(key)
        .collect::<std::collections::BTreeSet<_>>()
    {
        table.insert(key)?;
    }
    let list_ns = mean_nanos(|_| {
        std::hint::black_box(table.list()?);
        Ok(())
    })?;
    Ok(Times { insert_ns, list_ns })
}

fn mean_nanos(mut work: impl FnMut(u64) -> anyhow::Result<()>) -> anyhow::Result<f64> {
    let (started, mut done) = (Instant::now(), 0);
    while started.elapsed() < MEASURE_FOR {
        (done..=2 * done).try_for_each(&mut work)?;
        done = 2 * done + 1;
    }
    Ok((started.elapsed().as_nanos() as f64 / done as f64).round())
}

fn write_table(comparison: &Comparison, has_times: bool, out: &mut impl Write) -> io::Result<()> {
    let Comparison {
        universe_bits,
        d,
        lower_bound_bits,
        ..
    } = comparison;
    writeln!(
        out,
        "Keys of {universe_bits} bits, d = {d}. Lower bound: {lower_bound_bits:.1} bits (d log n - d log d).\n"
    )?;
    let heads = [
        "scheme",
        "family",
        "d",
        "cells/key",
        "cells",
        "bits",
        "insert ns",
        "list ns",
    ]
    .map(String::from);
    let cells = |row: &Row| {
        let time = |pick: fn(Times) -> f64| {
            row.times
                .map_or("-".into(), |times| pick(times).to_string())
        };
        let k = row.k.map_or(format!("<={}", row.most_k), |k| k.to_string());
        [
            row.name.into(),
            row.family.into(),
            row.d.to_string(),
            k,
            row.cells.to_string(),
            row.table_bits.to_string(),
            time(|it| it.insert_ns),
            time(|it| it.list_ns),
        ]
    };
    let lines: Vec<[String; 8]> = std::iter::once(heads)
        .chain(comparison.schemes.iter().map(cells))
        .collect();
    for line in &lines {
        for (column, text) in line.iter().enumerate().take(if has_times { 8 } else { 6 }) {
            let width = lines
                .iter()
                .map(|line| line[column].len())
                .max()
                .unwrap_or(0);
            match column {
                0 => write!(out, "{text:width$}")?,
                1 => write!(out, "  {text:width$}")?,
                _ => write!(out, "  {text:>width$}")?,
            }
        }
        writeln!(out)?;
    }
    comparison
        .unavailable
        .iter()
        .try_for_each(|it| writeln!(out, "No {}: {}.", it.name, it.reason))
}
