//! How often the causes are right, over seeded faults. `--nocapture` shows the figures.

use std::collections::BTreeMap;

use crate::captures;
use crate::network::{KINDS, Run, run, spread};
use crate::support::seeds;

/// With fewer losses than this, `unexplained` is no miss.
const ENOUGH: u64 = 30;

#[derive(Clone, Copy, Default)]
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

impl Scores {
    fn judge(&mut self, seed: u64, kinds: &[(&'static str, u64)], row: &str) {
        let Run {
            points,
            faults,
            lost,
        } = run(seed, kinds);
        let report = captures(&points).replay(&["--same-time"]);
        let mut named = BTreeMap::<&str, u64>::new();
        for it in report.list("causes") {
            *named.entry(it["cause"].as_str().unwrap()).or_default() +=
                it["packets"].as_u64().unwrap();
        }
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
            let sent = report.counts("sent")[0];
            println!("{verdict}, seed {seed}: {lost:?} of {sent} named {named:?}; {faults:.3?}");
            for it in report.list("causes") {
                println!("    {}", it["message"].as_str().unwrap());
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
    fn add(&mut self, is_wrong: bool, is_telling: bool, is_right: bool) {
        self.runs += 1;
        self.wrong += u64::from(is_wrong);
        self.telling += u64::from(is_telling);
        self.right += u64::from(is_telling && is_right);
    }
}

/// From 3 to 100,000. The few large runs take most of the time, so the quick form has one in 14.
fn losses(seed: u64, rng: &mut fastrand::Rng) -> f64 {
    let is_wide = std::env::var_os("TAPDIFF_SEEDS").is_some();
    spread(
        rng,
        3.0,
        if is_wide || seed % 15 == 0 {
            100_000.0
        } else {
            500.0
        },
    )
}

#[test]
fn single_and_mixed_faults_get_their_causes() {
    let mut scores = Scores::default();
    for seed in seeds(126) {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let (kind, lost) = (KINDS[seed as usize % KINDS.len()], losses(seed, &mut rng));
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
                seed,
                &[(kind, count(part)), (second, count(1.0 - part))],
                "two faults",
            ),
            false => scores.judge(seed, &[(kind, count(1.0))], kind),
        }
    }
    scores.print();
    let Score {
        runs,
        wrong,
        telling,
        right,
    } = scores.all;
    assert!(100 * wrong <= 2 * runs, "wrong in {wrong} of {runs}");
    assert!(
        10 * right >= 9 * telling && telling > 0,
        "right in {right} of {telling}"
    );
}

#[test]
fn random_loss_gets_no_other_cause() {
    let mut scores = Scores::default();
    for seed in seeds(100) {
        let lost = losses(seed, &mut fastrand::Rng::with_seed(seed ^ 0x5eed));
        scores.judge(seed | 1 << 32, &[("random", lost as u64)], "random");
    }
    scores.print();
    let Score { runs, wrong, .. } = scores.all;
    assert!(
        100 * wrong <= runs && runs > 0,
        "wrong in {wrong} of {runs}"
    );
}
