//! A transaction: snapshots to read, locks, and an intentions list.
//!
//! Below SERIALIZABLE it knows no isolation level. The caller picks the snapshot for each read, locks a
//! key before it writes it, and compares what it read with [`Transaction::get_latest`] to learn whether
//! it lost a race. One that has called [`Transaction::serialize`] does all that too, but takes the view
//! for each read from [`Transaction::read`].

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use crate::intentions::{Intentions, Mark};
use crate::scheduler::{self, Scheduler};
use crate::span::Footprint;
use crate::{
    ConcurrencyControl, Coordinator, Cursor, Direction, Durability, Error, Freshness, Group, GroupId,
    HeldLocks, KeyRange, Lock, LockStep, MAX_KEY_BYTES, Point, Reply, Request, Resource, Result, Sequence,
    Snapshot, SpaceId, Span, Stored, Temporaries, Timestamp, WriteKind, Writes,
};

/// The longest value. A record of the log holds a few, and its length has 32 bits.
pub const MAX_VALUE_BYTES: usize = 1 << 30;

/// A snapshot, and the transaction's own writes up to some point.
#[derive(Clone)]
pub struct View {
    pub(crate) snapshot: Snapshot,
    mark: Mark,
    temporary_mark: Mark,
}

impl View {
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    #[inline]
    pub(crate) fn mark_for(&self, space: SpaceId) -> Mark {
        if space.is_temporary() { self.temporary_mark } else { self.mark }
    }
}

/// A point that a transaction can go back to.
#[derive(Clone, Copy, Debug)]
pub struct Savepoint {
    pub(crate) mark: Mark,
    temporary_mark: Mark,
    lock_step: LockStep,
}

/// Dropping a transaction rolls it back.
pub struct Transaction {
    locks: HeldLocks,
    durability: Durability,
    intentions: Intentions,
    /// The connection's, which lends them for the length of the transaction.
    pub temporaries: Option<Box<Temporaries>>,
    /// The spaces that this transaction created, which no other can know of.
    private: BTreeSet<SpaceId>,
    dropped_sequences: Vec<(Mark, u64)>,
    /// Of a serializable transaction, until it is validated.
    scheduler: Option<Box<dyn Scheduler>>,
    /// The writes that the scheduler has yet to be told of.
    undeclared: Footprint,
}

impl Transaction {
    pub fn begin(coordinator: Arc<dyn Coordinator>) -> Self {
        Self {
            locks: HeldLocks::new(coordinator),
            durability: Durability::Usual,
            intentions: Intentions::default(),
            temporaries: None,
            private: BTreeSet::new(),
            dropped_sequences: Vec::new(),
            scheduler: None,
            undeclared: Footprint::default(),
        }
    }

    /// Names the connection that this runs on, for deadlock detection and for `quire.lock_waits`.
    pub fn work_for(&mut self, process_id: i32) {
        self.locks.work_for(process_id, false);
    }

    /// Makes the transaction serializable, before it has read or written. Returns the snapshot that it
    /// starts from. One that is `read_only` must stay so.
    pub async fn serialize(
        &mut self,
        control: ConcurrencyControl,
        freshness: Freshness,
        read_only: bool,
    ) -> Result<Snapshot> {
        let (scheduler, snapshot) = scheduler::start(control, &mut self.locks, freshness, read_only).await?;
        self.scheduler = Some(scheduler);
        if snapshot.head.dropped { Err(Error::dropped_group()) } else { Ok(snapshot) }
    }

    #[inline]
    pub fn is_serializable(&self) -> bool {
        self.scheduler.is_some()
    }

    /// What a serializable transaction reads, unless that is the latest state under locks.
    pub fn scheduled_snapshot(&self) -> Option<&Snapshot> {
        self.scheduler.as_ref()?.snapshot()
    }

