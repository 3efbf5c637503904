//! One interface of a pcapng section: its clock, and what its statistics say of the capture.

use super::options::{self, Options};
use crate::capture::file::{DeclaredDrops, UNSTAMPED};
use crate::model::Doubt;
use crate::packet::LinkType;
use crate::time::{Nanos, SECOND, Time};

const LONGEST_NAME: usize = 128;
/// Statistics are stamped by the capturing program, and packets by the kernel or the card.
const STAMP_ERROR: Nanos = SECOND;
/// A start or an end that is further than this from any packet is no time of this capture.
const LONGEST_SILENCE: Nanos = 30 * 86_400 * SECOND;
/// September 2001. No program wrote pcapng before that.
const EARLIEST_CAPTURE: Time = Time(1_000_000_000 * SECOND);

pub(super) struct Interface {
    pub link: LinkType,
    pub snaplen: u32,
    pub name: String,
    pub is_chosen: bool,
    ticks_per_second: u128,
    /// The same as a factor, where that is exact; else 0.
    nanos_per_tick: i64,
    offset: i64,
    packets: u64,
    /// The times of the first and the latest packet that had one.
    ends: Option<(Time, Time)>,
    /// Drops that have been passed on.
    drops: u64,
    /// When the last statistics were taken.
    counted_at: Time,
    claims: Claims,
}

/// What the statistics said last.
#[derive(Default)]
struct Claims {
    start: Option<u64>,
    end: Option<u64>,
    packets: Option<u64>,
}

impl Interface {
    pub fn new(link: LinkType, snaplen: u32, options: Options<'_>) -> Interface {
        let ticks_per_second = match options.value(options::RESOLUTION) {
            Some(&[decimal @ ..0x80, ..]) => 10u128.saturating_pow(decimal.into()),
            Some(&[binary, ..]) => 1 << (binary & 0x7f),
            _ => 1_000_000,
        };
        let name = options.value(options::NAME).unwrap_or_default();
        let name = String::from_utf8_lossy(&name[..name.len().min(LONGEST_NAME)]);
        let is_exact = (SECOND as u128).is_multiple_of(ticks_per_second);
        let offset = options.number(options::TIME_OFFSET).unwrap_or(0) as i64;
        Interface {
            link,
            snaplen: if snaplen == 0 { u32::MAX } else { snaplen },
            name: name.trim_end_matches('\0').to_owned(),
            is_chosen: true,
            ticks_per_second,
            nanos_per_tick: if is_exact {
                SECOND / ticks_per_second as i64
            } else {
                0
            },
            offset: offset.saturating_mul(SECOND),
            packets: 0,
            ends: None,
            drops: 0,
            counted_at: Time::MIN,
            claims: Claims::default(),
        }
    }

    #[inline]
    pub fn time(&self, ticks: u64) -> Time {
        let nanos = match self.nanos_per_tick {
            0 => (u128::from(ticks) * SECOND as u128 / self.ticks_per_second).min(i64::MAX as u128)
                as i64,
            factor => (ticks.min(i64::MAX as u64) as i64).saturating_mul(factor),
        };
        Time(nanos) + self.offset
    }

    #[inline]
    pub fn count_packet(&mut self, time: Time) {
        self.packets += 1;
        if time != UNSTAMPED {
            self.ends.get_or_insert((time, time)).1 = time;
        }
    }

    /// Drops between the last packet that was counted and one at `time`.
    pub fn drops_before(&mut self, time: Time, packets: u64) -> DeclaredDrops {
        let previous = self.ends.map_or(Time::MIN, |(_, last)| last);
        let time = Some(time).filter(|&it| it != UNSTAMPED);
        self.tell(previous, time.unwrap_or(Time::MAX), packets)
    }

    /// Takes in a statistics block, and gives the drops in it that were not yet known.
    pub fn count_statistics(&mut self, ticks: u64, options: Options<'_>) -> DeclaredDrops {
        let counts = [options::DELIVERED, options::ACCEPTED, options::RECEIVED];
        let packets = counts.into_iter().find_map(|code| options.number(code));
        self.claims = Claims {
            start: options.ticks(options::START_TIME).or(self.claims.start),
            end: options.ticks(options::END_TIME).or(self.claims.end),
            packets: packets.or(self.claims.packets),
        };
        let [by_interface, by_system] =
            [options::INTERFACE_DROPS, options::SYSTEM_DROPS].map(|code| options.number(code));
        let total = (by_interface.unwrap_or(0)).saturating_add(by_system.unwrap_or(0));
        let now = self.time_after_packets(ticks);
        let drops = self.tell(
            self.counted_at,
            now.unwrap_or(Time::MAX),
            total.saturating_sub(self.drops),
        );
        if let Some(now) = now.filter(|_| by_interface.or(by_system).is_some()) {
            self.counted_at = now;
        }
        drops
    }

    /// Whether the file lacks packets that were captured. Editors keep the statistics when they
    /// cut a capture short, so its times then prove nothing.
    pub fn was_edited(&self) -> bool {
        self.claims.packets > Some(self.packets.saturating_add(self.drops))
    }

    /// When the capture ran, if the statistics say so and that fits the packets.
    pub fn span(&self) -> Option<(Time, Time)> {
        let Claims { start, end, .. } = self.claims;
        start.or(end)?;
        let start = match start {
            Some(ticks) => self.time_before_packets(ticks)?,
            None => self.ends?.0,
        };
        let end = match end {
            Some(ticks) => self.time_after_packets(ticks)?,
            None => self.ends?.1.max(self.counted_at),
        };
        (start <= end).then_some((start, end))
    }

    fn time_before_packets(&self, ticks: u64) -> Option<Time> {
        let (time, first) =
            self.statistics_time(ticks, |time, (first, _)| (first, first - time))?;
        Some(time.min(first))
    }

    fn time_after_packets(&self, ticks: u64) -> Option<Time> {
        let (time, last) = self.statistics_time(ticks, |time, (_, last)| (last, time - last))?;
        Some(time.max(last))
    }

    /// A plausible time, and the packet nearest to it. `silence` gives that and the time between.
    fn statistics_time(
        &self,
        ticks: u64,
        silence: impl Fn(Time, (Time, Time)) -> (Time, Nanos),
    ) -> Option<(Time, Time)> {
        // dumpcap stamps its statistics in microseconds, whatever the interface's resolution.
        let in_microseconds = Time((ticks as i64).saturating_mul(1000));
        [self.time(ticks), in_microseconds]
            .into_iter()
            .find_map(|time| {
                let (nearest, silence) = silence(time, self.ends.unwrap_or((time, time)));
                let fits = (-STAMP_ERROR..=LONGEST_SILENCE).contains(&silence)
                    && (self.ends.is_some() || time >= EARLIEST_CAPTURE);
                fits.then_some((time, nearest))
            })
    }

    fn tell(&mut self, from: Time, until: Time, packets: u64) -> DeclaredDrops {
        self.drops = self.drops.saturating_add(packets);
        DeclaredDrops {
            from: from.min(until),
            until: from.max(until),
            packets,
            doubt: Doubt::CaptureDrops,
        }
    }
}
