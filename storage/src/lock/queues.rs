//! Who waits, in what order, and for whom.
//!
//! Ranges overlap in any pattern, so all waiters stand in one queue, and each minds only those ahead
//! of it that it conflicts with. A waiter remembers one who is in its way, and is looked at again only
//! when that one gives something up.

use std::collections::BTreeSet;

use tokio::sync::oneshot;

use super::deadlock::cycle_through;
use super::holders::Holders;
use super::{Asker, Backend, Lock, LockOwner, LockStep, LockWait, Predecessor, Resource};
use crate::{Error, Result};

#[derive(Default)]
pub struct Queues {
    pub holders: Holders,
    waiters: Vec<Waiter>,
}

struct Waiter {
    asker: Asker,
    lock: Lock,
    blocker: LockOwner,
    /// Waiters ahead that it need not wait for, since that would close a cycle.
    overtakes: Vec<LockOwner>,
    granted: oneshot::Sender<()>,
}

pub enum Answer {
    Granted,
    Busy,
    Queued(oneshot::Receiver<()>),
}

impl Queues {
    /// Whether what `holder` holds can be in the way of a request.
    fn is_rival(&self, asker: Asker, lock: &Lock, holder: LockOwner) -> bool {
        let is_own = |(own, other): (Backend, Backend)| {
            own.is_connection_of(other)
                && match lock.resource {
                    Resource::Advisory(_) => true,
                    Resource::Space(_) => own.outlasts_transactions || other.outlasts_transactions,
                    _ => false,
                }
        };
        holder != asker.owner
            && !asker.backend.zip(self.holders.backend(holder)).is_some_and(is_own)
            && !(asker.follows && self.holders.commit_of(holder).is_some())
    }

    fn holders_against(&self, asker: Asker, lock: &Lock) -> BTreeSet<LockOwner> {
        let mut found = BTreeSet::new();
        self.holders.find_conflict(lock, |holder| {
            found.extend(self.is_rival(asker, lock, holder).then_some(holder));
            false
        });
        found
    }

    /// Those of the first `ahead` waiters that conflict with `lock`, nearest first.
    fn waiters_against(&self, lock: &Lock, ahead: usize) -> impl Iterator<Item = LockOwner> {
        let waiters = self.waiters[..ahead].iter().rev();
        waiters.filter(|waiter| waiter.lock.conflicts_with(lock)).map(|waiter| waiter.asker.owner)
    }

    fn blocker(&self, asker: Asker, lock: &Lock, ahead: usize, overtakes: &[LockOwner]) -> Option<LockOwner> {
        let waiter = self.waiters_against(lock, ahead).find(|owner| !overtakes.contains(owner));
        waiter.or_else(|| self.holders.find_conflict(lock, |holder| self.is_rival(asker, lock, holder)))
    }

    /// Says whether `holder` cannot go on until an asker's request has been granted.
    fn depends_on(&self, holder: LockOwner) -> impl Fn(Asker) -> bool {
        let backend = self.holders.backend(holder);
        let shares_connection = |(own, other): (Backend, Backend)| {
            own.is_connection_of(other) && (own.outlasts_transactions || other.outlasts_transactions)
        };
        move |asker| holder == asker.owner || asker.backend.zip(backend).is_some_and(shares_connection)
    }

    fn awaits(&self, waiter: &Waiter, asker: Asker) -> bool {
        self.holders.find_conflict(&waiter.lock, |holder| self.depends_on(holder)(asker)).is_some()
    }

    /// Grants a lock, or queues for it if `is_worth_waiting_for` each who holds it.
    pub fn request(
        &mut self,
        asker: Asker,
        lock: &Lock,
        patient: bool,
        is_worth_waiting_for: impl Fn(LockOwner) -> bool,
    ) -> Result<Answer> {
        let is_predecessor = |holder| self.holders.commit_of(holder).is_some();
        if self.holders.covers(asker, lock) && self.holders.find_conflict(lock, is_predecessor).is_none() {
            return Ok(Answer::Granted);
        }
        let waits_for_us = |waiter: &Waiter| waiter.lock.conflicts_with(lock) && self.awaits(waiter, asker);
        let place = self.waiters.iter().position(waits_for_us).unwrap_or(self.waiters.len());
        let Some(blocker) = self.blocker(asker, lock, place, &[]) else {
            self.grant(asker, lock.clone());
            return Ok(Answer::Granted);
        };
        if !patient || !self.holders_against(asker, lock).into_iter().all(is_worth_waiting_for) {
            return Ok(Answer::Busy);
        }
        let (granted, wait) = oneshot::channel();
        self.waiters
            .insert(place, Waiter { asker, lock: lock.clone(), blocker, overtakes: Vec::new(), granted });
        // Nobody is behind the last of the queue, so a cycle would need someone to await what it holds.
        if place + 1 < self.waiters.len()
            || self.waiters[..place].iter().any(|waiter| self.awaits(waiter, asker))
        {
            self.break_cycles(asker.owner)?;
        }
        Ok(Answer::Queued(wait))
    }

    fn grant(&mut self, asker: Asker, lock: Lock) {
        if !self.holders.covers(asker, &lock) && self.holders.add(asker, lock) {
            let is_awaited = |gap: &Lock| self.waiters.iter().any(|waiter| waiter.lock.conflicts_with(gap));
            self.holders.coalesce(asker.owner, is_awaited);
        }
    }

