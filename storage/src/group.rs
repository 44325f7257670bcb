//! One group's share of a store: what a [`crate::Coordinator`] and a replica are built from.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::ledger::{Lane, Ledger};
use crate::log::{Lsn, Record};
use crate::sequence::SequenceCache;
use crate::store::Core;
use crate::{
    Asker, ChangeSet, Decision, Error, Export, Grantor, GroupId, HeldLocks, HybridClock, Key, Memo, Memos,
    Meter, NodeId, Operation, PendingCommit, Point, Positions, Preview, Rebase, Reply, Request, Result,
    Signal, Snapshot, StreamId, Timestamp, Writes,
};

/// What [`Group::record`] takes.
pub enum LogEntry {
    /// A commit that is decided, and that no crash of this node could undo.
    Safe(ChangeSet),
    Memo(Key, Option<Memo>),
}

#[derive(Clone)]
pub struct Group(Arc<State>);

struct State {
    id: GroupId,
    core: Arc<Core>,
    lane: Arc<Lane>,
    grantor: Grantor,
    sequences: SequenceCache,
    meter: Meter,
}

impl Group {
    pub(crate) fn new(id: GroupId, core: Arc<Core>) -> Self {
        Self(Arc::new(State {
            id,
            lane: core.ledger.lane(id),
            core,
            grantor: Grantor::default(),
            sequences: SequenceCache::default(),
            meter: Meter::default(),
        }))
    }

    pub fn id(&self) -> GroupId {
        self.0.id
    }

    pub(crate) fn core(&self) -> &Core {
        &self.0.core
    }

    fn ledger(&self) -> &Ledger {
        &self.0.core.ledger
    }

    pub fn node(&self) -> NodeId {
        NodeId(self.core().node.load(Ordering::Relaxed))
    }

    /// What is visible on this node now. On a replica that may be behind. It lacks any commit that is in
    /// doubt, so read from it only what a lock has made sure of.
    pub fn snapshot(&self) -> Snapshot {
        self.shown(false)
    }

    /// The same, for any read that is declared to its transaction first.
    pub fn snapshot_with_doubts(&self) -> Snapshot {
        self.shown(true)
    }

    fn shown(&self, with_doubts: bool) -> Snapshot {
        // Held meanwhile, or the preview could be withdrawn for a state that is newer than this one.
        let preview = self.0.lane.preview.read();
        let logged = self.ledger().visible.snapshot(self.id());
        preview.as_ref().and_then(|preview| preview.snapshot(&logged.head, with_doubts)).unwrap_or(logged)
    }

    /// Shows `preview` in place of what the log has reached, until that has caught up.
    pub fn show(&self, preview: Option<Preview>) {
        let old = std::mem::replace(&mut *self.0.lane.preview.write(), preview);
        if old.is_some() {
            self.progress().raise();
        }
    }

    /// Waits until all that is shown now is in the log, where backups and peers can get at it.
    pub async fn until_shown_is_logged(&self) {
        let horizon = || self.0.lane.preview.read().as_ref().map(Preview::horizon);
        let shown = horizon();
        self.progress()
            .until(|| (horizon().is_none() || Some(self.ordered_at()) >= shown).then_some(()))
            .await;
    }

    /// Says that the log will hold all that a preview shows once it has reached `point`.
    pub fn end_preview_at(&self, point: Point) {
        let mut preview = self.0.lane.preview.write();
        preview.iter_mut().for_each(|preview| preview.complete_at = preview.complete_at.min(point));
        preview.take_if(|preview| self.applied() >= preview.complete_at);
    }

    pub fn clock(&self) -> &HybridClock {
        &self.ledger().clock
    }

    pub fn is_dropped(&self) -> bool {
        self.ledger().visible.is_dropped(self.id())
    }

    /// The time of the newest state of the group in which a read has met damage.
    pub fn damaged_at(&self) -> Option<Timestamp> {
        self.ledger().visible.damage().newest(self.id())
    }

    pub fn meter(&self) -> &Meter {
        &self.0.meter
    }

    pub fn grantor(&self) -> &Grantor {
        &self.0.grantor
    }

    /// Answers a request as the group's grantor. All that was ever committed must be visible here.
    pub async fn serve(&self, asker: Asker, request: Request<'_>) -> Result<Reply> {
        self.grantor().serve(self, asker, request).await
    }

    pub(crate) fn sequences(&self) -> &SequenceCache {
        &self.0.sequences
    }

    /// A timestamp and this node's id. The commit that stores it has a later timestamp, which
    /// recovery moves the clock past, so no stored id is ever made again.
    pub(crate) fn new_row_id(&self) -> [u8; 12] {
        let mut id = [0; 12];
        id[..8].copy_from_slice(&self.ledger().clock.tick().0.to_be_bytes());
        id[8..].copy_from_slice(&self.node().0.to_be_bytes());
        id
    }

    /// Logs `writes` as this node's next change set in `epoch`. `locks` are freed once it is visible.
    /// An error means that nothing was logged.
    pub async fn append(
        &self,
        epoch: u64,
        decision: Decision,
        writes: Writes,
        locks: HeldLocks,
    ) -> Result<PendingCommit> {
        // Dropping a table may be what a stuck checkpoint is waiting for.
        if !matches!(writes.operations().next(), Some(Operation::DropSpace(_) | Operation::DropGroup(_)))
            || self.core().checkpoints.is_healthy()
        {
            self.core().checkpoints.admit(self.ledger()).await?;
        }
        let stream = StreamId { group: self.id(), epoch, origin: self.node() };
        self.ledger().originate(&self.0.lane, stream, decision, writes, locks).await
    }

