//! How often the causes are right, over seeded faults. `--nocapture` shows the figures.

use std::collections::BTreeMap;

use tapdiff::internals::Diagnosis;

use crate::captures;
use crate::network::{KINDS, Run, run, spread};
use crate::support::path::Trace;
use crate::support::seeds;
use crate::support::world::World;

/// With fewer losses than this, `unexplained` is no miss.
const ENOUGH: u64 = 30;

#[derive(Clone, Copy, Debug, Default)]
struct Score {
    runs: u64,
    /// The runs that blamed something that dropped nothing.
    wrong: u64,
    /// The runs with enough losses.
    telling: u64,
    /// Those of them in which each main cause was given most of its packets.
    right: u64,
}

#[derive(Default)]
struct Scores {
    all: Score,
    rows: BTreeMap<String, Score>,
}

/// Gives the causes of a run: each one's name, packets and message.
type Driver = fn(&Run, u64) -> Vec<(String, u64, String)>;

fn replay(run: &Run, _: u64) -> Vec<(String, u64, String)> {
    let report = captures(&run.points).replay(&["--same-time"]);
    let text = |it: &serde_json::Value| it.as_str().unwrap().to_owned();
    let causes = report.list("causes").iter();
    causes
        .map(|it| {
            let packets = it["packets"].as_u64().unwrap();
            (text(&it["cause"]), packets, text(&it["message"]))
        })
        .collect()
}

/// `watch` and `collect` in turn.
fn live(run: &Run, seed: u64) -> Vec<(String, u64, String)> {
    let mut trace = Trace {
        points: run.points.clone(),
        lost: Vec::new(),
    };
    (trace.points[1].iter_mut()).for_each(|it| it.time -= run.offset);
    let world = [World::default(), World::of_probes()];
    let causes = world[(seed / 14 % 2) as usize].run(&trace).causes;
    let name = |it: Diagnosis| (it.cause.name().to_owned(), it.packets, it.message);
    causes.into_iter().map(name).collect()
}

