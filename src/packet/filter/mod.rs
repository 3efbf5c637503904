//! `--filter`, which must select the same packets at both points, or it would make loss.
//!
//! BPF looks at fixed offsets, so `udp` misses a packet behind a tag, and `port 53` one behind an
//! IPv6 fragment header. An expression is therefore shown each monitored packet in one plain form:
//! alone in an untagged Ethernet frame. Only one that names tags or link-layer offsets is shown the
//! frame as it was captured.
//!
//! Only the first fragment of a datagram has its ports, so that one decides for all.

mod program;
mod wording;

use std::sync::Arc;

use anyhow::bail;

use self::program::{Program, Subject};
use self::wording::Reads;
use super::identity::hash;
use super::{Frame, LinkType, Packet, decode, protocol};

const ETHERNET_HEADER: usize = 14;
const IPV6_HEADER: usize = 40;
const REMEMBERED_HOST_PAIRS: usize = 1024;

/// A BPF expression.
#[derive(Clone, Debug)]
pub struct Filter {
    expression: Arc<str>,
    /// `None` if the expression is about the captured frame.
    on_packets: Option<Arc<Program>>,
    reads: Reads,
}

impl PartialEq for Filter {
    fn eq(&self, other: &Filter) -> bool {
        self.expression == other.expression
    }
}

impl Eq for Filter {}

impl Filter {
    /// Fails if the expression suits no link type.
    pub fn new(expression: &str) -> anyhow::Result<Filter> {
        let reads = Reads::of(expression);
        let on_ethernet = Program::compile(expression, LinkType::ETHERNET);
        let suits = |link| Program::compile(expression, link).is_ok();
        let on_packets = match on_ethernet {
            Ok(program) => Some(Arc::new(program)).filter(|_| !reads.frame),
            Err(_)
                if [LinkType::SLL2, LinkType::RADIOTAP, LinkType::PFLOG]
                    .into_iter()
                    .any(suits) =>
            {
                None
            }
            Err(error) => return Err(error),
        };
        Ok(Filter {
            expression: expression.into(),
            on_packets,
            reads,
        })
    }

    /// Fails if frames of this link type cannot be tested.
    pub fn check(&self, link: LinkType) -> anyhow::Result<()> {
        match self.on_packets_of(link) {
            Some(_) => Ok(()),
            None => Program::compile(&self.expression, link).map(drop),
        }
    }

    /// The expression, if the kernel would decide as tapdiff does on a whole packet that has no
    /// tag, extension header or tunnel.
    pub fn for_kernel(&self) -> Option<&str> {
        (self.on_packets.is_some() && !self.reads.form).then_some(&self.expression)
    }

    /// Whether it tests a field that routers change, so that a packet may pass at one point only.
    pub fn reads_what_routers_change(&self) -> bool {
        self.reads.changing_fields
    }

    fn on_packets_of(&self, link: LinkType) -> Option<&Program> {
        let has_what_it_reads = link == LinkType::ETHERNET || !self.reads.macs;
        self.on_packets.as_deref().filter(|_| has_what_it_reads)
    }
}

/// A filter at work at one point.
pub(super) struct Selection {
    filter: Filter,
    /// For the link types met so far.
    on_frames: Vec<(LinkType, Program)>,
    /// Direct-mapped by pair of hosts: its hash, and whether its last fragmented datagram passed.
    fragmented: Vec<(u64, bool)>,
    /// Why a frame could not be tested. None passes after that.
    pub failure: Option<String>,
}

impl Selection {
    pub fn new(filter: Filter) -> Selection {
        Selection {
            filter,
            on_frames: Vec::new(),
            fragmented: vec![(0, false); REMEMBERED_HOST_PAIRS],
            failure: None,
        }
    }

    /// Whether `packet`, which `frame` holds, passes.
    pub fn accepts(&mut self, frame: &Frame<'_>, packet: &Packet<'_>) -> bool {
        self.failure.is_none()
            && self.test(frame, packet).unwrap_or_else(|error| {
                self.failure = Some(error.to_string());
                false
            })
    }

    /// Whether a segment of `ip_len` bytes passes, which the wire carries for the offloaded `packet`.
    pub fn accepts_segment(&mut self, frame: &Frame<'_>, packet: &Packet<'_>, ip_len: u32) -> bool {
        self.accepts(frame, &Packet { ip_len, ..*packet })
    }

