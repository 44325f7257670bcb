//! All that a transaction may ask of the node that grants its locks, and how that node answers.
//!
//! A [`Request`] and its [`Reply`] can be sent between nodes, so replication has only to carry them.
//! What the grantor knows is in memory, and goes with a crash or a failover, as do the transactions
//! that rely on it. Prepared transactions are the exception: before its first answer, a grantor
//! gives them back what they held, from their rows.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::pin::pin;

use futures::future::{Either, select};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::lock::Predecessor;
use crate::prepared::Holdings;
use crate::scheduler::{Commit, Permission, Timetable};
use crate::span::Footprint;
use crate::{
    Asker, ConcurrencyControl, Error, Group, Lock, LockMode, LockOwner, LockStep, LockTable, LockWait, Point,
    Resource, Result, Signal, Stamp, Timestamp, Writes,
};

/// Where a request has `patient`, one that is not gets [`Reply::Busy`] in place of waiting.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request<'a> {
    /// Take these in order.
    Lock { locks: Cow<'a, [Lock]>, patient: bool },
    /// Do nothing. That it is answered shows that the owner still has its locks.
    Confirm,
    /// Make sure that whoever has lost a lock that conflicts with this one can no longer commit.
    Fence(Lock),
    /// Free all the owner's locks, and say so.
    Release,
    /// Start under this scheduler, once no transaction runs under another.
    Join(ConcurrencyControl),
    /// Optimistic scheduling: take these, which are claims, but wait for no prepared transaction.
    Validate(Vec<Lock>),
    /// Timestamp ordering: take a timestamp.
    Stamp,
    /// Timestamp ordering: read or write these keys.
    Access { keys: Footprint, is_write: bool, patient: bool },
    /// If the owner commits, keep what it now holds under this name.
    Prepare(String),
    /// If the owner commits, free what is kept under this name.
    Finish(String),
    /// List who waits for whom.
    Waits,
}

impl Request<'_> {
    pub fn into_owned(self) -> Request<'static> {
        match self {
            Self::Lock { locks, patient } => Request::Lock { locks: locks.into_owned().into(), patient },
            Self::Confirm => Request::Confirm,
            Self::Fence(lock) => Request::Fence(lock),
            Self::Release => Request::Release,
            Self::Join(scheduler) => Request::Join(scheduler),
            Self::Validate(claims) => Request::Validate(claims),
            Self::Stamp => Request::Stamp,
            Self::Access { keys, is_write, patient } => Request::Access { keys, is_write, patient },
            Self::Prepare(name) => Request::Prepare(name),
            Self::Finish(name) => Request::Finish(name),
            Self::Waits => Request::Waits,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Busy,
    /// To [`Request::Access`]: what earlier transactions have committed, and the asker must see.
    Commits(Vec<Commit>),
    /// To [`Request::Prepare`].
    Holdings(Box<Holdings>),
    Waits(Vec<LockWait>),
}

type Alarm = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Grantor {
    locks: LockTable,
    /// Taken before the lock table's own mutex, never after.
    state: Mutex<State>,
    /// Of this node's owners, wherever their locks were granted.
    alarms: Mutex<BTreeMap<LockOwner, Alarm>>,
    prepared_more: Signal,
    /// The owners whose locks a merge has taken, and those whose locks it may no longer take.
    standings: Mutex<BTreeMap<LockOwner, Standing>>,
}

#[derive(Default)]
struct State {
    has_restored: bool,
    timetable: Timetable,
    prepared: BTreeMap<String, LockOwner>,
    /// What each owner's commit will do to a prepared transaction, and whether that commit is in the log.
    phases: BTreeMap<LockOwner, (Phase, bool)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Wounded,
    Committing,
}

enum Phase {
    /// The locks from this step on are only for writing the transaction's rows.
    Preparing(String, LockStep),
    Finishing(String),
}

fn outcome(owner: LockOwner, mode: LockMode) -> Lock {
    Lock { resource: Resource::Outcome(owner), mode }
}

