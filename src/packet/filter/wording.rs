//! What an expression looks at, as its words tell.

use crate::packet::decode::may_wrap_ip;

const MAC_ADDRESSES: u16 = 12;

/// The parts of a frame that an expression tests, besides its IP packet's usual fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Reads {
    /// Tags, tunnel headers or offsets that only the frame as it was captured has.
    pub frame: bool,
    pub macs: bool,
    /// What differs between a plain frame and the form in which a packet is shown.
    pub form: bool,
    pub extension_headers: bool,
    /// The DSCP, ECN, TTL or header checksum.
    pub changing_fields: bool,
}

impl Reads {
    pub fn of(expression: &str) -> Reads {
        let spaced = expression.replace('[', " [ ");
        let words = spaced.split(|it: char| !it.is_ascii_alphanumeric() && it != '[');
        let words: Vec<_> = words.filter(|it| !it.is_empty()).chain(["", ""]).collect();
        let mut reads = Reads::default();
        for phrase in words.windows(3) {
            let number = number(phrase[2]);
            match *phrase {
                [
                    "vlan" | "mpls" | "pppoed" | "pppoes" | "geneve" | "vxlan" | "llc",
                    ..,
                ] => reads.frame = true,
                ["ether", "[", _] if number.is_some_and(|it| it < MAC_ADDRESSES) => {
                    reads.macs = true
                }
                ["ether" | "link" | "wlan" | "ppp", "[", _] => reads.frame = true,
                ["ether" | "link" | "wlan" | "ppp", "proto", _] => {
                    reads.frame |= number.is_some_and(may_wrap_ip)
                }
                ["ether" | "link" | "wlan", "host" | "src" | "dst", _] | ["gateway", ..] => {
                    reads.macs = true
                }
                [
                    "len" | "length" | "less" | "greater" | "multicast" | "broadcast",
                    ..,
                ] => reads.form = true,
                ["protochain", ..] | ["ip6", "[", "6"] | [_, "proto", "0" | "43" | "44" | "60"] => {
                    reads.extension_headers = true
                }
                ["ip", "[", "1" | "8" | "10"] | ["ip6", "[", "0" | "1" | "7"] => {
                    reads.changing_fields = true
                }
                _ => {}
            }
        }
        reads
    }
}

fn number(word: &str) -> Option<u16> {
    match word.strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16).ok(),
        None => word.parse().ok(),
    }
}
