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
use super::{A_YEAR, Declared, UNSTAMPED};
use crate::model::Notice;
use crate::packet::Frame;
use crate::time::Time;

const MAX_WARNINGS: usize = 8;
/// Among frames that have a time, more than this many without one cannot be placed.
const LONGEST_UNSTAMPED_RUN: u64 = 16;

/// Runs of frames that have no timestamp.
#[derive(Default)]
struct Unstamped {
    last: u64,
    run: u64,
    longest_run: u64,
}

impl Unstamped {
    #[cold]
    fn count(&mut self, number: u64) {
        self.run = if number == self.last + 1 {
            self.run + 1
        } else {
            1
        };
        self.last = number;
        self.longest_run = self.longest_run.max(self.run);
    }
}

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
        declared: &mut Declared,
        mut each: impl FnMut(&Frame<'_>),
    ) -> Result<bool, Fault> {
        match &mut self.format {
            Format::Classic(format) => format.read_batch(&mut self.stream, number, &mut each),
            Format::Ng(format) => format.read_batch(&mut self.stream, number, declared, &mut each),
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
    /// The time of the last frame that had one, which a frame without one shares.
    time: Time,
    unstamped: Unstamped,
    bytes_before: u64,
    bytes_in_part: Arc<AtomicU64>,
    /// What was wrong with the files that have been read to their end.
    pub warnings: Vec<Notice>,
    /// What the files have said of their capture so far.
    pub declared: Declared,
}

impl<'a> Reader<'a> {
    /// A reader at the start of `input`.
    pub fn new(input: &'a Input) -> Reader<'a> {
        Reader {
            parts: &input.parts,
            interface: input.interface.as_deref(),
            records: None,
            number: 0,
            time: input.start.unwrap_or(UNSTAMPED),
            unstamped: Unstamped::default(),
            bytes_before: 0,
            bytes_in_part: Arc::default(),
            warnings: Vec::new(),
            declared: Declared::default(),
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
        let mut latest = self.time;
        let has_more = records.read_batch(
            &mut self.number,
            &mut self.declared,
            #[inline(always)]
            |frame: &Frame<'_>| {
                if frame.time != UNSTAMPED {
                    latest = frame.time;
                } else {
                    self.unstamped.count(frame.number);
                }
                each(&Frame {
                    time: latest,
                    ..*frame
                });
            },
        );
        self.time = latest;
        if latest >= A_YEAR && self.unstamped.longest_run > LONGEST_UNSTAMPED_RUN {
            bail!(
                "{}: {} frames in a row have no timestamps, so nothing tells when they were captured",
                name(),
                self.unstamped.longest_run
            );
        }
        if !has_more.with_context(name)? {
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
        if let Format::Ng(mut ng) = format {
            if let Some(choice) = self.interface.filter(|_| !ng.has_choice) {
                bail!(
                    "no interface {choice:?}; the file has {}",
                    ng.interface_names().join(", ")
                );
            }
            ng.end_section(&mut self.declared);
        }
        if stream.is_truncated() && self.warnings.len() < MAX_WARNINGS {
            let message = format!(
                "{} is truncated: it ends in the middle of a packet or in zeros, and is used up to frame {}",
                part.path.display(),
                self.number
            );
            self.warnings.push(Notice::new("truncated_file", message));
        }
        if self.time == UNSTAMPED && self.number > 1 && self.parts.len() == 1 {
            let message = format!(
                "{} has no timestamps, so the captures are taken to cover the same time",
                part.path.display()
            );
            self.warnings.push(Notice::new("no_timestamps", message));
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
    let (mut number, mut declared) = (0, Declared::default());
    while records.read_batch(&mut number, &mut declared, &mut each)? {}
    if let Format::Ng(ng) = &mut records.format {
        ng.end_section(&mut declared);
    }
    Ok(())
}
