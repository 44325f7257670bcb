//! Where change sets are merged: a snapshot, with the effects of those that have been merged since.
//!
//! Storage keeps two things of its own in the epoch's space:
//!
//! ```text
//! 0 0                                          postcard(Summary)
//! 0 1  timestamp  origin  number (big-endian)  an operation that is staged
//! ```

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::parcel::{Label, Purpose};
use super::{Arrival, Merger, Operations, Vector};
use crate::encoding::malformed;

use crate::{
    ChangeSet, Cursor, Direction, Group, Key, KeyRange, Local, Lock, LockMode, NodeId, Operation, Resource,
    Result, Savepoint, Snapshot, SpaceId, Stamp, Timestamp, Transaction, View, Write, WriteKind, Writes,
};

const SUMMARY: [u8; 2] = [0, 0];
const STAGED: [u8; 2] = [0, 1];

/// A workspace that holds more than this waits for the log, and starts afresh.
pub const ROOMY_BYTES: usize = 4 << 20;
/// A merge that needs more locks than this takes whole tables instead.
const MOST_LOCKS: usize = 20_000;

/// What a state includes of an epoch.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub vector: Vector,
    /// The latest timestamp among those change sets.
    pub newest: Timestamp,
}

impl Summary {
    pub fn of(snapshot: &Snapshot, space: SpaceId) -> Result<Self> {
        Self::decode(snapshot.get(space, &SUMMARY)?.as_ref().map(|stored| &stored.value))
    }

    /// Whether the space holds anything else, which a sweep would reclaim.
    pub fn has_company(snapshot: &Snapshot, space: SpaceId) -> Result<bool> {
        let others = KeyRange { start: Bound::Excluded(Key::from_slice(&SUMMARY)), end: Bound::Unbounded };
        Ok(snapshot.scan(space, others, Direction::Forward).advance()?.is_some())
    }

    fn decode(stored: Option<&Bytes>) -> Result<Self> {
        let decode =
            |stored: &Bytes| postcard::from_bytes(stored).map_err(|_| malformed("a summary of merges"));
        stored.map_or_else(|| Ok(Self::default()), decode)
    }

    pub fn schema_changes(&self) -> u64 {
        self.vector.get(&NodeId::SCHEMA).copied().unwrap_or(0)
    }
}

pub struct Workspace {
    /// Never commits. Its intentions are the effects.
    transaction: Transaction,
    snapshot: Snapshot,
    space: SpaceId,
    /// Where the effects of the change set in hand begin.
    start: Savepoint,
    required: Vec<Lock>,
}

fn staged_key(stamp: Stamp) -> Key {
    STAGED.into_iter().chain(stamp.timestamp.0.to_be_bytes()).chain(stamp.origin.0.to_be_bytes()).collect()
}

impl Workspace {
    pub fn new(group: &Group, snapshot: Snapshot, space: SpaceId) -> Self {
        let transaction = Transaction::begin(Arc::new(Local::new(group.clone())));
        Self { start: transaction.savepoint(), transaction, snapshot, space, required: Vec::new() }
    }

    /// The epoch's space, for merge state.
    pub fn space(&self) -> SpaceId {
        self.space
    }

    pub fn summary(&self) -> Result<Summary> {
        Summary::decode(self.get(self.space, &SUMMARY)?.as_ref())
    }

    /// What steps the cursors, and with [`Workspace::view`] reads as any transaction does.
    pub fn transaction(&self) -> &Transaction {
        &self.transaction
    }

    pub fn view(&self) -> View {
        self.transaction.view(self.snapshot.clone())
    }

    pub fn get(&self, space: SpaceId, key: &[u8]) -> Result<Option<Bytes>> {
        let intentions = self.transaction.intentions_for(space);
        match intentions.get(space, key, intentions.mark())? {
            Some(merged) => Ok(merged),
            None => Ok(self.snapshot.get(space, key)?.map(|stored| stored.value)),
        }
    }

    /// It does not see later writes.
    pub fn scan(&self, space: SpaceId, range: KeyRange) -> Cursor {
        self.transaction.scan(&self.view(), space, range, Direction::Forward)
    }

