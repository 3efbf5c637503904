//! Runs the classic BPF programs that libpcap compiles.
//!
//! libpcap's own interpreter takes one slice and no facts about it, so it could neither be shown a
//! packet under a made-up link header without a copy, nor answer `inbound` or `ifindex`.

use anyhow::{Context, anyhow};
use pcap::{Capture, Linktype};

use crate::packet::{LinkType, Origin};

/// libpcap's own number for raw IP on Linux.
const DLT_RAW: i32 = 12;
/// Where Linux's programs load facts about a frame from.
const PACKET_TYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
const IFINDEX: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX) as u32;
/// `protochain` loops, once for each header.
const MAX_JUMPS_BACK: u32 = 64;

#[derive(Clone, Copy, Debug)]
struct Instruction {
    code: u32,
    if_true: u32,
    if_false: u32,
    k: u32,
}

/// What a program reads: the bytes of `head` and then those of `tail`.
pub(super) struct Subject<'a> {
    pub head: &'a [u8],
    pub tail: &'a [u8],
    pub wire_len: u32,
    pub origin: Origin,
}

impl Subject<'_> {
    fn load(&self, at: u32, size: usize) -> Option<u32> {
        let byte = |at: usize| match at.checked_sub(self.head.len()) {
            Some(in_tail) => self.tail.get(in_tail),
            None => self.head.get(at),
        };
        let mut places = (at as usize..).take(size);
        places.try_fold(0, |word, at| Some(word << 8 | u32::from(*byte(at)?)))
    }
}

/// A compiled expression.
#[derive(Debug)]
pub(super) struct Program {
    instructions: Vec<Instruction>,
    pub needs_direction: bool,
    pub needs_ifindex: bool,
}

impl Program {
    pub fn compile(expression: &str, link: LinkType) -> anyhow::Result<Program> {
        let link = if link == LinkType::RAW {
            DLT_RAW
        } else {
            link.0.into()
        };
        let compiled = Capture::dead(Linktype(link))
            .and_then(|capture| capture.compile(expression, true))
            .map_err(|error| {
                let hint = match error.to_string().contains("syntax error") {
                    true => "; write it as for tcpdump, such as \"host 192.0.2.7 and tcp port 80\"",
                    false => "",
                };
                anyhow!("cannot use the filter {expression:?}: {error}{hint}")
            })?;
        // The pcap crate shows an instruction's fields only as text.
        let read = |text: String| {
            let mut fields = text.split(' ').map(|it| it.parse().ok());
            Some(Instruction {
                code: fields.next()??,
                if_true: fields.next()??,
                if_false: fields.next()??,
                k: fields.next()??,
            })
        };
        let instructions = compiled
            .get_instructions()
            .iter()
            .map(|it| read(it.to_string()));
        let instructions: Vec<_> = instructions
            .collect::<Option<_>>()
            .context("cannot read the compiled filter")?;
        let loads = |fact| {
            let mut all = instructions.iter();
            all.any(|it| it.code & 0xe7 == libc::BPF_LD | libc::BPF_ABS && it.k == fact)
        };
        Ok(Program {
            needs_direction: loads(PACKET_TYPE),
            needs_ifindex: loads(IFINDEX),
            instructions,
        })
    }

    /// As in the kernel, a read beyond the captured bytes or a division by zero rejects.
    pub fn accepts(&self, subject: &Subject<'_>) -> bool {
        self.run(subject).is_some_and(|kept| kept > 0)
    }

