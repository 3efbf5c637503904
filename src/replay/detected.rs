//! Says what the rules undo: what the captures and the path were found to do to packets.

use super::notices::Draft;
use crate::model::{Notice, Point};
use crate::packet::{Channel, Copies, Skip};

/// The channels that are named.
const NAMED_CHANNELS: usize = 3;

impl Draft<'_> {
    /// Tunnels, copies, multicast, and what changes packets on the way.
    pub fn undone(&self) -> Vec<Notice> {
        let mut notices = Vec::new();
        let mut say = |code, message: Option<String>| {
            notices.extend(message.map(|it| Notice::new(code, it)));
        };
        say("tunnel", self.tunnels());
        say("nat", self.nat());
        say("altered", self.altered());
        say("offload", self.tcp_offload());
        say("udp_offload", self.udp_offload());
        say("multicast", self.channels());
        for point in Point::BOTH {
            say("dedup", self.copies(point));
        }
        notices
    }

    fn tunnels(&self) -> Option<String> {
        let unwrapped = Point::BOTH.into_iter().filter_map(|point| {
            let tunnel = self.readouts[point].observations.unwrapped?;
            Some(format!("{} {}", tunnel.name(), point.name()))
        });
        let unwrapped = unwrapped.collect::<Vec<_>>().join(" and ");
        (!unwrapped.is_empty()).then(|| format!("{unwrapped}: the packets inside are compared"))
    }

    fn nat(&self) -> Option<String> {
        let (up, down) = self.translation?;
        let kind = if up.src.is_v4() == down.src.is_v4() {
            "NAT"
        } else {
            "NAT64"
        };
        Some(format!(
            "{kind} between the points: {up} is {down} downstream"
        ))
    }

    fn altered(&self) -> Option<String> {
        let packets: u64 = self.settled.directions.values().map(|it| it.altered).sum();
        let how = match (
            self.plan.identity().ignore_ip_header,
            self.settled.bad_checksums,
        ) {
            (true, _) => "with another IP header",
            (false, Some((bad, _))) if bad >= packets => "with a checksum that went bad",
            _ => "with another length or content",
        };
        (packets > 0).then(|| {
            format!("{packets} packets arrived {how}; they count as received, and as altered")
        })
    }

    fn tcp_offload(&self) -> Option<String> {
        let rules = &self.plan.rules[Point::Upstream];
        rules.identity.by_range.then(|| {
            format!(
                "segmentation offload (TSO, GSO or GRO): TCP is counted in wire segments at MTU {}",
                rules.mtu
            )
        })
    }

    fn udp_offload(&self) -> Option<String> {
        let bundled = self.settled.bundles.iter().filter(|it| *it.1 > 0);
        let bundled: Vec<_> = bundled
            .map(|(point, count)| format!("{count} {}", point.name()))
            .collect();
        (!bundled.is_empty()).then(|| {
            format!(
                "UDP offload (GSO or GRO): packets that hold several datagrams ({}) are counted as those",
                bundled.join(", ")
            )
        })
    }

    fn channels(&self) -> Option<String> {
        let mut channels = self.plan.rules[Point::Upstream].channels.clone();
        channels.sort_by_key(|it| !it.is_routable());
        let named = channels.iter().take(NAMED_CHANNELS).map(Channel::to_string);
        let named = named.collect::<Vec<_>>().join(", ");
        let more = match channels.len().saturating_sub(NAMED_CHANNELS) {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        (!channels.is_empty()).then(|| {
            format!(
                "multicast, broadcast or link-local traffic crosses, and is compared: {named}{more}"
            )
        })
    }

    fn copies(&self, point: Point) -> Option<String> {
        let frames = self.readouts[point].observations.skipped[Skip::MirrorCopy as usize];
        let rule: &Copies = self.plan.rules[point]
            .copies
            .as_ref()
            .filter(|_| frames > 0)?;
        let why = if rule.across_forms {
            "shows packets both before and after a NAT"
        } else if rule.across_views {
            "shows packets at several interfaces, as `-i any` or a mirror port does"
        } else {
            "repeats frames, as a mirror port or a Windows driver does"
        };
        Some(format!(
            "{frames} mirror copies removed {}, where the capture {why}",
            point.name()
        ))
    }

    /// A receiver discards such packets, which the user came to look for as lost.
    pub fn bad_checksums(&self) -> Option<Notice> {
        let (packets, flow) = self.settled.bad_checksums?;
        let message = format!(
            "{packets} packets arrived with a wrong checksum, first in {flow}. They crossed, but their receiver \
             will discard them; suspect the sender's checksum offload, or a device that edits packets"
        );
        Some(Notice::new("bad_checksums", message))
    }

    /// A stream that never crosses is skipped, which must not pass for a clean result.
    pub fn streams_apart(&self) -> impl Iterator<Item = Notice> {
        Point::BOTH.into_iter().filter_map(|point| {
            let rules = &self.plan.rules[point];
            let mut channels = self.readouts[point].glimpses.channels.iter();
            let stream = channels.find(|it| {
                it.channel.is_routable()
                    && it.is_stream()
                    && !rules.decoder.multicast
                    && !rules.channels.contains(&it.channel)
            })?;
            let message = format!(
                "the multicast stream {} ({} packets) is seen only {}, and was not compared. If it should cross, none of it does",
                stream.channel,
                stream.packets,
                point.name()
            );
            Some(Notice::new("multicast_apart", message))
        })
    }
}
