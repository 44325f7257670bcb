//! Takes each change set from *logged*, through *durable* and *decided*, to *visible*.
//!
//! A change set that is logged but not yet visible is pending. It waits in its group's queue, in
//! log order, which is also timestamp order; it holds its transaction's locks; and the log is kept
//! from its place on. It is published once it is both durable and decided. Who decides is the whole
//! difference between the replication modes: a commit may count as decided from the start, or wait
//! for a call to [`Ledger::decide`].

mod queue;
mod tail;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
pub use queue::{Applied, Update};
use queue::{Committer, Queue};
use tail::Tail;
use tokio::sync::oneshot;

use crate::backup::Trails;
use crate::hybrid_clock::HybridClock;
use crate::layer::Layer;
use crate::log::{Log, Lsn, Record};
use crate::run::{LoggedRuns, Run, RunFiles};
use crate::visible::{Heads, Visible};
use crate::{
    ChangeSet, Error, GroupId, HeldLocks, Memos, Point, Positions, Preview, Result, Signal, StreamId, Writes,
};

/// When a logged change set may be seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// As soon as this node has flushed it.
    OnFlush,
    /// Once it is flushed and [`crate::Group::decide`] has covered it.
    Later,
}

/// A commit that is in the log. Dropping this does not withdraw it.
pub struct PendingCommit {
    pub point: Point,
    outcome: oneshot::Receiver<Result<()>>,
}

impl PendingCommit {
    /// Waits until the commit is visible here, and its locks are free.
    pub async fn published(&mut self) -> Result<()> {
        (&mut self.outcome).await.unwrap_or_else(|_| Err(Error::unknown_outcome(&Error::Closed)))
    }
}

/// One group's way through the ledger.
#[derive(Default)]
pub(crate) struct Lane {
    pub queue: Mutex<Queue>,
    pub tail: Mutex<Tail>,
    pub trails: Trails,
    pub preview: RwLock<Option<Preview>>,
    /// Raised when a flush of the group's records starts or ends, and when more is visible.
    pub progress: Signal,
}

/// The lanes, as recovery rebuilds them.
pub(crate) struct Lanes(BTreeMap<GroupId, Arc<Lane>>);

impl Lanes {
    pub fn after(groups: BTreeMap<GroupId, (Applied, Memos)>) -> Self {
        let lane = |(applied, memos)| {
            Arc::new(Lane { queue: Queue::after(applied, memos).into(), ..Lane::default() })
        };
        Self(groups.into_iter().map(|(group, kept)| (group, lane(kept))).collect())
    }

    pub fn replay(&mut self, frame: Lsn, record: Record, runs: &RunFiles, visible: &Visible) -> Result<()> {
        runs.note_logged(&record);
        let mut queue = self.0.entry(record.group()).or_default().queue.lock();
        if !queue.is_news(frame, &record) || visible.is_dropped(record.group()) {
            return Ok(());
        }
        let run = runs.open(record.run())?;
        queue.push(frame, record, run, None);
        for pending in queue.take_ready(Lsn(u64::MAX)) {
            apply(visible, &pending);
            queue.note_applied(&pending);
        }
        Ok(())
    }
}

pub fn apply(visible: &Visible, pending: &queue::Pending) {
    match &pending.update {
        Update::Change(change) => visible.apply(change, pending.point, pending.run.clone()),
        Update::Rebase(rebase) => visible.rebase(rebase, pending.run.clone()),
    }
}

/// What a checkpoint is to hold.
pub(crate) struct Cut {
    pub layers: Vec<Layer>,
    pub heads: Heads,
    pub groups: BTreeMap<GroupId, (Applied, Memos)>,
    pub runs: LoggedRuns,
    /// The runs of updates that are still pending, and of memos.
    pub pending_runs: Vec<u64>,
    /// Everything before this is in the layers or in an earlier checkpoint.
    pub replay_from: Lsn,
    /// Some of what it holds may not be durable until this frame is.
    pub last_frame: Option<Lsn>,
}

pub(crate) struct Ledger {
    pub log: Arc<Log>,
    pub runs: RunFiles,
    pub visible: Visible,
    pub clock: HybridClock,
    lanes: Mutex<Lanes>,
    /// Held from taking change sets off a queue until they are visible. That keeps their order, and
    /// whoever holds it sees every group between two whole change sets.
    pub publishing: Mutex<()>,
}

impl Ledger {
    pub fn new(log: Arc<Log>, runs: RunFiles, visible: Visible, clock: HybridClock, lanes: Lanes) -> Self {
        Self { log, runs, visible, clock, lanes: lanes.into(), publishing: Mutex::new(()) }
    }