    /// Tells the scheduler of a read, waits for any commit in doubt that it meets, and moves `view` to the snapshot
    /// from which to make it. Unless `patient`, returns false in place of waiting for a lock.
    pub async fn read(&mut self, view: &mut View, space: SpaceId, span: Span, patient: bool) -> Result<bool> {
        let is_shared = !self.is_private(space) && !span.is_empty();
        if let Some(scheduler) = &mut self.scheduler {
            if is_shared && !scheduler.read(&mut self.locks, space, span.clone(), patient).await? {
                return Ok(false);
            }
            // A writer at a lower level does not lock all that it adds to a range.
            let group = self.locks.coordinator().group();
            if scheduler.snapshot().is_none()
                && let Some(doubts) = group.snapshot_with_doubts().doubts
            {
                doubts.settle(&group.core().env, space, &span).await?;
            }
            // A snapshot with doubts is the scheduler's own, with what earlier reads have settled.
            if !view.snapshot.has_doubts() {
                view.snapshot = self.scheduled_snapshot().cloned().unwrap_or_else(|| self.latest());
            }
        }
        if let Some(doubts) = view.snapshot.doubts.clone()
            && let Some(settled) = doubts.settle(&self.group().core().env, space, &span).await?
        {
            view.snapshot = settled;
        }
        Ok(true)
    }

    /// Tells the scheduler of the writes so far. A commit does so anyway, but would meet conflicts later.
    pub async fn declare_writes(&mut self) -> Result<()> {
        if let Some(scheduler) = self.scheduler.as_mut().filter(|_| !self.undeclared.is_empty()) {
            scheduler.write(&mut self.locks, self.undeclared.clone()).await?;
            self.undeclared = Footprint::default();
        }
        Ok(())
    }

    /// The part of a serializable commit that may wait for others, and may be abandoned. After it the
    /// transaction can only end.
    pub async fn validate(&mut self) -> Result<()> {
        self.declare_writes().await?;
        if let Some(scheduler) = &mut self.scheduler {
            scheduler.validate(&mut self.locks, !self.intentions.is_empty()).await?;
            self.scheduler = None;
        }
        Ok(())
    }

    fn note_write(&mut self, space: SpaceId, span: impl FnOnce() -> Span) {
        if self.is_serializable() && !space.is_built_in() && !self.is_private(space) {
            self.undeclared.insert(space, span());
        }
    }

    pub async fn ask(&mut self, request: Request<'_>) -> Result<Reply> {
        self.locks.ask(request).await
    }

    fn coordinator(&self) -> &Arc<dyn Coordinator> {
        self.locks.coordinator()
    }

    pub fn group(&self) -> &Group {
        self.coordinator().group()
    }

    #[inline]
    pub(crate) fn intentions_for(&self, space: SpaceId) -> &Intentions {
        match &self.temporaries {
            Some(temporaries) if space.is_temporary() => &temporaries.intentions,
            _ => &self.intentions,
        }
    }

    fn temporary_mark(&self) -> Mark {
        self.temporaries.as_ref().map_or(Mark::default(), |temporaries| temporaries.intentions.mark())
    }

    pub async fn snapshot(&self, freshness: Freshness) -> Result<Snapshot> {
        let snapshot = self.coordinator().snapshot(freshness).await?;
        self.group().grantor().check_unharmed(self.locks.owner())?;
        if snapshot.head.dropped { Err(Error::dropped_group()) } else { Ok(snapshot) }
    }

    /// This node's newest state. It includes all that was committed under any lock that we hold.
    pub fn latest(&self) -> Snapshot {
        self.group().snapshot()
    }

    /// About how many keys a space has.
    pub fn estimate_rows(&self, space: SpaceId) -> u64 {
        match &self.temporaries {
            Some(temporaries) if space.is_temporary() => temporaries.estimate_rows(space),
            _ => self.latest().estimate_rows(space),
        }
    }

    /// `snapshot` with the writes made so far; later ones stay unseen.
    pub fn view(&self, snapshot: Snapshot) -> View {
        View { snapshot, mark: self.intentions.mark(), temporary_mark: self.temporary_mark() }
    }

