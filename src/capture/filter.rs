//! `--filter` on files.
//!
//! BPF looks at fixed offsets, so `udp` misses a packet behind a VLAN tag. If only one point saw the
//! tag, that would pass for loss. An expression that needs no link layer therefore runs on the IP
//! packet itself.

use anyhow::anyhow;
use pcap::{BpfProgram, Capture, Linktype};

use crate::packet::{Decoder, Frame, LinkType};

/// libpcap's own number for raw IP on Linux.
const DLT_RAW: i32 = 12;
/// A longer frame is taken to be this long.
const LONGEST_FRAME: usize = 1 << 18;

/// A compiled BPF expression.
pub struct Filter {
    expression: String,
    decoder: Decoder,
    on_packets: Option<BpfProgram>,
    /// For the link types met so far that tapdiff reads.
    on_frames: Vec<(LinkType, BpfProgram)>,
    /// All zero between uses.
    padded: Vec<u8>,
}

impl Filter {
    /// Compiles what can be compiled before a link type is known.
    pub fn new(expression: &str, decoder: Decoder) -> Filter {
        let mut words = expression.split(|it: char| !it.is_ascii_alphabetic());
        let needs_frame =
            words.any(|it| matches!(it, "len" | "less" | "greater" | "link" | "ether" | "arp"));
        Filter {
            expression: expression.to_owned(),
            decoder,
            on_packets: compile(expression, DLT_RAW).ok().filter(|_| !needs_frame),
            on_frames: Vec::new(),
            padded: Vec::new(),
        }
    }

    /// A filter that is known to work on frames of this link type.
    pub fn for_link(expression: &str, decoder: Decoder, link: LinkType) -> anyhow::Result<Filter> {
        let filter = Filter::new(expression, decoder);
        if filter.on_packets.is_none() {
            compile(expression, link.0.into())?;
        }
        Ok(filter)
    }

    /// The expression, if it looks at nothing but the IP packet.
    pub fn on_packets(&self) -> Option<&str> {
        self.on_packets.as_ref().map(|_| self.expression.as_str())
    }

    /// Whether the frame passes. One that holds nothing to monitor may pass, to be counted as such.
    pub fn accepts(&mut self, frame: &Frame<'_>) -> anyhow::Result<bool> {
        if let Some(program) = &self.on_packets {
            let packet = self.decoder.decode(frame);
            return Ok(packet.map_or(true, |packet| program.filter(packet.bytes)));
        }
        let known = self
            .on_frames
            .iter()
            .position(|(link, _)| *link == frame.link);
        let index = match known {
            Some(index) => index,
            None if !Decoder::supports(frame.link) => return Ok(true),
            None => {
                let link = if frame.link == LinkType::RAW {
                    DLT_RAW
                } else {
                    frame.link.0.into()
                };
                self.on_frames
                    .push((frame.link, compile(&self.expression, link)?));
                self.on_frames.len() - 1
            }
        };
        // The pcap crate takes the captured length for the wire's, which would falsify `len`.
        let length = (frame.wire_len as usize)
            .min(LONGEST_FRAME)
            .max(frame.data.len());
        self.padded.resize(self.padded.len().max(length), 0);
        self.padded[..frame.data.len()].copy_from_slice(frame.data);
        let passes = self.on_frames[index].1.filter(&self.padded[..length]);
        self.padded[..frame.data.len()].fill(0);
        Ok(passes)
    }
}

fn compile(expression: &str, link: i32) -> anyhow::Result<BpfProgram> {
    Capture::dead(Linktype(link))
        .and_then(|capture| capture.compile(expression, true))
        .map_err(|error| anyhow!("cannot use the filter {expression:?}: {error}"))
}
