//! Reads a capture's files in order of time: one after the other, or merged where they overlap.

use super::backlog::Backlog;
use super::input::{Input, Part};
use super::members::{Run, common_time};
use super::open_file::OpenFile;
use super::{Declared, UNSTAMPED};
use crate::model::Notice;
use crate::packet::Frame;
use crate::time::Time;

const MAX_WARNINGS: usize = 8;
/// Files that are merged at once. Of more, the rest wait their turn, which only costs time.
const MAX_OPEN: usize = 32;
/// The frames of one merged batch.
const BATCH: usize = 2048;

/// One pass over an [`Input`].
pub struct Reader<'a> {
    /// The files that are still to be opened.
    waiting: &'a [Part],
    interface: Option<&'a str>,
    open: Vec<(OpenFile<'a>, Backlog)>,
    number: u64,
    /// The time for frames that come before any with a timestamp.
    time: Time,
    runs: Vec<Run>,
    bytes_before: u64,
    /// What was wrong with the files that have been read to their end.
    pub warnings: Vec<Notice>,
    /// What those files said of their capture.
    pub declared: Declared,
}

impl<'a> Reader<'a> {
    /// A reader at the start of `input`.
    pub fn new(input: &'a Input) -> Reader<'a> {
        Reader {
            waiting: &input.parts,
            interface: input.interface.as_deref(),
            open: Vec::new(),
            number: 0,
            time: input.start.unwrap_or(UNSTAMPED),
            runs: Vec::new(),
            bytes_before: 0,
            warnings: Vec::new(),
            declared: Declared::default(),
        }
    }

    /// Gives `each` the next frames, up to a few thousand; false once there are no more.
    #[inline(always)]
    pub fn read_batch(&mut self, mut each: impl FnMut(&Frame<'_>)) -> anyhow::Result<bool> {
        if self.open.is_empty() {
            self.open_next()?;
        }
        let mut until = self.next_start();
        match &mut self.open[..] {
            // No frame is copied while one file has the time to itself.
            [(file, backlog)] if backlog.next_time().is_none() => {
                let mut number = self.number;
                file.read_batch(
                    #[inline(always)]
                    |frame: &Frame<'_>| {
                        if frame.time <= until {
                            number += 1;
                            each(&Frame { number, ..*frame });
                        } else {
                            until = Time::MIN;
                            backlog.push(Frame { ..*frame });
                        }
                    },
                )?;
                self.number = number;
            }
            _ => self.merge(&mut each)?,
        }
        self.close_ended()?;
        Ok(!(self.open.is_empty() && self.waiting.is_empty()))
    }

    /// How much of [`Input::size`] has been read.
    pub fn position(&self) -> u64 {
        self.bytes_before
            + self
                .open
                .iter()
                .map(|(file, _)| file.position())
                .sum::<u64>()
    }

    fn next_start(&self) -> Time {
        let next = self.waiting.first().filter(|_| self.open.len() < MAX_OPEN);
        next.and_then(Part::first_time).unwrap_or(Time::MAX)
    }

    fn open_next(&mut self) -> anyhow::Result<()> {
        if let Some(part) = self.waiting.split_off_first() {
            self.open.push((
                OpenFile::new(part, self.interface, self.time)?,
                Backlog::default(),
            ));
        }
        Ok(())
    }

    #[inline(never)]
    fn merge(&mut self, each: &mut dyn FnMut(&Frame<'_>)) -> anyhow::Result<()> {
        for _ in 0..BATCH {
            for (file, backlog) in &mut self.open {
                while backlog.next_time().is_none() && !file.has_ended {
                    file.read_batch(|&frame| backlog.push(frame))?;
                }
            }
            let until = self.next_start();
            let backlogs = self.open.iter_mut().map(|(_, backlog)| backlog);
            // One that has ended comes first, and must be closed.
            let Some(earliest) = backlogs.min_by_key(|it| it.next_time()) else {
                break;
            };
            if earliest.next_time() > Some(until) {
                self.open_next()?;
            } else if let Some(frame) = earliest.pop() {
                self.number += 1;
                each(&Frame {
                    number: self.number,
                    ..frame
                });
            } else {
                break;
            }
        }
        Ok(())
    }

    fn close_ended(&mut self) -> anyhow::Result<()> {
        let has_ended = |(file, backlog): &(OpenFile<'_>, Backlog)| {
            file.has_ended && backlog.next_time().is_none()
        };
        while let Some(place) = self.open.iter().position(has_ended) {
            let (mut file, _) = self.open.remove(place);
            let declared = file.finish()?;
            let (path, is_last) = (
                file.part.path.display(),
                self.open.is_empty() && self.waiting.is_empty(),
            );
            if file.is_truncated() && self.warnings.len() < MAX_WARNINGS {
                let message = format!(
                    "{path} is truncated: it ends in the middle of a packet or in zeros, and is used up to frame {}",
                    self.number
                );
                self.warnings.push(Notice::new("truncated_file", message));
            }
            if file.time == UNSTAMPED && self.number > 1 && is_last {
                let message = format!(
                    "{path} has no timestamps, so the captures are taken to cover the same time"
                );
                self.warnings.push(Notice::new("no_timestamps", message));
            }
            self.runs.extend(
                file.part
                    .first_time()
                    .filter(|_| file.frames > 0)
                    .map(|first| Run {
                        packets: (first, file.time.max(first)),
                        stated: declared.span,
                        frames: file.frames,
                    }),
            );
            declared
                .span
                .into_iter()
                .for_each(|span| self.declared.cover(span));
            declared
                .drops
                .into_iter()
                .for_each(|drops| self.declared.add(drops));
            if is_last {
                self.declared.common_time = common_time(&mut self.runs);
            }
            self.time = file.time;
            self.bytes_before += file.part.len;
        }
        Ok(())
    }
}
