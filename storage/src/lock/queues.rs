//! Who holds each resource, and who waits for it.

use std::collections::BTreeMap;

use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::deadlock::cycle_through;
use super::{Lock, LockMode, LockOwner, LockStep, Resource};
use crate::{Error, Result};

#[derive(Default)]
pub struct Queues {
    resources: BTreeMap<Resource, Queue>,
    /// Each owner's locks, in the order in which it took them.
    held: BTreeMap<LockOwner, Vec<(LockStep, Lock)>>,
    waiting: BTreeMap<LockOwner, Resource>,
}

#[derive(Default)]
struct Queue {
    holders: SmallVec<[(LockOwner, LockMode); 1]>,
    waiters: Vec<Waiter>,
}

struct Waiter {
    owner: LockOwner,
    mode: LockMode,
    step: LockStep,
    granted: oneshot::Sender<()>,
}

impl Queue {
    /// Those in the way of a request that has `ahead` waiters before it.
    fn blockers(&self, owner: LockOwner, mode: LockMode, ahead: usize) -> impl Iterator<Item = LockOwner> {
        let waiters = self.waiters[..ahead].iter().map(|waiter| (waiter.owner, waiter.mode));
        let others = waiters.chain(self.holders.iter().copied());
        others
            .filter(move |(other, held)| *other != owner && held.conflicts_with(mode))
            .map(|(other, _)| other)
    }

    fn is_blocked(&self, index: usize, ahead: usize) -> bool {
        self.blockers(self.waiters[index].owner, self.waiters[index].mode, ahead).next().is_some()
    }
}

impl Queues {
    /// Grants a lock, or queues for it and returns what to wait on.
    pub fn request(
        &mut self,
        owner: LockOwner,
        step: LockStep,
        lock: &Lock,
    ) -> Result<Option<oneshot::Receiver<()>>> {
        let queue = self.resources.entry(lock.resource.clone()).or_default();
        let own = || queue.holders.iter().filter(|(holder, _)| *holder == owner).map(|(_, mode)| *mode);
        if own().any(|mode| mode.covers(lock.mode)) {
            return Ok(None);
        }
        let waits_for_us = |waiter: &Waiter| own().any(|mode| mode.conflicts_with(waiter.mode));
        let place = queue.waiters.iter().position(waits_for_us).unwrap_or(queue.waiters.len());
        if queue.blockers(owner, lock.mode, place).next().is_none() {
            queue.holders.push((owner, lock.mode));
            self.held.entry(owner).or_default().push((step, lock.clone()));
            return Ok(None);
        }
        let (granted, wait) = oneshot::channel();
        queue.waiters.insert(place, Waiter { owner, mode: lock.mode, step, granted });
        self.waiting.insert(owner, lock.resource.clone());
        self.break_cycles(owner)?;
        Ok(Some(wait))
    }

    /// The resource that `owner` waits for, its queue, and the owner's place in that.
    fn wait_of(&self, owner: LockOwner) -> Option<(&Resource, &Queue, usize)> {
        let resource = self.waiting.get(&owner)?;
        let queue = &self.resources[resource];
        Some((resource, queue, queue.waiters.iter().position(|waiter| waiter.owner == owner)?))
    }

    fn waits_for(&self, owner: LockOwner) -> Vec<LockOwner> {
        self.wait_of(owner)
            .map(|(_, queue, place)| queue.blockers(owner, queue.waiters[place].mode, place).collect())
            .unwrap_or_default()
    }

    fn break_cycles(&mut self, newcomer: LockOwner) -> Result<()> {
        while let Some(cycle) = cycle_through(newcomer, |owner| self.waits_for(owner)) {
            let mut waits = cycle.iter().filter_map(|owner| self.wait_of(*owner));
            let Some((resource, _, place)) = waits.find(|(_, queue, place)| !queue.is_blocked(*place, 0))
            else {
                let description = self.describe(&cycle);
                self.withdraw(newcomer);
                return Err(Error::Deadlock(description));
            };
            self.admit(&resource.clone(), place);
        }
        Ok(())
    }

    fn describe(&self, cycle: &[LockOwner]) -> String {
        let lines = cycle.iter().zip(cycle.iter().cycle().skip(1)).map(|(waiter, blocker)| {
            let what = if matches!(self.waiting[waiter], Resource::Space(_)) { "table" } else { "row" };
            format!("Transaction {} waits for a {what} lock; blocked by transaction {}.", waiter.0, blocker.0)
        });
        lines.collect::<Vec<_>>().join("\n")
    }

    /// Turns a waiter into a holder.
    fn admit(&mut self, resource: &Resource, place: usize) {
        let queue = self.resources.get_mut(resource).expect("a waiter has a queue");
        let Waiter { owner, mode, step, granted } = queue.waiters.remove(place);
        queue.holders.push((owner, mode));
        self.waiting.remove(&owner);
        self.held.entry(owner).or_default().push((step, Lock { resource: resource.clone(), mode }));
        // If the wait has just been abandoned, the lock is freed with the owner's others.
        let _ = granted.send(());
    }

    /// Admits every waiter that nothing blocks any more.
    fn serve(&mut self, resource: &Resource) {
        let mut place = 0;
        while let Some(queue) = self.resources.get(resource).filter(|queue| place < queue.waiters.len()) {
            if queue.is_blocked(place, place) { place += 1 } else { self.admit(resource, place) }
        }
    }

    pub fn withdraw(&mut self, owner: LockOwner) {
        if let Some(resource) = self.waiting.remove(&owner) {
            self.edit(&resource, |queue| queue.waiters.retain(|waiter| waiter.owner != owner));
        }
    }

    pub fn release(&mut self, owner: LockOwner, from: LockStep) {
        let Some(mut kept) = self.held.remove(&owner) else { return };
        while let Some((_, Lock { resource, mode })) = kept.pop_if(|(step, _)| *step >= from) {
            self.edit(&resource, |queue| queue.holders.retain(|holder| *holder != (owner, mode)));
        }
        if !kept.is_empty() {
            self.held.insert(owner, kept);
        }
    }

    /// Takes someone out of a queue, and deals with what that frees.
    fn edit(&mut self, resource: &Resource, remove: impl FnOnce(&mut Queue)) {
        let queue = self.resources.get_mut(resource).expect("a holder or waiter has a queue");
        remove(queue);
        if !queue.waiters.is_empty() {
            self.serve(resource);
        } else if queue.holders.is_empty() {
            self.resources.remove(resource);
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.resources.is_empty() && self.held.is_empty() && self.waiting.is_empty()
    }
}
