//! A [`Disk`] whose errors say what failed and on which file.

use std::any::Any;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::{Disk, File};
use crate::{Error, Result};

/// Marks a file that means nothing after a restart.
const SCRATCH_SUFFIX: &str = ".tmp";
const ASIDE_PREFIX: &str = "damaged-";

#[derive(Clone)]
pub struct Directory(Arc<dyn Disk>);

impl Directory {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self(disk)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path(name)
    }

    fn named<T>(&self, action: &str, name: &str, outcome: io::Result<T>) -> Result<T> {
        outcome.map_err(|error| Error::io(action, &self.path(name), &error))
    }

    pub(crate) fn lock(&self) -> Result<Box<dyn Any + Send + Sync>> {
        match self.0.lock() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(Error::Refused(format!(
                "the data directory \"{}\" is in use by another process",
                self.path("")
            ))),
            outcome => self.named("lock", "", outcome),
        }
    }

    /// The names of the files, in order.
    pub fn list(&self) -> Result<Vec<String>> {
        let mut names = self.named("list", "", self.0.list())?;
        names.sort();
        Ok(names)
    }

    pub fn open(&self, name: &str) -> Result<NamedFile> {
        Ok(NamedFile { file: self.named("open", name, self.0.open(name))?, path: self.path(name) })
    }

    /// The whole of a small file, if it exists.
    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        if !self.list()?.iter().any(|present| present == name) {
            return Ok(None);
        }
        let file = self.open(name)?;
        file.read(0, file.length()?).map(Some)
    }

    /// Durably creates or replaces a file. A crash leaves all of the old contents or all of the new.
    pub fn replace(&self, name: &str, contents: &[u8]) -> Result<NamedFile> {
        let (draft, file) = self.draft(name)?;
        file.write(0, contents)?;
        draft.publish(&file)?;
        Ok(file)
    }

    /// Starts a file that gets `name` only once it is complete.
    pub fn draft(&self, name: &str) -> Result<(Draft, NamedFile)> {
        let scratch = format!("{name}{SCRATCH_SUFFIX}");
        let file = NamedFile {
            file: self.named("create", &scratch, self.0.create(&scratch))?,
            path: self.path(name),
        };
        Ok((Draft { directory: self.clone(), name: name.to_owned(), scratch: Some(scratch) }, file))
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.named("remove", name, self.0.remove(name))
    }

    /// Renames every file, so that the directory counts as empty, and returns how the new names begin.
    pub fn set_all_aside(&self, tag: u64) -> Result<String> {
        let (_lock, prefix) = (self.lock()?, format!("{ASIDE_PREFIX}{tag:016x}-"));
        for name in self.list()?.iter().filter(|name| !Self::is_set_aside(name) && *name != "lost+found") {
            self.named("rename", name, self.0.rename(name, &format!("{prefix}{name}")))?;
        }
        self.sync().map(|()| prefix)
    }

    pub fn is_set_aside(name: &str) -> bool {
        name.starts_with(ASIDE_PREFIX)
    }

    /// The name that the scratch file `name` was made for, if it is one.
    pub(crate) fn scratch_for(name: &str) -> Option<&str> {
        name.strip_suffix(SCRATCH_SUFFIX)
    }

    pub fn sync(&self) -> Result<()> {
        self.0.sync().map_err(|error| failed_flush(&self.path(""), &error))
    }
}

/// A file under a scratch name, which is removed unless it is published.
pub struct Draft {
    directory: Directory,
    name: String,
    scratch: Option<String>,
}

impl Draft {
    /// Flushes the file, and durably gives it its name.
    pub fn publish(mut self, file: &NamedFile) -> Result<()> {
        file.sync()?;
        let (directory, scratch) = (&self.directory, self.scratch.take().unwrap_or_default());
        // From here the name may or may not have changed, so the caller must not carry on as it
        // would after a full disk.
        let renamed = directory.named("rename", &scratch, directory.0.rename(&scratch, &self.name));
        renamed.map_err(|error| Error::Io(error.to_string()))?;
        directory.sync()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.scratch.as_ref().map(|scratch| self.directory.remove(scratch)) {
            tracing::warn!("a scratch file stays until the next start: {error}");
        }
    }
}

/// A failed flush is never a mere full disk: the kernel may have dropped the data, and a second
/// flush would then report success.
fn failed_flush(path: &str, error: &io::Error) -> Error {
    Error::Io(format!("could not flush \"{path}\": {error}"))
}

pub struct NamedFile {
    file: Box<dyn File>,
    path: String,
}

impl NamedFile {
    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn length(&self) -> Result<u64> {
        self.file.length().map_err(|error| Error::io("measure", &self.path, &error))
    }

    pub fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>> {
        let mut buffer = vec![0; length as usize];
        self.file.read_at(offset, &mut buffer).map_err(|error| Error::io("read", &self.path, &error))?;
        Ok(buffer)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.write_at(offset, bytes).map_err(|error| Error::io("write", &self.path, &error))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(|error| failed_flush(&self.path, &error))
    }

    pub(crate) fn map(&self) -> Result<Bytes> {
        self.file.map().map_err(|error| Error::io("map", &self.path, &error))
    }
}
