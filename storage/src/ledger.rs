//! Takes each change set from *logged*, through *durable* and *decided*, to *visible*.
//!
//! A change set that is logged but not yet visible is pending. It waits in its group's queue, in
//! log order, which is also timestamp order; it holds its transaction's locks; and the log is kept
//! from its place on. It is published once it is both durable and decided. Who decides is the whole
//! difference between the replication modes: a commit may count as decided from the start, or wait
//! for a call to [`Ledger::decide`].

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::hybrid_clock::HybridClock;
use crate::layer::Layer;
use crate::log::{Log, Lsn, Record};
use crate::run::{LoggedRuns, Run, RunFiles};
use crate::visible::{Heads, Visible};
use crate::{ChangeSet, Error, GroupId, HeldLocks, Positions, Result, Signal, StreamId, Writes};

/// A bound on a record's size apart from its writes, and on each of its dependencies.
const RECORD_HEAD_BYTES: usize = 64;
const DEPENDENCY_BYTES: usize = 16;

/// When a logged change set may be seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// As soon as this node has flushed it.
    OnFlush,
    /// Once it is flushed and [`crate::Store::decide`] has covered it.
    Later,
}

/// A commit that is in the log. Dropping this does not withdraw it.
pub struct PendingCommit {
    pub stream: StreamId,
    pub position: u64,
    published: oneshot::Receiver<Result<()>>,
}

impl PendingCommit {
    /// Waits until the commit is visible here, and its locks are free.
    pub async fn published(&mut self) -> Result<()> {
        (&mut self.published).await.unwrap_or_else(|_| Err(unknown_outcome(&Error::Closed)))
    }
}

fn unknown_outcome(cause: &Error) -> Error {
    Error::OutcomeUnknown(format!("the outcome of the commit is unknown: {cause}"))
}

pub(crate) fn dropped_group() -> Error {
    Error::Refused("the database has been dropped".into())
}

struct Pending {
    change: ChangeSet,
    run: Option<Arc<Run>>,
    frame: Lsn,
    decision: Decision,
    committer: Option<(HeldLocks, oneshot::Sender<Result<()>>)>,
}

impl Pending {
    fn finish(self, outcome: Result<()>) {
        if let Some((locks, committer)) = self.committer {
            drop(locks);
            // A committer that has stopped waiting has already reported an unknown outcome.
            let _ = committer.send(outcome);
        }
    }
}

/// The ledger's bookkeeping, which recovery rebuilds by feeding it the log.
#[derive(Default)]
pub(crate) struct Queues {
    pending: BTreeMap<GroupId, VecDeque<Pending>>,
    logged: Positions,
    decided: Positions,
    applied: Positions,
}

impl Queues {
    pub fn after(applied: Positions) -> Self {
        Self { pending: BTreeMap::new(), logged: applied.clone(), decided: applied.clone(), applied }
    }

    fn enqueue(&mut self, frame: Lsn, record: Record, runs: &RunFiles) -> Option<&mut Pending> {
        record.change_set().into_iter().for_each(|change| runs.note_logged(change));
        let (change, decision) = match record {
            Record::Committed(change) => (change, Decision::OnFlush),
            Record::Pending(change) => (change, Decision::Later),
            Record::Merged(change, writes) => (ChangeSet { writes, ..change }, Decision::OnFlush),
            Record::Decided(stream, position) => {
                self.decided.advance(stream, position);
                return None;
            }
        };
        // Replay meets change sets that the checkpoint already has; this makes it idempotent.
        if !self.logged.advance(change.stream, change.position) {
            return None;
        }
        let queue = self.pending.entry(change.stream.group).or_default();
        queue.push_back(Pending { change, run: None, frame, decision, committer: None });
        queue.back_mut()
    }

    fn take_ready(&mut self, durable: Lsn) -> Vec<Pending> {
        let mut ready = Vec::new();
        self.pending.retain(|_, queue| {
            let is_ready = |Pending { change, frame, decision, .. }: &mut Pending| {
                *frame < durable
                    && (*decision == Decision::OnFlush || self.decided.get(change.stream) >= change.position)
            };
            ready.extend(std::iter::from_fn(|| queue.pop_front_if(is_ready)));
            !queue.is_empty()
        });
        ready
    }

    /// Takes in one record of the log during recovery.
    pub fn replay(&mut self, frame: Lsn, record: Record, runs: &RunFiles, visible: &Visible) -> Result<()> {
        let is_wanted = record.change_set().is_none_or(|change| !visible.is_dropped(change.stream.group));
        if let Some(pending) = self.enqueue(frame, record, runs).filter(|_| is_wanted) {
            pending.run = runs.open(pending.change.writes.run())?;
        }
        for Pending { change, run, .. } in self.take_ready(Lsn(u64::MAX)) {
            visible.apply(&change, run);
            self.applied.advance(change.stream, change.position);
        }
        Ok(())
    }
}

/// What a checkpoint is to hold.
pub(crate) struct Cut {
    pub layers: Vec<Layer>,
    pub runs: LoggedRuns,
    pub heads: Heads,
    pub applied: Positions,
    /// Everything before this is in the layers or in an earlier checkpoint.
    pub replay_from: Lsn,
}

pub(crate) struct Ledger {
    pub log: Arc<Log>,
    pub runs: RunFiles,
    pub visible: Visible,
    pub clock: HybridClock,
    /// Raised when more is durable or visible, and when the store stops.
    pub progress: Signal,
    queues: Mutex<Queues>,
    /// Held from taking change sets off the queues until they are visible, which keeps their order.
    publishing: Mutex<()>,
}

