//! What can be wrong with a capture file.

use std::io;

/// A fault, in words that follow the file's name.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the file is empty")]
    Empty,
    #[error("not a pcap or pcapng capture (it begins with \"{}\")", .0.escape_ascii())]
    NotACapture(Vec<u8>),
    #[error("not a pcap or pcapng capture, but text (it begins with \"{}\"); tcpdump saves packets only with -w FILE", .0.escape_ascii())]
    Text(Vec<u8>),
    #[error(
        "not a pcap or pcapng capture, but UTF-16 text, which PowerShell's > makes of any output; save it with -w FILE"
    )]
    Utf16,
    #[error("a Windows event trace; convert it with `pktmon etl2pcap` or etl2pcapng")]
    EventTrace,
    #[error("a capture in the format of {0}; convert it with `editcap -F pcapng IN OUT`")]
    OtherFormat(&'static str),
    #[error("compressed with {0}, which tapdiff cannot read; decompress it, or use gzip or zstd")]
    Compression(&'static str),
    #[error("the file is truncated inside its header")]
    ShortHeader,
    #[error("unsupported link type {0}: it holds no IP packets that tapdiff can read")]
    UnsupportedLink(u16),
    #[error(
        "the file is corrupt: a record claims the impossible length of {0} bytes; for a frame the limit is 1 MiB"
    )]
    AbsurdLength(u32),
    #[error("the file is corrupt: {0}")]
    Corrupt(&'static str),
}
