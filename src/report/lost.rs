//! `--write-lost`: the lost packets as a capture.

use std::io::{self, Write};

use crate::capture::{Input, Reader, Writer};
use crate::model::{ByPoint, Direction, Findings, Point};
use crate::packet::Frame;

/// Copies the frames that hold lost packets to `out` as pcapng: the forward ones from the upstream
/// capture, then the reverse ones from the downstream capture. Needs `keep_packets`.
pub fn write_lost(
    findings: &Findings,
    inputs: &ByPoint<Input>,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let mut writer = Writer::new(out)?;
    for (point, direction) in Point::BOTH.into_iter().zip(Direction::BOTH) {
        let mut wanted = findings.lost_frames[point].iter();
        let mut next = wanted.next().transpose()?;
        let mut reader = Reader::new(&inputs[point]);
        let mut has_more = true;
        while has_more && next.is_some() {
            let mut copy = |frame: &Frame<'_>| {
                if let Some(lost) = next.filter(|it| it.number == frame.number) {
                    let comment = format!(
                        "lost {}: {} frame {}, cause {}",
                        direction.name(),
                        point.name(),
                        frame.number,
                        lost.cause.name()
                    );
                    writer.frame(point.name(), frame, &comment)?;
                }
                while next.is_some_and(|it| it.number <= frame.number) {
                    next = wanted.next().transpose()?;
                }
                io::Result::Ok(())
            };
            let mut outcome = Ok(());
            has_more = reader.read_batch(|frame| {
                if outcome.is_ok() {
                    outcome = copy(frame);
                }
            })?;
            outcome?;
        }
    }
    Ok(writer.finish()?)
}
