//! The flows and services that something happened to.

use std::io::{self, Write};

use super::markup::{Table, escape};
use crate::model::Findings;
use crate::report::doubts::aside;
use crate::report::sufferers::{Sufferers, sent_and_share, service_name};
use crate::report::words::{Count, flow_name, percent};
use crate::units::counted;

const MAX_ROWS: usize = 50;
const SHARES: [&str; 3] = ["Lost", "Of sent", "Share"];

pub(super) fn sufferers(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let Sufferers {
        services,
        flows,
        more,
    } = Sufferers::of(findings, MAX_ROWS)?;
    if !services.is_empty() {
        writeln!(out, "<h2>Services that lost packets</h2>")?;
        let mut table = Table::open(&SHARES, &["Direction", "Service"], out)?;
        for it in services {
            let share = percent(it.lost, it.compared);
            table.row(&[
                &Count(it.lost),
                &Count(it.sent),
                &share,
                &it.direction.name(),
                &service_name(it),
            ])?;
        }
        table.close()?;
    }
    if !flows.is_empty() {
        writeln!(out, "<h2>Flows that lost packets</h2>")?;
        let mut table = Table::open(&SHARES, &["Direction", "Flow"], out)?;
        for it in &flows {
            let (sent, share) = sent_and_share(it);
            table.row(&[
                &Count(it.packets),
                &sent,
                &share,
                &it.direction.name(),
                &flow_name(it),
            ])?;
        }
        table.close()?;
    }
    match more {
        0 => Ok(()),
        more => writeln!(
            out,
            r#"<p class="faint">And {}.</p>"#,
            counted(more, "more flow")
        ),
    }
}

pub(super) fn inner_flows(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    if findings.inner_flows.is_empty() {
        return Ok(());
    }
    writeln!(out, "<h2>Inside the tunnels</h2>")?;
    let mut table = Table::open(&["Lost"], &["Direction", "Flow"], out)?;
    for it in findings.inner_flows.iter().take(MAX_ROWS) {
        table.row(&[&Count(it.packets), &it.direction.name(), &it.flow])?;
    }
    table.close()
}

pub(super) fn unexpected(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    if findings.unexpected_flows.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        r#"<h2>Unexpected packets</h2><p class="faint">Only their second point saw them.</p>"#
    )?;
    let mut table = Table::open(&["Packets"], &["Direction", "Kind", "Flow"], out)?;
    for it in findings.unexpected_flows.iter().take(MAX_ROWS) {
        table.row(&[
            &Count(it.packets),
            &it.direction.name(),
            &it.kind.description(),
            &it.flow,
        ])?;
    }
    table.close()
}

pub(super) fn not_compared(findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let reasons = findings
        .unconfirmed
        .iter()
        .filter_map(|it| Some((aside(it)?, it)));
    for (index, (line, reason)) in reasons.enumerate() {
        let heading = if index == 0 {
            "<h2>Not compared</h2>"
        } else {
            ""
        };
        writeln!(
            out,
            "{heading}<details><summary>{}</summary>",
            escape(&line)
        )?;
        let mut table = Table::open(&["Packets"], &["Seen only", "Largest flows"], out)?;
        for it in reason.flows.iter().filter(|it| it.packets > it.suspect) {
            table.row(&[
                &Count(it.packets - it.suspect),
                &it.seen_at.name(),
                &it.flow,
            ])?;
        }
        table.close()?;
        writeln!(out, "</details>")?;
    }
    Ok(())
}
