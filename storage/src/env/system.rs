//! The real disk, clock, randomness and threads.

use std::any::Any;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, io, thread};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::map::GrowingMap;
use super::{Clock, Disk, File, Random, Tasks};

pub struct SystemDisk {
    directory: PathBuf,
    is_writable: bool,
}

impl SystemDisk {
    pub fn new(directory: &Path, is_writable: bool) -> Self {
        Self { directory: directory.to_owned(), is_writable }
    }

    fn open_with(&self, name: &str, options: &mut fs::OpenOptions) -> io::Result<Box<dyn File>> {
        let file = options.read(true).write(self.is_writable).mode(0o600).open(self.directory.join(name))?;
        Ok(Box::new(SystemFile { file, map: GrowingMap::default() }))
    }

    /// Creates the directory and its missing parents so that their names survive a crash.
    fn create_directory(&self) -> io::Result<()> {
        let directory = std::path::absolute(&self.directory)?;
        let missing = directory.ancestors().take_while(|path| !path.exists()).count();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
        directory.ancestors().skip(1).take(missing).try_for_each(|parent| fs::File::open(parent)?.sync_all())
    }
}

impl Disk for SystemDisk {
    fn lock(&self) -> io::Result<Box<dyn Any + Send + Sync>> {
        self.create_directory()?;
        // The lock is on the directory itself, so there is no lock file to delete by mistake.
        let directory = fs::File::open(&self.directory)?;
        directory.try_lock()?;
        if self.is_writable && self.list()?.is_empty() {
            // An empty directory has no other use. One that is another user's stays as it is, and its files private.
            let _ = directory.set_permissions(fs::Permissions::from_mode(0o700));
        }
        Ok(Box::new(directory))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.directory)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, &mut fs::OpenOptions::new())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, fs::OpenOptions::new().create(true).truncate(true))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.directory.join(from), self.directory.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.directory.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        fs::File::open(&self.directory)?.sync_all()
    }

    fn path(&self, name: &str) -> String {
        if name.is_empty() {
            self.directory.display().to_string()
        } else {
            self.directory.join(name).display().to_string()
        }
    }
}

struct SystemFile {
    file: fs::File,
    map: GrowingMap,
}

impl File for SystemFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn map(&self) -> io::Result<Bytes> {
        self.map.contents(&self.file)
    }
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now_micros(&self) -> i64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as i64)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
        // Not tokio's timer: an embedded store has no runtime, or blocks the one that it is called on.
        futures_timer::Delay::new(duration.min(CENTURY)).boxed()
    }
}

pub struct SystemRandom;

impl Random for SystemRandom {
    fn next_u64(&self) -> u64 {
        getrandom::u64().expect("the operating system provides randomness")
    }
}

pub struct Threads;

impl Tasks for Threads {
    fn spawn(&self, name: &str, work: BoxFuture<'static, ()>) -> io::Result<()> {
        thread::Builder::new().name(name.to_owned()).spawn(|| futures::executor::block_on(work)).map(drop)
    }

    fn disk_time(&self) -> BoxFuture<'static, ()> {
        std::future::ready(()).boxed()
    }
}