    /// Calls `visit` with each write of a transaction, in order of space.
    pub fn visit(&self, writes: &Writes, visit: impl FnMut(Write<'_>) -> Result<()>) -> Result<()> {
        self.transaction.group().core().ledger.runs.visit(writes, visit)
    }

    /// `before` is what [`Workspace::get`] gives. A key of [`WriteKind::Row`] that ends up changed is locked
    /// against local transactions.
    pub fn write(
        &mut self,
        space: SpaceId,
        kind: WriteKind,
        key: &[u8],
        before: Option<Bytes>,
        after: Option<Bytes>,
    ) -> Result<()> {
        self.transaction.write(space, kind, key, before, after)
    }

    /// Sets or deletes a key that needs no lock.
    pub fn put(&mut self, space: SpaceId, key: &[u8], after: Option<Bytes>) -> Result<()> {
        self.write(space, WriteKind::Derived, key, self.get(space, key)?, after)
    }

    pub fn drop_space(&mut self, space: SpaceId) {
        self.transaction.drop_space(space);
    }

    /// Asks for a lock that a transaction with these effects would hold.
    pub fn require(&mut self, lock: Lock) {
        let is_table = |lock: &Lock| matches!(lock.resource, Resource::Space(_));
        if is_table(&lock) {
            // Tables come first, where a repeat is soon found.
            if !self.required.iter().take_while(|known| is_table(known)).any(|known| *known == lock) {
                self.required.insert(0, lock);
            }
        } else if self.required.len() <= MOST_LOCKS {
            self.required.push(lock);
        }
    }

    pub(crate) fn bytes_in_memory(&self) -> usize {
        self.transaction.intentions_for(self.space).bytes_in_memory()
    }

    /// Works out a change set's effects, on top of those of the ones before.
    pub(crate) fn merge(&mut self, merger: &dyn Merger, change: &ChangeSet) -> Result<()> {
        self.start = self.transaction.savepoint();
        self.required.clear();
        let (stored, stream) = (self.get(self.space, &SUMMARY)?, change.stream);
        let mut summary = Summary::decode(stored.as_ref())?;
        let mut arrival = Arrival {
            stamp: change.stamp(),
            place: (stream.origin, change.position),
            seen: change.seen(),
            schema_changes: summary.schema_changes(),
        };
        let mut operations = Operations::of(self.transaction.group(), &change.writes)?;
        match Label::of(&change.writes)?.purpose {
            Purpose::Commit => merger.merge(self, &arrival, &mut operations)?,
            Purpose::Stage => self.stage(arrival.stamp, operations)?,
            Purpose::Enact { staged, seen, locks } => {
                (arrival.stamp.origin, arrival.seen) = (staged.origin, seen);
                let keys = KeyRange::prefix(&staged_key(staged));
                merger.merge(self, &arrival, &mut Operations::staged(self.scan(self.space, keys.clone())))?;
                self.clear(keys)?;
                self.required.extend(locks);
            }
            Purpose::Sweep(timestamp) => {
                merger.merge(self, &arrival, &mut operations)?;
                let end = KeyRange::prefix(&staged_key(Stamp { timestamp, origin: NodeId(u32::MAX) })).end;
                self.clear(KeyRange { end, ..KeyRange::prefix(&STAGED) })?;
            }
        }
        summary.vector.insert(stream.origin, change.position);
        summary.newest = summary.newest.max(change.timestamp);
        let encoded = postcard::to_stdvec(&summary).expect("plain data serializes");
        self.write(self.space, WriteKind::Derived, &SUMMARY, stored, Some(encoded.into()))
    }

    fn stage(&mut self, stamp: Stamp, mut operations: Operations) -> Result<()> {
        let mut number = 0u64;
        while let Some(operation) = operations.read(self)? {
            let key: Key = staged_key(stamp).into_iter().chain(number.to_be_bytes()).collect();
            self.write(self.space, WriteKind::Derived, &key, None, Some(operation))?;
            number += 1;
        }
        Ok(())
    }

    fn clear(&mut self, keys: KeyRange) -> Result<()> {
        let mut cursor = self.scan(self.space, keys);
        while let Some(entry) = cursor.next(&self.transaction)? {
            self.transaction.write(self.space, WriteKind::Derived, entry.key, Some(Bytes::new()), None)?;
        }
        Ok(())
    }

    /// The effects of the change set in hand, unless they have outgrown memory.
    pub(crate) fn effects(&self) -> Option<Writes> {
        self.transaction.intentions_for(self.space).writes_since(self.start.mark)
    }

    /// Whether it holds the effects of other change sets than the one in hand.
    pub(crate) fn has_earlier_effects(&self) -> bool {
        self.start.mark > Default::default()
    }

    /// Takes back the effects of the change set in hand.
    pub(super) fn without_last(mut self) -> Self {
        self.transaction.rollback_to(self.start);
        self
    }

    /// All its effects, however large.
    pub(crate) async fn into_effects(mut self) -> Result<Writes> {
        self.transaction.take_writes().await
    }

    /// The locks that the change set in hand needs, given its effects if they are in memory.
    pub(super) fn take_locks(&mut self, effects: Option<&Writes>) -> Vec<Lock> {
        let mut locks = std::mem::take(&mut self.required);
        for operation in effects.into_iter().flat_map(Writes::operations) {
            if let Operation::Write(write @ Write { kind: WriteKind::Row, .. }) = operation {
                let mode = if write.after.is_some() { LockMode::NO_KEY_UPDATE } else { LockMode::UPDATE };
                locks.push(Lock { resource: Resource::Key(write.space, write.key.into()), mode });
            }
        }
        if effects.is_none() || locks.len() > MOST_LOCKS {
            locks.retain(|lock| !matches!(lock.resource, Resource::Key(space, _) if !space.is_built_in()));
            for lock in locks.iter_mut().filter(|lock| matches!(lock.resource, Resource::Space(_))) {
                lock.mode = lock.mode.max(LockMode::Exclusive);
            }
        }
        locks
    }
}