impl Grantor {
    pub fn locks(&self) -> &LockTable {
        &self.locks
    }

    /// `group` is this grantor's, and shows all that has ever been committed to it.
    pub(crate) async fn serve(&self, group: &Group, asker: Asker, request: Request<'_>) -> Result<Reply> {
        self.restore(group)?;
        let owner = asker.owner;
        let reply = |is_granted| if is_granted { Reply::Done } else { Reply::Busy };
        match request {
            Request::Lock { locks, patient } => return self.lock(asker, &locks, patient).await.map(reply),
            Request::Confirm | Request::Fence(_) => {}
            Request::Release => self.unlock(owner, LockStep::FIRST),
            Request::Join(scheduler) => {
                let lock = Lock { resource: Resource::Scheduler(scheduler), mode: LockMode::AccessExclusive };
                self.lock(asker, &[lock], true).await?;
                if scheduler == ConcurrencyControl::Timestamp {
                    self.lock(asker, &[outcome(owner, LockMode::AccessExclusive)], true).await?;
                    self.state.lock().timetable.join(owner);
                }
            }
            Request::Validate(claims) => loop {
                // Whoever is waited for may become prepared, and could then take any time.
                let another_is_prepared = pin!(self.prepared_more.next());
                let prepared: Vec<_> = self.state.lock().prepared.values().copied().collect();
                let claim = pin!(self.locks.lock(asker, &claims, true, |holder| !prepared.contains(&holder)));
                if let Either::Left((outcome, _)) = select(claim, another_is_prepared).await {
                    return outcome.map(reply);
                }
            },
            Request::Stamp => {
                let origin = asker.backend.map_or(group.node(), |backend| backend.node);
                let mut state = self.state.lock();
                state
                    .timetable
                    .stamp(owner, Stamp { timestamp: group.core().ledger.clock.tick(), origin })?;
            }
            Request::Access { keys, is_write, patient } => loop {
                let permission = self.state.lock().timetable.access(owner, &keys, is_write, patient)?;
                match permission {
                    Permission::Given(commits) => return Ok(Reply::Commits(commits)),
                    Permission::After(_) if !patient => return Ok(Reply::Busy),
                    Permission::After(writer) => {
                        self.lock(asker, &[outcome(writer, LockMode::Share)], true).await?
                    }
                };
            },
            Request::Prepare(name) => {
                let mut state = self.state.lock();
                state.phases.insert(owner, (Phase::Preparing(name, asker.step), false));
                let mut locks = self.locks.locks_of(owner);
                locks.retain(|lock| !matches!(lock.resource, Resource::Outcome(_)));
                return Ok(Reply::Holdings(Box::new(Holdings {
                    locks,
                    booking: state.timetable.booking(owner),
                })));
            }
            Request::Finish(name) => {
                drop(self.state.lock().phases.insert(owner, (Phase::Finishing(name), false)))
            }
            Request::Waits => {
                let (state, mut waits) = (self.state.lock(), self.locks.waits());
                for wait in &mut waits {
                    let found = state.prepared.iter().find(|(_, owner)| **owner == wait.blocker.0);
                    wait.prepared = found.map(|(name, _)| name.clone());
                }
                return Ok(Reply::Waits(waits));
            }
        }
        Ok(Reply::Done)
    }

    async fn lock(&self, asker: Asker, locks: &[Lock], patient: bool) -> Result<bool> {
        self.locks.lock(asker, locks, patient, |_| true).await
    }

    fn restore(&self, group: &Group) -> Result<()> {
        let mut state = self.state.lock();
        if !state.has_restored {
            for (name, Holdings { locks, booking }) in Holdings::all(&group.snapshot())? {
                let owner = self.locks.new_owner();
                self.locks
                    .assign(owner, locks.into_iter().chain([outcome(owner, LockMode::AccessExclusive)]));
                booking.into_iter().for_each(|booking| state.timetable.restore(owner, booking));
                state.prepared.insert(name, owner);
            }
            state.has_restored = true;
        }
        Ok(())
    }

