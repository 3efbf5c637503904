//! Any d, by splitting the keys into blocks. A set that spans two blocks has at most d/2 keys in one
//! of them, so each block needs a scheme for only d/2, and all share one for d.

use foldhash::HashMap;

use super::{Construction, Scheme, Shape, check, require, shape};
use crate::iblt::{BuildError, set_bits};

const MOST_BLOCKS: usize = 64;
/// Bounds the time and memory of planning.
const MOST_STEPS: usize = 1 << 21;

#[derive(Clone, Copy, Debug)]
enum Layout {
    OneCell,
    /// The set bits of the key plus one.
    Bits,
    CellPerKey,
    /// The block size, and the parts for d and for d/2.
    Split {
        size: u64,
        shared: usize,
        own: usize,
    },
}

#[derive(Clone, Copy, Debug)]
struct Part {
    layout: Layout,
    cells: u128,
    most_cells_per_key: u64,
}

/// The parts of a scheme; the last is the whole.
#[derive(Debug, Default)]
struct Recursive(Vec<Part>);

/// The fewest cells for one d as a function of n: each step's largest n, and its cells.
type Stairs = Vec<(u128, u128)>;

impl Scheme {
    /// Any d, in a number of cells that is polynomial in log n. Fails where finding the best splits
    /// would take too long, which needs both wide keys and a large d.
    pub fn recursive(n: u128, d: usize) -> Result<Scheme, BuildError> {
        check(n, d)?;
        let mut stairs: Vec<Stairs> = Vec::new();
        for halvings in (0..=d.ilog2()).rev() {
            stairs.push(climb(
                n,
                d >> halvings,
                stairs.last().map_or(&[], Vec::as_slice),
            )?);
        }
        let mut plan = Recursive::default();
        let whole = plan.add(n, d, &stairs, &mut HashMap::default());
        let Part {
            layout,
            cells,
            most_cells_per_key,
        } = plan.0[whole];
        let has_constant_weight = matches!(layout, Layout::OneCell | Layout::CellPerKey);
        Shape {
            has_constant_weight,
            ..shape("recursive", n, d, cells, most_cells_per_key)
        }
        .with(plan)
    }
}

/// The stairs for `d` up to `n`, from those for d/2. Going step by step avoids a search over all n.
fn climb(n: u128, d: usize, half: &[(u128, u128)]) -> Result<Stairs, BuildError> {
    match d {
        1 => return Ok(vec![(n, 1)]),
        2 => return Ok((1..=65).map(|bits| ((1 << bits) - 1, bits)).collect()),
        _ => {}
    }
    let mut stairs = vec![(1, 1)];
    // For each number of blocks, the steps that its block size has reached.
    let mut reached = [(0, 0); MOST_BLOCKS + 1];
    while let Some(&(last, _)) = stairs.last().filter(|step| step.0 < n) {
        require(
            stairs.len() < MOST_STEPS,
            "n and d are too large to find the best splits",
        )?;
        let mut best = (last + 1, last + 1);
        for (blocks, (shared, own)) in (0..).zip(&mut reached).skip(2) {
            while stairs[*shared].0 * blocks <= last {
                *shared += 1;
            }
            while half[*own].0 * blocks <= last {
                *own += 1;
            }
            let (shared, own) = (stairs[*shared], half[*own]);
            let step = (blocks * shared.0.min(own.0), shared.1 + blocks * own.1);
            if (step.1, best.0) < (best.1, step.0) {
                best = step;
            }
        }
        stairs.push(best);
    }
    Ok(stairs)
}

impl Recursive {
    /// Adds the part for `n` and `d`, whose stairs are the last, and returns its place.
    fn add(
        &mut self,
        n: u128,
        d: usize,
        stairs: &[Stairs],
        known: &mut HashMap<(u128, usize), usize>,
    ) -> usize {
        if let Some(&place) = known.get(&(n, d)) {
            return place;
        }
        let cells_for = |stairs: &Stairs, n| stairs[stairs.partition_point(|step| step.0 < n)].1;
        let cells = cells_for(&stairs[stairs.len() - 1], n);
        let (layout, most_cells_per_key) = match stairs {
            _ if d == 1 || n == 1 => (Layout::OneCell, 1),
            _ if d == 2 => (Layout::Bits, (n + 1).ilog2().into()),
            [.., half, whole] if cells < n => {
                let cost = |blocks: &u128| {
                    cells_for(whole, n.div_ceil(*blocks))
                        + blocks * cells_for(half, n.div_ceil(*blocks))
                };
                let size = n.div_ceil((2..=MOST_BLOCKS as u128).min_by_key(cost).unwrap_or(2));
                let (shared, own) = (
                    self.add(size, d, stairs, known),
                    self.add(size, d / 2, &stairs[..stairs.len() - 1], known),
                );
                (
                    Layout::Split {
                        size: size as u64,
                        shared,
                        own,
                    },
                    self.0[shared].most_cells_per_key + self.0[own].most_cells_per_key,
                )
            }
            _ => (Layout::CellPerKey, 1),
        };
        self.0.push(Part {
            layout,
            cells,
            most_cells_per_key,
        });
        *known.entry((n, d)).or_insert(self.0.len() - 1)
    }

    fn visit(&self, part: usize, key: u64, start: u64, add: &mut dyn FnMut(u64)) {
        match self.0[part].layout {
            Layout::OneCell => add(start),
            Layout::Bits => set_bits(u128::from(key) + 1).for_each(|bit| add(start + bit as u64)),
            Layout::CellPerKey => add(start + key),
            Layout::Split { size, shared, own } => {
                self.visit(shared, key % size, start, add);
                let block = self.0[shared].cells as u64 + key / size * self.0[own].cells as u64;
                self.visit(own, key % size, start + block, add);
            }
        }
    }
}

impl Construction for Recursive {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        self.visit(self.0.len() - 1, key, 0, &mut |cell| add(cell, key));
    }
}
