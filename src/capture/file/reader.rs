//! Reads a capture's files one after the other.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, bail};

use super::classic::Classic;
use super::fault::Fault;
use super::input::{Input, Part};
use super::ng::Ng;
use super::stream::{Extent, Kind, Stream};
use crate::model::Notice;
use crate::packet::Frame;

const MAX_WARNINGS: usize = 8;

enum Format {
    Classic(Classic),
    Ng(Ng),
}

/// One open file.
pub(super) struct Records {
    stream: Stream,
    format: Format,
}

impl Records {
    pub fn open(
        source: impl Read + Send + 'static,
        interface: Option<&str>,
    ) -> Result<Records, Fault> {
        let (mut stream, kind) = Stream::open(source)?;
        let format = match kind {
            Kind::Ng => Format::Ng(Ng::open(&mut stream, interface)?),
            _ => Format::Classic(Classic::open(&mut stream)?),
        };
        Ok(Records { stream, format })
    }

    #[inline(always)]
    pub fn read_batch(
        &mut self,
        number: &mut u64,
        each: &mut impl FnMut(&Frame<'_>),
    ) -> Result<bool, Fault> {
        match &mut self.format {
            Format::Classic(format) => format.read_batch(&mut self.stream, number, each),
            Format::Ng(format) => format.read_batch(&mut self.stream, number, each),
        }
    }
}

/// One pass over an [`Input`].
pub struct Reader<'a> {
    /// The open file, and those after it.
    parts: &'a [Part],
    interface: Option<&'a str>,
    records: Option<Records>,
    number: u64,
    bytes_before: u64,
    bytes_in_part: Arc<AtomicU64>,
    /// What was wrong with the files that have been read to their end.
    pub warnings: Vec<Notice>,
    /// The packets that those files say their capture dropped.
    pub reported_drops: u64,
}

impl<'a> Reader<'a> {
    /// A reader at the start of `input`.
    pub fn new(input: &'a Input) -> Reader<'a> {
        Reader {
            parts: &input.parts,
            interface: input.interface.as_deref(),
            records: None,
            number: 0,
            bytes_before: 0,
            bytes_in_part: Arc::default(),
            warnings: Vec::new(),
            reported_drops: 0,
        }
    }

    /// Gives `each` the next frames, up to a few thousand; false once there are no more.
    #[inline(always)]
    pub fn read_batch(&mut self, mut each: impl FnMut(&Frame<'_>)) -> anyhow::Result<bool> {
        let Some(part) = self.parts.first() else {
            return Ok(false);
        };
        let name = || part.path.display().to_string();
        let records = match &mut self.records {
            Some(records) => records,
            None => self.records.insert(self.open(part).with_context(name)?),
        };
        if !records
            .read_batch(&mut self.number, &mut each)
            .with_context(name)?
        {
            self.finish(part).with_context(name)?;
        }
        Ok(!self.parts.is_empty())
    }

    /// How much of [`Input::size`] has been read.
    pub fn position(&self) -> u64 {
        self.bytes_before + self.bytes_in_part.load(Ordering::Relaxed)
    }

    fn open(&self, part: &Part) -> anyhow::Result<Records> {
        let extent = Extent {
            file: part.open()?,
            len: part.len,
            position: self.bytes_in_part.clone(),
        };
        let records = Records::open(extent, self.interface)?;
        if self.interface.is_some() && matches!(records.format, Format::Classic(_)) {
            bail!("only a pcapng file has interfaces to choose from");
        }
        Ok(records)
    }

    fn finish(&mut self, part: &Part) -> anyhow::Result<()> {
        let Some(Records { stream, format }) = self.records.take() else {
            return Ok(());
        };
        if let Format::Ng(ng) = format {
            self.reported_drops = self.reported_drops.saturating_add(ng.drops());
            if let Some(choice) = self.interface.filter(|_| !ng.has_choice) {
                bail!(
                    "no interface {choice:?}; the file has {}",
                    ng.interface_names().join(", ")
                );
            }
        }
        if stream.is_truncated() && self.warnings.len() < MAX_WARNINGS {
            let message = format!(
                "{} is truncated: it ends in the middle of a packet, and is used up to frame {}",
                part.path.display(),
                self.number
            );
            self.warnings.push(Notice::new("truncated_file", message));
        }
        self.bytes_before += part.len;
        self.bytes_in_part = Arc::default();
        self.parts = &self.parts[1..];
        Ok(())
    }
}

/// Reads `bytes` as a capture file, as far as they make sense. For the fuzzer.
#[cfg(feature = "internals")]
pub fn read_any(bytes: &[u8], mut each: impl FnMut(&Frame<'_>)) -> anyhow::Result<()> {
    let mut records = Records::open(std::io::Cursor::new(bytes.to_vec()), None)?;
    let mut number = 0;
    while records.read_batch(&mut number, &mut each)? {}
    Ok(())
}
