//! What is known of one direction's packets.

use crate::engine::evidence::Hearing;
use crate::model::Direction;
use crate::packet::tcp_flag::SYN;
use crate::packet::{Flow, Sighting};
use crate::time::{Nanos, Time};

/// A packet that was lost or that passed, as its first point saw it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    /// When, on the clock of the whole case.
    pub time: Time,
    /// What is equal for it at both points.
    pub key: u64,
    /// Its flow.
    pub flow: Flow,
    /// Its IP length.
    pub size: u32,
    /// Its TTL or hop limit.
    pub ttl: u8,
    /// Its DSCP.
    pub dscp: u8,
    /// Whether it is a fragment.
    pub is_fragment: bool,
    /// Whether it is a SYN or a SYN-ACK.
    pub is_syn: bool,
    /// Whether an identical packet came shortly before or after it, which may be the one that was lost.
    pub has_equal: bool,
    /// How long it took, if it was timed. A lost packet that has a delay came late.
    pub delay: Option<Nanos>,
    /// If it passed, by how much its TTL fell; 0 if that is not known.
    pub hops: u8,
    /// If it passed, whether it arrived in fragments of less than `size`.
    pub was_cut: bool,
    /// If it was lost, whether traffic came back after it.
    pub came_back: bool,
    /// If it was lost, for how long its conversation had been silent; 0 if not for long.
    pub silence: Nanos,
    /// If it was lost and its peer was never heard again, the silence before the first such packet.
    pub died_after: Option<Nanos>,
    /// If it was lost, how many packets its flow has; 0 if that is not known.
    pub flow_packets: u64,
}

/// The silence before a lost packet's conversation died, unless its peer was heard again. `earlier`
/// is what the lost packet before it gave.
pub fn died_after(earlier: Option<Nanos>, hearing: &Hearing) -> Option<Nanos> {
    let is_dead = hearing.testimony.is_two_way && !hearing.testimony.came_back;
    is_dead.then(|| earlier.unwrap_or(hearing.silence))
}

impl Packet {
    /// What a sighting at its first point tells.
    pub fn new(first: &Sighting, time: Time) -> Packet {
        Packet {
            time,
            key: first.key,
            flow: first.flow,
            size: first.ip_len,
            ttl: first.ttl,
            dscp: first.dscp,
            is_fragment: first.is(Sighting::FRAGMENT),
            is_syn: first.is_tcp() && first.control & SYN != 0,
            has_equal: first.is(Sighting::HAS_EQUAL),
            ..Packet::default()
        }
    }

    /// Adds what its conversation tells of its loss.
    pub fn lost_with(self, hearing: &Hearing, flow_packets: u64) -> Packet {
        Packet {
            came_back: hearing.testimony.came_back,
            silence: hearing.silence,
            flow_packets,
            ..self
        }
    }

    pub(super) fn later_by(self, shift: Nanos) -> Packet {
        Packet {
            time: self.time + shift,
            ..self
        }
    }

    /// Adds what its sighting at the second point tells.
    pub fn arriving_as(self, second: &Sighting, delay: Option<Nanos>) -> Packet {
        Packet {
            delay,
            hops: self.ttl.saturating_sub(second.ttl),
            was_cut: second.is(Sighting::FRAGMENT) && second.ip_len < self.size,
            ..self
        }
    }
}

/// Packets that were chosen without regard to their kind or time.
#[derive(Clone, Debug)]
pub struct Sample {
    /// The packets, in order of time.
    pub(super) packets: Vec<Packet>,
    /// How many each stands for.
    pub(super) weight: f64,
}

impl Sample {
    /// Some of `total` packets.
    pub fn new(mut packets: Vec<Packet>, total: u64) -> Sample {
        packets.sort_unstable_by_key(|it| (it.time, it.flow, it.size));
        Sample {
            weight: (total as f64 / packets.len().max(1) as f64).max(1.0),
            packets,
        }
    }

