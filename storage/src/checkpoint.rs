//! The background task that moves commits from memory into the page file, and trims the log.
//!
//! The order is the crash argument: pages, then the headers, and only then the log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::encoding::malformed;
use crate::ledger::{Cut, Ledger};
use crate::log::Lsn;
use crate::snapshot::Layers;
use crate::tree::PageFile;
use crate::version::Layered;
use crate::visible::Heads;
use crate::{Direction, Env, Error, KeyRange, Positions, Result, Signal, Timestamp};

const FULL_DISK_RETRY: Duration = Duration::from_millis(500);

/// What a checkpoint tells recovery.
#[derive(Default, Serialize, Deserialize)]
pub struct Note {
    pub replay_from: Lsn,
    pub applied: Positions,
    pub heads: Heads,
}

impl Note {
    pub fn decode(encoded: &[u8]) -> Result<Self> {
        if encoded.is_empty() {
            return Ok(Self::default());
        }
        postcard::from_bytes(encoded).map_err(|_| malformed("the checkpoint's note"))
    }
}

/// How the rest of the store talks to the checkpointer.
pub struct Checkpoints {
    memtable_bytes: usize,
    state: Mutex<State>,
    due: Signal,
    finished: Signal,
}

struct State {
    started: u64,
    /// Someone waits for the checkpoint with this number.
    requested: u64,
    /// The number and outcome of the last one to end.
    ended: (u64, Result<()>),
    keep_log_after: Option<Positions>,
    stopping: bool,
}

impl Checkpoints {
    pub fn new(memtable_bytes: usize, keep_log: bool) -> Self {
        let keep_log_after = keep_log.then(Positions::default);
        let state = State { started: 0, requested: 0, ended: (0, Ok(())), keep_log_after, stopping: false };
        Self { memtable_bytes, state: state.into(), due: Signal::default(), finished: Signal::default() }
    }

    /// Holds a writer back while the memtable is far past its size, so that memory, the log and
    /// the time to restart stay bounded.
    pub async fn admit(&self, ledger: &Ledger) -> Result<()> {
        let has_room = || {
            if ledger.visible.active_bytes() < self.memtable_bytes + self.memtable_bytes / 2 {
                return Some(Ok(()));
            }
            self.due.raise();
            self.state.lock().ended.1.clone().err().map(Err)
        };
        self.finished.until(has_room).await
    }

    /// Starts a checkpoint if the memtable is full.
    pub fn consider(&self, ledger: &Ledger) {
        if ledger.visible.active_bytes() >= self.memtable_bytes {
            self.due.raise();
        }
    }

    /// Waits for a checkpoint that includes all that is visible now.
    pub async fn force(&self) -> Result<()> {
        let number = {
            let mut state = self.state.lock();
            state.requested = state.started + 1;
            state.requested
        };
        self.due.raise();
        let outcome = || Some(self.state.lock().ended.clone()).filter(|(ended, _)| *ended >= number);
        self.finished.until(outcome).await.1
    }

    pub fn keep_log_after(&self, floor: Positions) {
        self.state.lock().keep_log_after = Some(floor);
    }

    pub fn stop(&self) {
        self.state.lock().stopping = true;
        self.due.raise();
    }

    /// The checkpointer. It runs until it is stopped, or until the disk fails other than by being full.
    pub async fn run(&self, env: &Env, ledger: &Ledger, mut file: PageFile) {
        let is_due = || {
            let mut state = self.state.lock();
            let is_full = ledger.visible.active_bytes() >= self.memtable_bytes;
            if !(state.stopping || is_full || state.requested > state.started || state.ended.1.is_err()) {
                return None;
            }
            state.started += 1;
            Some((!state.stopping).then_some(state.started))
        };
        let mut last_word = Error::Closed;
        while let Some(number) = self.due.until(is_due).await {
            let outcome = self.take(env, ledger, &mut file).await;
            self.end(number, outcome.clone());
            match outcome {
                Ok(()) => {}
                Err(Error::DiskFull(why)) => {
                    tracing::warn!("a checkpoint waits for disk space: {why}");
                    env.clock.sleep(FULL_DISK_RETRY).await;
                }
                Err(failure) => {
                    tracing::error!("a checkpoint failed, and this node takes no more writes: {failure}");
                    ledger.stop(&failure);
                    last_word = failure;
                    break;
                }
            }
        }
        self.end(u64::MAX, Err(last_word));
    }

    fn end(&self, number: u64, outcome: Result<()>) {
        self.state.lock().ended = (number, outcome);
        self.finished.raise();
    }

    async fn take(&self, env: &Env, ledger: &Ledger, file: &mut PageFile) -> Result<()> {
        if let Some(failure) = ledger.log.stopped().filter(|why| *why != Error::Closed) {
            return Err(failure);
        }
        let cut = ledger.cut();
        // The new memtable has room for the writers that were held back.
        self.finished.raise();
        env.tasks.disk_time().await;
        write(file, &cut)?;
        ledger.visible.install(Arc::clone(file.forest()));
        tracing::debug!(replay_from = cut.replay_from.0, "checkpoint");
        env.tasks.disk_time().await;

        let floor = self.state.lock().keep_log_after.clone();
        let exists = |group| !cut.heads.get(&group).is_some_and(|head| head.dropped);
        ledger
            .log
            .trim(cut.replay_from, |held| floor.as_ref().is_none_or(|floor| floor.covers(&held.of(exists))))
    }
}

pub fn write(file: &mut PageFile, cut: &Cut) -> Result<()> {
    let changed = cut.memtables.iter().flat_map(|memtable| memtable.trees());
    let trees: BTreeSet<_> = file.forest().trees().chain(changed).collect();
    let (mut draft, everything) = (file.draft(), KeyRange::all());
    for tree in trees {
        let group_is_gone = cut.heads.get(&tree.0).is_some_and(|head| head.dropped);
        if group_is_gone || cut.memtables.iter().any(|memtable| memtable.has_dropped(tree)) {
            draft.drop_tree(tree)?;
        } else {
            let layers = Layers::scan_memtables(
                &cut.memtables,
                tree,
                &everything,
                Direction::Forward,
                Timestamp::UNCOMMITTED,
            );
            draft.merge(tree, &mut Layered::new(layers, Direction::Forward))?;
        }
    }
    let note = Note { replay_from: cut.replay_from, applied: cut.applied.clone(), heads: cut.heads.clone() };
    draft.commit(postcard::to_stdvec(&note).expect("plain data serializes"))
}
