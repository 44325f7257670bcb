//! Keeps conflicting transactions from both committing, whatever has become of their locks. No I/O happens here.
//!
//! Locks are kept in memory at a few nodes, and may be lost with a link; and the nodes that vote need not be the
//! ones that granted them. So locks only make transactions take turns, and safety rests on three rules:
//!
//! 1. A node votes no while a conflicting transaction that it has voted for is undecided.
//! 2. A transaction that is granted a lock waits until each conflicting one that its node knows of is shown there.
//! 3. When a node learns of a commit, each of its own transactions that holds a conflicting lock is doomed.
//!
//! Two write quorums share a voter. By the first rule it knew one transaction's outcome before it voted for the
//! other, and it tells that to the other's coordinator before it votes. Then the second or third rule applies.

use std::collections::{BTreeMap, BTreeSet};

use quire_storage::{Asker, Lock, LockIndex, LockOwner, LockStep};

use super::message::TransactionId;

/// Who is in the way of a lock that has been granted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Commit(TransactionId),
    Prepared(String),
    /// This node is taking in commits whose locks it does not know.
    CatchingUp,
}

#[derive(Default)]
pub struct Certifier {
    /// The locks of this node's own transactions, from the end of their wait.
    held: LockIndex,
    holders: BTreeSet<LockOwner>,
    doomed: BTreeSet<LockOwner>,
    /// The locks of commits that are not shown yet, and of prepared transactions.
    underway: LockIndex,
    obstacles: BTreeMap<LockOwner, Obstacle>,
    last_handle: u64,
    is_catching_up: bool,
}

impl Certifier {
    pub fn holds(&self, asker: Asker, locks: &[Lock]) -> bool {
        locks.iter().all(|lock| self.held.covers(asker, lock))
    }

    /// Notes that one of this node's transactions holds `locks`, unless it must wait first.
    pub fn hold(&mut self, asker: Asker, locks: &[Lock]) -> Result<(), Obstacle> {
        if self.is_catching_up {
            return Err(Obstacle::CatchingUp);
        } else if let Some(handle) = self.underway.find_conflict(locks, |_| true) {
            return Err(self.obstacles[&handle].clone());
        }
        let is_taken =
            |gap: &Lock| self.underway.find_conflict(std::slice::from_ref(gap), |_| true).is_some();
        locks.iter().for_each(|lock| self.held.add(asker, lock, is_taken));
        self.holders.insert(asker.owner);
        Ok(())
    }

    pub fn locks_of(&self, owner: LockOwner) -> Vec<Lock> {
        self.held.locks_of(owner)
    }

    pub fn release(&mut self, owner: LockOwner, from: LockStep) {
        self.held.release(owner, from);
        if from == LockStep::FIRST {
            self.holders.remove(&owner);
            self.doomed.remove(&owner);
        }
    }

    pub fn is_doomed(&self, owner: LockOwner) -> bool {
        self.doomed.contains(&owner)
    }

    pub fn doom(&mut self, owner: LockOwner) {
        self.doomed.insert(owner);
    }

    /// A transaction with these locks has committed. If it is this node's own, it has let go of them here.
    pub fn doom_rivals(&mut self, locks: &[Lock]) {
        self.held.find_conflict(locks, |rival| {
            self.doomed.insert(rival);
            false
        });
    }

    /// While it is set, commits are shown without their locks being known, so none can be relied on.
    pub fn set_catching_up(&mut self, is_catching_up: bool) {
        self.is_catching_up = is_catching_up;
        self.doomed.extend(self.holders.iter().filter(|_| is_catching_up));
    }

    /// Returns a handle for [`Certifier::leave`].
    pub fn enter(&mut self, obstacle: Obstacle, locks: &[Lock]) -> LockOwner {
        self.last_handle += 1;
        let handle = LockOwner(self.last_handle);
        self.underway.assign(handle, locks);
        self.obstacles.insert(handle, obstacle);
        handle
    }

    pub fn leave(&mut self, handle: LockOwner) {
        self.underway.release(handle, LockStep::FIRST);
        self.obstacles.remove(&handle);
    }

    /// Whether any commit under way that `counts` conflicts with `locks`.
    pub fn conflicts(&self, locks: &[Lock], counts: impl Fn(TransactionId) -> bool) -> bool {
        let is_rival = |handle| matches!(self.obstacles[&handle], Obstacle::Commit(id) if counts(id));
        self.underway.find_conflict(locks, is_rival).is_some()
    }

    /// Replaces the prepared transactions.
    pub fn set_prepared(&mut self, prepared: Vec<(String, Vec<Lock>)>) {
        let old = self.obstacles.iter().filter(|(_, obstacle)| matches!(obstacle, Obstacle::Prepared(_)));
        old.map(|(handle, _)| *handle).collect::<Vec<_>>().into_iter().for_each(|handle| self.leave(handle));
        prepared.into_iter().for_each(|(name, locks)| _ = self.enter(Obstacle::Prepared(name), &locks));
    }
}
