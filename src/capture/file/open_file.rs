//! Reads one file of either format.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, bail};

use super::classic::Classic;
use super::fault::Fault;
use super::input::Part;
use super::ng::Ng;
use super::stream::{Extent, Kind, Stream};
use super::{A_YEAR, Declared, UNSTAMPED};
use crate::packet::Frame;
use crate::time::Time;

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

/// The records of a stream.
struct Records {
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

/// One pass over one file.
pub(super) struct OpenFile<'a> {
    pub part: &'a Part,
    interface: Option<&'a str>,
    records: Records,
    /// How many it has given.
    pub frames: u64,
    /// The time of the last frame that had one, which a frame without one shares.
    pub time: Time,
    pub has_ended: bool,
    unstamped: Unstamped,
    position: Arc<AtomicU64>,
    declared: Declared,
}

impl<'a> OpenFile<'a> {
    /// `time` is for frames that come before any with a timestamp.
    pub fn new(part: &'a Part, interface: Option<&'a str>, time: Time) -> anyhow::Result<Self> {
        let position = Arc::<AtomicU64>::default();
        let open = || {
            let extent = Extent {
                file: part.open()?,
                len: part.len,
                position: position.clone(),
            };
            let records = Records::open(extent, interface).map_err(|fault| match fault {
                // A trace has no magic number.
                Fault::NotACapture(_) if part.path.extension() == Some("etl".as_ref()) => {
                    Fault::EventTrace
                }
                fault => fault,
            })?;
            if interface.is_some() && matches!(records.format, Format::Classic(_)) {
                bail!("only a pcapng file has interfaces to choose from");
            }
            Ok(records)
        };
        Ok(OpenFile {
            part,
            interface,
            records: open().with_context(|| part.path.display().to_string())?,
            frames: 0,
            time,
            has_ended: false,
            unstamped: Unstamped::default(),
            position,
            declared: Declared::default(),
        })
    }

    /// Gives `each` the next frames, up to a few thousand.
    #[inline(always)]
    pub fn read_batch(&mut self, mut each: impl FnMut(&Frame<'_>)) -> anyhow::Result<()> {
        let mut latest = self.time;
        let has_more = self.records.read_batch(
            &mut self.frames,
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
        let name = self.part.path.display();
        if latest >= A_YEAR && self.unstamped.longest_run > LONGEST_UNSTAMPED_RUN {
            bail!(
                "{name}: {} frames in a row have no timestamps, so nothing tells when they were captured",
                self.unstamped.longest_run
            );
        }
        self.has_ended = match (has_more, self.frames) {
            (Err(fault @ (Fault::AbsurdLength(_) | Fault::Corrupt(_))), sound @ 2..) => bail!(
                "{name}: {fault}. The damage is near frame {sound}; `editcap -r IN OUT 1-{}` saves what comes before",
                sound - 1
            ),
            (has_more, _) => !has_more.with_context(|| name.to_string())?,
        };
        Ok(())
    }

    /// How much of it has been read.
    pub fn position(&self) -> u64 {
        self.position.load(Ordering::Relaxed)
    }

    pub fn is_truncated(&self) -> bool {
        self.records.stream.is_truncated()
    }

    /// What it said of its capture, once it has ended.
    pub fn finish(&mut self) -> anyhow::Result<Declared> {
        if let Format::Ng(ng) = &mut self.records.format {
            if let Some(choice) = self.interface.filter(|_| !ng.has_choice) {
                let (name, names) = (self.part.path.display(), ng.interface_names().join(", "));
                bail!("{name}: no interface {choice:?}; the file has {names}");
            }
            ng.end_section(&mut self.declared);
        }
        Ok(std::mem::take(&mut self.declared))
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
