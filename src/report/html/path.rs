//! A path of three or more captures.

use std::io::{self, Write};

use super::markup::escape;
use super::verdicts::mood;
use crate::model::{Direction, Hop, Path, PathPoint, Tally};
use crate::report::path::{passage, peculiarities};
use crate::report::words::Count;

fn has_loss(hop: &Hop<'_>) -> bool {
    hop.findings.directions.values().any(|it| it.lost > 0)
}

/// The points from top to bottom, with what each hop did between them.
pub(super) fn drawing(path: &Path, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, r#"<h2>The path</h2><div class="path">"#)?;
    for hop in path.iter() {
        point(hop.upstream, out)?;
        let mut both = Tally::default();
        hop.findings.directions.values().for_each(|it| both += *it);
        writeln!(out, r#"<div class="hop {}">"#, mood(&both))?;
        for (direction, arrow) in Direction::BOTH.into_iter().zip(['↓', '↑']) {
            if direction == Direction::Forward
                || path.hops.iter().any(|it| it.directions[direction].sent > 0)
            {
                let (mood, words) = (
                    mood(&hop.findings.directions[direction]),
                    escape(&passage(hop, direction)),
                );
                writeln!(
                    out,
                    r#"<p><b class="{mood}">{arrow} {}</b> {words}</p>"#,
                    direction.name()
                )?;
            }
        }
        for notice in peculiarities(hop.findings) {
            writeln!(out, r#"<p class="faint">{}</p>"#, escape(&notice.message))?;
        }
        if has_loss(&hop) {
            writeln!(
                out,
                r##"<p><a href="#hop-{}">The evidence</a></p>"##,
                hop.index + 1
            )?;
        }
        writeln!(out, "</div>")?;
    }
    path.points.last().map_or(Ok(()), |last| point(last, out))?;
    writeln!(out, "</div>")
}

fn point(point: &PathPoint, out: &mut impl Write) -> io::Result<()> {
    let missed = match point.missed.values().sum() {
        0 => String::new(),
        missed => format!(
            r#" <span class="faint">its capture missed {}</span>"#,
            Count(missed)
        ),
    };
    writeln!(
        out,
        r#"<div class="point">{}{missed}</div>"#,
        escape(&point.name)
    )
}

/// The evidence of each hop that lost something.
pub(super) fn hops(path: &Path, out: &mut impl Write) -> io::Result<()> {
    for hop in path.iter().filter(has_loss) {
        let (number, name) = (hop.index + 1, escape(&hop.name()));
        writeln!(
            out,
            r#"<h1 class="part" id="hop-{number}">Hop {number}: {name}</h1>"#
        )?;
        super::comparison(hop.findings, out)?;
    }
    Ok(())
}