    pub fn get(&self, view: &View, space: SpaceId, key: &[u8]) -> Result<Option<Stored>> {
        match self.intentions_for(space).get(space, key, view.mark_for(space))? {
            Some(own) => Ok(own.map(|value| Stored { value, timestamp: Timestamp::UNCOMMITTED })),
            None if self.is_private(space) => Ok(None),
            None => view.snapshot.get(space, key),
        }
    }

    /// Reads from [`Transaction::latest`] with all own writes.
    pub fn get_latest(&self, space: SpaceId, key: &[u8]) -> Result<Option<Stored>> {
        self.get(&self.view(self.latest()), space, key)
    }

    pub fn scan(&self, view: &View, space: SpaceId, range: KeyRange, direction: Direction) -> Cursor {
        Cursor::new(self.intentions_for(space), view, space, range, direction)
    }

    /// Takes `locks` in order, in one request. Dropping the future stops the wait.
    pub async fn lock(&mut self, locks: &[Lock]) -> Result<()> {
        self.try_lock(locks, true).await.map(drop)
    }

    /// As [`Transaction::lock`], but unless `patient` it returns false in place of waiting.
    pub async fn try_lock(&mut self, locks: &[Lock], patient: bool) -> Result<bool> {
        let is_needed =
            |lock: &&Lock| !matches!(&lock.resource, Resource::Key(space, _) if self.is_private(*space));
        let needed: Vec<Lock>;
        let locks = if locks.iter().all(|lock| is_needed(&lock)) {
            locks
        } else {
            needed = locks.iter().filter(is_needed).cloned().collect();
            &needed
        };
        if let Some(scheduler) = &mut self.scheduler
            && !scheduler.lock(&mut self.locks, locks, patient).await?
        {
            return Ok(false);
        }
        self.locks.take(locks, patient).await
    }

    /// For [`HeldLocks::follow`], which is not for a serializable transaction.
    #[inline]
    pub fn locks(&mut self) -> &mut HeldLocks {
        &mut self.locks
    }

    /// Takes a lock that no savepoint frees.
    pub async fn lock_to_the_end(&mut self, lock: Lock) -> Result<()> {
        self.locks.ask_lasting(Request::Lock { locks: [lock][..].into(), patient: true }).await.map(drop)
    }

