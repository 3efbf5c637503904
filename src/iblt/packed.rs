//! Cells stored end to end, with no padding.

/// A counter and an XOR sum. Either may have a width of zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Cell {
    pub count: u64,
    pub sum: u64,
}

/// The widths of a cell's fields, up to 64 bits each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Widths {
    pub count: u32,
    pub sum: u32,
}

impl Widths {
    pub fn cell(self) -> u64 {
        u64::from(self.count + self.sum)
    }

    /// `cell` with `change` added: the counter wraps, and the sum is an XOR.
    pub fn add(self, cell: Cell, change: Cell) -> Cell {
        Cell {
            count: cell.count.wrapping_add(change.count) & mask(self.count),
            sum: cell.sum ^ change.sum,
        }
    }
}

/// A row of cells.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Packed {
    widths: Widths,
    words: Box<[u64]>,
}

impl Packed {
    /// Zeroed cells, unless memory is short.
    pub fn new(cells: u128, widths: Widths) -> Option<Packed> {
        let bits = u64::try_from(cells.checked_mul(widths.cell().into())?).ok()?;
        let words = bytemuck::try_zeroed_slice_box(bits.div_ceil(64).try_into().ok()?).ok()?;
        Some(Packed { widths, words })
    }

    pub fn from_words(words: Box<[u64]>, widths: Widths) -> Packed {
        Packed { widths, words }
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn get(&self, index: u64) -> Cell {
        let start = index * self.widths.cell();
        Cell {
            sum: self.read(start, self.widths.sum),
            count: self.read(start + u64::from(self.widths.sum), self.widths.count),
        }
    }

    pub fn add(&mut self, index: u64, change: Cell) {
        let (start, old) = (index * self.widths.cell(), self.get(index));
        self.flip(start, change.sum);
        self.flip(
            start + u64::from(self.widths.sum),
            old.count ^ self.widths.add(old, change).count,
        );
    }

    /// The cells that are not zero, in order.
    pub fn occupied(&self) -> impl Iterator<Item = (u64, Cell)> {
        let mut next = 0;
        std::iter::from_fn(move || {
            let start = next * self.widths.cell();
            let first = (start / 64) as usize;
            let head = self.words.get(first)? >> (start % 64) << (start % 64);
            let words = std::iter::once(&head).chain(&self.words[first + 1..]);
            let (word, bits) = (first as u64..).zip(words).find(|(_, bits)| **bits != 0)?;
            let index = (word * 64 + u64::from(bits.trailing_zeros())) / self.widths.cell();
            next = index + 1;
            Some((index, self.get(index)))
        })
    }

    fn read(&self, start: u64, width: u32) -> u64 {
        let word = |index: u64| u128::from(self.words.get(index as usize).copied().unwrap_or(0));
        ((word(start / 64) | word(start / 64 + 1) << 64) >> (start % 64)) as u64 & mask(width)
    }

    fn flip(&mut self, start: u64, bits: u64) {
        let shifted = u128::from(bits) << (start % 64);
        for (word, part) in self.words[(start / 64) as usize..]
            .iter_mut()
            .zip([shifted as u64, (shifted >> 64) as u64])
        {
            *word ^= part;
        }
    }
}

fn mask(width: u32) -> u64 {
    u64::MAX.checked_shr(64 - width).unwrap_or(0)
}
