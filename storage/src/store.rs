//! An open data directory, with its background tasks.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared as SharedFuture, join_all};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::backup::ARCHIVING_FILE_NAME;
use crate::checkpoint::Checkpoints;
use crate::env::{MemoryDisk, NamedFile};
use crate::ledger::Ledger;
use crate::log::{Lsn, Stage};
use crate::{
    Env, Error, Group, GroupId, IncomingRun, LogReader, NodeId, Point, Positions, Result, RunId, SpaceId,
    StreamId, Write, Writes, recovery,
};

/// How long a shutdown waits to give back sequence values, which is only a courtesy.
const SEQUENCE_RETURN_LIMIT: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct Options {
    /// A checkpoint starts when this much has been committed since the last one.
    pub memtable_bytes: usize,
    /// A transaction moves its writes to disk when they take this much memory.
    pub spill_bytes: usize,
    /// The log moves on to a new file after this much.
    pub segment_bytes: u64,
    /// Trim no log until [`Store::keep_log_after`] says what other nodes still need.
    pub keep_log: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { memtable_bytes: 64 << 20, spill_bytes: 32 << 20, segment_bytes: 16 << 20, keep_log: false }
    }
}

/// What the store's handles and tasks all use.
pub(crate) struct Core {
    pub env: Env,
    pub spill_bytes: usize,
    pub ledger: Ledger,
    pub checkpoints: Checkpoints,
    pub node: AtomicU32,
    /// Keeps other processes out for as long as anything here could touch the files.
    directory_lock: Mutex<Option<Box<dyn Any + Send + Sync>>>,
}

/// Dropping the last clone without [`Store::close`] is as safe as a crash.
#[derive(Clone)]
pub struct Store(Arc<Handle>);

type TaskEnd = SharedFuture<oneshot::Receiver<()>>;

struct Handle {
    core: Arc<Core>,
    groups: Mutex<BTreeMap<GroupId, Group>>,
    flusher: TaskEnd,
    checkpointer: TaskEnd,
}

impl Store {
    /// Opens the directory, creating or recovering it as needed.
    pub fn open(env: Env, options: Options) -> Result<Self> {
        let directory_lock = Mutex::new(Some(env.directory().lock()?));
        let (ledger, flusher, file) = recovery::recover(&env, &options)?;
        let checkpoints = Checkpoints::new(options.memtable_bytes, options.keep_log);
        checkpoints.hold_log_from(env.directory().read(ARCHIVING_FILE_NAME)?.map(|_| Lsn(0)));
        let core = Arc::new(Core {
            env,
            spill_bytes: options.spill_bytes,
            ledger,
            checkpoints,
            node: NodeId::FOUNDER.0.into(),
            directory_lock,
        });

        let flusher = spawn(&core, "log", |core| {
            async move {
                let tell = |group, stage| {
                    let lane = core.ledger.lane(group);
                    if stage == Stage::Flushing {
                        return lane.progress.raise();
                    }
                    core.ledger.publish(&lane);
                    core.checkpoints.consider(&core.ledger);
                };
                let outcome = flusher.run(tell).await;
                if let Err(failure) = &outcome {
                    tracing::error!("the log failed, and this node takes no more writes: {failure}");
                }
                core.ledger.stop(&outcome.err().unwrap_or(Error::Closed));
            }
            .boxed()
        })?;
        let checkpointer = spawn(&core, "checkpoint", |core| {
            async move { core.checkpoints.run(&core.env, &core.ledger, file).await }.boxed()
        });
        let checkpointer = checkpointer.inspect_err(|failure| core.ledger.stop(failure))?;
        Ok(Self(Arc::new(Handle { core, groups: Mutex::default(), flusher, checkpointer })))
    }

    /// Whether the directory holds a store, which [`Store::open`] would otherwise create.
    pub fn exists(env: &Env) -> Result<bool> {
        Ok(env.directory().list()?.iter().any(|name| name == crate::PAGE_FILE_NAME))
    }

    /// An empty store that keeps nothing.
    pub fn in_memory() -> Self {
        let env = Env::with_disk(Arc::new(MemoryDisk::default()));
        Self::open(env, Options::default()).expect("a disk in memory does not fail")
    }

    pub(crate) fn core(&self) -> &Core {
        &self.0.core
    }

    pub fn env(&self) -> &Env {
        &self.core().env
    }

    pub fn group(&self, id: GroupId) -> Group {
        self.0.groups.lock().entry(id).or_insert_with(|| Group::new(id, self.0.core.clone())).clone()
    }

