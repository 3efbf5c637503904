//! Joins a hop's leftovers at one point with those of a longer pair that has the same point.
//!
//! What the hop lacks and the longer pair does not was seen further on. Both pairs read the same
//! file, so frame numbers join them, whatever each took for a packet's identity. Only among
//! identical packets and a capture's copies may they have picked different frames.

use std::collections::VecDeque;
use std::io;

use bytemuck::{Pod, Zeroable};

use crate::engine::judge::Further;
use crate::packet::{Role, Sighting};
use crate::replay::settle::{Mark, Status};
use crate::replay::sorter::{Record, Sorted, Sorter};
use crate::replay::spool::Spool;
use crate::time::{Nanos, Time};

/// Marks that are compared at once. Only a stream of like packets has more.
const MAX_GROUP: usize = 1 << 13;
/// The like packets that are tried for one mark.
const MAX_TRIED: usize = 256;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    /// What it is joined on.
    name: [u64; 2],
    mark: Mark,
    /// 1 if it is the longer pair's.
    is_longer: u64,
}

impl Record for Entry {
    type Order = ([u64; 2], Time, u32);
    fn order(&self) -> Self::Order {
        (self.name, self.mark.sighting.time, self.mark.sighting.seq)
    }
}

/// Tells `each` what the longer pair says of every one of the hop's marks.
pub(super) fn join(
    hop: &Spool<Mark>,
    longer: &Spool<Mark>,
    max_delay: Nanos,
    mut each: impl FnMut(&Mark, Further) -> io::Result<()>,
) -> io::Result<()> {
    let mut by_frame = Sorter::default();
    for (marks, is_longer) in [(hop, 0), (longer, 1)] {
        marks.read(|&mark| {
            by_frame.push(Entry {
                name: [mark.sighting.frame, 0],
                mark,
                is_longer,
            })
        })?;
    }
    let mut by_content = Sorter::default();
    let mut try_again = |mark: Mark, is_longer| {
        let name = [mark.sighting.content, mark.sighting.seq.into()];
        by_content.push(Entry {
            name,
            mark,
            is_longer,
        })
    };
    groups(&by_frame.finish()?, |own, mut others| {
        let mut is_used = vec![false; others.len()];
        for mark in own {
            let mut candidates = others.iter().zip(&mut is_used);
            match candidates
                .find(|(other, is_used)| is_same_part(&mark.sighting, &other.sighting, **is_used))
            {
                Some((other, is_used)) => {
                    *is_used = true;
                    each(&mark, further(other))?;
                }
                None => try_again(mark, 0)?,
            }
        }
        let mut unused = others
            .drain(..)
            .zip(is_used)
            .filter(|(_, is_used)| !is_used);
        unused.try_for_each(|(other, _)| try_again(other, 1))
    })?;
    groups(&by_content.finish()?, |own, mut others| {
        own.iter().try_for_each(|mark| {
            let time = mark.sighting.time;
            while others
                .front()
                .is_some_and(|it| it.sighting.time < time - max_delay)
            {
                others.pop_front();
            }
            let mut near = others
                .iter()
                .take(MAX_TRIED)
                .take_while(|it| it.sighting.time <= time + max_delay);
            let found = near.position(|other| is_interchangeable(&mark.sighting, &other.sighting));
            each(
                mark,
                found
                    .and_then(|it| others.remove(it))
                    .map_or(Further::Seen, |it| further(&it)),
            )
        })
    })
}

/// Shows `each` the hop's marks and the longer pair's that share a name, in order of time.
fn groups(
    entries: &Sorted<Entry>,
    mut each: impl FnMut(Vec<Mark>, VecDeque<Mark>) -> io::Result<()>,
) -> io::Result<()> {
    let (mut name, mut own, mut others) = (None, Vec::new(), VecDeque::new());
    for entry in entries.iter() {
        let entry = entry?;
        if name.replace(entry.name) != Some(entry.name) || own.len() + others.len() == MAX_GROUP {
            each(std::mem::take(&mut own), std::mem::take(&mut others))?;
        }
        match entry.is_longer {
            0 => own.push(entry.mark),
            _ => others.push_back(entry.mark),
        }
    }
    each(own, others)
}

fn further(longer: &Mark) -> Further {
    match longer.status() {
        Status::Lost => Further::Lost,
        _ => Further::Unknown,
    }
}

/// Whether two leftovers of one frame can be the same part of it.
fn is_same_part(one: &Sighting, other: &Sighting, other_is_used: bool) -> bool {
    let overlaps = |one: &Sighting, other: &Sighting| {
        other.seq.wrapping_sub(one.seq) < one.stream_len().max(1)
    };
    match one.role() {
        // One pair looked inside a tunnel, and the other did not.
        _ if one.flow != other.flow => true,
        Role::Segment => overlaps(one, other) || overlaps(other, one),
        _ => !other_is_used,
    }
}

/// Whether two frames with the same content are identical packets, or copies of one.
fn is_interchangeable(one: &Sighting, other: &Sighting) -> bool {
    let has_equals = one.is(Sighting::HAS_EQUAL) || other.is(Sighting::HAS_EQUAL);
    let is_copy =
        one.id == other.id && (one.id != 0 || one.flow == other.flow) && one.ack == other.ack;
    is_copy || (has_equals && one.key == other.key)
}