    pub fn lane(&self, group: GroupId) -> Arc<Lane> {
        self.lanes.lock().0.entry(group).or_default().clone()
    }

    pub fn lanes(&self) -> Vec<(GroupId, Arc<Lane>)> {
        self.lanes.lock().0.iter().map(|(group, lane)| (*group, lane.clone())).collect()
    }

    /// Logs a commit of this node as the next of `stream`. An error means that it was not logged.
    pub async fn originate(
        &self,
        lane: &Lane,
        stream: StreamId,
        decision: Decision,
        writes: Writes,
        locks: HeldLocks,
    ) -> Result<PendingCommit> {
        let size = Record::size_bound(&[&writes], &lane.queue.lock().logged);
        let room = self.log.reserve(size).await?;
        let run = self.runs.open(writes.run())?;

        let mut queue = lane.queue.lock();
        if self.visible.is_dropped(stream.group) {
            return Err(Error::dropped_group());
        }
        if stream.epoch < queue.fence {
            return Err(Error::Conflict("the database's master or mode has changed".into()));
        }
        let change = ChangeSet::next_of(stream, &queue.logged, self.clock.tick(), writes);
        if stream.epoch > 0 {
            lane.tail.lock().push(change.clone());
        }
        let (writes, point) = (change.writes.clone(), change.point());
        let record =
            if decision == Decision::OnFlush { Record::Committed(change) } else { Record::Pending(change) };
        let frame = self.log.append(&room, &record)?;
        locks.coordinator().group().grantor().hand_on(locks.owner(), point, &writes);
        Ok(self.enqueue(&mut queue, frame, record, run, locks, &writes))
    }

    /// Logs the next change set of an epoch with several origins, with what it comes to on this node. An error
    /// means that it was not logged.
    pub async fn merge(
        &self,
        lane: &Lane,
        change: ChangeSet,
        effects: Writes,
        locks: HeldLocks,
    ) -> Result<PendingCommit> {
        let record = Record::Merged(change.clone(), effects.clone());
        let room = self.log.reserve(record.size()).await?;
        let run = self.runs.open(effects.run())?;

        let mut queue = lane.queue.lock();
        if self.visible.is_dropped(change.stream.group) {
            return Err(Error::dropped_group());
        }
        queue.check_order(&change)?;
        // An old change set is shown as later than the last, and the clock must stay ahead of that.
        self.clock.observe(change.timestamp);
        self.clock.tick();
        let frame = self.log.append(&room, &record)?;
        Ok(self.enqueue(&mut queue, frame, record, run, locks, &effects))
    }

    /// Queues a record that has just been logged, and that makes `writes` under `locks`.
    fn enqueue(
        &self,
        queue: &mut Queue,
        frame: Lsn,
        record: Record,
        run: Option<Arc<Run>>,
        locks: HeldLocks,
        writes: &Writes,
    ) -> PendingCommit {
        self.runs.note_logged(&record);
        locks.coordinator().group().grantor().note_logged(locks.owner(), record.timestamp(), writes);
        let (outcome, receiver) = oneshot::channel();
        queue.push(frame, record, run, Some(Committer { locks, outcome }));
        PendingCommit { point: queue.logged.latest(), outcome: receiver }
    }

    /// Logs a change set from elsewhere, or a rebase. A change set that is already logged is ignored.
    pub async fn receive(&self, lane: &Lane, record: Record) -> Result<()> {
        let room = self.log.reserve(record.size()).await?;
        let run = self.runs.open(record.run());

        let mut queue = lane.queue.lock();
        if !queue.is_news(Lsn(u64::MAX), &record) || self.visible.is_dropped(record.group()) {
            return Ok(());
        }
        record.change_set().map_or(Ok(()), |change| queue.check_order(change))?;
        self.clock.observe(record.timestamp());
        let (run, frame) = (run?, self.log.append(&room, &record)?);
        self.runs.note_logged(&record);
        let outcome = match &record {
            Record::Rebase(rebase) if rebase.replaces => {
                Error::unknown_outcome(&"this node has been reloaded")
            }
            _ => Error::Conflict("the transaction was lost in a failover".into()),
        };
        let displaced = queue.push(frame, record, run, None);
        drop(queue);
        displaced
            .into_iter()
            .filter_map(|pending| pending.committer)
            .for_each(|committer| committer.tell(Err(outcome.clone())));
        Ok(())
    }

