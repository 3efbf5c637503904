//! Pairs identical packets, which only their times tell apart.

use crate::time::Time;

/// One point's copies of a packet, in order: when each was seen, and the caller's number for it.
pub type Timed = Vec<(Time, usize)>;

/// While more copies are to come, the likelier pairing may leave this many more for later.
const IN_FLIGHT: usize = 64;

/// Which of the two points' copies are one passage. `is_timely` says whether two can be, and
/// `goes_on` that more copies will come.
pub fn pair_equals(
    sides: &[Timed; 2],
    is_timely: impl Fn(usize, usize) -> bool + Copy,
    goes_on: bool,
) -> Vec<[usize; 2]> {
    let most = first_come(sides, is_timely);
    if most.is_empty() || sides[0].len() == sides[1].len() {
        return most;
    }
    let likelier = nearest(sides, is_timely);
    let spared = if goes_on { IN_FLIGHT } else { 0 };
    if likelier.len() + spared >= most.len() {
        likelier
    } else {
        most
    }
}

/// As many pairs as there can be.
fn first_come(
    [up, down]: &[Timed; 2],
    is_timely: impl Fn(usize, usize) -> bool,
) -> Vec<[usize; 2]> {
    let (mut up, mut down) = (up.iter().peekable(), down.iter().peekable());
    let mut pairs = Vec::new();
    while let (Some(&&one), Some(&&other)) = (up.peek(), down.peek()) {
        if is_timely(one.1, other.1) {
            pairs.push([one.1, other.1]);
            up.next();
            down.next();
        } else if one.0 <= other.0 {
            up.next();
        } else {
            down.next();
        }
    }
    pairs
}

/// Pairs each of the fewer with the nearest of the more, which tells which copies went missing.
fn nearest(sides: &[Timed; 2], is_timely: impl Fn(usize, usize) -> bool) -> Vec<[usize; 2]> {
    let fewer_at = usize::from(sides[1].len() < sides[0].len());
    let (fewer, more) = (&sides[fewer_at], &sides[1 - fewer_at]);
    let mut spare = more.len() - fewer.len();
    let mut next = 0;
    let mut pairs = Vec::new();
    for &(time, index) in fewer {
        let distance = |at: usize| (more[at].0 - time).abs();
        while spare > 0 && (distance(next + 1) < distance(next) || more[next + 1].0 < time) {
            (next, spare) = (next + 1, spare - 1);
        }
        let pair = if fewer_at == 0 {
            [index, more[next].1]
        } else {
            [more[next].1, index]
        };
        pairs.extend(is_timely(pair[0], pair[1]).then_some(pair));
        next += 1;
    }
    pairs
}