    /// The commit of `owner` is in the log. It will be visible by the time that its locks are freed.
    pub(crate) fn note_logged(&self, owner: LockOwner, timestamp: Timestamp, writes: &Writes) {
        let State { timetable, prepared, phases, .. } = &mut *self.state.lock();
        let writer = match phases.get_mut(&owner) {
            None => Some(owner),
            Some((phase, is_logged)) => {
                *is_logged = true;
                if let Phase::Finishing(name) = phase { prepared.get(name).copied() } else { None }
            }
        };
        writer.into_iter().for_each(|writer| timetable.note_logged(writer, timestamp, writes));
    }

    /// Lets followers build on the commit of `owner`, unless its locks are those of a prepared transaction.
    pub(crate) fn hand_on(&self, owner: LockOwner, point: Point, writes: &Writes) {
        if !self.state.lock().phases.contains_key(&owner)
            && let Some(commit) = Predecessor::new(point, writes)
        {
            self.locks.hand_on(owner, commit);
        }
    }

    /// Frees the locks that `owner` took at `from` and later steps. From the first, that is its end.
    pub fn unlock(&self, owner: LockOwner, mut from: LockStep) {
        if from == LockStep::FIRST {
            self.standings.lock().remove(&owner);
            let mut state = self.state.lock();
            match state.phases.remove(&owner) {
                Some((Phase::Preparing(name, step), true)) => {
                    state.prepared.insert(name, owner);
                    self.locks.detach(owner);
                    self.prepared_more.raise();
                    from = step;
                }
                Some((Phase::Finishing(name), true)) => {
                    if let Some(prepared) = state.prepared.remove(&name) {
                        state.timetable.leave(prepared);
                        self.locks.unlock(prepared, LockStep::FIRST);
                    }
                }
                _ => state.timetable.leave(owner),
            }
        }
        self.locks.unlock(owner, from);
    }

    /// Takes away the locks of an owner on this node, which can then only fail, unless it is committing.
    pub(crate) fn wound(&self, owner: LockOwner) {
        if *self.standings.lock().entry(owner).or_insert(Standing::Wounded) == Standing::Wounded {
            self.locks.unlock(owner, LockStep::FIRST);
        }
    }

    /// Lets an owner keep its locks to its end, unless it has been wounded.
    pub(crate) fn shield(&self, owner: LockOwner) -> Result<()> {
        self.standings.lock().entry(owner).or_insert(Standing::Committing);
        self.check_unharmed(owner)
    }

    pub fn check_unharmed(&self, owner: LockOwner) -> Result<()> {
        if self.standings.lock().get(&owner) == Some(&Standing::Wounded) {
            let why = "could not serialize access: a change from another node has waited too long for this transaction's locks";
            return Err(Error::Conflict(why.into()));
        }
        Ok(())
    }

    /// Forgets everything, and fails every wait: another node grants the locks from here on.
    pub fn revoke_all(&self) {
        let mut state = self.state.lock();
        *state = State::default();
        self.locks.clear();
        drop(state);
        self.sound_alarms();
    }

    pub(crate) fn set_alarm(&self, owner: LockOwner, alarm: Alarm) {
        self.alarms.lock().insert(owner, alarm);
    }

    pub(crate) fn clear_alarm(&self, owner: LockOwner) {
        self.alarms.lock().remove(&owner);
    }

    /// Tells one owner on this node, if it asked to know, that its locks may have gone to others.
    pub fn sound_alarm(&self, owner: LockOwner) {
        let alarm = self.alarms.lock().remove(&owner);
        alarm.into_iter().for_each(|alarm| alarm());
    }

    /// Tells those on this node who asked to know that their locks may have gone to others.
    pub fn sound_alarms(&self) {
        let alarms = std::mem::take(&mut *self.alarms.lock());
        alarms.into_values().for_each(|alarm| alarm());
    }
}
