//! Compares three or more captures along a path.
//!
//! What identifies a packet can differ from hop to hop, so each hop is a pair of its own, and so is
//! the whole path. [`witnesses`] then finds the packets that a capture in the middle merely missed,
//! and the hops beside it are judged again.

mod join;
mod names;
mod order;
mod warnings;
mod witnesses;

use anyhow::Context;

use self::names::Names;
pub(super) use self::order::Bearing;
use self::witnesses::Questions;
use super::pair::{self, Neighbours, Pair};
use super::settle::{Mark, Word};
use super::sorter::Sorted;
use super::{Options, Progress, TEMPORARY_FILE};
use crate::capture::Input;
use crate::model::{ByDirection, ByPoint, DelayBasis, Direction, Findings, Path, PathPoint, Point};
use crate::packet::{Address, Skip, SkipCounts};
use crate::time::Nanos;

/// Compares pairs of a path's points.
struct Survey<'a> {
    inputs: &'a [Input],
    options: &'a Options,
    progress: Progress<'a>,
    /// That of the whole path.
    whole: Option<Bearing>,
    /// Those of the hops so far.
    bearings: Vec<Bearing>,
    names: Names,
}

/// Gives the result from the first point to the last, with its [`Path`].
pub(super) fn compare(
    inputs: &[Input],
    names: &[String],
    options: &Options,
    progress: Progress<'_>,
) -> anyhow::Result<Findings> {
    let last = inputs.len() - 1;
    let mut survey = Survey {
        inputs,
        options,
        progress,
        whole: None,
        bearings: Vec::new(),
        names: Names::default(),
    };
    let Pair {
        findings: whole,
        bearing,
        ..
    } = survey.pair([0, last], None)?;
    survey.whole = Some(bearing);

    let (mut hops, mut questions) = (Vec::new(), Vec::new());
    for hop in 0..last {
        let pair = survey.pair([hop, hop + 1], None)?;
        let [up, down] = pair.marks.each_ref().map(Questions::new).into_array();
        questions.push(ByPoint::new(
            up.context(TEMPORARY_FILE)?,
            down.context(TEMPORARY_FILE)?,
        ));
        survey.names.extend(&pair.translations);
        survey.bearings.push(pair.bearing);
        hops.push(pair.findings);
    }
    let missed = survey.ask_witnesses(&hops, &mut questions)?;
    for (hop, questions) in questions.into_iter().enumerate() {
        if questions.values().any(Questions::has_news) {
            let [up, down] = questions.map(Questions::into_words).into_array();
            let words = ByPoint::new(up.context(TEMPORARY_FILE)?, down.context(TEMPORARY_FILE)?);
            hops[hop] = survey.pair([hop, hop + 1], Some(&words))?.findings;
        }
    }

    let wrong_order = order::check(names, &hops, &survey.bearings);
    let offsets = hops.iter().scan(0, |sum: &mut Nanos, hop| {
        let differing = hop.clock.filter(|it| it.basis != DelayBasis::SameClock);
        *sum = sum.saturating_add(differing.map_or(0, |it| it.offset));
        Some(*sum)
    });
    let points = names.iter().zip(missed).zip([0].into_iter().chain(offsets));
    let points = points
        .map(|((name, missed), clock_offset)| PathPoint {
            name: name.clone(),
            missed,
            clock_offset,
        })
        .collect();
    let renamed = |(hop, findings)| survey.names.apply(findings, [hop, hop + 1]);
    let path = Path {
        points,
        hops: hops.into_iter().enumerate().map(renamed).collect(),
    };
    let whole = survey.names.apply(whole, [0, last]);
    let warnings = wrong_order
        .into_iter()
        .chain(warnings::of(&whole, &path))
        .collect();
    Ok(Findings {
        warnings,
        path: Some(path),
        ..whole
    })
}

impl Survey<'_> {
    fn pair(
        &mut self,
        [first, last]: [usize; 2],
        words: Option<&ByPoint<Sorted<Word>>>,
    ) -> anyhow::Result<Pair> {
        let (known, point) = match first.checked_sub(1) {
            Some(hop) => (self.bearings.get(hop), Point::Downstream),
            None => (self.whole.as_ref(), Point::Upstream),
        };
        let sides = known.and_then(|it| Some(&it.sides.as_ref()?[point]));
        let mut options = self.options.clone();
        // The user's networks are those of the first point.
        if self.names.change_before(first) {
            options.settings.upstream_nets.clear();
        }
        let inputs = ByPoint::new(first, last).map(|point| self.inputs[point].clone());
        pair::compare(
            &inputs,
            &options,
            Some(Neighbours { sides, words }),
            self.progress,
        )
    }

    /// Returns how many packets each point's capture missed.
    fn ask_witnesses(
        &mut self,
        hops: &[Findings],
        questions: &mut [ByPoint<Questions>],
    ) -> anyhow::Result<Vec<ByDirection<u64>>> {
        let mut missed = vec![ByDirection::default(); self.inputs.len()];
        let pairs = (2..=hops.len())
            .flat_map(|length| (length..=hops.len()).map(move |last| [last - length, last]));
        for [first, last] in pairs {
            let outer_hops = ByPoint::new(first, last - 1);
            if !Questions::call_for_pair(
                ByPoint::from_fn(|point| &questions[outer_hops[point]][point]),
                last - first,
            ) {
                continue;
            }
            let longer = self.pair([first, last], None)?;
            for ((point, &hop), direction) in outer_hops.iter().zip(Direction::BOTH) {
                let skipped =
                    |findings: &Findings| groups_skipped(&findings.captures[point].skipped);
                let follows_groups = skipped(&longer.findings) <= skipped(&hops[hop]);
                let is_monitored =
                    |mark: &Mark| follows_groups || !may_be_group(mark.sighting.flow.dst);
                let count = questions[hop][point]
                    .answer(&longer.marks[point], self.options.max_delay, is_monitored)
                    .context(TEMPORARY_FILE)?;
                missed[first + 1..last]
                    .iter_mut()
                    .for_each(|it| it[direction] += count);
            }
        }
        Ok(missed)
    }
}

/// Multicast and broadcast are monitored only where they are seen to cross.
fn groups_skipped(skipped: &SkipCounts) -> u64 {
    skipped[Skip::Multicast as usize] + skipped[Skip::Broadcast as usize]
}

fn may_be_group(address: Address) -> bool {
    match address.into() {
        std::net::IpAddr::V4(v4) => v4.is_multicast() || v4.octets()[3] == u8::MAX,
        std::net::IpAddr::V6(v6) => v6.is_multicast(),
    }
}
