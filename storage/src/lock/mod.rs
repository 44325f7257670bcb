//! Locks on spaces and keys, held until their owner frees them.
//!
//! Waiters are served in order of arrival, except that an owner who already holds a lock goes ahead
//! of those who may be waiting for it. A cycle can only be closed by a new wait, so each new wait
//! searches the wait-for graph at once, and the newcomer is the one victim. As in PostgreSQL, a
//! cycle that is due only to the order of a queue is undone by letting someone jump it.

mod deadlock;
mod mode;
mod queues;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use mode::LockMode;
use queues::Queues;

use crate::{Error, Key, Result, SpaceId};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Resource {
    /// A name for a whole table. It does not conflict with locks on keys.
    Space(SpaceId),
    /// A key, whether or not it exists.
    Key(SpaceId, Key),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub resource: Resource,
    pub mode: LockMode,
}

/// Whoever holds locks, and waits for at most one at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockOwner(pub u64);

/// Numbers an owner's requests, so that a savepoint can free the later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockStep(pub u64);

impl LockStep {
    pub const FIRST: Self = Self(0);
}

#[derive(Default)]
pub struct LockTable {
    queues: Mutex<Queues>,
    owners: AtomicU64,
}

impl LockTable {
    pub fn new_owner(&self) -> LockOwner {
        LockOwner(self.owners.fetch_add(1, Ordering::Relaxed) + 1)
    }

    /// Takes `locks` in order. If this fails or is dropped, those already granted stay held.
    pub async fn lock(&self, owner: LockOwner, step: LockStep, locks: &[Lock]) -> Result<()> {
        for lock in locks {
            let Some(granted) = self.queues.lock().request(owner, step, lock)? else { continue };
            let _withdraw = Withdraw { table: self, owner };
            granted.await.map_err(|_| Error::Conflict("the lock was lost in a failover".into()))?;
        }
        Ok(())
    }

    /// Frees the locks that `owner` took at `from` and later steps.
    pub fn unlock(&self, owner: LockOwner, from: LockStep) {
        self.queues.lock().release(owner, from);
    }

    /// Forgets every lock, and fails every wait: another node grants them from here on.
    pub fn revoke_all(&self) {
        *self.queues.lock() = Queues::default();
    }
}

/// Leaves the queue when a wait is abandoned.
struct Withdraw<'a> {
    table: &'a LockTable,
    owner: LockOwner,
}

impl Drop for Withdraw<'_> {
    fn drop(&mut self) {
        self.table.queues.lock().withdraw(self.owner);
    }
}
