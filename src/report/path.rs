//! A path of three or more captures, for a terminal.

use std::io::{self, Write};

use super::words::{Count, percent, printable};
use crate::model::{Cause, DelayBasis, Direction, Findings, Hop, Notice, Path, PathPoint};
use crate::time::Span;

/// Draws the points from top to bottom, with what each hop did between them.
pub(super) fn diagram(path: &Path, out: &mut impl Write) -> io::Result<()> {
    writeln!(out)?;
    for hop in path.iter() {
        writeln!(out, "{}", point(hop.upstream))?;
        let has_loss = hop.findings.directions.values().any(|it| it.lost > 0);
        let line = if has_loss { '┃' } else { '│' };
        for (direction, arrow) in Direction::BOTH.into_iter().zip(['↓', '↑']) {
            let has_traffic = path.hops.iter().any(|it| it.directions[direction].sent > 0);
            if has_traffic || direction == Direction::Forward {
                let name = direction.name();
                writeln!(out, "  {line} {arrow} {name}  {}", passage(hop, direction))?;
            }
        }
        for notice in peculiarities(hop.findings) {
            writeln!(out, "  {line} {}", notice.message)?;
        }
    }
    path.points
        .last()
        .map_or(Ok(()), |last| writeln!(out, "{}", point(last)))
}

fn point(point: &PathPoint) -> String {
    let name = printable(&point.name);
    match point.missed.values().sum() {
        0 => name,
        missed => format!("{name} (its capture missed {})", Count(missed)),
    }
}

/// What became of one direction's packets on a hop, in a few words.
pub(super) fn passage(hop: Hop<'_>, direction: Direction) -> String {
    let tally = &hop.findings.directions[direction];
    let (lost, compared) = (tally.lost, tally.compared());
    let mut parts = vec![match (lost, compared) {
        (_, 0) => "nothing compared".to_owned(),
        (0, _) => format!("none lost of {}", Count(compared)),
        _ => format!(
            "{} lost of {} ({})",
            Count(lost),
            Count(compared),
            percent(lost, compared)
        ),
    }];
    if hop.may_be_lost_later(direction) {
        parts.push("perhaps on the next hop".to_owned());
    }
    let others = [
        (tally.suspect, "suspect"),
        (tally.altered, "altered"),
        (tally.unexpected, "unexpected"),
    ];
    let others = others.into_iter().filter(|(count, _)| *count > 0);
    parts.extend(others.map(|(count, name)| format!("{} {name}", Count(count))));
    parts.extend(delay(hop.findings, direction));
    let causes = hop
        .findings
        .causes
        .iter()
        .filter(|it| it.direction == direction && it.cause != Cause::Unexplained);
    let mut causes: Vec<_> = causes.map(|it| it.cause.name()).collect();
    causes.dedup();
    if !causes.is_empty() {
        parts.push(format!("likely cause: {}", causes.join(" and ")));
    }
    parts.join(", ")
}

fn delay(findings: &Findings, direction: Direction) -> Option<String> {
    let median = Span(findings.delays[direction]?.median);
    Some(match findings.clock?.basis {
        DelayBasis::SameClock => format!("delay {median}"),
        DelayBasis::Symmetric => format!("delay about {median}"),
        DelayBasis::AboveFastest => format!("delay {median} above the fastest"),
    })
}

/// What was detected on a hop, but for what is true of a plain one.
pub(super) fn peculiarities(findings: &Findings) -> impl Iterator<Item = &Notice> {
    let clocks_agree = findings
        .clock
        .is_none_or(|it| it.basis == DelayBasis::SameClock);
    findings.detected.iter().filter(move |it| match it.code {
        "direction" => !findings.knows_directions,
        "clock" => !clocks_agree,
        _ => true,
    })
}