    async fn log(&self, record: Record) -> Result<()> {
        assert_eq!(record.group(), self.id());
        // A reload may be what a stuck checkpoint is waiting for.
        if !matches!(record, Record::Rebase(_)) {
            self.core().checkpoints.admit(self.ledger()).await?;
        }
        self.ledger().receive(&self.0.lane, record).await
    }

    /// Logs a change set from another node, to be applied as sent once it is decided. Change sets
    /// must come in order, each after its run; a repeat is ignored.
    pub async fn receive(&self, change: ChangeSet) -> Result<()> {
        if change.writes.needs_merging() {
            return Err(Error::Refused("a change set that needs merging cannot be applied as sent".into()));
        }
        self.log(Record::Pending(change)).await
    }

    /// Logs `entries` in order, and shows the commits among them at once. Returns the frame to give
    /// [`Group::flush_through`]. After an error they may all be given again.
    pub async fn record(&self, entries: Vec<LogEntry>) -> Result<Option<Lsn>> {
        let has_commits = entries.iter().any(|entry| matches!(entry, LogEntry::Safe(_)));
        if has_commits {
            self.core().checkpoints.admit(self.ledger()).await?;
        }
        let record = |entry| match entry {
            LogEntry::Safe(change) => Record::Committed(change),
            LogEntry::Memo(key, memo) => Record::Memo(self.id(), key, memo),
        };
        let outcome = self.ledger().record(&self.0.lane, entries.into_iter().map(record).collect()).await;
        if has_commits {
            self.ledger().publish(&self.0.lane);
        }
        outcome
    }

    pub fn memos(&self) -> Memos {
        self.0.lane.queue.lock().memos.clone()
    }

    /// Logs a change set with its effects on this node, which is all that is applied. An error means that
    /// nothing was logged.
    pub(crate) async fn append_merged(
        &self,
        change: ChangeSet,
        effects: Writes,
        locks: HeldLocks,
    ) -> Result<PendingCommit> {
        self.core().checkpoints.admit(self.ledger()).await?;
        self.ledger().merge(&self.0.lane, change, effects, locks).await
    }

    /// Whether anything is logged that is not visible yet.
    pub(crate) fn has_pending(&self) -> bool {
        let queue = self.0.lane.queue.lock();
        queue.applied.positions != queue.logged
    }

    /// Keeps in the log every change set beyond `floor`, in place of what the store was told for the group.
    pub fn keep_log_after(&self, floor: Option<Positions>) {
        self.core().checkpoints.keep_streams_after(self.id(), floor);
    }

    /// Durably rewinds or reloads the group. The caller keeps its other writers out meanwhile.
    pub async fn rebase(&self, rebase: Rebase) -> Result<()> {
        // Replay tells what came before a rebase from what came after by their frames.
        self.flush().await?;
        self.log(Record::Rebase(rebase)).await?;
        self.flush().await
    }

    /// Copies all that is visible into a run, for a node that the log cannot help.
    pub async fn export(&self) -> Result<Export> {
        let (core, id) = (self.0.core.clone(), self.id());
        self.core().env.in_background("export", move || Export::write(core, id)).await
    }

    /// Lets the change sets up to `point` be seen, as soon as they are durable here.
    pub fn decide(&self, point: Point) {
        self.ledger().decide(self.id(), &self.0.lane, point);
        self.core().checkpoints.consider(self.ledger());
    }

    /// Makes [`Group::append`] refuse every epoch before this one.
    pub fn fence(&self, epoch: u64) {
        let mut queue = self.0.lane.queue.lock();
        queue.fence = queue.fence.max(epoch);
    }

    pub fn may_append(&self, epoch: u64) -> bool {
        self.0.lane.queue.lock().fence <= epoch
    }

    /// Waits until all that is logged is durable, and visible too as far as it is decided.
    pub async fn flush(&self) -> Result<()> {
        let last = self.0.lane.queue.lock().last_frame;
        self.flush_through(last).await?;
        self.ledger().publish(&self.0.lane);
        Ok(())
    }

    pub async fn flush_through(&self, frame: Option<Lsn>) -> Result<()> {
        self.ledger().log.flush_through(frame).await
    }

    /// All that is visible, previews apart.
    pub fn applied_positions(&self) -> Positions {
        let _publishing = self.ledger().publishing.lock();
        self.0.lane.queue.lock().applied.positions.clone()
    }

    /// The same without waiting, so it may lack what is just being made visible.
    pub fn published(&self) -> Positions {
        self.0.lane.queue.lock().applied.positions.clone()
    }

    /// The timestamp that the last of those was committed with.
    pub fn ordered_at(&self) -> Timestamp {
        self.ledger().visible.head(self.id()).ordered_at
    }

    /// All that is in the log, flushed or not.
    pub fn logged(&self) -> Positions {
        self.0.lane.queue.lock().logged.clone()
    }

    /// How far the flushes that have at least begun reach.
    pub fn flushing(&self) -> Point {
        self.0.lane.queue.lock().point_before(self.ledger().log.flushing())
    }

    pub fn durable(&self) -> Point {
        self.0.lane.queue.lock().point_before(self.ledger().log.durable())
    }

    /// How far a snapshot taken now reaches.
    pub fn applied(&self) -> Point {
        self.ledger().visible.head(self.id()).point
    }

    /// Raised when any of those may have moved, and when the store stops or the group is dropped.
    pub fn progress(&self) -> &Signal {
        &self.0.lane.progress
    }

    /// This node's change sets in `stream` beyond position `after` and up to `through`, if they
    /// are recent enough to be in memory.
    pub fn recent(&self, stream: StreamId, after: u64, through: Point) -> Option<Vec<ChangeSet>> {
        self.0.lane.tail.lock().between(stream, after, through)
    }
}
