//! What no mechanism explains: `random` if it is even in every way that was tried, or `unexplained`.

use foldhash::HashMap;

use super::chance::{Chance, Counts, quantile};
use super::classes::class_name;
use super::inquiry::{Contrast, FEWEST, Finding, Inquiry, duration, runs, span};
use super::{Load, Packet, flows};
use crate::model::{Cause, Facts};
use crate::time::{Nanos, SECOND, Time};
use crate::units::{Count, Lasting, counted};

/// Fewer losses look even whatever dropped them.
const FEWEST_EVEN: usize = 25;
/// A smaller excess than this is too slight to call uneven, however sure.
const UNEVEN: f64 = 1.5;
const QUARTERS: [f64; 3] = [0.25, 0.5, 0.75];
/// The totals over time show bursts from so many lost packets on.
const FEWEST_FOR_TOTALS: usize = 200;
/// Loss that began or ended is judged by its own time, if that is too long for a burst.
const SHORTEST_SPELL: Nanos = 5 * SECOND;

pub(super) fn rest(inquiry: &mut Inquiry<'_>) -> Finding {
    let when = narrow_to_spell(inquiry).unwrap_or_default();
    let inquiry = &*inquiry;
    let totals = inquiry.totals();
    let said = inquiry.rejections.about(&inquiry.lost);
    let is_few = totals.lost < FEWEST_EVEN || totals.passed < FEWEST_EVEN;
    let by_size = takes_larger(inquiry);
    let pattern = (totals.lost >= FEWEST)
        .then(|| pattern(inquiry, by_size))
        .flatten();
    if is_few || pattern.is_some() {
        let tell = move |packets| {
            let packets = counted(packets, "packet");
            let said = said.sentence();
            match &pattern {
                Some(pattern) => format!(
                    "No known cause fits {packets}, and the loss does not look random: {pattern}.{said}"
                ),
                None => format!(
                    "No cause can be told for {packets}: there are too few to show a pattern.{said}"
                ),
            }
        };
        return Finding::new(
            Cause::Unexplained,
            said.with(Facts::default()),
            |_| true,
            tell,
        );
    }
    let share = inquiry.percent(totals);
    let how = if by_size {
        "time and flows, and more of the larger ones, as by bit errors"
    } else {
        "time, flows and sizes"
    };
    let tell = move |packets| {
        format!(
            "Looks like random loss: {} ({share}) were lost{when} evenly over {how}.",
            counted(packets, "packet"),
        )
    };
    Finding::new(Cause::Random, Facts::default(), |_| true, tell)
        .advising("Check for a bad cable, optic or radio link in the interfaces' error counters.")
}

/// Leaves out what passed before the loss began and after it ended, if it clearly did. Says when.
fn narrow_to_spell(inquiry: &mut Inquiry<'_>) -> Option<String> {
    let (times, lasted) = (span(&inquiry.lost)?, duration(&inquiry.lost));
    let meanwhile = inquiry.counts_during(&times);
    let besides = inquiry.totals().without(meanwhile);
    let is_spell = lasted >= SHORTEST_SPELL
        && meanwhile.lost >= FEWEST_EVEN
        && Chance::of_excess(meanwhile, besides).is_rare();
    is_spell.then(|| {
        inquiry.passed.retain(|it| times.contains(&it.time));
        format!(" for {} from {},", Lasting(lasted), times.start().of_day())
    })
}

/// Whether the larger packets lost clearly more.
fn takes_larger(inquiry: &Inquiry<'_>) -> bool {
    let sizes = QUARTERS
        .into_iter()
        .filter_map(|it| quantile(inquiry.lost.iter().map(|it| it.size), it));
    let mut contrasts = sizes.map(|size| inquiry.contrast(|it| it.size >= size));
    contrasts.any(|it| {
        it.chance().is_rare() && inquiry.share(it.kind) >= UNEVEN * inquiry.share(it.others)
    })
}

