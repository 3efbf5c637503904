//! What the kernel says of network interfaces. It is asked directly, since `/sys` may belong to
//! another network namespace.
#![allow(unsafe_code)]

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

use nix::net::if_::InterfaceFlags;

use crate::packet::Address;

#[derive(Clone, Copy)]
pub(super) struct Device {
    pub index: u32,
    pub mtu: u32,
    /// Up, and with a carrier.
    pub is_running: bool,
}

/// `struct ifreq`, with room for the largest member of its union.
#[repr(C, align(8))]
struct Request {
    name: [u8; libc::IFNAMSIZ],
    value: [u8; 24],
}

impl Device {
    /// Any socket will do to ask by.
    pub fn find(socket: &impl AsFd, name: &str) -> Option<Device> {
        let socket = socket.as_fd();
        let ask = |question: libc::c_ulong| {
            let mut request = Request {
                name: [0; _],
                value: [0; _],
            };
            request.name[..libc::IFNAMSIZ - 1]
                .get_mut(..name.len())?
                .copy_from_slice(name.as_bytes());
            // SAFETY: these requests touch one `struct ifreq`, whose size and alignment `request` has.
            let status =
                unsafe { libc::ioctl(socket.as_raw_fd(), question as _, &raw mut request) };
            request
                .value
                .first_chunk::<4>()
                .copied()
                .filter(|_| status == 0)
        };
        let [low, high, ..] = ask(libc::SIOCGIFFLAGS)?;
        let has = |flag| i32::from(u16::from_ne_bytes([low, high])) & flag != 0;
        Some(Device {
            index: u32::from_ne_bytes(ask(libc::SIOCGIFINDEX)?),
            mtu: u32::from_ne_bytes(ask(libc::SIOCGIFMTU)?),
            is_running: has(libc::IFF_UP) && (has(libc::IFF_RUNNING) || has_carrier(name)),
        })
    }
}

/// Slower to ask than `IFF_RUNNING`, which however lags a new carrier by up to a second.
fn has_carrier(name: &str) -> bool {
    let mut all = nix::ifaddrs::getifaddrs().into_iter().flatten();
    all.any(|it| it.interface_name == name && it.flags.contains(InterfaceFlags::IFF_LOWER_UP))
}

/// The first few interfaces' names.
pub(super) fn names() -> Vec<String> {
    let interfaces = nix::net::if_::if_nameindex();
    let all = interfaces.iter().flatten().take(32);
    all.map(|it| it.name().to_string_lossy().into_owned())
        .collect()
}

/// This host's own addresses.
pub fn host_addresses() -> Vec<Address> {
    let all = nix::ifaddrs::getifaddrs()
        .into_iter()
        .flatten()
        .filter_map(|it| it.address);
    let ip = |it: nix::sys::socket::SockaddrStorage| {
        let v4 = it.as_sockaddr_in().map(|it| IpAddr::from(it.ip()));
        v4.or(it.as_sockaddr_in6().map(|it| it.ip().into()))
    };
    all.filter_map(ip).map(Address::from).collect()
}