impl Ledger {
    pub fn new(log: Arc<Log>, runs: RunFiles, visible: Visible, clock: HybridClock, queues: Queues) -> Self {
        Self {
            log,
            runs,
            visible,
            clock,
            progress: Signal::default(),
            queues: queues.into(),
            publishing: Mutex::new(()),
        }
    }

    fn record_bytes(writes: usize, dependencies: &Positions) -> usize {
        writes + RECORD_HEAD_BYTES + dependencies.iter().count() * DEPENDENCY_BYTES
    }

    /// Logs a commit of this node as the next of `stream`. An error means that it was not logged.
    pub async fn originate(
        &self,
        stream: StreamId,
        epoch: u64,
        decision: Decision,
        writes: Writes,
        locks: HeldLocks,
    ) -> Result<PendingCommit> {
        let is_sibling = |(other, _): &(StreamId, u64)| other.group == stream.group && *other != stream;
        let dependencies: Positions = self.queues.lock().applied.iter().filter(is_sibling).collect();
        let room = self.log.reserve(Self::record_bytes(writes.encoded().len(), &dependencies)).await?;
        let run = self.runs.open(writes.run())?;

        let mut queues = self.queues.lock();
        if self.visible.is_dropped(stream.group) {
            return Err(dropped_group());
        }
        let position = queues.logged.get(stream) + 1;
        let change =
            ChangeSet { stream, position, epoch, timestamp: self.clock.tick(), dependencies, writes };
        let record =
            if decision == Decision::OnFlush { Record::Committed(change) } else { Record::Pending(change) };
        let frame = self.log.append(&room, &record)?;
        let (committer, published) = oneshot::channel();
        let pending = queues.enqueue(frame, record, &self.runs).expect("the next position is new");
        (pending.run, pending.committer) = (run, Some((locks, committer)));
        Ok(PendingCommit { stream, position, published })
    }

    /// Logs a change set from elsewhere, with the writes that stand for it here if they differ.
    /// One that is already logged is ignored.
    pub async fn receive(&self, change: ChangeSet, merged: Option<Writes>) -> Result<()> {
        let writes =
            change.writes.encoded().len() + merged.as_ref().map_or(0, |writes| writes.encoded().len());
        let room = self.log.reserve(Self::record_bytes(writes, &change.dependencies)).await?;
        let run = self.runs.open(merged.as_ref().unwrap_or(&change.writes).run());

        let mut queues = self.queues.lock();
        let logged = queues.logged.get(change.stream);
        if change.position <= logged || self.visible.is_dropped(change.stream.group) {
            return Ok(());
        }
        if change.position != logged + 1 || !queues.logged.covers(&change.dependencies) {
            let (stream, position) = (change.stream, change.position);
            return Err(Error::Refused(format!(
                "change set {position} of {stream:?} came before those that it follows"
            )));
        }
        self.clock.observe(change.timestamp);
        let record = match merged {
            Some(writes) => Record::Merged(change, writes),
            None => Record::Pending(change),
        };
        let (run, frame) = (run?, self.log.append(&room, &record)?);
        queues.enqueue(frame, record, &self.runs).expect("the next position is new").run = run;
        Ok(())
    }

    pub fn decide(&self, decided: &Positions) {
        let mut news = false;
        let mut queues = self.queues.lock();
        for (stream, position) in decided.iter() {
            if queues.decided.advance(stream, position) {
                self.log.note_decision(stream, position);
                news = true;
            }
        }
        drop(queues);
        if news {
            self.publish();
        }
    }

    /// Makes visible all that is durable and decided.
    pub fn publish(&self) {
        let publishing = self.publishing.lock();
        let ready = self.queues.lock().take_ready(self.log.durable());
        ready.iter().for_each(|pending| self.visible.apply(&pending.change, pending.run.clone()));
        let mut queues = self.queues.lock();
        for Pending { change, .. } in &ready {
            queues.applied.advance(change.stream, change.position);
        }
        let orphans: Vec<_> =
            queues.pending.extract_if(.., |group, _| self.visible.is_dropped(*group)).collect();
        drop((queues, publishing));
        ready.into_iter().for_each(|pending| pending.finish(Ok(())));
        orphans
            .into_iter()
            .flat_map(|(_, queue)| queue)
            .for_each(|pending| pending.finish(Err(dropped_group())));
        self.progress.raise();
    }

    pub fn logged(&self) -> Positions {
        self.queues.lock().logged.clone()
    }

    pub fn applied(&self) -> Positions {
        self.queues.lock().applied.clone()
    }

    pub fn cut(&self) -> Cut {
        let (_publishing, queues) = (self.publishing.lock(), self.queues.lock());
        let (layers, heads) = self.visible.freeze();
        let oldest_pending =
            queues.pending.values().filter_map(|queue| queue.front()).map(|pending| pending.frame);
        Cut {
            layers,
            runs: self.runs.logged(),
            heads,
            applied: queues.applied.clone(),
            replay_from: oldest_pending.fold(self.log.durable(), Lsn::min),
        }
    }

    /// Takes no more commits, and tells those that are pending that their outcome is unknown.
    /// They stay queued, so that a last checkpoint still keeps them.
    pub fn stop(&self, why: &Error) {
        self.log.stop(why.clone());
        let mut queues = self.queues.lock();
        let committers: Vec<_> =
            queues.pending.values_mut().flatten().filter_map(|one| one.committer.take()).collect();
        drop(queues);
        for (_locks, committer) in committers {
            let _ = committer.send(Err(unknown_outcome(why)));
        }
        self.progress.raise();
    }
}
