//! Where a packet is seen, and which way it travels.

use serde::{Deserialize, Serialize};

use super::OneOfTwo;

/// One of the two places where packets are captured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Point {
    /// Where forward traffic passes first.
    Upstream,
    /// Where forward traffic passes second.
    Downstream,
}

impl Point {
    /// Both points, in index order.
    pub const BOTH: [Point; 2] = [Point::Upstream, Point::Downstream];

    /// The name in reports and labels.
    pub fn name(self) -> &'static str {
        ["upstream", "downstream"][self as usize]
    }

    /// The opposite point.
    pub fn other(self) -> Point {
        Point::BOTH[1 - self as usize]
    }
}

/// Which way a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// Upstream, then downstream.
    Forward,
    /// Downstream, then upstream.
    Reverse,
}

impl Direction {
    /// Both directions, in index order.
    pub const BOTH: [Direction; 2] = [Direction::Forward, Direction::Reverse];

    /// The name in reports and labels.
    pub fn name(self) -> &'static str {
        ["forward", "reverse"][self as usize]
    }

    /// The point that this traffic passes first.
    pub fn first_point(self) -> Point {
        Point::BOTH[self as usize]
    }

    /// The traffic that passes `point` first.
    pub fn starting_at(point: Point) -> Direction {
        Direction::BOTH[point as usize]
    }

    /// Which of its points `point` is to this traffic.
    pub fn side_of(self, point: Point) -> Side {
        Side::BOTH[usize::from(point != self.first_point())]
    }

    /// The point that this traffic passes first, or second.
    pub fn point_at(self, side: Side) -> Point {
        Point::BOTH[self as usize ^ side as usize]
    }

    /// 1 forward, and -1 in reverse.
    pub fn sign(self) -> i64 {
        [1, -1][self as usize]
    }

    /// Reverse for a negative number, else forward.
    pub fn of_sign(number: i64) -> Direction {
        Direction::BOTH[usize::from(number < 0)]
    }

    /// The other way.
    pub fn opposite(self) -> Direction {
        Direction::BOTH[1 - self as usize]
    }
}

/// A point as one direction's traffic meets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Side {
    /// The one that it passes first.
    First,
    /// The one that it passes second.
    Second,
}

impl Side {
    /// Both sides, in index order.
    pub const BOTH: [Side; 2] = [Side::First, Side::Second];

    /// The opposite side.
    pub fn other(self) -> Side {
        Side::BOTH[1 - self as usize]
    }
}

macro_rules! one_of_two {
    ($($name:ident),*) => {$(
        impl OneOfTwo for $name {
            const BOTH: [$name; 2] = $name::BOTH;

            #[inline(always)]
            fn index(self) -> usize {
                self as usize
            }
        }
    )*};
}
one_of_two!(Point, Direction, Side);
