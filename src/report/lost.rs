//! `--write-lost`: the lost packets as a capture.

use std::io::{self, Write};

use crate::capture::{Input, Reader, Writer};
use crate::model::{Direction, Findings, List, LostFrame};
use crate::packet::Frame;

/// A point may be named by a list of files, and a comment has little room.
const LONGEST_NAME: usize = 200;

/// Copies the frames that hold lost packets to `out` as pcapng, each from the capture that last saw
/// it: the forward ones, then the reverse ones. Needs `keep_packets`.
pub fn write_lost(
    findings: &Findings,
    inputs: &[Input],
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let mut writer = Writer::new(out)?;
    for direction in Direction::BOTH {
        let (point, way) = (direction.first_point(), direction.name());
        let Some(path) = &findings.path else {
            let place = format!("lost {way}: {}", point.name());
            copy(
                &inputs[point as usize],
                &findings.lost_frames[point],
                point.name(),
                &place,
                &mut writer,
            )?;
            continue;
        };
        for hop in path.iter() {
            let name = &String::from_iter(hop.last_seen(direction).name.chars().take(LONGEST_NAME));
            let place = format!("lost {way}: last seen at {name},");
            copy(
                &inputs[hop.index + point as usize],
                &hop.findings.lost_frames[point],
                name,
                &place,
                &mut writer,
            )?;
        }
    }
    Ok(writer.finish()?)
}

/// `place` begins each frame's comment.
fn copy(
    input: &Input,
    frames: &List<LostFrame>,
    interface: &str,
    place: &str,
    writer: &mut Writer<impl Write>,
) -> anyhow::Result<()> {
    let mut wanted = frames.iter();
    let mut next = wanted.next().transpose()?;
    let mut reader = Reader::new(input);
    let mut has_more = true;
    while has_more && next.is_some() {
        let mut copy = |frame: &Frame<'_>| {
            if let Some(lost) = next.filter(|it| it.number == frame.number) {
                let comment = format!(
                    "{place} frame {}, cause {}",
                    frame.number,
                    lost.cause.name()
                );
                writer.frame(interface, frame, &comment)?;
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
    Ok(())
}
