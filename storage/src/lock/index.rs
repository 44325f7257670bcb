//! A record of who holds what, for those who only need to look up conflicts and never queue.

use super::holders::Holders;
use super::{Asker, Lock, LockOwner, LockStep};

/// Unlike a [`super::LockTable`], it takes any lock, whatever that conflicts with.
#[derive(Default)]
pub struct LockIndex(Holders);

impl LockIndex {
    /// Very many locks become ranges, which take in each gap unless that `is_taken`.
    pub fn add(&mut self, asker: Asker, lock: &Lock, is_taken: impl Fn(&Lock) -> bool) {
        if !self.0.covers(asker, lock) && self.0.add(asker, lock.clone()) {
            self.0.coalesce(asker.owner, is_taken);
        }
    }

    /// Adds exactly these, for good.
    pub fn assign(&mut self, owner: LockOwner, locks: &[Lock]) {
        let asker = Asker::plain(owner, LockStep::FIRST);
        locks.iter().for_each(|lock| _ = self.0.add(asker, lock.clone()));
    }

    /// Takes out what `owner` added at `from` and later steps.
    pub fn release(&mut self, owner: LockOwner, from: LockStep) {
        self.0.release(owner, from);
    }

    pub fn covers(&self, asker: Asker, lock: &Lock) -> bool {
        self.0.covers(asker, lock)
    }

    pub fn locks_of(&self, owner: LockOwner) -> Vec<Lock> {
        self.0.locks_of(owner)
    }

    /// The first holder in the way of one of `locks` that `accept` takes. One may be offered several times.
    pub fn find_conflict(
        &self,
        locks: &[Lock],
        mut accept: impl FnMut(LockOwner) -> bool,
    ) -> Option<LockOwner> {
        locks.iter().find_map(|lock| self.0.find_conflict(lock, &mut accept))
    }
}
