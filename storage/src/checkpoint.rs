//! The background task that moves commits from memory into the page file, and trims the log.
//!
//! The order is the crash argument: pages, then the headers, and only then the log.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::damage::Damage;
use crate::encoding::malformed;
use crate::layer::Layer;
use crate::ledger::{Applied, Cut, Ledger};
use crate::log::Lsn;
use crate::run::LoggedRuns;
use crate::tree::PageFile;
use crate::version::Layered;
use crate::visible::Heads;
use crate::{
    Direction, Env, Error, GroupId, KeyRange, Memos, Point, Positions, Result, Signal, StreamId, Timestamp,
};

const RETRY_AFTER: Duration = Duration::from_millis(500);
const LATEST_RETRY_AFTER: Duration = Duration::from_secs(8);

/// What a checkpoint tells recovery.
#[derive(Default, Serialize, Deserialize)]
pub struct Note {
    pub replay_from: Lsn,
    pub groups: BTreeMap<GroupId, (Applied, Memos)>,
    pub heads: Heads,
    pub runs: LoggedRuns,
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
    /// Other nodes may need what is beyond these points, or all of a group that has none.
    keep_log_after: Option<BTreeMap<GroupId, Point>>,
    /// The same, for groups whose epoch has several origins.
    keep_streams_after: BTreeMap<GroupId, Positions>,
    /// The archive may need the log from here on, and the runs that it names.
    hold_log_from: Option<Lsn>,
    stopping: bool,
}

impl Checkpoints {
    pub fn new(memtable_bytes: usize, keep_log: bool) -> Self {
        let keep_log_after = keep_log.then(BTreeMap::new);
        let state = State {
            started: 0,
            requested: 0,
            ended: (0, Ok(())),
            keep_log_after,
            keep_streams_after: BTreeMap::new(),
            hold_log_from: None,
            stopping: false,
        };
        Self { memtable_bytes, state: state.into(), due: Signal::default(), finished: Signal::default() }
    }

    /// Holds a writer back while the memtable is far past its size, so that memory, the log and
    /// the time to restart stay bounded.
    pub async fn admit(&self, ledger: &Ledger) -> Result<()> {
        let has_room = || {
            let limit = self.memtable_bytes + self.memtable_bytes / 2;
            // Each failed attempt leaves its layers frozen.
            let failure = self.state.lock().ended.1.clone().err();
            let bytes = if failure.is_some() { ledger.visible.memory_bytes() / 2 } else { 0 };
            if ledger.visible.backlog_bytes(self.memtable_bytes).max(bytes) < limit {
                return Some(Ok(()));
            }
            self.due.raise();
            failure.map(Err)
        };
        self.finished.until(has_room).await
    }

    pub fn is_healthy(&self) -> bool {
        self.state.lock().ended.1.is_ok()
    }

