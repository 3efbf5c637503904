//! Writes pcapng, which can hold frames of two captures with different link types.

use std::io::{self, Write};

use super::ng::{BYTE_ORDER_MAGIC, block, options};
use crate::packet::{Frame, LinkType};

const COMMENT: u16 = 1;
const NANOSECONDS: u8 = 9;

/// A pcapng file that is being written.
pub struct Writer<W> {
    out: W,
    interfaces: Vec<(String, LinkType)>,
}

impl<W: Write> Writer<W> {
    /// Begins the file.
    pub fn new(out: W) -> io::Result<Writer<W>> {
        const VERSION_1_0: u32 = 1;
        const UNKNOWN_LENGTH: u32 = u32::MAX;
        let mut writer = Writer {
            out,
            interfaces: Vec::new(),
        };
        let words = [
            BYTE_ORDER_MAGIC,
            VERSION_1_0,
            UNKNOWN_LENGTH,
            UNKNOWN_LENGTH,
        ];
        writer.block(block::SECTION, &words, &[], &[])?;
        Ok(writer)
    }

    /// Ends the file. libpcap insists on an interface even where there are no packets.
    pub fn finish(mut self) -> io::Result<()> {
        if self.interfaces.is_empty() {
            self.interface("none", LinkType::ETHERNET)?;
        }
        self.out.flush()
    }

    /// Appends a frame, on the interface of this name.
    pub fn frame(&mut self, interface: &str, frame: &Frame<'_>, comment: &str) -> io::Result<()> {
        let time = frame.time.0.max(0);
        let captured = frame.data.len() as u32;
        let words = [
            self.interface(interface, frame.link)?,
            (time >> 32) as u32,
            time as u32,
            captured,
            frame.wire_len.max(captured),
        ];
        self.block(
            block::PACKET,
            &words,
            frame.data,
            &[(COMMENT, comment.as_bytes())],
        )
    }

    fn interface(&mut self, name: &str, link: LinkType) -> io::Result<u32> {
        if let Some(index) = self
            .interfaces
            .iter()
            .position(|it| it.0 == name && it.1 == link)
        {
            return Ok(index as u32);
        }
        let options = [
            (options::NAME, name.as_bytes()),
            (options::RESOLUTION, &[NANOSECONDS]),
        ];
        self.block(block::INTERFACE, &[link.0.into(), 0], &[], &options)?;
        self.interfaces.push((name.to_owned(), link));
        Ok(self.interfaces.len() as u32 - 1)
    }

    fn block(
        &mut self,
        kind: u32,
        words: &[u32],
        data: &[u8],
        options: &[(u16, &[u8])],
    ) -> io::Result<()> {
        let mut body: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        let mut append = |bytes: &[u8]| {
            body.extend(bytes);
            body.resize(body.len().next_multiple_of(4), 0);
        };
        append(data);
        for &(code, value) in options.iter().chain(&[(0, &[][..])]) {
            append(&(u32::from(code) | (value.len() as u32) << 16).to_le_bytes());
            append(value);
        }
        let length = (body.len() as u32 + 12).to_le_bytes();
        [&kind.to_le_bytes()[..], &length, &body, &length]
            .iter()
            .try_for_each(|part| self.out.write_all(part))
    }
}
