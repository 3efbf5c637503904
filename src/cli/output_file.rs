//! A file that a report is written to, whole or not at all.

use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, ErrorKind, Seek, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::linkat;

const STANDARD_OUTPUT: &str = "/dev/stdout";
/// The kernel's limit.
const MAX_LINKS: usize = 40;

/// A place that has been found writable, before the work of filling it begins.
pub(super) struct OutputFile {
    path: PathBuf,
    way: Way,
}

enum Way {
    /// By a draft in the same folder. It has no name until it is whole, so no ending leaves it behind.
    Replace(File),
    /// This process's own standard output or error, at the position that the shell gave it.
    Share(File),
    /// A device, a pipe or an inherited descriptor. It is opened late, since a pipe waits for its reader.
    Append,
}

impl OutputFile {
    pub fn prepare(path: &Path) -> anyhow::Result<OutputFile> {
        let path = if path == Path::new("-") {
            Path::new(STANDARD_OUTPUT)
        } else {
            path
        };
        let prepare = || {
            if path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                bail!("it names a folder");
            }
            let (path, way) = match standard_stream(path) {
                Some(stream) => (path.to_owned(), Way::Share(stream)),
                None if path.exists() && !path.is_file() => (path.to_owned(), Way::Append),
                None => match behind_links(path)? {
                    path if path.starts_with("/proc") && path.exists() => (path, Way::Append),
                    path => {
                        let draft = tempfile::tempfile_in(folder_of(&path))?;
                        (path, Way::Replace(draft))
                    }
                },
            };
            Ok(OutputFile { path, way })
        };
        prepare().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Whether `other` is this file, under any name. A device or a pipe may serve twice.
    pub fn is(&self, other: &Path) -> bool {
        match (fs::metadata(&self.path), fs::metadata(other)) {
            (Ok(this), Ok(other)) => this.is_file() && is_same(&this, &other),
            _ => self.path == other,
        }
    }

    pub fn is_standard_output(&self) -> bool {
        let both = fs::metadata(&self.path)
            .ok()
            .zip(fs::metadata(STANDARD_OUTPUT).ok());
        both.is_some_and(|(this, output)| {
            is_same(&this, &output) && !this.file_type().is_char_device()
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn write(
        self,
        fill: impl FnOnce(&mut BufWriter<File>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let OutputFile { path, way } = self;
        let write = || {
            let mut out = BufWriter::new(match &way {
                Way::Replace(file) | Way::Share(file) => file.try_clone()?,
                Way::Append => File::options().append(true).open(&path)?,
            });
            fill(&mut out)?;
            out.flush()?;
            if let Way::Replace(draft) = &way {
                // For a moment the draft has a name of its own, so signals wait.
                let usual = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
                let outcome = replace(&path, draft);
                usual.thread_set_mask()?;
                outcome?;
            }
            anyhow::Ok(())
        };
        match write() {
            // A reader that has had enough is no error.
            Err(error)
                if error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::BrokenPipe) =>
            {
                Ok(())
            }
            outcome => outcome.with_context(|| format!("cannot write {}", path.display())),
        }
    }
}

fn is_same(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn standard_stream(path: &Path) -> Option<File> {
    let named = fs::metadata(path).ok()?;
    [io::stdout().as_fd(), io::stderr().as_fd()]
        .into_iter()
        .filter_map(|it| it.try_clone_to_owned().ok().map(File::from))
        .find(|stream| stream.metadata().is_ok_and(|it| is_same(&it, &named)))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Where `path` leads, even if no file is there yet. A descriptor's link in /proc is not followed.
fn behind_links(path: &Path) -> anyhow::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let folder = fs::canonicalize(folder_of(&path))?;
        path = folder.join(path.file_name().unwrap_or_default());
        match fs::read_link(&path) {
            Ok(target) if !folder.starts_with("/proc") => path = folder.join(target),
            _ => return Ok(path),
        }
    }
    bail!("its symbolic links form a loop")
}

/// Puts `draft` at `path`, with the mode and owner of any file that is there.
fn replace(path: &Path, mut draft: &File) -> io::Result<()> {
    let old = fs::metadata(path).ok();
    let take_after_old = |new: &File| {
        old.as_ref().map_or(Ok(()), |old| {
            // Only root may give a file away, but anyone may keep a group that they are in.
            _ = fchown(new, Some(old.uid()), Some(old.gid()))
                .or_else(|_| fchown(new, None, Some(old.gid())));
            match new.metadata()?.mode() == old.mode() {
                true => Ok(()),
                false => new.set_permissions(old.permissions()),
            }
        })
    };
    let descriptor = PathBuf::from(format!("/proc/self/fd/{}", draft.as_raw_fd()));
    let link = |name: &Path| {
        take_after_old(draft)?;
        Ok(linkat(
            AT_FDCWD,
            &descriptor,
            AT_FDCWD,
            name,
            AtFlags::AT_SYMLINK_FOLLOW,
        )?)
    };
    let names = tempfile::Builder::new();
    if let Ok(named) = names.make_in(folder_of(path), link) {
        return Ok(named.persist(path)?);
    }
    // NFS and FAT cannot name a file afterwards.
    let mut copy = names.make_in(folder_of(path), |name| File::create_new(name))?;
    take_after_old(copy.as_file())?;
    draft.rewind()?;
    io::copy(&mut draft, copy.as_file_mut())?;
    Ok(copy.persist(path).map(drop)?)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_draft_that_cannot_be_named_is_copied() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("report");
        fs::write(&path, "old").unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
        let mut once_named = tempfile::NamedTempFile::new_in(&folder)
            .unwrap()
            .into_file();
        once_named.write_all(b"new").unwrap();
        replace(&path, &once_named).unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o640);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }
}