    /// Starts a checkpoint if the memtable is full.
    pub fn consider(&self, ledger: &Ledger) {
        if ledger.visible.backlog_bytes(self.memtable_bytes) >= self.memtable_bytes {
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

    pub fn keep_log_after(&self, floor: Option<BTreeMap<GroupId, Point>>) {
        self.state.lock().keep_log_after = floor;
    }

    pub fn keep_streams_after(&self, group: GroupId, floor: Option<Positions>) {
        let floors = &mut self.state.lock().keep_streams_after;
        floors.remove(&group);
        floors.extend(floor.map(|floor| (group, floor)));
    }

    pub fn hold_log_from(&self, place: Option<Lsn>) {
        self.state.lock().hold_log_from = place;
    }

    pub fn stop(&self) {
        self.state.lock().stopping = true;
        self.due.raise();
    }

    /// The checkpointer. It runs until it is stopped, or until the disk fails. It outlasts a full disk,
    /// and damage too, since dropping the damaged table cures that.
    pub async fn run(&self, env: &Env, ledger: &Ledger, mut file: PageFile) {
        let is_due = || {
            let mut state = self.state.lock();
            let is_full = ledger.visible.backlog_bytes(self.memtable_bytes) >= self.memtable_bytes;
            if !(state.stopping || is_full || state.requested > state.started || state.ended.1.is_err()) {
                return None;
            }
            state.started += 1;
            Some((!state.stopping).then_some(state.started))
        };
        let (mut last_word, mut retry_after) = (Error::Closed, RETRY_AFTER);
        while let Some(number) = self.due.until(is_due).await {
            let outcome = self.take(env, ledger, &mut file).await;
            let is_news = self.state.lock().ended.1.is_ok();
            self.end(number, outcome.clone());
            match outcome {
                Ok(()) => retry_after = RETRY_AFTER,
                Err(Error::DiskFull(why) | Error::Damaged(why)) => {
                    if is_news {
                        tracing::warn!("checkpoints cannot go on for now: {why}");
                    }
                    // Each attempt adds a layer for reads to go through, so they get rarer.
                    let is_wanted = || {
                        let state = self.state.lock();
                        (state.stopping || state.requested > state.started).then_some(())
                    };
                    env.within(retry_after, self.due.until(is_wanted)).await;
                    retry_after = (retry_after * 2).min(LATEST_RETRY_AFTER);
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
        let log_end = ledger.log.durable();
        // The new memtable has room for the writers that were held back.
        self.finished.raise();
        ledger.log.flush_through(cut.last_frame).await?;
        env.tasks.disk_time().await;
        write(file, &cut, &ledger.visible.damage())?;
        ledger.visible.install(Arc::clone(file.forest()));
        tracing::debug!(replay_from = cut.replay_from.0, "checkpoint");
        env.tasks.disk_time().await;

        let floor = self.state.lock().keep_log_after.clone();
        let hold = self.state.lock().hold_log_from.unwrap_or(log_end);
        let vectors = self.state.lock().keep_streams_after.clone();
        let is_needed = |stream: StreamId, position: u64| {
            let group = stream.group;
            let is_beyond = |floor: &BTreeMap<_, _>| match vectors.get(&group) {
                Some(vector) => position > vector.get(stream),
                None => floor.get(&group).is_none_or(|floor| stream.at(position) > *floor),
            };
            group != GroupId::LOCAL
                && !ledger.visible.is_dropped(group)
                && floor.as_ref().is_some_and(is_beyond)
        };
        ledger.log.trim(cut.replay_from.min(hold), |held| {
            !held.iter().any(|(stream, position)| is_needed(stream, position))
        })?;
        for (number, run) in cut.runs.iter().filter(|_| hold >= log_end) {
            // Replay would still open the run of a change set that a rewind is about to drop.
            let head = cut.heads.get(&run.group).copied().unwrap_or_default();
            let is_wanted = |(stream, position): (StreamId, u64)| {
                !head.dropped && (stream.at(position) > head.point || is_needed(stream, position))
            };
            if !cut.pending_runs.contains(number) && !run.place.is_some_and(is_wanted) {
                ledger.runs.remove(*number)?;
            }
        }
        Ok(())
    }
}

fn write(file: &mut PageFile, cut: &Cut, damage: &Damage) -> Result<()> {
    let trees: BTreeSet<_> = file.forest().trees().chain(cut.layers.iter().flat_map(Layer::trees)).collect();
    let (mut draft, everything, now) = (file.draft(), KeyRange::all(), Timestamp::UNCOMMITTED);
    for tree @ (group, _) in trees {
        let (layers, has_forest) = Layer::in_force(&cut.layers, group);
        let head = cut.heads.get(&group).copied().unwrap_or_default();
        let is_gone = head.dropped || layers.iter().any(|layer| layer.has_dropped(tree, now));
        if is_gone || !has_forest {
            draft.drop_tree(tree)?;
        }
        if !is_gone {
            let changes =
                layers.iter().filter_map(|layer| layer.scan(tree, &everything, Direction::Forward, now));
            draft
                .merge(tree, &mut Layered::new(changes, Direction::Forward))
                .inspect_err(|error| damage.note(group, head.timestamp, error))?;
        }
    }
    let note = Note {
        replay_from: cut.replay_from,
        groups: cut.groups.clone(),
        heads: cut.heads.clone(),
        runs: cut.runs.clone(),
    };
    draft.commit(postcard::to_stdvec(&note).expect("plain data serializes"))
}
