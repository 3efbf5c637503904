//! An encrypted, authenticated stream of messages, in which every wait has a deadline.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::{Key, Version};

const MAGIC: &[u8; 7] = b"TAPDIFF";
const NOISE: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
/// An ephemeral key and a tag.
const HANDSHAKE: usize = 48;
const TAG: usize = 16;
/// The most that one Noise message carries.
const CHUNK: usize = u16::MAX as usize - TAG;
/// A long message gets a second more for each so many bytes.
const SLOWEST_RATE: u32 = 16 << 10;

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The network, or a deadline.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// Something else is on that port.
    #[error("it does not speak tapdiff's protocol")]
    Foreign,
    /// The peer is of another release.
    #[error("it speaks protocol version {0}, and this tapdiff version 1 or 2")]
    Version(u8),
    /// The handshake failed.
    #[error("authentication failed; do both ends have the same key file?")]
    Key,
    /// A message was forged, too long or made no sense.
    #[error("it sent a bad message")]
    BadMessage,
}

struct Wire {
    stream: TcpStream,
    deadline: Instant,
    bytes: u64,
}

impl Wire {
    /// Repeats a read or write until `length` bytes have passed. A timeout for each call would let
    /// a peer drip bytes for ever.
    fn transfer(
        &mut self,
        length: usize,
        mut call: impl FnMut(&TcpStream, usize, Option<Duration>) -> io::Result<usize>,
    ) -> io::Result<()> {
        let mut done = 0;
        while done < length {
            let left = self
                .deadline
                .checked_duration_since(Instant::now())
                .filter(|left| !left.is_zero());
            match call(&self.stream, done, Some(left.ok_or(ErrorKind::TimedOut)?)) {
                Ok(0) => {
                    return Err(io::Error::new(
                        ErrorKind::UnexpectedEof,
                        "it closed the connection",
                    ));
                }
                Ok(more) => done += more,
                Err(error)
                    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                Err(error) => return Err(error),
            }
        }
        self.bytes += length as u64;
        Ok(())
    }

    fn read(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.transfer(length, |mut stream, done, left| {
            stream.set_read_timeout(left)?;
            stream.read(&mut bytes[done..])
        })?;
        Ok(bytes)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.transfer(bytes.len(), |mut stream, done, left| {
            stream.set_write_timeout(left)?;
            stream.write(&bytes[done..])
        })
    }

    fn allow_for(&mut self, bytes: usize) {
        self.deadline += Duration::from_secs(bytes as u64) / SLOWEST_RATE;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It offers one version.
    Collector(Version),
    /// It takes any that it speaks.
    Probe,
}

pub(super) struct Channel {
    wire: Wire,
    noise: snow::TransportState,
    pub version: Version,
}

impl Channel {
    /// Shakes hands. A probe must not trust its peer before the first message, since the opening
    /// of a handshake can be replayed.
    pub fn open(
        stream: TcpStream,
        role: Role,
        key: &Key,
        patience: Duration,
    ) -> Result<Channel, LinkError> {
        stream.set_nodelay(true)?;
        let mut wire = Wire {
            stream,
            deadline: Instant::now() + patience,
            bytes: 0,
        };
        let greeting = |version: Version| [&MAGIC[..], &[version as u8]].concat();
        if let Role::Collector(offered) = role {
            wire.write(&greeting(offered))?;
        }
        let heard = wire.read(MAGIC.len() + 1)?;
        let &[number] = heard.strip_prefix(MAGIC).ok_or(LinkError::Foreign)? else {
            return Err(LinkError::Foreign);
        };
        let version = match role {
            Role::Collector(offered) => offered,
            Role::Probe => Version::of(number).unwrap_or(Version::LATEST),
        };
        let greeting = greeting(version);
        if role == Role::Probe {
            wire.write(&greeting)?;
        }
        if number != version as u8 {
            return Err(LinkError::Version(number));
        }
        let secret = key.link_secret();
        let mut noise = snow::Builder::new(NOISE.parse()?)
            .prologue(&greeting)?
            .psk(0, &secret)
            .and_then(match role {
                Role::Collector(_) => snow::Builder::build_initiator,
                Role::Probe => snow::Builder::build_responder,
            })?;
        while !noise.is_handshake_finished() {
            let mut buffer = [0; HANDSHAKE];
            if noise.is_my_turn() {
                let length = noise.write_message(&[], &mut buffer)?;
                wire.write(&buffer[..length])?;
                continue;
            }
            match wire.read(HANDSHAKE) {
                // A probe hangs up on a wrong key.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof && role != Role::Probe => {
                    return Err(LinkError::Key);
                }
                message => noise.read_message(&message?, &mut buffer)?,
            };
        }
        Ok(Channel {
            wire,
            noise: noise.into_transport_mode()?,
            version,
        })
    }

    /// Sets the deadline for what follows.
    pub fn wait_at_most(&mut self, patience: Duration) {
        self.wire.deadline = Instant::now() + patience;
    }

    /// The bytes that passed either way since the last call.
    pub fn take_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.wire.bytes)
    }

    /// A message is cut into chunks, of which the last is not full.
    pub fn send(&mut self, plain: &[u8]) -> Result<(), LinkError> {
        for start in (0..=plain.len()).step_by(CHUNK) {
            let chunk = &plain[start..plain.len().min(start + CHUNK)];
            let mut frame = vec![0; 2 + chunk.len() + TAG];
            let length = self.noise.write_message(chunk, &mut frame[2..])?;
            frame[..2].copy_from_slice(&(length as u16).to_be_bytes());
            self.wire.allow_for(length);
            self.wire.write(&frame)?;
        }
        Ok(())
    }

    pub fn receive(&mut self, longest: usize) -> Result<Vec<u8>, LinkError> {
        let mut plain = Vec::new();
        loop {
            let header = self.wire.read(2)?;
            let length = usize::from(u16::from_be_bytes([header[0], header[1]]));
            let start = plain.len();
            let end = length
                .checked_sub(TAG)
                .map(|chunk| start + chunk)
                .filter(|&end| end <= longest);
            plain.resize(end.ok_or(LinkError::BadMessage)?, 0);
            self.wire.allow_for(length);
            let frame = self.wire.read(length)?;
            if self
                .noise
                .read_message(&frame, &mut plain[start..])
                .map_err(|_| LinkError::BadMessage)?
                < CHUNK
            {
                return Ok(plain);
            }
        }
    }
}

impl From<snow::Error> for LinkError {
    fn from(_: snow::Error) -> LinkError {
        LinkError::Key
    }
}
