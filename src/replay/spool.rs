//! Keeps any number of records in their order, with a temporary file for those that do not fit.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use bytemuck::Pod;

/// The records held in memory.
const BUDGET: usize = 1 << 20;
/// The buffer of one reading.
const CHUNK: usize = 1 << 16;

/// Records to be read any number of times.
pub(super) struct Spool<T> {
    file: Option<File>,
    spilled: usize,
    held: Vec<T>,
}

impl<T> Default for Spool<T> {
    fn default() -> Self {
        Spool {
            file: None,
            spilled: 0,
            held: Vec::new(),
        }
    }
}

impl<T: Pod> Spool<T> {
    #[inline]
    pub fn push(&mut self, record: T) -> io::Result<()> {
        if self.held.len() >= BUDGET / size_of::<T>() {
            self.spill()?;
        }
        self.held.push(record);
        Ok(())
    }

    /// Frees its memory for a long wait, unless that is little.
    pub fn put_away(&mut self) -> io::Result<()> {
        if self.held.capacity() * size_of::<T>() > CHUNK {
            self.spill()?;
            self.held = Vec::new();
        }
        Ok(())
    }

    #[cold]
    fn spill(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        file.write_all(bytemuck::cast_slice(&self.held))?;
        self.spilled += self.held.len();
        self.held.clear();
        Ok(())
    }

    /// Shows `each` every record, until it fails.
    pub fn read(&self, mut each: impl FnMut(&T) -> io::Result<()>) -> io::Result<()> {
        self.iter().try_for_each(|record| each(&record?))
    }

    pub fn iter(&self) -> impl Iterator<Item = io::Result<T>> + '_ {
        let room = CHUNK / size_of::<T>();
        let mut chunk = Vec::new();
        let spilled = (0..self.spilled).map(move |index| {
            if let (0, Some(file)) = (index % room, &self.file) {
                chunk.resize(room.min(self.spilled - index), T::zeroed());
                file.read_exact_at(
                    bytemuck::cast_slice_mut(&mut chunk),
                    (index * size_of::<T>()) as u64,
                )?;
            }
            Ok(chunk[index % room])
        });
        spilled.chain(self.held.iter().copied().map(Ok))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_order_in_memory_and_on_disk() {
        for count in [0, 5, BUDGET as u64 / 3] {
            let mut spool = Spool::default();
            (0..count).for_each(|number| spool.push(number).unwrap());
            assert!(spool.iter().map(Result::unwrap).eq(0..count));
        }
    }
}
