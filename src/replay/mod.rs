//! Compares capture files: two as a [`pair`], and more as a [`path`] of pairs.

mod detected;
mod notices;
mod pair;
mod pass;
mod path;
mod plan;
mod reading;
mod settle;
mod sorter;
mod spool;
mod timeline;
mod timing;
mod wander;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use crate::capture::Input;
use crate::engine::Settings;
use crate::model::{ByPoint, Findings};
use crate::packet::Filter;
use crate::time::Nanos;

/// The most captures of one path.
pub const MAX_POINTS: usize = 16;
const TEMPORARY_FILE: &str = "cannot use a temporary file (TMPDIR sets the folder)";

/// Where one point's frames come from.
#[derive(Clone, Debug)]
pub struct Source {
    /// What the user wrote: a file, `-`, a pipe, a directory or a pattern.
    pub path: PathBuf,
    /// The pcapng interface to take, by number or name.
    pub interface: Option<String>,
    /// The user's name for the point.
    pub name: Option<String>,
}

/// Hears the bytes read and the bytes to read, in each pass over two captures.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// How to compare.
#[derive(Clone, Debug)]
pub struct Options {
    /// Identity flags that are off here are switched on where the files call for it.
    pub settings: Settings,
    /// How long a packet may take between the points.
    pub max_delay: Nanos,
    /// Both files cover the same time and traffic.
    pub strict: bool,
    /// Both captures ran throughout.
    pub same_time: bool,
    /// Remove mirror copies.
    pub dedup: bool,
    /// Which packets to compare.
    pub filter: Option<Filter>,
    /// The wire's MTU, for splitting offloaded packets; learned from the files if `None`.
    pub mtu: Option<u32>,
    /// Keep each lost packet, for [`Findings::lost_packets`] and [`Findings::lost_frames`].
    pub keep_packets: bool,
}

/// What a comparison found, and the captures that it read.
pub struct Comparison {
    /// The result.
    pub findings: Findings,
    /// The captures, to read again.
    pub inputs: Vec<Input>,
}

/// Compares two or more captures, given in the path's order.
pub fn compare(
    sources: &[Source],
    options: &Options,
    progress: Progress<'_>,
) -> anyhow::Result<Comparison> {
    let inputs = open(sources)?;
    let findings = match &inputs[..] {
        [up, down] if sources.iter().all(|it| it.name.is_none()) => {
            pair::compare(
                &ByPoint::new(up.clone(), down.clone()),
                options,
                None,
                progress,
            )?
            .findings
        }
        _ => path::compare(&inputs, &names(sources, &inputs), options, progress)?,
    };
    Ok(Comparison { findings, inputs })
}

/// All at once, since one program may be writing to several pipes.
fn open(sources: &[Source]) -> anyhow::Result<Vec<Input>> {
    let paths: BTreeSet<&PathBuf> = sources.iter().map(|it| &it.path).collect();
    let (sender, opened) = crossbeam_channel::bounded(paths.len());
    for &path in &paths {
        let (sender, path) = (sender.clone(), path.clone());
        // Not joined: a fault in one must not wait for a pipe that nobody writes to.
        std::thread::spawn(move || {
            sender
                .send(Input::open(&path).map(|input| (path, input)))
                .is_ok()
        });
    }
    let inputs: BTreeMap<PathBuf, Input> =
        opened.iter().take(paths.len()).collect::<Result<_, _>>()?;
    let choose = |source: &Source| {
        inputs[&source.path]
            .clone()
            .on_interface(source.interface.as_deref())
    };
    Ok(sources.iter().map(choose).collect())
}

/// A name of its own for each point.
fn names(sources: &[Source], inputs: &[Input]) -> Vec<String> {
    let name = |(index, (source, input)): (usize, (&Source, &Input))| match &source.name {
        Some(name) => name.clone(),
        None if inputs.iter().filter(|it| it.name() == input.name()).count() > 1 => {
            format!("{} (point {})", input.name(), index + 1)
        }
        None => input.name().to_owned(),
    };
    sources.iter().zip(inputs).enumerate().map(name).collect()
}