/// The clearest way in which the loss is uneven, in words. Bit errors hit a packet in proportion to
/// its size, so if the loss goes `by_size`, that much is even.
fn pattern(inquiry: &Inquiry<'_>, by_size: bool) -> Option<String> {
    let mut kinds = Kinds {
        inquiry,
        by_size,
        clearest: None,
    };
    kinds.try_each(
        |it| inquiry.services.of(&it.flow),
        |service| format!("the packets of {service}"),
    );
    kinds.try_each(
        |it| it.flow.dst,
        |address| format!("the packets to {address}"),
    );
    kinds.try_each(
        |it| it.flow.src,
        |address| format!("the packets from {address}"),
    );
    kinds.try_each(
        |it| it.dscp,
        |dscp| format!("the packets with {}", class_name(dscp)),
    );
    kinds.try_each(
        |it| it.is_syn,
        |is_syn| {
            if is_syn {
                "the SYNs"
            } else {
                "the packets other than SYNs"
            }
            .to_owned()
        },
    );
    for size in QUARTERS
        .into_iter()
        .filter_map(|it| quantile(inquiry.lost.iter().map(|it| it.size), it))
    {
        let name = |is_large| {
            format!(
                "the packets of {} {} bytes",
                if is_large { "at least" } else { "less than" },
                Count(size.into())
            )
        };
        kinds.try_each(|it| it.size >= size, name);
    }
    kinds.try_times();
    let by_kind = kinds.clearest.map(|(_, words)| words);
    by_kind
        .or_else(|| spacing(inquiry).map(str::to_owned))
        .or_else(|| {
            flows::may_be_unequal(inquiry)
                .then(|| "some flows lost far more than others".to_owned())
        })
}

/// Looks for a kind of packet that lost clearly more than the others.
struct Kinds<'a, 'b> {
    inquiry: &'a Inquiry<'b>,
    by_size: bool,
    clearest: Option<(Chance, String)>,
}

impl Kinds<'_, '_> {
    fn try_each<K: Copy + Ord + std::hash::Hash>(
        &mut self,
        kind_of: impl Fn(&Packet) -> K,
        name: impl Fn(K) -> String,
    ) {
        let mut kinds = HashMap::<K, (Counts, u64)>::default();
        for it in &self.inquiry.lost {
            kinds.entry(kind_of(it)).or_default().0.lost += 1;
        }
        for it in &self.inquiry.passed {
            let (counts, bytes) = kinds.entry(kind_of(it)).or_default();
            counts.passed += 1;
            *bytes += u64::from(it.size);
        }
        let (places, all_bytes) = (kinds.len(), kinds.values().map(|it| it.1).sum::<u64>());
        let mut kinds: Vec<_> = kinds.into_iter().filter(|(_, it)| it.0.lost > 1).collect();
        kinds.sort_unstable();
        for (kind, (counts, bytes)) in kinds {
            let mean = |bytes: u64, packets: usize| bytes.max(1) as f64 / packets.max(1) as f64;
            let larger = mean(bytes, counts.passed)
                / mean(all_bytes - bytes, self.inquiry.passed.len() - counts.passed);
            let allowed = if self.by_size && bytes < all_bytes {
                larger.max(1.0)
            } else {
                1.0
            };
            self.try_one(counts, places, allowed, || name(kind));
        }
    }

    /// Stretches from one lost packet to another, with all of them, half, a quarter and so on.
    fn try_times(&mut self) {
        let lost = &self.inquiry.lost;
        for parts in [1, 2, 4, 8, 16]
            .into_iter()
            .filter(|it| lost.len() >= 4 * it)
        {
            let length = lost.len() / parts;
            for stretch in lost.windows(length).step_by(length / 2) {
                let (start, end): (Time, Time) = (stretch[0].time, stretch[length - 1].time);
                let mut counts = self.inquiry.counts_during(&(start..=end));
                // The two at its ends are there by choice.
                counts.lost -= 2;
                let name = || {
                    format!(
                        "the packets in {} from {}",
                        Lasting(end - start),
                        start.of_day()
                    )
                };
                self.try_one(counts, 8 * parts, 1.0, name);
            }
        }
    }

