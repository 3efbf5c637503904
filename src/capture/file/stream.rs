//! A file's bytes, decompressed, through one buffer that records are borrowed from.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::fault::Fault;

/// Small enough to stay in the second-level cache beside the tables.
const BUFFER: usize = 1 << 17;
/// Enough to tell formats apart.
pub(super) const MAGIC: usize = 4;

/// How a file begins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Classic,
    Ng,
    Gzip,
    Zstd,
}

impl Kind {
    pub fn of(start: &[u8]) -> Result<Kind, Fault> {
        let shown = &start[..start.len().min(16)];
        match *start {
            [] => Err(Fault::Empty),
            [0xd4, 0xc3, 0xb2, 0xa1, ..]
            | [0x4d, 0x3c, 0xb2, 0xa1, ..]
            | [0x34, 0xcd, 0xb2, 0xa1, ..]
            | [0xa1, 0xb2, 0xcd, 0x34, ..]
            | [0xa1, 0xb2, 0xc3, 0xd4, ..]
            | [0xa1, 0xb2, 0x3c, 0x4d, ..] => Ok(Kind::Classic),
            [0x0a, 0x0d, 0x0d, 0x0a, ..] => Ok(Kind::Ng),
            [0x1f, 0x8b, ..] => Ok(Kind::Gzip),
            // Parallel compressors open with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Ok(Kind::Zstd),
            [0xfd, b'7', b'z', b'X', ..] => Err(Fault::Compression("xz")),
            [b'B', b'Z', b'h', ..] => Err(Fault::Compression("bzip2")),
            [0x04, 0x22, 0x4d, 0x18, ..] => Err(Fault::Compression("lz4")),
            [b'P', b'K', 3, 4, ..] => Err(Fault::Compression("zip")),
            [b's', b'n', b'o', b'o', ..] => Err(Fault::OtherFormat("snoop or fw monitor")),
            [b'G', b'M', b'B', b'U', ..] => Err(Fault::OtherFormat("Network Monitor")),
            [b'X', b'C', b'P', 0, ..] => Err(Fault::OtherFormat("NetXRay or Sniffer")),
            [0x7f, b'v', b'e', b'r', ..] => Err(Fault::OtherFormat("OmniPeek")),
            [0xff, 0xfe, ..] => Err(Fault::Utf16),
            _ if shown
                .iter()
                .all(|it| it.is_ascii_graphic() || it.is_ascii_whitespace()) =>
            {
                Err(Fault::Text(shown.into()))
            }
            _ => Err(Fault::NotACapture(shown.into())),
        }
    }
}

/// The first `len` bytes of a file. It may still be growing, and every pass must read the same.
pub(super) struct Extent {
    pub file: Arc<File>,
    pub len: u64,
    pub position: Arc<AtomicU64>,
}

impl Read for Extent {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let position = self.position.load(Ordering::Relaxed);
        let wanted = (self.len - position).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..wanted], position)?;
        self.position
            .store(position + read as u64, Ordering::Relaxed);
        Ok(read)
    }
}

pub(super) struct Stream {
    source: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Whether the compressed data, or something that was being skipped, broke off.
    broke_off: bool,
    is_exhausted: bool,
}

impl Stream {
    /// Opens a capture, and says which of the two formats it has.
    pub fn open(source: impl Read + Send + 'static) -> Result<(Stream, Kind), Fault> {
        let mut stream = Stream::new(Box::new(source));
        let mut kind = stream.kind()?;
        if matches!(kind, Kind::Gzip | Kind::Zstd) {
            let whole = io::Cursor::new(stream.unread().to_vec()).chain(stream.source);
            stream = Stream::new(match kind {
                Kind::Gzip => Box::new(flate2::read::MultiGzDecoder::new(whole)),
                _ => Box::new(zstd::Decoder::new(whole)?),
            });
            kind = stream.kind()?;
        }
        match kind {
            Kind::Classic | Kind::Ng => Ok((stream, kind)),
            Kind::Gzip | Kind::Zstd => Err(Fault::Compression("two layers")),
        }
    }

    fn new(source: Box<dyn Read + Send>) -> Stream {
        Stream {
            source,
            buffer: vec![0; BUFFER],
            start: 0,
            end: 0,
            broke_off: false,
            is_exhausted: false,
        }
    }

    fn kind(&mut self) -> Result<Kind, Fault> {
        if !self.fill(MAGIC)? && self.broke_off {
            return Err(Fault::ShortHeader);
        }
        Kind::of(self.unread())
    }

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// Reads until `wanted` bytes are unread; false if the file ends first. Callers bound `wanted`.
    pub fn fill(&mut self, wanted: usize) -> io::Result<bool> {
        if self.unread().len() >= wanted {
            return Ok(true);
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        self.buffer.resize(self.buffer.len().max(wanted), 0);
        while self.end < wanted && !self.broke_off {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.broke_off = true,
                Err(error) => return Err(error),
            }
        }
        self.is_exhausted = self.end < wanted;
        Ok(!self.is_exhausted)
    }

    /// Whether what is unread is all that the file has left.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// Ends the file at the zeros that a power cut leaves for what was never written. Gives false.
    #[cold]
    pub fn end_at_zeros(&mut self) -> bool {
        self.broke_off = true;
        false
    }

    /// Passes over bytes without holding them all.
    pub fn skip(&mut self, mut bytes: usize) -> io::Result<()> {
        while bytes > 0 && self.fill(1)? {
            let some = bytes.min(self.unread().len());
            self.consume(some);
            bytes -= some;
        }
        self.broke_off |= bytes > 0;
        Ok(())
    }

    /// Once it has ended: whether that was in the middle of something.
    pub fn is_truncated(&self) -> bool {
        self.broke_off || !self.unread().is_empty()
    }
}
