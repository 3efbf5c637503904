//! What the page opens with.

use std::io::{self, Write};

use super::markup::{Table, escape};
use crate::model::{Direction, Findings, Tally};
use crate::report::doubts::{remedy, suspect_flow, suspicion};
use crate::report::words::{Count, percent, short_verdict};

/// The class that colours a result. Only loss is red.
pub(super) fn mood(tally: &Tally) -> &'static str {
    match (tally.lost, tally.suspect, tally.received) {
        (1.., ..) => "lossy",
        (0, 1.., _) => "doubtful",
        (0, 0, 0) => "idle",
        (0, 0, _) => "clean",
    }
}

pub(super) fn write(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, r#"<div class="verdicts">"#)?;
    for (direction, tally) in findings.directions.iter() {
        let from = direction.first_point();
        let way = match (findings.knows_directions, direction) {
            (true, _) => format!(
                "{}: {} to {}",
                direction.name(),
                from.name(),
                from.other().name()
            ),
            (false, Direction::Forward) => "both directions".to_owned(),
            (false, Direction::Reverse) => continue,
        };
        let headline = match (tally.lost, tally.suspect, tally.received) {
            (1.., ..) => format!("{} lost", percent(tally.lost, tally.compared())),
            (0, 1.., _) => format!("{} may be lost", Count(tally.suspect)),
            (0, 0, 0) => "Nothing compared".to_owned(),
            (0, 0, _) => "No loss".to_owned(),
        };
        writeln!(
            out,
            r#"<div class="verdict {}"><p>{way}</p><strong>{headline}</strong><p>{}</p></div>"#,
            mood(tally),
            short_verdict(tally)
        )?;
    }
    writeln!(out, "</div>")
}

pub(super) fn suspects(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    for reason in findings.unconfirmed.iter().filter(|it| it.suspect > 0) {
        let [why, remedy] = [&suspicion(reason), remedy(reason.doubt)].map(escape);
        writeln!(
            out,
            r#"<h2>Suspect packets</h2><p>{why}</p><p class="faint">{remedy}</p>"#
        )?;
        let mut table = Table::open(&["Packets"], &["Flow"], out)?;
        for it in &reason.suspect_flows {
            table.row(&[&Count(it.suspect), &suspect_flow(it)])?;
        }
        table.close()?;
    }
    Ok(())
}