    /// Whether a fragment passes. A first fragment is judged by `monitored`, which differs from it
    /// in a tunnel. For a later one this is a guess, which stands only if the first never comes.
    pub fn accepts_fragment(
        &mut self,
        frame: &Frame<'_>,
        fragment: &Packet<'_>,
        monitored: &Packet<'_>,
    ) -> bool {
        let (src, dst) = (fragment.flow.src.0, fragment.flow.dst.0);
        let hosts = hash(
            hash(fragment.flow.protocol().into(), src[0], src[1]),
            dst[0],
            dst[1],
        );
        let slot = hosts as usize % REMEMBERED_HOST_PAIRS;
        let is_first = fragment.fragment.is_some_and(|it| it.offset == 0);
        if is_first || self.fragmented[slot].0 != hosts {
            self.fragmented[slot] = (hosts, self.accepts(frame, monitored));
        }
        self.fragmented[slot].1
    }

    fn test(&mut self, frame: &Frame<'_>, packet: &Packet<'_>) -> anyhow::Result<bool> {
        let mut head = [0; ETHERNET_HEADER + IPV6_HEADER];
        let (program, subject) = match self.filter.on_packets_of(frame.link) {
            Some(program) => (program, plain_form(&self.filter, frame, packet, &mut head)),
            None => {
                let known = self.on_frames.iter().position(|it| it.0 == frame.link);
                if known.is_none() {
                    let program = Program::compile(&self.filter.expression, frame.link)?;
                    self.on_frames.push((frame.link, program));
                }
                let subject = Subject {
                    head: &[],
                    tail: frame.data,
                    wire_len: frame.wire_len,
                    origin: decode::origin(frame),
                };
                (
                    &self.on_frames[known.unwrap_or(self.on_frames.len() - 1)].1,
                    subject,
                )
            }
        };
        let lacks = match subject.origin {
            it if program.needs_direction && it.is_outgoing.is_none() => {
                "whether it came in or went out"
            }
            it if program.needs_ifindex && it.ifindex.is_none() => "the index of its interface",
            _ => return Ok(program.accepts(&subject)),
        };
        bail!(
            "cannot use the filter {:?}: frame {} does not say {lacks}; `tcpdump -i any` records that",
            self.filter.expression,
            frame.number
        )
    }
}

/// `packet` alone in an Ethernet frame, whose start is written to `head`.
fn plain_form<'a>(
    filter: &Filter,
    frame: &Frame<'_>,
    packet: &Packet<'a>,
    head: &'a mut [u8; ETHERNET_HEADER + IPV6_HEADER],
) -> Subject<'a> {
    let dst = packet.flow.dst;
    if let Some(macs) = packet.link_header.get(..12).filter(|_| filter.reads.macs) {
        head[..12].copy_from_slice(macs);
    } else if dst.is_v4() && dst.0[1] as u32 == u32::MAX {
        head[..6].fill(0xff);
    } else {
        // `multicast` and `broadcast` test the MAC address, which each link chooses anew.
        head[0] = u8::from(if dst.is_v4() {
            dst.0[1] as u32 >> 28 == 0xe
        } else {
            dst.0[0] >> 56 == 0xff
        });
    }
    let is_v4 = packet.bytes[0] >> 4 == 4;
    head[12..ETHERNET_HEADER].copy_from_slice(if is_v4 { &[0x08, 0] } else { &[0x86, 0xdd] });
    let has_transport_header = packet.fragment.is_none_or(|it| it.offset == 0);
    let transport_len = match *packet.transport {
        // The length of the whole datagram, which the other point may see in one piece.
        [_, _, _, _, high, low, ..]
            if packet.fragment.is_some()
                && has_transport_header
                && packet.flow.protocol() == protocol::UDP =>
        {
            u16::from_be_bytes([high, low]).into()
        }
        _ => packet.ip_len.saturating_sub(packet.header_len),
    };
    let (head, tail, header_len) = match packet.bytes.first_chunk::<IPV6_HEADER>() {
        Some(fixed) if !is_v4 && has_transport_header && !filter.reads.extension_headers => {
            head[ETHERNET_HEADER..].copy_from_slice(fixed);
            head[ETHERNET_HEADER + 6] = packet.flow.protocol();
            (&head[..], packet.transport, IPV6_HEADER as u32)
        }
        _ => (&head[..ETHERNET_HEADER], packet.bytes, packet.header_len),
    };
    Subject {
        head,
        tail,
        wire_len: transport_len.saturating_add(header_len + ETHERNET_HEADER as u32),
        origin: decode::origin(frame),
    }
}
