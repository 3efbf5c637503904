//! What limits the result of a path.

use crate::model::{Direction, Findings, Hop, Notice, Path, Point};

/// The path's own warnings, then those of its pairs, each once.
pub(super) fn of(whole: &Findings, path: &Path) -> Vec<Notice> {
    let mut warnings: Vec<Notice> = path
        .iter()
        .find_map(one_after_another)
        .into_iter()
        .collect();
    let mut missing = Vec::new();
    for (point, hop) in path.points.iter().zip(path.iter()) {
        if let missed @ 1.. = point.missed.values().sum::<u64>() {
            let name = &point.name;
            let message = format!(
                "the capture at {name} missed {missed} packets that were seen on both sides of it; they are not lost"
            );
            warnings.push(Notice::new("capture_missed", message));
            missing.push(&hop.findings.captures[Point::Upstream].name);
        }
    }
    for hop in path.iter() {
        let early = Direction::BOTH
            .into_iter()
            .filter(|&it| hop.may_be_lost_later(it));
        warnings.extend(early.map(|direction| counted_early(hop, direction)));
    }
    let hops = path.iter().map(|hop| (hop.findings, Some(hop.name())));
    for (findings, hop) in hops.chain([(whole, None)]) {
        for notice in &findings.warnings {
            let file = findings
                .captures
                .values()
                .map(|it| &it.name)
                .find(|name| notice.message.starts_with(*name));
            let message = match (file, &hop) {
                (None, Some(hop)) => format!("{hop}: {}", notice.message),
                _ => notice.message.clone(),
            };
            // A pair can only guess what the path has counted.
            let is_counted =
                notice.code == "capture_missed" && file.is_some_and(|it| missing.contains(&it));
            let is_said_of_hop =
                |it: &Notice| file.is_none() && hop.is_none() && it.code == notice.code;
            if !is_counted
                && !warnings
                    .iter()
                    .any(|it| it.message == message || is_said_of_hop(it))
            {
                warnings.push(Notice::new(notice.code, message));
            }
        }
    }
    warnings
}

fn counted_early(hop: Hop<'_>, direction: Direction) -> Notice {
    let lost = hop.findings.directions[direction].lost;
    let message = format!(
        "{}: its {} loss of {lost} may belong to the next hop, since the capture between them missed packets",
        hop.name(),
        direction.name()
    );
    Notice::new("hop_uncertain", message)
}

/// A rotated set whose pattern the shell expanded looks like a path.
fn one_after_another(hop: Hop<'_>) -> Option<Notice> {
    let [up, down] = hop
        .findings
        .captures
        .each_ref()
        .map(|it| it.span)
        .into_array();
    let ((up_start, up_end), (down_start, down_end)) = (up?, down?);
    let shares_nothing = hop.findings.directions.values().all(|it| it.received == 0);
    let message = format!(
        "{} and {} are of different times and share no packets; to read several files as one point, \
         quote their pattern or join them with commas",
        hop.upstream.name, hop.downstream.name
    );
    (shares_nothing && (up_end <= down_start || down_end <= up_start))
        .then(|| Notice::new("not_a_path", message))
}