    fn place_of(&self, owner: LockOwner) -> Option<usize> {
        self.waiters.iter().position(|waiter| waiter.asker.owner == owner)
    }

    /// The places of the waiters that stand for the holders in the way of the one at `place`.
    fn edges_to_holders(&self, place: usize) -> Vec<usize> {
        let Waiter { asker, lock, .. } = &self.waiters[place];
        let stands_for =
            |holder| self.waiters.iter().map(|waiter| waiter.asker).position(self.depends_on(holder));
        self.holders_against(*asker, lock).into_iter().filter_map(stands_for).collect()
    }

    fn edges(&self, place: usize) -> Vec<usize> {
        let Waiter { lock, overtakes, .. } = &self.waiters[place];
        let minds =
            |other: &Waiter| other.lock.conflicts_with(lock) && !overtakes.contains(&other.asker.owner);
        (0..place).filter(|ahead| minds(&self.waiters[*ahead])).chain(self.edges_to_holders(place)).collect()
    }

    fn break_cycles(&mut self, newcomer: LockOwner) -> Result<()> {
        let start = self.place_of(newcomer).expect("the newcomer has been queued");
        if let Some(cycle) = cycle_through(start, |place| self.edges_to_holders(place)) {
            let description = self.describe(&cycle);
            self.waiters.remove(start);
            return Err(Error::Deadlock(description));
        }

        let mut has_reordered = false;
        while let Some(cycle) = cycle_through(start, |place| self.edges(place)) {
            let mut edges = cycle.iter().copied().zip(cycle.iter().copied().cycle().skip(1));
            let (behind, ahead) = edges
                .find(|(from, to)| !self.edges_to_holders(*from).contains(to))
                .expect("a cycle of holders has been ruled out");
            let overtaken = self.waiters[ahead].asker.owner;
            self.waiters[behind].overtakes.push(overtaken);
            has_reordered = true;
        }
        if has_reordered {
            self.serve(|_| true);
        }
        Ok(())
    }

    fn describe(&self, cycle: &[usize]) -> String {
        let name = |place: usize| match self.waiters[place].asker {
            Asker { backend: Some(backend), .. } => format!("process {}", backend.process_id),
            Asker { owner, .. } => format!("transaction {}", owner.0),
        };
        let lines = cycle.iter().zip(cycle.iter().cycle().skip(1)).map(|(waiter, blocker)| {
            let (mut waiting, kind) = (name(*waiter), self.waiters[*waiter].lock.resource.kind());
            waiting[..1].make_ascii_uppercase();
            let article = if kind.starts_with('a') { "an" } else { "a" };
            format!("{waiting} waits for {article} {kind} lock; blocked by {}.", name(*blocker))
        });
        lines.collect::<Vec<_>>().join("\n")
    }

    /// Looks again at the waiters whose known blocker `has_yielded`, and admits those that nothing blocks.
    fn serve(&mut self, has_yielded: impl Fn(LockOwner) -> bool) {
        let mut place = 0;
        while let Some(Waiter { asker, lock, blocker, overtakes, .. }) = self.waiters.get(place) {
            let blocker = if has_yielded(*blocker) {
                self.blocker(*asker, lock, place, overtakes)
            } else {
                Some(*blocker)
            };
            if let Some(blocker) = blocker {
                self.waiters[place].blocker = blocker;
                place += 1;
            } else {
                let Waiter { asker, lock, granted, .. } = self.waiters.remove(place);
                self.grant(asker, lock);
                // If the wait has just been abandoned, the lock is freed with the owner's others.
                let _ = granted.send(());
            }
        }
    }

    pub fn withdraw(&mut self, owner: LockOwner) {
        if let Some(place) = self.place_of(owner) {
            self.waiters.remove(place);
            self.serve(|blocker| blocker == owner);
        }
    }

    pub fn hand_on(&mut self, owner: LockOwner, commit: Predecessor) {
        self.holders.note_commit(owner, commit);
        self.serve(|blocker| blocker == owner);
    }

    pub fn release(&mut self, owner: LockOwner, from: LockStep) {
        self.holders.release(owner, from);
        self.serve(|blocker| blocker == owner);
    }

    /// Each waiter with each who is in its way: the holders, or else the waiters ahead.
    pub fn waits(&self) -> Vec<LockWait> {
        let mut waits = Vec::new();
        for (place, Waiter { asker, lock, overtakes, .. }) in self.waiters.iter().enumerate() {
            let mut blockers = self.holders_against(*asker, lock);
            if blockers.is_empty() {
                blockers.extend(self.waiters_against(lock, place).filter(|owner| !overtakes.contains(owner)));
            }
            waits.extend(blockers.into_iter().map(|blocker| {
                let waiting = || self.waiters[self.place_of(blocker)?].asker.backend;
                LockWait {
                    lock: lock.clone(),
                    waiter: (asker.owner, asker.backend),
                    blocker: (blocker, self.holders.backend(blocker).or_else(waiting)),
                    prepared: None,
                }
            }));
        }
        waits
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.holders.is_empty() && self.waiters.is_empty()
    }
}
