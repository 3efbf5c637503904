//! A file that a report is written to, whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tempfile::NamedTempFile;

/// A place that has been found writable, before the work of filling it begins.
pub(super) struct OutputFile {
    path: PathBuf,
    /// `None` for a device or a pipe, which cannot be replaced.
    draft: Option<NamedTempFile>,
}

impl OutputFile {
    pub fn prepare(path: &Path) -> anyhow::Result<OutputFile> {
        let prepare = || {
            if path.is_dir() {
                bail!("it is a folder");
            }
            if path.exists() && !path.is_file() {
                return Ok(OutputFile {
                    path: path.to_owned(),
                    draft: None,
                });
            }
            let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
            let folder = fs::canonicalize(path.parent().unwrap_or(&path))?;
            let draft = tempfile::Builder::new()
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(&folder)?;
            Ok(OutputFile {
                path: folder.join(path.file_name().unwrap_or_default()),
                draft: Some(draft),
            })
        };
        prepare().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Whether `other` is this file, under any name.
    pub fn is(&self, other: &Path) -> bool {
        let identity = |path: &Path| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
        self.draft.is_some()
            && (self.path == other
                || identity(&self.path).is_some_and(|it| Some(it) == identity(other)))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn write(
        self,
        fill: impl FnOnce(&mut BufWriter<File>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let OutputFile { path, draft } = self;
        let write = || {
            let file = draft
                .as_ref()
                .map_or_else(|| File::create(&path), NamedTempFile::reopen)?;
            let mut out = BufWriter::new(file);
            fill(&mut out)?;
            out.flush()?;
            draft.map(|draft| draft.persist(&path)).transpose()?;
            anyhow::Ok(())
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