impl Scores {
    fn judge(&mut self, driver: Driver, seed: u64, kinds: &[(&'static str, u64)], row: &str) {
        let run = run(seed, kinds);
        let (faults, mut lost, causes) = (&run.faults, run.lost.clone(), driver(&run, seed));
        let mut named = BTreeMap::<&str, u64>::new();
        for (cause, packets, _) in &causes {
            *named.entry(cause).or_default() += packets;
        }
        // Live, a packet that is only just late may still count as received.
        let uncounted = (lost.values().sum::<u64>()).saturating_sub(named.values().sum());
        lost.entry("late")
            .and_modify(|it| *it = it.saturating_sub(uncounted));
        let (total, most) = (lost.values().sum::<u64>(), lost.values().max());
        if total < 3 {
            return;
        }
        let is_wrong = named
            .keys()
            .any(|it| *it != "unexplained" && !lost.contains_key(it));
        let mut main = lost
            .iter()
            .filter(|it| *it.1 >= ENOUGH || Some(it.1) == most);
        let is_right = main.all(|(cause, count)| 2 * named.get(cause).unwrap_or(&0) > *count);
        let is_telling = total >= ENOUGH;
        if is_wrong || is_telling && !is_right {
            let verdict = if is_wrong { "wrong" } else { "missed" };
            let sent = run.points[0].iter().filter(|it| it.direction == 0).count();
            println!("{verdict}, seed {seed}: {lost:?} of {sent} named {named:?}; {faults:.3?}");
            for same in causes.chunk_by(|one, other| one.0 == other.0) {
                println!("    {}", same[0].2);
            }
        }
        let size = format!(
            "from {:>7} lost",
            [3, 30, 300, 3000, 30_000]
                .iter()
                .rfind(|it| total >= **it)
                .unwrap()
        );
        for row in [row, &size] {
            self.rows
                .entry(row.to_owned())
                .or_default()
                .add(is_wrong, is_telling, is_right);
        }
        self.all.add(is_wrong, is_telling, is_right);
    }

    fn print(&self) {
        for (row, it) in self
            .rows
            .iter()
            .map(|(row, it)| (row.as_str(), it))
            .chain([("all", &self.all)])
        {
            println!(
                "{row:<20} wrong in {:>3} of {:>4}, right in {:>4} of {:>4}",
                it.wrong, it.runs, it.right, it.telling
            );
        }
    }
}

impl Score {
    #[track_caller]
    fn assert_percentages(self, most_wrong: u64, least_right: u64) {
        assert!(100 * self.wrong <= most_wrong * self.runs, "{self:?}");
        assert!(100 * self.right >= least_right * self.telling, "{self:?}");
        assert!(self.telling > 0);
    }

    fn add(&mut self, is_wrong: bool, is_telling: bool, is_right: bool) {
        self.runs += 1;
        self.wrong += u64::from(is_wrong);
        self.telling += u64::from(is_telling);
        self.right += u64::from(is_telling && is_right);
    }
}

fn is_wide() -> bool {
    std::env::var_os("TAPDIFF_SEEDS").is_some()
}

/// From 3 to 100,000. The few large runs take most of the time, so the quick form has one in 14.
fn losses(seed: u64, is_wide: bool, rng: &mut fastrand::Rng) -> f64 {
    spread(
        rng,
        3.0,
        if is_wide || seed.is_multiple_of(15) {
            100_000.0
        } else {
            500.0
        },
    )
}

fn score_faults(driver: Driver, seeds: impl IntoIterator<Item = u64>, is_wide: bool) -> Score {
    let mut scores = Scores::default();
    for seed in seeds {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let (kind, lost) = (
            KINDS[seed as usize % KINDS.len()],
            losses(seed, is_wide, &mut rng),
        );
        // Every third run has a second fault, which is random loss in half of them.
        let second = KINDS[if rng.bool() {
            0
        } else {
            rng.usize(1..KINDS.len() - 1)
        }];
        let part = 0.2 + 0.6 * rng.f64();
        let count = |part: f64| (lost * part).ceil() as u64;
        match seed % 3 == 2 && second != kind && kind != "unexplained" {
            true => scores.judge(
                driver,
                seed,
                &[(kind, count(part)), (second, count(1.0 - part))],
                "two faults",
            ),
            false => scores.judge(driver, seed, &[(kind, count(1.0))], kind),
        }
    }
    scores.print();
    scores.all
}

fn score_random_loss(driver: Driver) -> Score {
    let mut scores = Scores::default();
    for seed in seeds(100) {
        let lost = losses(
            seed,
            is_wide(),
            &mut fastrand::Rng::with_seed(seed ^ 0x5eed),
        );
        scores.judge(driver, seed | 1 << 32, &[("random", lost as u64)], "random");
    }
    scores.print();
    scores.all
}

#[test]
fn single_and_mixed_faults_get_their_causes() {
    score_faults(replay, seeds(126), is_wide()).assert_percentages(2, 90);
}

#[test]
fn random_loss_gets_no_other_cause() {
    score_random_loss(replay).assert_percentages(1, 90);
}

/// Live has only samples of what passed, and of what was lost where a table overflows.
#[test]
fn live_faults_get_their_causes() {
    let most_wrong = if is_wide() { 4 } else { 2 };
    score_faults(live, seeds(126), is_wide()).assert_percentages(most_wrong, 88);
}

/// A long stall, short bursts at a high rate, a thousand idle conversations, an outage and a queue
/// that overflow the tables while TCP resends, a blocked host and a dead member in sparse samples,
/// and an idle timeout that outlasts the evidence.
#[test]
fn live_causes_hold_where_only_samples_are_kept() {
    let seeds = [1003, 1021, 1126, 1086, 1074, 1236, 1342, 1208];
    let score = score_faults(live, seeds, true);
    assert_eq!((score.wrong, score.right), (0, seeds.len() as u64));
}

#[test]
fn live_random_loss_gets_no_other_cause() {
    score_random_loss(live).assert_percentages(1, 90);
}
