//! Questions to the kernel's routing service. They need no privilege.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, setsockopt, socket,
    sockopt,
};
use nix::sys::time::TimeVal;

const MESSAGE_HEADER: usize = 16;
const ATTRIBUTE_HEADER: usize = 4;
/// The kernel sends no longer datagram.
const LONGEST_REPLY: usize = 32 << 10;

pub(super) struct Netlink {
    socket: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Netlink> {
        let socket = socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkRoute,
        )?;
        setsockopt(&socket, sockopt::ReceiveTimeout, &TimeVal::new(1, 0))?;
        Ok(Netlink {
            socket,
            sequence: 0,
            buffer: vec![0; LONGEST_REPLY],
        })
    }

    /// Asks for one object, and reads it.
    pub fn get<T>(
        &mut self,
        kind: u16,
        body: &[u8],
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let mut found = None;
        self.ask(kind, false, body, |reply| found = read(reply))
            .ok()?;
        found
    }

    /// Shows `each` every object of a kind.
    pub fn list(&mut self, kind: u16, body: &[u8], each: impl FnMut(&[u8])) -> io::Result<()> {
        self.ask(kind, true, body, each)
    }

    fn ask(
        &mut self,
        kind: u16,
        is_list: bool,
        body: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let flags = libc::NLM_F_REQUEST | if is_list { libc::NLM_F_DUMP } else { 0 };
        let request = [
            &((MESSAGE_HEADER + body.len()) as u32).to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &(flags as u16).to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            &[0; 4],
            body,
        ];
        let socket = self.socket.as_raw_fd();
        send(socket, &request.concat(), MsgFlags::empty())?;
        loop {
            let length = recv(socket, &mut self.buffer, MsgFlags::empty())?;
            let mut rest = &self.buffer[..length];
            while let Some(length) = u32_at(rest, 0).map(|it| it as usize) {
                let reply = (rest.get(MESSAGE_HEADER..length)).ok_or(io::ErrorKind::InvalidData)?;
                // The answer to a question that timed out may still come.
                if u32_at(rest, 8) == Some(self.sequence) {
                    match u16_at(rest, 4).map(i32::from) {
                        Some(libc::NLMSG_DONE) => return Ok(()),
                        Some(libc::NLMSG_ERROR) => {
                            let code = u32_at(reply, 0).unwrap_or(0).wrapping_neg();
                            return Err(io::Error::from_raw_os_error(code as i32));
                        }
                        _ => each(reply),
                    }
                    if !is_list {
                        return Ok(());
                    }
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// Adds an attribute to a request.
pub(super) fn put(body: &mut Vec<u8>, kind: u16, value: &[u8]) {
    body.extend(((ATTRIBUTE_HEADER + value.len()) as u16).to_ne_bytes());
    body.extend(kind.to_ne_bytes());
    body.extend(value);
    body.resize(body.len().next_multiple_of(4), 0);
}

/// The value of one of `attributes`.
pub(super) fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(u16_at(attributes, 0)?);
        let value = attributes.get(ATTRIBUTE_HEADER..length)?;
        if u16_at(attributes, 2)? & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

/// The value of an attribute of 32 bits.
pub(super) fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    u32_at(attribute(attributes, kind)?, 0)
}

pub(super) fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}
