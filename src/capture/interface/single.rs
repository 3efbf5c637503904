//! The capture on one interface.

use std::io::{self, ErrorKind};

use anyhow::{Context, anyhow, bail};

use super::card::{Cards, Drops};
use super::device::Device;
use super::framing::{Framing, link_type};
use super::netlink::Netlink;
use super::ring::{Request, Ring};
use super::topology::{Link, Topology};
use super::{CaptureOptions, prefilter};
use crate::packet::{Decoder, ETHERNET_MTU, Filter, Frame, LinkType};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// Room for tags, long headers, a usual tunnel and the payload bytes that identity reads; and for
/// any tunnel.
const SNAPLEN: u32 = 256;
const TUNNEL_SNAPLEN: u32 = 512;
/// The name under which Linux captures on every interface.
const ANY: &str = "any";
/// How soon it is noticed that an interface has joined or left a bridge.
const ROLE_EVERY: Nanos = 2 * SECOND;

/// Whether a capture can see its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Up,
    /// The interface is down or has no carrier. The capture resumes by itself.
    Down,
    /// The interface was removed; one that takes its name needs a new capture.
    Gone,
}

pub(super) struct Interface {
    pub ring: Ring,
    framing: Framing,
    /// `None` for `any`.
    link: Option<Link>,
    pub mtu: u32,
    netlink: Netlink,
    cards: Cards,
    /// When drops, and the interface's role, were last looked at.
    drops_taken: Time,
    role_read: Time,
}

impl Interface {
    /// Starts capturing; `None` if there is no such interface. An error names its remedy.
    pub fn open(
        name: &str,
        options: &CaptureOptions,
        decoder: Decoder,
        now: Time,
    ) -> anyhow::Result<Option<Interface>> {
        if name != ANY && nix::net::if_::if_nametoindex(name).is_err() {
            return Ok(None);
        }
        let mut netlink = Netlink::open().context("cannot ask the kernel about interfaces")?;
        let topology = Topology::read(&mut netlink).context("cannot list the interfaces")?;
        let (link, cards) = match topology.named(name) {
            _ if name == ANY => (None, topology.all().collect()),
            Some(link) => (Some(link), topology.stack(link)),
            None => return Ok(None),
        };
        let framing = Framing {
            link: link.map_or(LinkType::SLL2, |it| link_type(it.hardware)),
            is_bridge_port: link.is_some_and(|it| it.is_bridge_port),
        };
        if !Decoder::supports(framing.link) {
            bail!("unsupported link type {}", framing.link.0);
        }
        let filter = options.filter.as_deref().map(Filter::new).transpose()?;
        filter.iter().try_for_each(|it| it.check(framing.link))?;
        let snaplen = if decoder.decap {
            TUNNEL_SNAPLEN
        } else {
            SNAPLEN
        };
        // A tunnel may be on any port.
        let in_kernel = filter
            .as_ref()
            .and_then(Filter::for_kernel)
            .filter(|_| !decoder.decap);
        let ring = Ring::open(&Request {
            interface: link.map_or(0, |it| it.index),
            is_cooked: framing.link == LinkType::SLL2,
            is_promiscuous: options.promiscuous && link.is_some(),
            bytes: (options.buffer_mib as usize) << 20,
            program: &prefilter::program(in_kernel, framing.link, snaplen),
        })
        .map_err(explain)?;
        Ok(Some(Interface {
            mtu: Device::find(&ring, name).map_or(ETHERNET_MTU, |it| it.mtu),
            ring,
            framing,
            link: link.cloned(),
            cards: Cards::new(cards, &mut netlink, now),
            netlink,
            drops_taken: now,
            role_read: now,
        }))
    }

    /// Gives `each` some frames that are no later than `until`, with their classes, and says how
    /// many it went through.
    #[inline(always)]
    pub fn read(&mut self, until: Time, each: &mut impl FnMut(Frame<'_>, u16)) -> usize {
        let framing = self.framing;
        self.ring.read(
            until,
            #[inline(always)]
            |header, bytes| {
                if let Some((frame, class)) = framing.frame(header, bytes) {
                    each(frame, class);
                }
            },
        )
    }

    /// What the kernel and what the cards dropped since the last call.
    pub fn take_drops(&mut self, now: Time) -> [Option<Drops>; 2] {
        let since = std::mem::replace(&mut self.drops_taken, now) - MILLISECOND;
        let in_ring = match self.ring.take_drops() {
            Ok(0) => None,
            frames => Some(Drops {
                frames: frames.unwrap_or(0),
                since,
            }),
        };
        [in_ring, self.cards.take_drops(&mut self.netlink, now)]
    }

    /// How late a drop may be told of.
    pub fn drop_lag(&self) -> Nanos {
        self.cards.lag()
    }

    /// The worst that it has been since the last call, as far as can be told.
    pub fn health(&mut self, now: Time) -> Health {
        let has_flapped = self.ring.take_flap();
        let Some(link) = &self.link else {
            return Health::Up;
        };
        let device = Device::find(&self.ring, &link.name).filter(|it| it.index == link.index);
        let Some(device) = device else {
            return Health::Gone;
        };
        self.mtu = device.mtu;
        if now - self.role_read >= ROLE_EVERY
            && let Some(link) = Link::get(&mut self.netlink, link.index)
        {
            (self.framing.is_bridge_port, self.role_read) = (link.is_bridge_port, now);
        }
        if device.is_running && !has_flapped {
            Health::Up
        } else {
            Health::Down
        }
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::PermissionDenied => {
            let program = std::env::current_exe().unwrap_or_else(|_| "tapdiff".into());
            anyhow!(
                "no permission; run as root, or allow it once with `sudo setcap cap_net_raw+ep {}`",
                program.display()
            )
        }
        ErrorKind::OutOfMemory => anyhow!("no memory for the capture buffer; lower --buffer-mib"),
        _ => error.into(),
    }
}
