//! Locks on tables, keys and ranges of keys, held until their owner frees them.
//!
//! Waiters are served in order of arrival, except that an owner who already holds a lock goes ahead
//! of those who are waiting for it. A cycle can only be closed by a new wait, so each new wait
//! searches the wait-for graph at once, and the newcomer is the one victim. As in PostgreSQL, a
//! cycle that is due only to the order of the queue is undone by letting someone overtake.

mod deadlock;
mod holders;
mod index;
mod mode;
mod queues;
mod resource;
mod succession;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use index::LockIndex;
pub use mode::LockMode;
use queues::{Answer, Queues};
pub use resource::{Lock, Resource};
pub(crate) use succession::Predecessor;

use crate::{Error, NodeId, Result};

/// Whoever holds locks, and waits for at most one at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockOwner(pub u64);

/// Numbers an owner's requests, so that a savepoint can free the later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockStep(pub u64);

impl LockStep {
    /// Before every savepoint. What is locked at this step is held to the end, whenever it is asked for.
    pub const FIRST: Self = Self(0);
}

/// The client connection that an owner works for. While one of its owners waits, so do the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backend {
    pub node: NodeId,
    pub process_id: i32,
    /// Whether the owner is the connection itself, and not one of its transactions.
    pub outlasts_transactions: bool,
}

impl Backend {
    pub fn is_connection_of(self, other: Self) -> bool {
        (self.node, self.process_id) == (other.node, other.process_id)
    }
}

/// Who makes a request, and at which of its steps.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Asker {
    pub owner: LockOwner,
    pub step: LockStep,
    pub backend: Option<Backend>,
    /// Whether it may go past a [`Predecessor`], whose writes only this node has at hand.
    #[serde(skip)]
    pub follows: bool,
}

impl Asker {
    /// One that works for no connection.
    fn plain(owner: LockOwner, step: LockStep) -> Self {
        Self { owner, step, backend: None, follows: false }
    }
}

/// One edge of the wait-for graph.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockWait {
    pub lock: Lock,
    pub waiter: (LockOwner, Option<Backend>),
    pub blocker: (LockOwner, Option<Backend>),
    /// The blocker's name, if it is a prepared transaction.
    pub prepared: Option<String>,
}

#[derive(Default)]
pub struct LockTable {
    queues: Mutex<Queues>,
    owners: AtomicU64,
    has_closed_door: AtomicBool,
}

impl LockTable {
    pub fn new_owner(&self) -> LockOwner {
        LockOwner(self.owners.fetch_add(1, Ordering::Relaxed) + 1)
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.queues.lock();
        let had_closed_door = queues.holders.closed_doors > 0;
        let output = edit(&mut queues);
        // Readers share the flag's cache line, so it is written only when it changes.
        if had_closed_door != (queues.holders.closed_doors > 0) {
            self.note_closed_door(!had_closed_door);
        }
        output
    }

    /// Takes `locks` in order. Returns false in place of waiting, unless the asker is `patient` and each
    /// holder `is_worth_waiting_for`. However this ends, those already granted stay held.
    pub async fn lock(
        &self,
        asker: Asker,
        locks: &[Lock],
        patient: bool,
        is_worth_waiting_for: impl Fn(LockOwner) -> bool,
    ) -> Result<bool> {
        for lock in locks {
            let granted =
                match self.edit(|queues| queues.request(asker, lock, patient, &is_worth_waiting_for))? {
                    Answer::Granted => continue,
                    Answer::Busy => return Ok(false),
                    Answer::Queued(granted) => granted,
                };
            let _withdraw = Withdraw { table: self, owner: asker.owner };
            granted.await.map_err(|_| lost_locks())?;
        }
        Ok(true)
    }

    /// Hands out locks that are known to be free.
    pub(crate) fn assign(&self, owner: LockOwner, locks: impl IntoIterator<Item = Lock>) {
        let asker = Asker::plain(owner, LockStep::FIRST);
        self.edit(|queues| locks.into_iter().for_each(|lock| _ = queues.holders.add(asker, lock)));
    }

    pub(crate) fn seize(&self, owner: LockOwner, locks: &[Lock], counts: impl Fn(LockOwner) -> bool) -> bool {
        let asker = Asker::plain(owner, LockStep::FIRST);
        self.edit(|Queues { holders, .. }| {
            let is_free = locks.iter().all(|lock| holders.find_conflict(lock, &counts).is_none());
            locks.iter().filter(|_| is_free).for_each(|lock| _ = holders.add(asker, lock.clone()));
            is_free
        })
    }

    /// The holders that are in the way of `locks`.
    pub(crate) fn blockers(&self, locks: &[Lock]) -> BTreeSet<LockOwner> {
        let (queues, mut blockers) = (self.queues.lock(), BTreeSet::new());
        for lock in locks {
            queues.holders.find_conflict(lock, |holder| {
                blockers.insert(holder);
                false
            });
        }
        blockers
    }

    /// Lets followers past the locks of an owner whose commit is in the log.
    pub(crate) fn hand_on(&self, owner: LockOwner, commit: Predecessor) {
        self.edit(|queues| queues.hand_on(owner, commit));
    }

    /// The commits that whoever holds `lock` has gone past, newest first.
    pub(crate) fn predecessors(&self, lock: &Lock) -> Vec<Predecessor> {
        let (Queues { holders, .. }, mut found) = (&*self.queues.lock(), Vec::new());
        holders.find_conflict(lock, |holder| {
            found.extend(holders.commit_of(holder).cloned());
            false
        });
        found.sort_by_key(|predecessor| std::cmp::Reverse(predecessor.point));
        found
    }

    pub(crate) fn is_holding(&self, owner: LockOwner) -> bool {
        self.queues.lock().holders.has(owner)
    }

    /// Frees the locks that `owner` took at `from` and later steps.
    pub fn unlock(&self, owner: LockOwner, from: LockStep) {
        self.edit(|queues| queues.release(owner, from));
    }

    /// Makes an owner outlive its connection.
    pub(crate) fn detach(&self, owner: LockOwner) {
        self.queues.lock().holders.detach(owner);
    }

    pub(crate) fn locks_of(&self, owner: LockOwner) -> Vec<Lock> {
        self.queues.lock().holders.locks_of(owner)
    }

    pub fn waits(&self) -> Vec<LockWait> {
        self.queues.lock().waits()
    }

    /// Forgets every lock, and fails every wait.
    pub(crate) fn clear(&self) {
        *self.queues.lock() = Queues::default();
        self.note_closed_door(false);
    }

    /// Whether any [`Resource::Door`] is held exclusively. Only then need a reader ask for a lock.
    pub fn has_closed_door(&self) -> bool {
        self.has_closed_door.load(Ordering::Relaxed)
    }

    /// On a node that grants no locks: takes note of what the one that does has said.
    pub fn note_closed_door(&self, is_closed: bool) {
        self.has_closed_door.store(is_closed, Ordering::Relaxed);
    }
}

pub(crate) fn lost_locks() -> Error {
    Error::Conflict("the transaction's locks were lost in a failover".into())
}

/// Leaves the queue when a wait is abandoned.
struct Withdraw<'a> {
    table: &'a LockTable,
    owner: LockOwner,
}

impl Drop for Withdraw<'_> {
    fn drop(&mut self) {
        self.table.edit(|queues| queues.withdraw(self.owner));
    }
}