    fn run(&self, subject: &Subject<'_>) -> Option<u32> {
        use libc::*;
        let (mut a, mut x, mut memory) = (0u32, 0u32, [0u32; BPF_MEMWORDS as usize]);
        let (mut next, mut jumps_back) = (0u32, 0);
        loop {
            let Instruction {
                code,
                if_true,
                if_false,
                k,
            } = *self.instructions.get(next as usize)?;
            next += 1;
            let operand = if code & BPF_X == 0 { k } else { x };
            match code & 0x07 {
                class @ (BPF_LD | BPF_LDX) => {
                    let size = match code & 0x18 {
                        BPF_W => 4,
                        BPF_H => 2,
                        _ => 1,
                    };
                    let value = match (code & 0xe0, k) {
                        (BPF_ABS, PACKET_TYPE) => match subject.origin.is_outgoing? {
                            true => PACKET_OUTGOING.into(),
                            false => PACKET_HOST.into(),
                        },
                        (BPF_ABS, IFINDEX) => subject.origin.ifindex?.get(),
                        (BPF_ABS, _) => subject.load(k, size)?,
                        (BPF_IND, _) => subject.load(x.checked_add(k)?, size)?,
                        (BPF_MSH, _) => (subject.load(k, 1)? & 0xf) * 4,
                        (BPF_MEM, _) => *memory.get(k as usize)?,
                        (BPF_LEN, _) => subject.wire_len,
                        _ => k,
                    };
                    *(if class == BPF_LD { &mut a } else { &mut x }) = value;
                }
                BPF_ST => *memory.get_mut(k as usize)? = a,
                BPF_STX => *memory.get_mut(k as usize)? = x,
                BPF_ALU => a = calculate(code & 0xf0, a, operand)?,
                BPF_JMP if code & 0xf0 == BPF_JA => {
                    jumps_back += u32::from((k as i32) < 0);
                    next = Some(next.wrapping_add(k)).filter(|_| jumps_back <= MAX_JUMPS_BACK)?;
                }
                BPF_JMP => {
                    let holds = match code & 0xf0 {
                        BPF_JEQ => a == operand,
                        BPF_JGT => a > operand,
                        BPF_JGE => a >= operand,
                        _ => a & operand != 0,
                    };
                    next += if holds { if_true } else { if_false };
                }
                BPF_RET => return Some(if code & 0x18 == BPF_K { k } else { a }),
                _ if code & 0x80 == 0 => x = a,
                _ => a = x,
            }
        }
    }
}

fn calculate(operation: u32, a: u32, operand: u32) -> Option<u32> {
    use libc::*;
    Some(match operation {
        BPF_ADD => a.wrapping_add(operand),
        BPF_SUB => a.wrapping_sub(operand),
        BPF_MUL => a.wrapping_mul(operand),
        BPF_DIV => a.checked_div(operand)?,
        BPF_MOD => a.checked_rem(operand)?,
        BPF_OR => a | operand,
        BPF_AND => a & operand,
        BPF_XOR => a ^ operand,
        BPF_LSH => a.checked_shl(operand).unwrap_or(0),
        BPF_RSH => a.checked_shr(operand).unwrap_or(0),
        _ => a.wrapping_neg(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_decides_as_it_does_in_libpcap() {
        let expressions = [
            "tcp port 257 or udp portrange 1-300",
            "vlan and ip6 or less 70",
            "ip[2:2] - ((ip[0] & 0xf) << 2) > (tcp[12] >> 2) * 9",
            "ip[8] / ip[9] + ip[4] % ip[5] ^ 3 | ip[6] >= -ip[7] & 7",
            "ip6 protochain 6",
            "ether[ether[0]:4] & 0x101 != 0 and greater 60",
        ];
        let rng = &mut fastrand::Rng::with_seed(1);
        for expression in expressions {
            let ours = Program::compile(expression, LinkType::ETHERNET).unwrap();
            let theirs = Capture::dead(Linktype::ETHERNET)
                .unwrap()
                .compile(expression, true)
                .unwrap();
            let mut accepted = 0;
            for _ in 0..20_000 {
                let bytes = (0..rng.usize(20..100)).map(|_| [0, 0, 1, 6, 17, 60][rng.usize(..6)]);
                let mut frame: Vec<u8> = bytes.collect();
                let starts = [
                    &[8, 0, 0x45][..],
                    &[0x86, 0xdd],
                    &[0x81, 0, 0, 1, 0x86, 0xdd],
                ];
                let start = starts[rng.usize(..3)];
                frame[12..12 + start.len()].copy_from_slice(start);
                let (head, tail) = frame.split_at(rng.usize(..20));
                let wire_len = frame.len() as u32;
                let accepts = ours.accepts(&Subject {
                    head,
                    tail,
                    wire_len,
                    origin: Origin::default(),
                });
                assert_eq!(accepts, theirs.filter(&frame), "{expression}: {frame:02x?}");
                accepted += u32::from(accepts);
            }
            assert!((20..19_980).contains(&accepted), "{expression}: {accepted}");
        }
    }
}
