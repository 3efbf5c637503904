//! Live capture through libpcap.

mod device;

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::anyhow;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pcap::{Active, Capture, Precision};

use self::device::Device;
pub use self::device::host_addresses;
use crate::packet::{Decoder, ETHERNET_MTU, Frame, LinkType};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// How long the kernel keeps a block of packets that is not full. With none it would wait for ever.
const BLOCK_TIMEOUT_MS: i32 = 10;
/// A packet has been delivered this long after its timestamp.
pub const DELIVERY: Nanos = 6 * BLOCK_TIMEOUT_MS as Nanos * MILLISECOND;
/// Room for tags, long headers and the payload bytes that identity reads; and for a tunnel's on top.
const SNAPLEN: i32 = 256;
const TUNNEL_SNAPLEN: i32 = 512;
const FRAMES_AT_ONCE: usize = 4096;
/// The name under which Linux captures on every interface.
const ANY: &str = "any";

/// How to capture on an interface.
#[derive(Clone, Debug)]
pub struct CaptureOptions {
    /// A BPF expression.
    pub filter: Option<String>,
    /// Remove mirror copies.
    pub dedup: bool,
    /// The wire's MTU; the interface's own if `None`.
    pub mtu: Option<u32>,
    /// The kernel's capture buffer, in MiB.
    pub buffer_mib: u32,
    /// Put the interface in promiscuous mode.
    pub promiscuous: bool,
}

/// Whether a capture can see its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It can.
    Up,
    /// The interface is down or has no carrier. The capture resumes by itself.
    Down,
    /// The interface was removed; one that takes its name needs a new capture.
    Gone,
}

/// An open capture.
pub struct Interface {
    capture: Capture<Active>,
    name: String,
    link: LinkType,
    /// `None` for `any`.
    device: Option<Device>,
    drops: [u32; 2],
    /// Whether the socket has reported the interface going down, however briefly.
    has_flapped: bool,
}

impl Interface {
    /// Starts capturing. An error names its remedy.
    pub fn open(
        name: &str,
        options: &CaptureOptions,
        decoder: Decoder,
    ) -> anyhow::Result<Interface> {
        let fail = |cause: String| anyhow!("cannot capture on {name}: {cause}");
        let device = match Device::find(name) {
            _ if name == ANY => None,
            Some(device) => Some(device),
            None => {
                return Err(fail(format!(
                    "no such interface; this host has {}",
                    device::names().join(", ")
                )));
            }
        };
        let mut capture = Capture::from_device(name)
            .and_then(|capture| {
                capture
                    .snaplen(if decoder.decap {
                        TUNNEL_SNAPLEN
                    } else {
                        SNAPLEN
                    })
                    .buffer_size((options.buffer_mib << 20) as i32)
                    .timeout(BLOCK_TIMEOUT_MS)
                    .precision(Precision::Nano)
                    .promisc(options.promiscuous && name != ANY)
                    .open()?
                    .setnonblock()
            })
            .map_err(|error| fail(explain(name, &error)))?;
        if let Some(filter) = &options.filter {
            capture
                .filter(filter, true)
                .map_err(|error| fail(format!("cannot use the filter {filter:?}: {error}")))?;
        }
        let link = LinkType(capture.get_datalink().0 as u16);
        if !Decoder::supports(link) {
            return Err(fail(format!("unsupported link type {}", link.0)));
        }
        Ok(Interface {
            capture,
            name: name.to_owned(),
            link,
            device,
            drops: [0; 2],
            has_flapped: false,
        })
    }

    /// The longest IP packet that the interface sends.
    pub fn mtu(&self) -> u32 {
        self.device.map_or(ETHERNET_MTU, |device| device.mtu)
    }

    /// Waits until there are frames or `patience` has passed. libpcap's own timeout would not wake
    /// a read on a silent link.
    pub fn wait(&mut self, patience: Duration) {
        let mut socket = [PollFd::new(self.capture.as_fd(), PollFlags::POLLIN)];
        // An interrupted wait is only a short one.
        _ = poll(
            &mut socket,
            PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX),
        );
        self.has_flapped |= socket[0]
            .revents()
            .is_some_and(|events| events.contains(PollFlags::POLLERR));
    }

    /// Gives `each` some frames, stamped by the wall clock, and says whether none was waiting.
    #[inline]
    pub fn read(&mut self, mut each: impl FnMut(Frame<'_>)) -> Result<bool, pcap::Error> {
        let link = self.link;
        let read = self.capture.dispatch(Some(FRAMES_AT_ONCE), |packet| {
            // At nanosecond precision, that is what the field holds.
            let (seconds, nanos): (i64, i64) = (packet.header.ts.tv_sec, packet.header.ts.tv_usec);
            let time = Time(seconds.saturating_mul(SECOND)) + nanos;
            each(Frame {
                number: 0,
                time,
                link,
                interface: 0,
                wire_len: packet.header.len,
                data: packet.data,
            });
        })?;
        Ok(read == 0)
    }

    /// The packets that the kernel or the card dropped since the last call.
    pub fn take_drops(&mut self) -> Result<u64, pcap::Error> {
        let stats = self.capture.stats()?;
        let [in_kernel, in_card] =
            std::mem::replace(&mut self.drops, [stats.dropped, stats.if_dropped]);
        Ok(u64::from(stats.dropped.wrapping_sub(in_kernel))
            + u64::from(stats.if_dropped.wrapping_sub(in_card)))
    }

    /// The worst that it has been since the last call, as far as can be told.
    pub fn health(&mut self) -> Health {
        let has_flapped = std::mem::take(&mut self.has_flapped);
        match self
            .device
            .map(|opened| Device::find(&self.name).filter(|now| now.index == opened.index))
        {
            Some(None) => Health::Gone,
            Some(Some(now)) if !now.is_running || has_flapped => Health::Down,
            _ => Health::Up,
        }
    }
}

fn explain(name: &str, error: &pcap::Error) -> String {
    let cause = error.to_string();
    if cause.contains("ermission") || cause.contains("not permitted") {
        let program = std::env::current_exe().unwrap_or_else(|_| "tapdiff".into());
        format!(
            "no permission; run as root, or allow it once with `sudo setcap cap_net_raw+ep {}`",
            program.display()
        )
    } else if cause.contains("not up") {
        format!("the interface is down; bring it up with `ip link set {name} up`")
    } else {
        cause
    }
}
