//! The outside world: disk, clock, randomness and background tasks.
//!
//! Nothing in Quire reaches these directly. A real node is given [`Env::system`]; a simulated one is
//! given [`Env::simulated`], and then runs the same code.

mod directory;
mod map;
mod memory;
mod simulated;
mod system;

use std::any::Any;
use std::io;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, Either, select};

pub use directory::{Directory, Draft, NamedFile};
pub use memory::{Fault, MemoryDisk};

use crate::{Error, Result};

pub(crate) const SCRATCH_PREFIX: &str = "spill-";

#[derive(Clone)]
pub struct Env {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub random: Arc<dyn Random>,
    pub tasks: Arc<dyn Tasks>,
}

impl Env {
    /// The real machine, with files in `directory`, which is created when it is first locked.
    pub fn system(directory: impl AsRef<Path>) -> Self {
        Self::with_disk(Arc::new(system::SystemDisk::new(directory.as_ref(), true)))
    }

    /// The same, but files are opened only to be read, as they must be on read-only media.
    pub fn for_reading(directory: impl AsRef<Path>) -> Self {
        Self::with_disk(Arc::new(system::SystemDisk::new(directory.as_ref(), false)))
    }

    /// The real machine, but for the disk.
    pub fn with_disk(disk: Arc<dyn Disk>) -> Self {
        Self {
            disk,
            clock: Arc::new(system::SystemClock),
            random: Arc::new(system::SystemRandom),
            tasks: Arc::new(system::Threads),
        }
    }

    /// A world that replays from `seed`. Its time starts at `now_micros`, and its timers and tasks are
    /// those of the current tokio runtime, which should have one thread and a paused clock.
    pub fn simulated(disk: MemoryDisk, seed: u64, now_micros: i64) -> Self {
        let random = Arc::new(SeededRandom::new(seed));
        let runtime = Arc::new(simulated::Runtime::new(now_micros, random.clone()));
        Self { disk: Arc::new(disk), clock: runtime.clone(), random, tasks: runtime }
    }

    pub fn directory(&self) -> Directory {
        Directory::new(self.disk.clone())
    }

    /// A file with no name, which goes when it is no longer open or mapped.
    pub fn scratch_file(&self) -> Result<NamedFile> {
        Ok(self.directory().draft(&format!("{SCRATCH_PREFIX}{:016x}", self.random.next_u64()))?.1)
    }

    /// Runs `work`, which blocks on the disk, without holding up the caller's thread.
    pub async fn in_background<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = tokio::sync::oneshot::channel();
        let disk_time = self.tasks.disk_time();
        let task = async move {
            disk_time.await;
            // Nobody is left to tell if the caller has gone.
            let _ = sender.send(work());
        };
        self.tasks.spawn(name, Box::pin(task)).map_err(|error| Error::io("start the task", name, &error))?;
        outcome.await.unwrap_or(Err(Error::Closed))
    }

    /// Runs `work`, or gives up after `limit`. Work that is ready at once costs no timer.
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        match select(pin!(work), pin!(async { self.clock.sleep(limit).await })).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }
}

/// One flat directory. A change of names survives a crash only after [`Disk::sync`].
pub trait Disk: Send + Sync {
    /// Keeps other processes out until the guard is dropped. Fails with `WouldBlock` if one is in.
    fn lock(&self) -> io::Result<Box<dyn Any + Send + Sync>>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Creates an empty file, in place of any that has this name.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Atomically replaces `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// A file that is open or mapped stays readable.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// How to name the file to a person.
    fn path(&self, name: &str) -> String;
}

/// Until [`File::sync`], a crash may keep any of the written sectors and drop the others.
pub trait File: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// The file's present contents. The caller must not look at parts that it overwrites later.
    fn map(&self) -> io::Result<Bytes>;
}

pub trait Clock: Send + Sync {
    /// Wall time since 1970. It may jump.
    fn now_micros(&self) -> i64;
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;
}

pub trait Random: Send + Sync {
    fn next_u64(&self) -> u64;
}

pub trait Tasks: Send + Sync {
    /// Starts background work that blocks on the disk.
    fn spawn(&self, name: &str, work: BoxFuture<'static, ()>) -> io::Result<()>;
    /// Stands for the time that the disk takes. A real disk takes its own, so this is ready at
    /// once; a simulator lets other tasks, and crashes, happen here.
    fn disk_time(&self) -> BoxFuture<'static, ()>;
}

/// The SplitMix64 generator: the same seed gives the same numbers, in every version.
pub struct SeededRandom(AtomicU64);

impl SeededRandom {
    pub fn new(seed: u64) -> Self {
        Self(AtomicU64::new(seed))
    }
}

impl Random for SeededRandom {
    fn next_u64(&self) -> u64 {
        const STEP: u64 = 0x9e37_79b9_7f4a_7c15;
        let state = self.0.fetch_add(STEP, Ordering::Relaxed).wrapping_add(STEP);
        let mixed = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }
}