    /// `allowed` is how many times the others' share it may lose by its size.
    fn try_one(
        &mut self,
        kind: Counts,
        places: usize,
        allowed: f64,
        name: impl FnOnce() -> String,
    ) {
        let inquiry = self.inquiry;
        let others = inquiry.totals().without(kind);
        let chance = Contrast { kind, others }.chance() * places as f64;
        // One small kind with a little more does not make a million losses uneven.
        let matters = 20 * kind.lost >= inquiry.lost.len()
            && inquiry.share(kind) >= UNEVEN * allowed * inquiry.share(others);
        let is_clearest = self
            .clearest
            .as_ref()
            .is_none_or(|(best, _)| chance < *best);
        if matters && is_clearest && chance.is_rare() {
            let [kind, others] = [kind, others].map(|it| inquiry.percent(it));
            self.clearest = Some((
                chance,
                format!(
                    "{kind} of {} were lost, against {others} of the others",
                    name()
                ),
            ));
        }
    }
}

/// Whether the losses bunch together, or keep a distance, as independent ones do not.
fn spacing(inquiry: &Inquiry<'_>) -> Option<&'static str> {
    let totals = inquiry.totals();
    let runs: Vec<_> = runs(&inquiry.lost, &inquiry.passed)
        .map(|(before, run)| (before, run.len()))
        .collect();
    let (followers, expected) = (totals.lost - runs.len(), totals.next_lost());
    let is_bunched = followers as f64 >= UNEVEN * expected * totals.lost as f64
        && 10 * followers >= totals.lost
        && Chance::of_hits(followers, totals.lost, expected).is_rare();

    // The passed packets between independent losses vary by their mean times one more.
    let gaps = totals
        .lost
        .checked_sub(1)
        .filter(|it| *it >= FEWEST_EVEN - 1)? as f64;
    let mean = (runs.last()?.0 - runs[0].0) as f64 / gaps;
    let squares: f64 = runs
        .windows(2)
        .map(|it| ((it[1].0 - it[0].0) as f64).powi(2))
        .sum();
    let spread = (squares / gaps - mean * mean) / (mean * (1.0 + mean));
    let noise = (8.0 / gaps.min(totals.passed as f64)).sqrt();
    if is_bunched || totals_are_bunched(inquiry) || spread > burst_spread(noise) {
        Some("it comes in bursts")
    } else if spread < (1.0 - 3.0 * noise).clamp(0.2, 0.6) {
        Some("it comes at regular intervals")
    } else {
        None
    }
}

/// Loss is in bursts if it varies so many times as much as by chance. `noise` is that ratio's error.
fn burst_spread(noise: f64) -> f64 {
    1.0 + (4.0 * noise).max(0.7)
}

/// Sparse samples hide short bursts, but those make the exact totals waver more than chance does.
fn totals_are_bunched(inquiry: &Inquiry<'_>) -> bool {
    let (case, lost) = (inquiry.case, &inquiry.lost);
    // The totals also hold what has been explained.
    if case.passed.is_whole() || lost.len() < FEWEST_FOR_TOTALS.max(case.lost.packets.len()) {
        return false;
    }
    let is_within = |it: &&Load| {
        !it.is_rough && lost[0].time <= it.start && it.end <= lost[lost.len() - 1].time
    };
    let load = || case.load.iter().filter(is_within);
    let sum = |value: &dyn Fn(f64, f64) -> f64| {
        let steps = load().map(|it| {
            (
                it.lost_bytes as f64,
                (it.lost_bytes + it.passed_bytes) as f64,
            )
        });
        steps.map(|(lost, sent)| value(lost, sent)).sum::<f64>()
    };
    let (lost_bytes, sent_bytes) = (sum(&|lost, _| lost), sum(&|_, sent| sent));
    let share = lost_bytes / sent_bytes.max(1.0);
    let sizes = |power| {
        lost.iter()
            .map(|it| f64::from(it.size).powi(power))
            .sum::<f64>()
    };
    let by_chance = lost_bytes * (1.0 - share) * sizes(2) / sizes(1);
    // The fewer losses a step has, the more its square varies.
    let losses = lost.len() as f64 * case.lost.weight;
    let noise = (2.0 / load().count().max(1) as f64 + 6.0 / losses).sqrt();
    sum(&|lost, sent| (lost - share * sent).powi(2)) > burst_spread(noise) * by_chance
}