    /// Sets `key` to `after`, or deletes it. `before` is what [`Transaction::get_latest`] gives.
    /// The caller holds a lock that keeps other writers off the key.
    pub fn write(
        &mut self,
        space: SpaceId,
        kind: WriteKind,
        key: &[u8],
        before: Option<Bytes>,
        after: Option<Bytes>,
    ) -> Result<()> {
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::TooLarge(format!(
                "index row size {} exceeds the maximum of {MAX_KEY_BYTES} bytes",
                key.len()
            )));
        }
        if after.as_ref().is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
            return Err(Error::TooLarge(format!("a row can take at most {} MiB", MAX_VALUE_BYTES >> 20)));
        }
        if space.is_temporary() {
            return self.temporaries.get_or_insert_default().write(
                self.locks.coordinator().group(),
                space,
                key,
                after,
            );
        }
        let core = self.locks.coordinator().group().core();
        if self.intentions.bytes_in_memory() >= core.spill_bytes {
            self.intentions.spill(&core.env)?;
        }
        self.intentions.write(space, kind, key, before, after);
        self.note_write(space, || Span::of_key(key));
        Ok(())
    }

    pub fn has_writes(&self) -> bool {
        !self.intentions.is_empty()
    }

    /// A number that is never given out again in this group, even if this transaction fails.
    pub async fn next_id(&self) -> Result<u64> {
        let id = self.next_value(&Sequence::IDS).await?;
        id.map(|id| id as u64).ok_or_else(|| Error::TooLarge("the database has run out of object ids".into()))
    }

    pub async fn create_space(&mut self) -> Result<SpaceId> {
        let space = SpaceId(self.next_id().await?);
        self.private.insert(space);
        Ok(space)
    }

    pub fn is_private(&self, space: SpaceId) -> bool {
        space.is_temporary() || self.private.contains(&space)
    }

    /// Frees a space at commit. Earlier snapshots can still read it; later ones must not try.
    pub fn drop_space(&mut self, space: SpaceId) {
        if space.is_temporary() {
            return self.temporaries.get_or_insert_default().intentions.drop_space(space);
        }
        self.intentions.drop_space(space);
        self.note_write(space, Span::all);
    }

    pub fn has_dropped(&self, space: SpaceId) -> bool {
        self.intentions_for(space).has_dropped(space)
    }

    /// Frees a whole group at commit. Its transactions fail from then on.
    pub fn drop_group(&mut self, group: GroupId) {
        self.intentions.drop_group(group);
    }

    pub fn drop_sequence(&mut self, id: u64) -> Result<()> {
        self.dropped_sequences.push((self.intentions.mark(), id));
        Sequence::erase(self, id)
    }

    /// A key for a row that has none: unique in the cluster, and rising on each node.
    pub fn new_row_id(&self) -> [u8; 12] {
        self.group().new_row_id()
    }

    /// The sequence's next value, or `None` at its end. A rollback does not give it back.
    pub async fn next_value(&self, sequence: &Sequence) -> Result<Option<i64>> {
        self.group().sequences().next(self.coordinator(), sequence).await
    }

    pub async fn set_value(&self, sequence: &Sequence, value: i64, is_called: bool) -> Result<()> {
        self.group().sequences().set(self.coordinator(), sequence, value, is_called).await
    }

    /// The sequence's last value, and whether that has been handed out.
    pub fn last_value(&self, sequence: &Sequence) -> Result<(i64, bool)> {
        self.group().sequences().last(&**self.coordinator(), sequence)
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            mark: self.intentions.mark(),
            temporary_mark: self.temporary_mark(),
            lock_step: self.locks.step(),
        }
    }

    /// Undoes the writes since `savepoint`, and frees the locks taken since.
    pub fn rollback_to(&mut self, savepoint: Savepoint) {
        self.intentions.rollback_to(savepoint.mark);
        if let Some(temporaries) = &mut self.temporaries {
            temporaries.intentions.rollback_to(savepoint.temporary_mark);
        }
        self.dropped_sequences.retain(|(mark, _)| *mark < savepoint.mark);
        self.locks.unlock_from(savepoint.lock_step);
    }

    /// Makes the commit wait until it would outlive a failover, whatever the mode.
    pub fn require_copies(&mut self) {
        self.durability = Durability::Copied;
    }

    /// Empties the intentions list.
    pub(crate) async fn take_writes(&mut self) -> Result<Writes> {
        self.dropped_sequences.clear();
        std::mem::take(&mut self.intentions).into_writes(&self.group().core().env).await
    }

    pub async fn commit(self) -> Result<()> {
        self.commit_with_point().await.map(drop)
    }

    /// Commits, and gives the commit's place in the group's history if it wrote anything.
    pub async fn commit_with_point(mut self) -> Result<Option<Point>> {
        self.validate().await?;
        if !self.has_writes() {
            return Ok(None);
        }
        let coordinator = self.coordinator().clone();
        let core = coordinator.group().core();
        let began_micros = core.env.clock.now_micros();
        let writes = self.intentions.into_writes(&core.env).await?;
        let run = writes.run();
        let point = coordinator.commit(writes, self.locks, self.durability).await.inspect_err(|error| {
            if !matches!(error, Error::OutcomeUnknown(_)) {
                core.ledger.runs.discard_quietly(run);
            }
        })?;
        coordinator.group().meter().note_commit(core.env.clock.now_micros().saturating_sub(began_micros));
        self.dropped_sequences.iter().for_each(|(_, id)| coordinator.group().sequences().forget_one(*id));
        Ok(Some(point))
    }
}
