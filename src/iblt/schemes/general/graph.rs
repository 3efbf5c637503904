//! d = 4 with two cells a key, where each block is an edge between two cells.
//!
//! Three edges meet in a cell, so this needs two thirds of a chain's cells. The graph must have no
//! cycle shorter than 9, which the paper's triangles break. This one, the Foster graph unrolled, has
//! none shorter than 10.

use super::halves::{Half, Halves};
use super::{Construction, Rest, Scheme, largest_key, require, shape};
use crate::iblt::BuildError;
use crate::iblt::field::Field;
use crate::iblt::schemes::least;

/// Edges from `first`, `first + stride`, … to the cell `span` further on.
#[derive(Clone, Copy)]
struct Edges {
    first: u64,
    stride: u64,
    span: u64,
}

const EDGES: [Edges; 4] = [
    Edges {
        first: 0,
        stride: 1,
        span: 1,
    },
    Edges {
        first: 4,
        stride: 6,
        span: 9,
    },
    Edges {
        first: 0,
        stride: 6,
        span: 17,
    },
    Edges {
        first: 2,
        stride: 6,
        span: 37,
    },
];

impl Edges {
    fn count(self, cells: u64) -> u64 {
        cells
            .saturating_sub(self.first + self.span)
            .div_ceil(self.stride)
    }
}

#[derive(Debug)]
struct Graph {
    halves: Halves,
    cells: u64,
}

impl Scheme {
    /// d = 4 with two cells a key, for keys of 4 bits or more: the paper's Construction 3, repaired.
    pub fn two_cells_d4(bits: u32) -> Result<Scheme, BuildError> {
        largest_key(bits)?;
        require(bits >= 4, "keys must have 4 bits at least")?;
        let halves = Halves {
            field: Field::new(bits / 2),
            d: 4,
        };
        let blocks = halves.blocks(bits);
        let cells = least(2..=blocks + 1, |cells| {
            u128::from(
                EDGES
                    .iter()
                    .map(|edges| edges.count(cells as u64))
                    .sum::<u64>(),
            ) >= blocks
        });
        shape("two-cells-d4", bits, 4, cells, 2)?.with(Graph {
            halves,
            cells: cells as u64,
        })
    }
}

impl Graph {
    /// Each kind of edge, with the blocks that it carries.
    fn kinds(&self) -> impl Iterator<Item = (Edges, std::ops::Range<u64>)> {
        EDGES.into_iter().scan(0, |next, edges| {
            let start = std::mem::replace(next, *next + edges.count(self.cells));
            Some((edges, start..*next))
        })
    }

    /// The blocks that meet at a cell, with the half that each puts there, and its other cell.
    fn blocks_at(&self, cell: u64) -> impl Iterator<Item = (u64, Half, u64)> {
        self.kinds().flat_map(move |(edges, blocks)| {
            [(Half::Upper, 0), (Half::Lower, edges.span)]
                .into_iter()
                .filter_map(move |(half, back)| {
                    let along = cell
                        .checked_sub(back + edges.first)
                        .filter(|along| along % edges.stride == 0)?;
                    let block = Some(blocks.start + along / edges.stride)
                        .filter(|block| blocks.contains(block))?;
                    Some((block, half, cell + edges.span - 2 * back))
                })
        })
    }
}

impl Construction for Graph {
    fn column(&self, key: u64, add: &mut dyn FnMut(u64, u64)) {
        let (block, [upper, lower]) = self.halves.split(key);
        for (edges, blocks) in self.kinds().filter(|(_, blocks)| blocks.contains(&block)) {
            let cell = edges.first + (block - blocks.start) * edges.stride;
            add(cell, upper);
            add(cell + edges.span, lower);
        }
    }

    fn list(&self, rest: &mut Rest<'_>) -> Option<()> {
        if rest.cells.is_empty() || rest.cells.len() > 2 * rest.budget() {
            return rest.cells.is_empty().then_some(());
        }
        for (index, cell) in rest.cells.clone() {
            for (block, half, other) in self.blocks_at(index) {
                let values = [cell.sum, rest.cell(other).sum];
                let is_alone = rest.cells.len() == 2 && half == Half::Upper && values[1] != 0;
                if is_alone && rest.attempt(|copy| self.halves.take_joint(copy, block, values))
                    || rest.attempt(|copy| {
                        self.halves
                            .take_half(copy, block, half, cell.sum)
                            .and_then(|()| self.list(copy))
                    })
                {
                    return Some(());
                }
            }
        }
        None
    }
}
