//! Adds up the unexpected packets by flow and kind.

use std::cmp::Reverse;

use super::cases::Case;
use crate::model::{Kind, UnexpectedFlow};

/// The largest that are kept.
const MAX_FLOWS: usize = 1000;

#[derive(Default)]
pub(super) struct Unexpected {
    /// Those of the conversation that is being entered.
    open: Vec<UnexpectedFlow>,
    closed: Vec<UnexpectedFlow>,
}

impl Unexpected {
    pub fn enter(&mut self, case: &Case<'_>) {
        let new = UnexpectedFlow {
            direction: case.direction,
            flow: case.sighting.flow,
            kind: Kind::of(case.sighting),
            packets: 1,
        };
        let is_like = |it: &&mut UnexpectedFlow| UnexpectedFlow { packets: 1, ..**it } == new;
        match self.open.iter_mut().find(is_like) {
            Some(known) => known.packets += 1,
            None => self.open.push(new),
        }
    }

    pub fn close_conversation(&mut self) {
        self.closed.append(&mut self.open);
        if self.closed.len() >= 2 * MAX_FLOWS {
            self.keep_largest();
        }
    }

    /// Largest first.
    pub fn finish(mut self) -> Vec<UnexpectedFlow> {
        self.close_conversation();
        self.keep_largest();
        self.closed
    }

    fn keep_largest(&mut self) {
        let order = |it: &UnexpectedFlow| (Reverse(it.packets), it.kind, it.direction, it.flow);
        self.closed.sort_by_key(order);
        self.closed.truncate(MAX_FLOWS);
    }
}
