//! Text and tables as HTML.

use std::fmt::Display;
use std::io::{self, Write};

use crate::report::words::printable;

/// Text that stays text, in an element or in a quoted attribute.
pub(super) fn escape(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// A table whose first columns hold numbers. On a narrow screen its last column goes below the rest.
pub(super) struct Table<'a, W> {
    numbers: usize,
    out: &'a mut W,
}

impl<'a, W: Write> Table<'a, W> {
    /// From the headings of the columns with numbers, and of those with words.
    pub fn open(numbers: &[&str], words: &[&str], out: &'a mut W) -> io::Result<Self> {
        writeln!(out, "<table>")?;
        let mut table = Table {
            numbers: numbers.len(),
            out,
        };
        table.cells("th", numbers.iter().chain(words))?;
        Ok(table)
    }

    pub fn row(&mut self, cells: &[&dyn Display]) -> io::Result<()> {
        self.cells("td", cells.iter())
    }

    pub fn close(self) -> io::Result<()> {
        writeln!(self.out, "</table>")
    }

    fn cells(&mut self, tag: &str, cells: impl Iterator<Item = impl Display>) -> io::Result<()> {
        write!(self.out, "<tr>")?;
        for (index, cell) in cells.enumerate() {
            let class = if index < self.numbers {
                r#" class="number""#
            } else {
                ""
            };
            write!(
                self.out,
                "<{tag}{class}>{}</{tag}>",
                escape(&cell.to_string())
            )?;
        }
        writeln!(self.out, "</tr>")
    }
}