    /// Logs memos, and change sets that are safe already and so are shown without waiting for the flush. Returns
    /// the last one's frame. An error may come after some have been logged.
    pub async fn record(&self, lane: &Lane, records: Vec<Record>) -> Result<Option<Lsn>> {
        let room = self.log.reserve(records.iter().map(Record::size).sum()).await?;
        let mut queue = lane.queue.lock();
        for record in records {
            if !queue.is_news(Lsn(u64::MAX), &record) || self.visible.is_dropped(record.group()) {
                continue;
            }
            let is_change =
                record.change_set().map(|change| queue.check_order(change)).transpose()?.is_some();
            self.clock.observe(record.timestamp());
            let (run, frame) = (self.runs.open(record.run())?, self.log.append(&room, &record)?);
            self.runs.note_logged(&record);
            queue.push(frame, record, run, None);
            queue
                .pending
                .back_mut()
                .filter(|_| is_change)
                .into_iter()
                .for_each(|last| last.needs_flush = false);
        }
        Ok(queue.last_frame)
    }

    pub fn decide(&self, group: GroupId, lane: &Lane, point: Point) {
        let mut queue = lane.queue.lock();
        if point > queue.decided {
            queue.decided = point;
            self.log.note_decision(group, point);
            drop(queue);
            self.publish(lane);
        }
    }

    /// Makes visible all of a group that is durable and decided.
    pub fn publish(&self, lane: &Lane) {
        let publishing = self.publishing.lock();
        let ready = lane.queue.lock().take_ready(self.log.durable());
        let drops = self.visible.dropped_groups_count();
        for pending in &ready {
            apply(&self.visible, pending);
            lane.trails.extend(|| self.visible.snapshot(pending.update.group()));
        }
        let mut queue = lane.queue.lock();
        ready.iter().for_each(|pending| queue.note_applied(pending));
        drop((queue, publishing));
        if self.visible.dropped_groups_count() > drops {
            self.abandon_dropped_groups();
        }
        ready
            .into_iter()
            .filter_map(|pending| pending.committer)
            .for_each(|committer| committer.tell(Ok(())));
        lane.progress.raise();
    }

    fn abandon_dropped_groups(&self) {
        for (_, lane) in self.lanes().into_iter().filter(|(group, _)| self.visible.is_dropped(*group)) {
            let pending = std::mem::take(&mut lane.queue.lock().pending);
            pending
                .into_iter()
                .filter_map(|pending| pending.committer)
                .for_each(|committer| committer.tell(Err(Error::dropped_group())));
            *lane.tail.lock() = Tail::default();
            lane.progress.raise();
        }
    }

    pub fn cut(&self) -> Cut {
        let _publishing = self.publishing.lock();
        let (layers, heads) = self.visible.freeze();
        // Read before the queues, so that whatever they do not show yet lies beyond it.
        let mut replay_from = self.log.durable();
        let (mut groups, mut pending_runs, runs) = (BTreeMap::new(), Vec::new(), self.runs.logged());
        let mut last_frame = None;
        for (group, lane) in self.lanes().into_iter().filter(|(group, _)| !self.visible.is_dropped(*group)) {
            let queue = lane.queue.lock();
            replay_from = queue.pending.front().map_or(replay_from, |oldest| oldest.frame.min(replay_from));
            last_frame = last_frame.max(queue.last_frame);
            groups.insert(group, (queue.applied.clone(), queue.memos.clone()));
            pending_runs.extend(queue.memos.values().filter_map(|memo| Some(memo.run?.number)));
            pending_runs.extend(
                queue.pending.iter().filter_map(|pending| Some(pending.update.writes().run()?.number)),
            );
        }
        Cut { layers, heads, groups, runs, pending_runs, replay_from, last_frame }
    }

    /// Takes no more commits, and tells those that are pending that their outcome is unknown.
    /// They stay queued, so that a last checkpoint still keeps them.
    pub fn stop(&self, why: &Error) {
        self.log.stop(why.clone());
        for (_, lane) in self.lanes() {
            let committers: Vec<_> =
                lane.queue.lock().pending.iter_mut().filter_map(|pending| pending.committer.take()).collect();
            committers.into_iter().for_each(|committer| committer.tell(Err(Error::unknown_outcome(why))));
            lane.progress.raise();
        }
    }

    /// Everything in the log, flushed or not.
    pub fn logged(&self) -> Positions {
        self.lanes()
            .iter()
            .flat_map(|(_, lane)| lane.queue.lock().logged.iter().collect::<Vec<_>>())
            .collect()
    }
}