    /// Names the origin of this store's commits. Call it before the first.
    pub fn set_node(&self, node: NodeId) {
        self.core().node.store(node.0, Ordering::Relaxed);
    }

    /// Waits for a checkpoint that includes all that is visible now.
    pub async fn checkpoint(&self) -> Result<()> {
        self.core().checkpoints.force().await
    }

    /// Gives back the sequence values that this node holds and has not used.
    pub async fn return_sequences(&self) {
        let groups: Vec<_> = self.0.groups.lock().values().cloned().collect();
        let returns = join_all(groups.iter().map(|group| group.sequences().give_back()));
        self.env().within(SEQUENCE_RETURN_LIMIT, returns).await;
    }

    /// Finishes the commits under way, takes a checkpoint, and unlocks the directory.
    pub async fn close(&self) -> Result<()> {
        self.return_sequences().await;
        self.core().ledger.log.stop(Error::Closed);
        let _ = self.0.flusher.clone().await;
        let outcome = self.checkpoint().await;
        self.core().checkpoints.stop();
        let _ = self.0.checkpointer.clone().await;
        self.core().directory_lock.lock().take();
        outcome
    }

    /// Stops the store as dropping it would, and lets go of the coordinators that it holds. One that
    /// itself holds the store would otherwise keep both alive.
    pub fn halt(&self) {
        self.0.halt();
    }

    /// Why the store takes no more writes, if it does not.
    pub fn stopped(&self) -> Option<Error> {
        self.core().ledger.log.stopped()
    }

    /// All that is in the log, flushed or not.
    pub fn logged(&self) -> Positions {
        self.core().ledger.logged()
    }

    /// Reads the log from early enough to meet every change set that `is_wanted`, as far as those
    /// are kept. Whoever wants one of a stream must want the later ones too.
    pub fn read_log(&self, is_wanted: impl Fn(StreamId, u64) -> bool) -> LogReader {
        LogReader::new(self.core().ledger.log.clone(), is_wanted)
    }

    /// The size of the log, with the runs that it names.
    pub fn log_bytes(&self) -> u64 {
        self.core().ledger.log.bytes()
            + self.core().ledger.runs.logged().values().map(|run| run.bytes).sum::<u64>()
    }

    /// The file of a run that a logged change set names, to be sent ahead of it.
    pub fn read_run(&self, id: RunId) -> Result<NamedFile> {
        self.core().ledger.runs.file(id)
    }

    /// The spaces that a run writes to.
    pub fn spaces_of_run(&self, id: RunId) -> Result<Vec<SpaceId>> {
        let run = self.core().ledger.runs.open(Some(id))?;
        Ok(run.iter().flat_map(|run| run.spaces()).map(|(space, _)| space).collect())
    }

    pub fn receive_run(&self, id: RunId) -> Result<IncomingRun> {
        IncomingRun::new(&self.env().directory(), id)
    }

    /// Calls `visit` with each row and index entry that `writes` changes, those in its run too.
    pub fn visit_writes(&self, writes: &Writes, visit: impl FnMut(Write<'_>) -> Result<()>) -> Result<()> {
        self.core().ledger.runs.visit(writes, visit)
    }

    /// Removes a run that was received for a commit which then failed.
    pub fn discard_run(&self, id: Option<RunId>) {
        self.core().ledger.runs.discard_quietly(id);
    }

    /// Keeps in the log, whatever has been checkpointed, every change set beyond its group's point
    /// in `floor`, and all of a group that has none there.
    pub fn keep_log_after(&self, floor: BTreeMap<GroupId, Point>) {
        floor
            .iter()
            .for_each(|(group, point)| self.core().ledger.lane(*group).tail.lock().forget_through(*point));
        self.core().checkpoints.keep_log_after(Some(floor));
    }

    /// Keeps only the log that recovery needs.
    pub fn keep_no_log(&self) {
        self.core().checkpoints.keep_log_after(None);
    }
}

fn spawn(
    core: &Arc<Core>,
    name: &str,
    work: impl FnOnce(Arc<Core>) -> BoxFuture<'static, ()>,
) -> Result<TaskEnd> {
    let (running, ended) = oneshot::channel();
    let work = work(core.clone()).map(move |()| drop(running));
    core.env.tasks.spawn(name, work.boxed()).map_err(|error| Error::io("start the task", name, &error))?;
    Ok(ended.shared())
}

impl Handle {
    fn halt(&self) {
        self.core.ledger.stop(&Error::Closed);
        self.core.checkpoints.stop();
        let groups: Vec<_> = self.groups.lock().values().cloned().collect();
        groups.iter().for_each(|group| group.sequences().forget());
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.halt();
    }
}
