//! Sorts any number of records in bounded memory, with a temporary file for those that do not fit.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytemuck::Pod;

/// The records held in memory, and again the buffers of one reading.
const BUDGET: usize = 4 << 20;
/// So many sorted runs are merged into one.
const MAX_RUNS: usize = 512;

/// Something that can be sorted on disk.
pub(super) trait Record: Pod {
    type Order: Ord + Copy;
    /// Records of equal order keep the order in which they came.
    fn order(&self) -> Self::Order;
}

/// Records in any order.
pub(super) struct Sorter<T> {
    held: Vec<T>,
    room: usize,
    file: Option<File>,
    /// Counted in records.
    runs: Vec<Range<u64>>,
}

/// Records in order, to be read any number of times.
pub(super) struct Sorted<T>(Sorter<T>);

impl<T: Record> Default for Sorter<T> {
    fn default() -> Self {
        Sorter {
            held: Vec::new(),
            room: BUDGET / size_of::<T>(),
            file: None,
            runs: Vec::new(),
        }
    }
}

impl<T: Record> Sorter<T> {
    #[inline]
    pub fn push(&mut self, record: T) -> io::Result<()> {
        if self.held.len() == self.room {
            self.spill()?;
        }
        self.held.push(record);
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Sorted<T>> {
        if self.file.is_some() {
            self.spill()?;
            self.held = Vec::new();
        }
        self.held.sort_by_cached_key(T::order);
        Ok(Sorted(self))
    }

    /// Frees its memory for a long wait, unless that is little.
    pub fn put_away(&mut self) -> io::Result<()> {
        if self.held.capacity() * size_of::<T>() > BUDGET / 64 {
            self.spill()?;
            self.held = Vec::new();
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let mut file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        if self.held.is_sorted_by_key(T::order) {
            file.write_all(bytemuck::cast_slice(&self.held))?;
        } else {
            let mut places: Vec<_> = self.held.iter().map(T::order).zip(0u32..).collect();
            places.sort_unstable();
            write_all(
                file,
                places
                    .iter()
                    .map(|&(_, place)| Ok(self.held[place as usize])),
            )?;
        }
        let start = self.runs.last().map_or(0, |run| run.end);
        let end = start + self.held.len() as u64;
        self.runs.push(start..end);
        self.held.clear();
        if self.runs.len() == MAX_RUNS {
            let merged = tempfile::tempfile()?;
            write_all(&merged, Merge::<T>::new(file, &self.runs))?;
            self.file = Some(merged);
            self.runs.splice(.., std::iter::once(0..end));
        }
        Ok(())
    }
}

fn write_all<T: Record>(
    file: &File,
    mut records: impl Iterator<Item = io::Result<T>>,
) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 17, file);
    records.try_for_each(|record| out.write_all(bytemuck::bytes_of(&record?)))?;
    out.flush()
}

impl<T: Record> Sorted<T> {
    /// As [`Sorter::put_away`].
    pub fn put_away(&mut self) -> io::Result<()> {
        self.0.put_away()
    }

    pub fn iter(&self) -> impl Iterator<Item = io::Result<T>> + '_ {
        let Sorter {
            held, file, runs, ..
        } = &self.0;
        let spilled = file.iter().flat_map(|file| Merge::new(file, runs));
        spilled.chain(held.iter().copied().map(Ok))
    }
}

struct Cursor<T> {
    unread: Range<u64>,
    buffer: Vec<T>,
    next: usize,
}

struct Merge<'a, T: Record> {
    file: &'a File,
    cursors: Vec<Cursor<T>>,
    /// The order of each cursor's next record; `None` if it has yet to be read.
    heads: BinaryHeap<Reverse<(Option<T::Order>, usize)>>,
}

impl<'a, T: Record> Merge<'a, T> {
    fn new(file: &'a File, runs: &[Range<u64>]) -> Self {
        let cursor = |run: &Range<u64>| Cursor {
            unread: run.clone(),
            buffer: Vec::new(),
            next: 0,
        };
        Merge {
            file,
            cursors: runs.iter().map(cursor).collect(),
            heads: (0..runs.len())
                .map(|index| Reverse((None, index)))
                .collect(),
        }
    }

    fn refill(&mut self, index: usize) -> io::Result<()> {
        let share = (BUDGET / self.cursors.len()).min(1 << 16) / size_of::<T>();
        let Cursor {
            unread,
            buffer,
            next,
        } = &mut self.cursors[index];
        buffer.resize(share.min((unread.end - unread.start) as usize), T::zeroed());
        self.file.read_exact_at(
            bytemuck::cast_slice_mut(buffer),
            unread.start * size_of::<T>() as u64,
        )?;
        unread.start += buffer.len() as u64;
        *next = 0;
        self.heads.extend(
            buffer
                .first()
                .map(|first| Reverse((Some(first.order()), index))),
        );
        Ok(())
    }
}

impl<T: Record> Iterator for Merge<'_, T> {
    type Item = io::Result<T>;

    #[inline]
    fn next(&mut self) -> Option<io::Result<T>> {
        while let Reverse((None, index)) = *self.heads.peek()? {
            self.heads.pop();
            if let Err(error) = self.refill(index) {
                return Some(Err(error));
            }
        }
        let Reverse((order, index)) = &mut *self.heads.peek_mut()?;
        let cursor = &mut self.cursors[*index];
        cursor.next += 1;
        *order = cursor.buffer.get(cursor.next).map(T::order);
        Some(Ok(cursor.buffer[cursor.next - 1]))
    }
}

/// Frame numbers.
impl Record for u64 {
    type Order = u64;
    fn order(&self) -> u64 {
        *self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorts_in_memory_on_disk_and_past_the_limit_of_runs() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [0, 7, 8, 100, 7 * MAX_RUNS * 2 + 3] {
            let mut numbers: Vec<u64> = (0..count).map(|_| rng.u64(..1000)).collect();
            let mut sorter = Sorter {
                room: 7,
                ..Sorter::default()
            };
            numbers
                .iter()
                .for_each(|&number| sorter.push(number).unwrap());
            let sorted = sorter.finish().unwrap();
            numbers.sort_unstable();
            for _ in 0..2 {
                assert_eq!(
                    sorted.iter().collect::<io::Result<Vec<_>>>().unwrap(),
                    numbers
                );
            }
        }
    }
}
