//! Turns what the user named into files that can be read any number of times.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};

use super::fault::Fault;
use super::stream::{Kind, MAGIC};
use super::{A_YEAR, Reader, UNSTAMPED};
use crate::time::Time;

/// What the first frames of a file show, in the order in which the files of a set are read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum First {
    Stamp(Time),
    /// It has several frames, and none has a timestamp.
    Unstamped,
    Nothing,
}

/// One file of a capture.
#[derive(Clone)]
pub(super) struct Part {
    pub path: PathBuf,
    /// A pipe's contents, in a temporary file.
    spool: Option<Arc<File>>,
    pub len: u64,
    first: First,
}

impl Part {
    fn new(path: &Path) -> anyhow::Result<Part> {
        let spool = if path == Path::new("-") {
            spool(io::stdin().lock())?
        } else {
            let file = File::open(path)?;
            let metadata = file.metadata()?;
            if metadata.is_file() {
                return Ok(Part {
                    path: path.to_owned(),
                    spool: None,
                    len: metadata.len(),
                    first: First::Nothing,
                });
            }
            spool(file)?
        };
        Ok(Part {
            path: path.to_owned(),
            len: spool.metadata()?.len(),
            spool: Some(Arc::new(spool)),
            first: First::Nothing,
        })
    }

    /// Reads as far as the first timestamp.
    fn look_at_start(&mut self) -> anyhow::Result<()> {
        let alone = Input {
            name: String::new(),
            parts: vec![self.clone()],
            interface: None,
            start: None,
        };
        let (mut reader, mut first) = (Reader::new(&alone), First::Nothing);
        while first >= First::Unstamped
            && reader.read_batch(|frame| match frame.time {
                _ if first < First::Unstamped => {}
                UNSTAMPED if frame.number == 1 => {}
                UNSTAMPED => first = First::Unstamped,
                time => first = First::Stamp(time),
            })?
        {}
        self.first = first;
        Ok(())
    }

    pub fn first_time(&self) -> Option<Time> {
        match self.first {
            First::Stamp(time) => Some(time),
            _ => None,
        }
    }

    /// Files are opened as they are needed, since a set may hold more than a process can have open.
    pub fn open(&self) -> io::Result<Arc<File>> {
        self.spool
            .clone()
            .map_or_else(|| File::open(&self.path).map(Arc::new), Ok)
    }
}

fn spool(mut pipe: impl Read) -> anyhow::Result<File> {
    let mut start = Vec::new();
    pipe.by_ref()
        .take(4 * MAGIC as u64)
        .read_to_end(&mut start)?;
    Kind::of(&start)?;
    let mut copy = || {
        let mut file = tempfile::tempfile()?;
        io::copy(&mut start.chain(&mut pipe), &mut file).map(|_| file)
    };
    copy().context("cannot copy the pipe to a temporary file (TMPDIR sets the folder)")
}

/// One point's capture, which can be read any number of times.
#[derive(Clone)]
pub struct Input {
    name: String,
    pub(super) parts: Vec<Part>,
    pub(super) interface: Option<String>,
    /// The time for frames that come before any with a timestamp.
    pub(super) start: Option<Time>,
}

impl Input {
    /// Opens a file, a pipe or `-`; or a set of files, given as a folder, a pattern or a list with
    /// commas. A pipe is read to its end.
    pub fn open(path: &Path) -> anyhow::Result<Input> {
        let name = path.display().to_string();
        let part = |path: &PathBuf| Part::new(path).with_context(|| path.display().to_string());
        let parts = members(path)
            .context(name.clone())?
            .iter()
            .map(part)
            .collect::<Result<_, _>>()?;
        let mut input = Input {
            name,
            parts,
            interface: None,
            start: None,
        };
        input.put_in_order()?;
        Ok(input)
    }

    /// The same capture, narrowed to one pcapng interface by number or name.
    pub fn on_interface(self, interface: Option<&str>) -> Input {
        Input {
            name: interface.map_or_else(
                || self.name.clone(),
                |it| format!("{} (interface {it})", self.name),
            ),
            interface: interface.map(str::to_owned),
            ..self
        }
    }

    /// Refuses a capture without timestamps beside one that has them.
    pub fn check_comparable(&self, other: &Input) -> anyhow::Result<()> {
        for (one, other) in [(self, other), (other, self)] {
            if one.parts[0].first == First::Unstamped
                && matches!(other.parts[0].first, First::Stamp(_))
            {
                bail!(
                    "{}: its frames have no timestamps, so nothing tells which part of {} it should hold; \
                     capture again with tcpdump or dumpcap",
                    one.name,
                    other.name
                );
            }
        }
        Ok(())
    }

    /// What the user called it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its size on disk.
    pub fn size(&self) -> u64 {
        self.parts.iter().map(|part| part.len).sum()
    }

    /// The files that it consists of.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.parts.iter().map(|part| part.path.as_path())
    }

    /// By first packet: `cap10` sorts before `cap2`, and a ring buffer wraps around.
    fn put_in_order(&mut self) -> anyhow::Result<()> {
        // A capture that is stopped just as it rotates leaves an empty file.
        self.parts.retain(|part| part.len > 0);
        self.parts.iter_mut().try_for_each(Part::look_at_start)?;
        self.parts.sort_by_key(|part| part.first);
        self.start = match self.parts.first().map(|part| part.first) {
            None => bail!("{}: {}", self.name, Fault::Empty),
            Some(First::Stamp(time)) if time >= A_YEAR => Some(time),
            Some(_) => None,
        };
        Ok(())
    }
}

fn members(path: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let text = path.to_str().filter(|_| !path.exists()).unwrap_or_default();
    let mut members: Vec<PathBuf> = if path.is_dir() {
        let entries = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
        let visible = entries
            .iter()
            .filter(|it| !it.file_name().as_encoded_bytes().starts_with(b"."));
        visible
            .map(fs::DirEntry::path)
            .filter(|path| path.is_file())
            .collect()
    } else if text.contains(',') {
        let each = text
            .split(',')
            .filter(|it| !it.is_empty())
            .map(|it| members(Path::new(it)));
        each.collect::<anyhow::Result<Vec<_>>>()?.concat()
    } else if text.contains(['*', '?', '[']) {
        glob::glob(text)?.collect::<Result<_, _>>()?
    } else {
        vec![path.to_owned()]
    };
    members.sort();
    members.dedup();
    if members.is_empty() {
        return Err(anyhow!("no such files"));
    }
    Ok(members)
}