    /// Whether it holds every packet, or so nearly that the absence of one tells.
    pub(super) fn is_whole(&self) -> bool {
        self.weight < 1.1
    }
}

/// Keeps a fair sample of any number of items.
pub struct Reservoir<T> {
    room: usize,
    seen: u64,
    kept: Vec<T>,
}

impl<T> Reservoir<T> {
    /// One that keeps at most `room` items.
    pub fn new(room: usize) -> Reservoir<T> {
        Reservoir {
            room,
            seen: 0,
            kept: Vec::new(),
        }
    }

    /// Offers an item, which is made only if it is kept.
    #[inline]
    pub fn offer(&mut self, item: impl FnOnce() -> T) {
        self.seen += 1;
        if self.kept.len() < self.room {
            return self.kept.push(item());
        }
        let place = (u128::from(scrambled(self.seen)) * u128::from(self.seen)) >> 64;
        if let Some(kept) = self.kept.get_mut(place as usize) {
            *kept = item();
        }
    }

    /// The items that were kept, and how many were offered.
    pub fn finish(self) -> (Vec<T>, u64) {
        (self.kept, self.seen)
    }
}

/// Stands in for a random number, so that equal input gives an equal report.
pub(super) fn scrambled(number: u64) -> u64 {
    // SplitMix64's steps, which leave no trace of the order in numbers that count up.
    let mixed = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

/// Gives the same numbers each time, which look random.
#[derive(Default)]
pub struct Dice(u64);

impl Dice {
    /// Dice whose numbers depend on `seed`.
    pub fn new(seed: u64) -> Dice {
        Dice(seed)
    }

    /// How many tries fail before one with this chance succeeds.
    pub fn failures(&mut self, chance: f64) -> usize {
        match chance >= 1.0 {
            true => 0,
            false => (self.roll().ln() / (-chance).ln_1p()) as usize,
        }
    }

    /// Above 0 and at most 1.
    pub fn roll(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(1);
        ((scrambled(self.0) >> 11) + 1) as f64 / (1u64 << 53) as f64
    }
}

/// All the traffic of one step of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// When the step begins.
    pub start: Time,
    /// When it ends.
    pub end: Time,
    /// The IP bytes that passed.
    pub passed_bytes: u64,
    /// Those that were lost.
    pub lost_bytes: u64,
    /// Whether it ends at the very time of a lost packet.
    pub ends_in_loss: bool,
    /// Whether packets that were in flight at its ends blur both numbers.
    pub is_rough: bool,
}

impl Load {
    /// One step for this and the next.
    pub(super) fn and(self, next: Load) -> Load {
        Load {
            start: self.start,
            passed_bytes: self.passed_bytes.saturating_add(next.passed_bytes),
            lost_bytes: self.lost_bytes.saturating_add(next.lost_bytes),
            is_rough: self.is_rough || next.is_rough,
            ..next
        }
    }
}

/// All that bears on the causes of one direction's loss.
#[derive(Clone, Debug)]
pub struct Case {
    /// The direction.
    pub direction: Direction,
    /// The lost packets.
    pub lost: Sample,
    /// The packets that passed.
    pub passed: Sample,
    /// Resets and ICMP errors that only the first point saw, with their times on the case's clock.
    pub rejections: Vec<Sighting>,
    /// Totals in order of time. They give the rate where the samples are not whole.
    pub load: Vec<Load>,
    /// The path's usual delay at other times than those of the samples, if that is known.
    pub usual_delay: Option<Nanos>,
    /// How much the delays may vary for no other reason than that two clocks took them.
    pub clock_noise: Nanos,
}

impl Case {
    /// The same on a clock that is this far ahead.
    pub(super) fn later_by(mut self, shift: Nanos) -> Case {
        for it in self.lost.packets.iter_mut().chain(&mut self.passed.packets) {
            *it = it.later_by(shift);
        }
        for it in &mut self.rejections {
            it.time = it.time + shift;
        }
        for it in &mut self.load {
            (it.start, it.end) = (it.start + shift, it.end + shift);
        }
        self
    }
}
