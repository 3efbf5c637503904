//! Frames that were read from one file, and wait for earlier ones of another.

use std::collections::VecDeque;
use std::ops::Range;

use crate::packet::Frame;
use crate::time::Time;

/// At most one batch of a file.
#[derive(Default)]
pub(super) struct Backlog {
    /// Each without its data, and where that is.
    frames: VecDeque<(Frame<'static>, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Backlog {
    #[inline(never)]
    pub fn push(&mut self, frame: Frame<'_>) {
        if self.frames.is_empty() {
            self.bytes.clear();
        }
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frame.data);
        self.frames
            .push_back((Frame { data: &[], ..frame }, start..self.bytes.len()));
    }

    pub fn next_time(&self) -> Option<Time> {
        self.frames.front().map(|(frame, _)| frame.time)
    }

    pub fn pop(&mut self) -> Option<Frame<'_>> {
        let (frame, place) = self.frames.pop_front()?;
        Some(Frame {
            data: &self.bytes[place],
            ..frame
        })
    }
}
