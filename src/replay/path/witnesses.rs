//! Asks the points further along a path about each hop's leftovers.
//!
//! A packet that a capture missed is missing on the hop before it, and surplus on the hop after.
//! Where two hops have such leftovers, their outer points are compared as one longer pair. Longer
//! and longer pairs follow only while surplus packets stay unexplained, so few are ever needed.

use std::io;

use super::join::join;
use crate::engine::judge::Further;
use crate::model::{ByPoint, Point};
use crate::replay::settle::{Mark, Status, Word};
use crate::replay::sorter::{Sorted, Sorter};
use crate::replay::spool::Spool;
use crate::time::Nanos;

/// One hop's leftovers at one of its points.
#[derive(Default)]
pub(super) struct Questions {
    /// Those that no point is yet known to have seen.
    open: Spool<Mark>,
    has_missing: bool,
    has_surplus: bool,
    /// Whether the next point could settle some, whatever the next hop has.
    has_doubt: bool,
    words: Sorter<Word>,
    has_words: bool,
}

impl Questions {
    pub fn new(marks: &Spool<Mark>) -> io::Result<Questions> {
        let mut questions = Questions::default();
        marks.read(|mark| {
            questions.has_doubt |=
                matches!(mark.status(), Status::Excused | Status::MissingOutside);
            questions.keep_open(mark)
        })?;
        questions.open.put_away()?;
        Ok(questions)
    }

    fn keep_open(&mut self, mark: &Mark) -> io::Result<()> {
        match mark.status() {
            Status::Aside => return Ok(()),
            Status::Surplus => self.has_surplus = true,
            Status::SurplusOutside => {}
            _ => self.has_missing = true,
        }
        self.open.push(*mark)
    }

    /// Whether to compare two points that are `hops` apart and have these questions.
    pub fn call_for_pair(ends: ByPoint<&Questions>, hops: usize) -> bool {
        Point::BOTH.into_iter().any(|point| {
            let (own, other) = (ends[point], ends[point.other()]);
            (own.has_missing && other.has_surplus) || (hops == 2 && own.has_doubt)
        })
    }

    /// Takes the answers from a longer pair's leftovers at the same point. `is_monitored` says which
    /// packets that pair looked for. Returns how many missing ones it shows to have been missed.
    pub fn answer(
        &mut self,
        longer: &Spool<Mark>,
        max_delay: Nanos,
        is_monitored: impl Fn(&Mark) -> bool,
    ) -> io::Result<u64> {
        let open = std::mem::take(&mut self.open);
        (self.has_missing, self.has_surplus) = (false, false);
        let mut missed = 0;
        join(&open, longer, max_delay, |mark, further| {
            let further = if is_monitored(mark) {
                further
            } else {
                Further::Unknown
            };
            let is_news = further == Further::Seen || mark.status() == Status::Excused;
            if let Some(word) = Word::new(mark.sighting, further) {
                self.has_words |= is_news;
                self.words.push(word)?;
            }
            if further != Further::Seen {
                return self.keep_open(mark);
            }
            missed += u64::from(matches!(
                mark.status(),
                Status::Lost | Status::Excused | Status::Missing
            ));
            Ok(())
        })?;
        self.open.put_away()?;
        self.words.put_away()?;
        Ok(missed)
    }

    /// Whether the hop would be judged otherwise for what was said.
    pub fn has_news(&self) -> bool {
        self.has_words
    }

    pub fn into_words(self) -> io::Result<Sorted<Word>> {
        self.words.finish()
    }
}
